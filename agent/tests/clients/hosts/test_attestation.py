"""The proof that a host's key is in its TPM: what is accepted, what is refused, what it buys."""

import base64
import http.client
import json
import secrets
import shlex
import ssl
from configparser import ConfigParser
from contextlib import closing
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from botocore.exceptions import ClientError
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import pki
from harness.agent import BINARY, DevAgent
from harness.anywhere import Access, allow, create_role, helper, policy, trust
from harness.devices import Token
from harness.processes import run, wait_for
from hosts.tpms import BOUND, KINDS, P256, P384, RSA, Manufacturer, ToolTpm
from reliability.accidents import conditions

TLS = '[listen.tls]\naddress = "127.0.0.1:0"\nca = "fleet"\nnames = ["127.0.0.1"]\n'
READ = "secretsmanager:GetSecretValue"
SPENT = "the challenge is unknown, has expired, or has been tried"
NO_PROOF = "demands proof that the key is in the host's TPM"


def new_name():
    return f"host-{secrets.token_hex(4)}"


def encoded(content):
    return base64.b64encode(content).decode()


class Fleet:
    """An agent that has the CA `fleet`, and a role that may do nothing."""

    def __init__(self, agent):
        self.agent, self.role = agent, create_role(agent, allow("sts:GetCallerIdentity"))

    def invite(self, *options, name=None, role=None, command="invite"):
        name, terms = name or new_name(), ("--ca", "fleet", "--role", role or self.role)
        return Invited(self, name, self.agent.cli("host", command, name, *terms, *options).stdout)

    def register(self, fingerprint):
        return self.invite("--ek", fingerprint, command="register")

    def hosts(self):
        return {host["Name"]: host for host in self.agent.cli_json("host", "list")}


class Invited:
    """A host that joins with the command, or with single calls."""

    def __init__(self, fleet, name, invitation):
        self.fleet, self.name, self.invitation = fleet, name, invitation
        self.dir = fleet.agent.root / f"joined-{secrets.token_hex(4)}"
        _, url, secret, *roots, _ = invitation.strip().split(".")
        self.url, self.secret = base64.urlsafe_b64decode(url + "==").decode(), secret or None
        self.roots = "".join(
            ssl.DER_cert_to_PEM_cert(base64.urlsafe_b64decode(root + "==")) for root in roots
        )

    def join(self, tpm, *options, check=True):
        """With a key in a file, if there is no TPM."""
        device = ("--tpm", tpm.tcti) if tpm else ("--file-key",)
        invitation = "" if "--registered" in options else self.invitation
        command = (BINARY, "host", "join", "--dir", self.dir, *device, *options)
        return run(*command, input=invitation, check=check)

    def join_error(self, tpm, *options):
        result = self.join(tpm, *options, check=False)
        assert result.returncode == 1, result.stdout
        assert not list(self.dir.glob("*"))
        self.assert_waiting()
        return result.stderr

    def assert_waiting(self):
        assert self.fleet.hosts()[self.name]["Status"] == "INVITED"

    def assert_joined(self, attested_by):
        listed = self.fleet.hosts()[self.name]
        assert (listed["Status"], listed["Attested"]) == ("JOINED", bool(attested_by))
        assert listed.get("EndorsementKey") == (attested_by and attested_by.fingerprint)

    def attempt(self, operation, members):
        context = ssl.create_default_context(cadata=self.roots)
        headers = {
            "X-Amz-Target": f"Keyward.{operation}",
            "Content-Type": "application/x-amz-json-1.1",
        }
        address = urlsplit(self.url).netloc
        with closing(http.client.HTTPSConnection(address, context=context, timeout=60)) as link:
            link.request("POST", "/", json.dumps({"Secret": self.secret, **members}), headers)
            reply = link.getresponse()
            return reply.status, json.load(reply)

    def call(self, operation, members):
        status, reply = self.attempt(operation, members)
        assert status == 200, reply
        return reply

    def refusal(self, operation, members, code="AccessDeniedException"):
        status, reply = self.attempt(operation, members)
        assert 400 <= status < 500, reply
        assert reply["__type"] == code, reply
        return reply.get("Message") or reply["message"]

    def assert_refused(self, operation, members, reason):
        assert reason in self.refusal(operation, members)
        self.assert_waiting()


class Prover:
    """Writes an honest host's requests with tpm2-tools. Each refusal changes one thing in them."""

    def __init__(self, tpm):
        self.tpm, self.signer, self.key = tpm, tpm.attestation_key(), tpm.signing_key()
        self.csr = tpm.csr(self.key)

    def offer(self, kind=RSA, certificate=None, signer=None):
        endorsement = {
            "PublicArea": encoded(self.tpm.endorsement_key(kind).area),
            "Certificate": certificate and encoded(certificate),
        }
        signer = signer or self.signer
        return {"EndorsementKeys": [endorsement], "AttestationKey": encoded(signer.area)}

    def activate(self, challenge, kind=RSA):
        parts = (base64.b64decode(challenge[name]) for name in ("CredentialBlob", "EncryptedSeed"))
        return self.tpm.activate(self.signer, *parts, kind)

    def answer(self, challenge, kind=RSA, key=None, csr=None, secret=None):
        key, nonce = key or self.key, base64.b64decode(challenge["Nonce"])
        statement, signature = self.tpm.certify(key, self.signer, nonce)
        attestation = {
            "ChallengeId": challenge["ChallengeId"],
            "Secret": encoded(secret or self.activate(challenge, kind)),
            "PublicArea": encoded(key.area),
            "Statement": encoded(statement),
            "Signature": encoded(signature),
        }
        return {"Csr": encoded(csr or self.csr), "Attestation": attestation}


def software_csr(key=None):
    return pki.pem_to_der(pki.make_csr(key=key).decode())


@pytest.fixture(scope="module")
def manufacturer(module_scratch):
    return Manufacturer(module_scratch / "manufacturer")


@pytest.fixture(scope="module")
def tpm(module_scratch, manufacturer):
    with ToolTpm(module_scratch / "tpm", manufacturer) as running:
        yield running


@pytest.fixture(scope="module")
def other_tpm(module_scratch, manufacturer):
    """Of the same manufacturer."""
    with ToolTpm(module_scratch / "other-tpm", manufacturer) as running:
        yield running


@pytest.fixture(scope="module")
def bare_tpm(module_scratch):
    """It has no certificate."""
    with ToolTpm(module_scratch / "bare-tpm") as running:
        yield running


@pytest.fixture(scope="module")
def prover(tpm):
    return Prover(tpm)


@pytest.fixture(scope="module")
def other_prover(other_tpm):
    return Prover(other_tpm)


@pytest.fixture(scope="module")
def fleet(module_scratch, manufacturer, tpm):
    token = Token(module_scratch / "token")
    with token.agent(module_scratch / "agent", TLS + manufacturer.table()) as agent:
        agent.cli("ca", "create", "fleet")
        wait_for(lambda: not conditions(agent, "tls_certificate_missing"), "the TLS certificate")
        yield Fleet(agent.with_administrator())


@pytest.fixture(scope="module")
def dev_fleet(module_scratch):
    """It trusts no manufacturer, and its clock may be moved."""
    with DevAgent(module_scratch / "dev") as agent:
        agent.cli("ca", "create", "fleet")
        yield Fleet(agent)


@pytest.fixture
def host(fleet, tpm):
    """Invited for `tpm` alone."""
    return fleet.invite("--ek", tpm.endorsement_key().fingerprint)


@pytest.fixture
def challenge(host, prover):
    return host.call("ChallengeHost", prover.offer())


# Trust in the endorsement key


@pytest.mark.parametrize("kind", KINDS)
def test_the_fingerprint_is_that_of_the_key_that_tpm2_tools_make(tpm, kind):
    command = (BINARY, "host", "fingerprint", "--tpm", tpm.tcti, "--key-algorithm", kind, "--json")
    assert json.loads(run(*command).stdout) == {
        "Fingerprint": tpm.endorsement_key(kind).fingerprint,
        "KeyAlgorithm": kind,
        "HasCertificate": kind != P256,
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_tpm_without_a_certificate_is_trusted_by_its_fingerprint(fleet, bare_tpm, kind):
    host = fleet.invite("--ek", bare_tpm.endorsement_key(kind).fingerprint)
    host.join(bare_tpm)
    host.assert_joined(bare_tpm.endorsement_key(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_tpm_is_trusted_by_its_only_certificate(fleet, manufacturer, scratch, kind):
    with ToolTpm(scratch / "tpm", manufacturer) as tpm:
        if kind == P256:
            certificate = manufacturer.certify(tpm.endorsement_key(P256), tpm.certificate(P384))
            tpm.store_certificate(P256, certificate)
        for other in {RSA, P384} - {kind}:
            tpm.remove_certificate(other)
        host = fleet.invite("--attested")
        host.join(tpm)
        host.assert_joined(tpm.endorsement_key(kind))


def test_an_rsa_key_is_attested_too(host, tpm):
    host.join(tpm, "--key-algorithm", "RSA_2048")
    host.assert_joined(tpm.endorsement_key())


def test_a_trusted_tpm_is_attested_even_if_that_is_not_demanded(fleet, tpm):
    host = fleet.invite()
    host.join(tpm)
    host.assert_joined(tpm.endorsement_key())


def test_an_untrusted_manufacturer_is_refused_or_proves_nothing(fleet, scratch):
    # Its CAs have the same names as the trusted one's.
    with ToolTpm(scratch / "tpm", Manufacturer(scratch / "manufacturer")) as tpm:
        error = fleet.invite("--attested").join_error(tpm)
        assert "the endorsement certificate is refused" in error
        host = fleet.invite()
        assert "will not count as attested" in host.join(tpm).stderr
        host.assert_joined(attested_by=None)


def test_a_tpm_without_a_certificate_or_a_known_fingerprint_is_refused(fleet, bare_tpm):
    assert "has no endorsement certificate" in fleet.invite("--attested").join_error(bare_tpm)


def test_a_certificate_for_another_key_is_refused(fleet, prover, other_tpm):
    offer = prover.offer(certificate=other_tpm.certificate())
    fleet.invite("--attested").assert_refused("ChallengeHost", offer, "it is for another key")


def test_attestation_cannot_be_demanded_with_nothing_to_trust(dev_fleet):
    terms = ("--ca", "fleet", "--role", dev_fleet.role, "--attested")
    assert "hosts.manufacturer_roots" in dev_fleet.agent.cli_error("host", "invite", "web", *terms)


# Registration


def test_a_registered_host_joins_without_a_secret_and_only_once(fleet, tpm, other_tpm, prover):
    host = fleet.register(tpm.endorsement_key().fingerprint)
    assert host.secret is None
    assert "no host is registered" in host.join_error(other_tpm)
    assert "must prove that its key is in its TPM" in host.join_error(None)
    host.join(tpm)
    host.assert_joined(tpm.endorsement_key())

    another_key = prover.answer(host.call("ChallengeHost", prover.offer()))
    assert "has been used, with another key" in host.refusal("JoinHost", another_key)
    fleet.agent.cli("host", "revoke", host.name)
    assert "no host is registered" in host.refusal("ChallengeHost", prover.offer())


def test_a_tpm_is_registered_for_one_host(fleet):
    fingerprint = secrets.token_hex(32)
    first = fleet.register(fingerprint)
    terms = ("--ca", "fleet", "--role", fleet.role, "--ek", fingerprint)
    assert first.name in fleet.agent.cli_error("host", "register", new_name(), *terms)


def test_hosts_registered_from_a_file_each_get_their_own_name(fleet, other_tpm, bare_tpm, scratch):
    web_key, db_key = other_tpm.endorsement_key(), bare_tpm.endorsement_key(P384)
    (scratch / "hosts").write_text(
        f"# Rack 1\nweb {web_key.fingerprint} web.example\ndb,{db_key.fingerprint.upper()}\n"
    )
    terms = ("--ca", "fleet", "--role", fleet.role)
    invitation = fleet.agent.cli("host", "register", "--from", scratch / "hosts", *terms).stdout
    web, db = (Invited(fleet, name, invitation) for name in ("web", "db"))

    web.join(other_tpm)
    web.assert_joined(web_key)
    db.assert_waiting()
    (scratch / "roots.pem").write_text(db.roots)
    db.join(bare_tpm, "--registered", "--address", db.url, "--ca-bundle", scratch / "roots.pem")
    db.assert_joined(db_key)

    for host, dns_names in ((web, ["web.example"]), (db, [])):
        assert pki.load((host.dir / "certificate.pem").read_text()).subject == pki.name(host.name)
        assert fleet.hosts()[host.name]["DnsNames"] == dns_names
        fleet.agent.cli("host", "revoke", host.name)


# The protocol, with tpm2-tools as the host


@pytest.mark.parametrize("kind", KINDS)
def test_tpm2_tools_can_do_a_whole_join(fleet, tpm, prover, kind):
    if kind == P256:
        host, certificate = fleet.invite("--ek", tpm.endorsement_key(kind).fingerprint), None
    else:
        host, certificate = fleet.invite("--attested"), tpm.certificate(kind)
    challenge = host.call("ChallengeHost", prover.offer(kind, certificate))
    joined = host.call("JoinHost", prover.answer(challenge, kind))
    host.assert_joined(tpm.endorsement_key(kind))
    issued = pki.load(joined["Certificate"])
    assert issued.subject == pki.name(host.name)
    key = issued.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    assert key == prover.key.info


def test_another_tpm_is_refused_though_its_manufacturer_is_trusted(host, other_tpm):
    assert "for another TPM's endorsement key" in host.join_error(other_tpm)


def test_another_tpm_cannot_borrow_the_endorsement_key(host, prover, other_prover):
    challenge = host.call("ChallengeHost", prover.offer(signer=other_prover.signer))
    assert prover.activate(challenge) is None
    assert other_prover.activate(challenge) is None
    answer = other_prover.answer(challenge, secret=bytes(32))
    host.assert_refused("JoinHost", answer, "the challenge's secret is wrong")


def test_another_tpm_cannot_certify_the_key(host, challenge, prover, other_prover):
    answer = other_prover.answer(challenge, secret=prover.activate(challenge))
    host.assert_refused("JoinHost", answer, "the attestation key did not make it")


def test_a_key_in_a_file_is_refused_and_the_invitation_stays_good(fleet, host, tpm):
    assert NO_PROOF in fleet.invite("--attested").join_error(None)
    assert NO_PROOF in host.join_error(None)
    host.join(tpm)


def test_a_software_key_that_is_loaded_into_the_tpm_is_refused(host, challenge, prover, tpm):
    key = pki.new_key()
    answer = prover.answer(challenge, key=tpm.load_software_key(key), csr=software_csr(key))
    host.assert_refused("JoinHost", answer, "certified key is refused: it lacks the attribute")


def test_a_software_key_that_claims_a_tpm_keys_attributes_is_refused(host, challenge, prover, tpm):
    key = pki.new_key()
    loaded = tpm.load_software_key(key)
    claimed = replace(loaded, area=loaded.area[:4] + prover.key.area[4:8] + loaded.area[8:])
    answer = prover.answer(challenge, key=claimed, csr=software_csr(key))
    host.assert_refused("JoinHost", answer, "it is about another key")


def test_an_unrestricted_attestation_key_is_refused(host, prover, tpm):
    offer = prover.offer(signer=tpm.signing_key(f"{BOUND}|sign"))
    host.assert_refused("ChallengeHost", offer, "it lacks the attribute restricted")


def test_an_attestation_key_that_can_be_duplicated_is_refused(host, prover, tpm):
    offer = prover.offer(signer=tpm.signing_key("sensitivedataorigin|userwithauth|sign|restricted"))
    host.assert_refused("ChallengeHost", offer, "it lacks the attribute fixedTPM")


def test_a_key_that_can_be_duplicated_is_refused(host, challenge, prover, tpm):
    key = tpm.signing_key("sensitivedataorigin|userwithauth|sign")
    answer = prover.answer(challenge, key=key, csr=tpm.csr(key))
    host.assert_refused("JoinHost", answer, "it lacks the attribute fixedTPM")


def test_a_csr_for_another_key_is_refused(host, challenge, prover):
    answer = prover.answer(challenge, csr=software_csr())
    host.assert_refused("JoinHost", answer, "the CSR is for another key")


def test_a_replayed_challenge_is_refused(host, challenge, prover):
    answer = prover.answer(challenge)
    host.call("JoinHost", answer)
    assert SPENT in host.refusal("JoinHost", answer)


def test_the_statement_for_an_earlier_challenge_is_refused(host, challenge, prover):
    later = host.call("ChallengeHost", prover.offer())
    answer = prover.answer({**later, "Nonce": challenge["Nonce"]})
    host.assert_refused("JoinHost", answer, "it does not hold the challenge's nonce")


def test_the_challenge_of_another_host_is_refused(fleet, challenge, prover):
    other = fleet.invite("--attested")
    other.assert_refused("JoinHost", prover.answer(challenge), "the challenge is another host's")


def test_a_challenge_does_not_stand_in_for_the_invitations_secret(host, challenge, prover):
    answer = {**prover.answer(challenge), "Secret": None}
    host.assert_refused("JoinHost", answer, "the invitation is unknown")


def test_a_second_try_after_a_wrong_answer_is_refused(host, challenge, prover):
    right = prover.answer(challenge)
    wrong = {**right, "Attestation": {**right["Attestation"], "Secret": encoded(bytes(32))}}
    assert host.refusal("JoinHost", wrong) == (
        "the challenge's secret is wrong, so the attestation key is not in that TPM"
    )
    host.assert_refused("JoinHost", right, SPENT)
    host.call("JoinHost", prover.answer(host.call("ChallengeHost", prover.offer())))


def test_an_expired_challenge_is_refused(dev_fleet, tpm, prover):
    host = dev_fleet.invite("--ek", tpm.endorsement_key().fingerprint)
    old = prover.answer(host.call("ChallengeHost", prover.offer()))
    dev_fleet.agent.advance_clock(151)
    recent = prover.answer(host.call("ChallengeHost", prover.offer()))
    dev_fleet.agent.advance_clock(151)
    host.assert_refused("JoinHost", old, SPENT)
    host.call("JoinHost", recent)


def test_a_host_gets_sixteen_challenges_in_five_minutes(dev_fleet, tpm, prover):
    host, other = (dev_fleet.invite("--ek", tpm.endorsement_key().fingerprint) for _ in range(2))
    challenges = [host.call("ChallengeHost", prover.offer()) for _ in range(16)]
    assert len({challenge["Nonce"] for challenge in challenges}) == 16
    error = host.refusal("ChallengeHost", prover.offer(), "ThrottlingException")
    assert "too many challenges" in error
    other.call("ChallengeHost", prover.offer())
    dev_fleet.agent.advance_clock(301)
    host.call("ChallengeHost", prover.offer())


# Condition keys

ADMITTED = {
    "keyward:Attested": {"attested", "other TPM"},
    "keyward:EndorsementKey": {"attested"},
    "keyward:Host": {"attested"},
}


class Holder:
    """Gets sessions as a host's profile does, with any of the helper's flags replaced."""

    def __init__(self, host, replaced=None):
        config = ConfigParser()
        config.read(host.dir / "aws-config")
        _, _, *words = shlex.split(config["default"]["credential_process"])
        self.host = host
        self.flags = dict(zip(words[::2], words[1::2], strict=True)) | (replaced or {})

    def session(self):
        """A client for secrets, or None if the role's trust policy refuses."""
        flags = (word for pair in self.flags.items() for word in pair)
        result = helper(self.host.dir, "credential-process", *flags, check=False)
        if result.returncode:
            assert "Unable to assume role" in result.stderr
            return None
        made = json.loads(result.stdout)
        key, token = (made["AccessKeyId"], made["SecretAccessKey"]), made["SessionToken"]
        return self.host.fleet.agent.client("secretsmanager", key, aws_session_token=token)


def can_read(client, secret):
    try:
        return client.get_secret_value(SecretId=secret)["SecretString"] == "value"
    except ClientError as error:
        if error.response["Error"]["Code"] != "AccessDeniedException":
            raise
        return False


def new_secret(fleet, name, *statements):
    client = fleet.agent.client("secretsmanager")
    client.create_secret(Name=name, SecretString="value")
    if statements:
        client.put_resource_policy(SecretId=name, ResourcePolicy=policy(*statements))
    return name


def set_role(fleet, arn, statement, trusting=None):
    trust_file = fleet.agent.root / "trust.json"
    trust_file.write_text(policy(trusting or trust()))
    documents = ("--trust-policy", trust_file, "--policy", "-")
    fleet.agent.cli("role", "update", arn.rpartition("/")[2], *documents, input=policy(statement))


@pytest.fixture(scope="module")
def role(fleet):
    """All of the holders assume it, and each test gives it its policies."""
    return create_role(fleet.agent, allow(READ))


@pytest.fixture(scope="module")
def holders(fleet, role, tpm, other_tpm, module_scratch):
    hosts = {}
    for holder, device in (("attested", tpm), ("other TPM", other_tpm), ("file key", None)):
        hosts[holder] = fleet.invite(role=role)
        hosts[holder].join(device)
    # From the same CA, with the attested host's name and role.
    key, csr, certificate = (module_scratch / f"ordinary.{end}" for end in ("key", "csr", "pem"))
    run(
        *("openssl", "req", "-new", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-keyout", key, "-subj", f"/CN={hosts['attested'].name}", "-out", csr),
    )
    issued = fleet.agent.cli("cert", "issue", "--ca", "fleet", "--csr", csr).stdout
    certificate.write_text(pki.to_pem(pki.load(issued)))
    flags = {"--certificate": certificate, "--private-key": key}
    access = Access(fleet.agent, fleet.agent.cli_json("ca", "show", "fleet")["Arn"], role)
    flags |= {"--trust-anchor-arn": access.anchor, "--profile-arn": access.profile}
    ordinary = Holder(hosts["file key"], flags)
    return {name: Holder(host) for name, host in hosts.items()} | {"ordinary certificate": ordinary}


@pytest.fixture(scope="module")
def sessions(fleet, role, holders):
    set_role(fleet, role, allow(READ))
    made = {name: holder.session() for name, holder in holders.items()}
    assert all(made.values()), made
    return made


@pytest.fixture(scope="module")
def values(holders, tpm):
    """What each condition key is for the attested host."""
    return {
        "keyward:Attested": "true",
        "keyward:EndorsementKey": tpm.endorsement_key().fingerprint,
        "keyward:Host": holders["attested"].host.name,
    }


def condition(key, values):
    return {"Bool" if key == "keyward:Attested" else "StringEquals": {key: values[key]}}


def readers(sessions, secret):
    return {name for name, client in sessions.items() if can_read(client, secret)}


@pytest.mark.parametrize("key", ADMITTED)
def test_a_roles_policy_can_ask_for_a_condition_key(fleet, role, sessions, values, key):
    set_role(fleet, role, {**allow(READ), "Condition": condition(key, values)})
    assert readers(sessions, new_secret(fleet, new_name())) == ADMITTED[key]


@pytest.mark.parametrize("key", ADMITTED)
def test_a_trust_policy_can_ask_for_a_condition_key(fleet, role, holders, values, key):
    set_role(fleet, role, allow(READ), trust(Condition=condition(key, values)))
    assert {name for name, holder in holders.items() if holder.session()} == ADMITTED[key]


@pytest.mark.parametrize("key", ADMITTED)
def test_a_secrets_policy_can_ask_for_a_condition_key(fleet, role, sessions, values, key):
    set_role(fleet, role, allow("sts:GetCallerIdentity"))
    statement = {**allow(READ), "Principal": {"AWS": role}, "Condition": condition(key, values)}
    assert readers(sessions, new_secret(fleet, new_name(), statement)) == ADMITTED[key]


def test_an_ordinary_certificate_cannot_use_the_hosts_anchor_and_profile(fleet, role, holders):
    set_role(fleet, role, allow(READ))
    ordinary = holders["ordinary certificate"]
    assert ordinary.session()
    flags = {name: ordinary.flags[name] for name in ("--certificate", "--private-key")}
    assert Holder(ordinary.host, flags).session() is None


def test_a_secret_can_be_denied_to_all_that_are_not_attested(fleet, role, sessions):
    set_role(fleet, role, allow(READ))
    everyone = {**sessions, "user": fleet.agent.client("secretsmanager")}
    assert readers(everyone, new_secret(fleet, new_name())) == set(everyone)
    deny = {**allow(READ), "Effect": "Deny", "Principal": "*"}
    deny["Condition"] = {"Bool": {"keyward:Attested": "false"}}
    assert readers(everyone, new_secret(fleet, new_name(), deny)) == {"attested", "other TPM"}


def test_a_file_key_that_takes_over_a_name_does_not_inherit_its_proof(fleet, tpm):
    name = new_name()
    values = {
        "keyward:Attested": "true",
        "keyward:EndorsementKey": tpm.endorsement_key().fingerprint,
        "keyward:Host": name,
    }
    guarded = {key: new_secret(fleet, new_name()) for key in values}
    statements = (
        allow(READ, f"arn:aws:secretsmanager:*:*:secret:{secret}-*")
        | {"Condition": condition(key, values)}
        for key, secret in guarded.items()
    )
    role = create_role(fleet.agent, *statements)
    for device, expected in ((tpm, set(values)), (None, {"keyward:Host"})):
        host = fleet.invite(name=name, role=role)
        host.join(device)
        run(BINARY, "cert", "renew", "--dir", host.dir, "--force")
        client = Holder(host).session()
        assert {key for key, secret in guarded.items() if can_read(client, secret)} == expected
        fleet.agent.cli("host", "revoke", name)
