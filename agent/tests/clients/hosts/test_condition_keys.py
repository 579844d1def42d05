"""What policies can ask about a host, and that nobody else can claim it."""

import json
import shlex
from configparser import ConfigParser

import pytest
from botocore.exceptions import ClientError

from harness import pki
from harness.agent import BINARY
from harness.anywhere import Access, allow, create_role, helper, policy, trust
from harness.processes import run
from hosts.joiners import new_name

READ = "secretsmanager:GetSecretValue"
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
