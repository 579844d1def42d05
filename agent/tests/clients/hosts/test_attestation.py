"""The proof that a host's key is in its TPM: what is accepted, and what is refused."""

import json
import secrets
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import pki
from harness.agent import BINARY, DevAgent
from harness.processes import run
from hosts.joiners import Fleet, Invited, Prover, encoded, new_name, software_csr
from hosts.tpms import BOUND, KINDS, P256, P384, RSA, Manufacturer, ToolTpm

SPENT = "the challenge is unknown, has expired, or has been tried"
NO_PROOF = "demands proof that the key is in the host's TPM"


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
