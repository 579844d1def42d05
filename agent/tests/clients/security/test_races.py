"""What changes, or crashes, between a call's policy check and its commit."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import pki
from harness.anywhere import allow, policy
from harness.devices import FaultyToken
from harness.errors import refused
from harness.processes import wait_for
from harness.raw import GONE, Raw

OURS, THEIRS = ([{"Key": "team", "Value": team}] for team in ("ours", "theirs"))
IF_OURS = allow("*") | {"Condition": {"StringEquals": {"aws:ResourceTag/team": "ours"}}}
DENY_LATE = policy(
    allow("*")
    | {"Effect": "Deny", "Principal": "*", "Condition": {"StringEquals": {"aws:username": "late"}}}
)


@pytest.fixture
def token(scratch):
    return FaultyToken(scratch / "token")


@contextmanager
def held_in_device(agent, token, function, work):
    """Runs the block after `work` has passed its policy check, while the token holds it up."""

    def started():
        return [line for line in agent.audit_records() if line["outcome"] == "started"]

    before = len(started())
    token.set(f"hang-{function}")
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(work)
        try:
            wait_for(lambda: started()[before:], "the call")
            yield outcome
        finally:
            token.clear(f"hang-{function}")


@pytest.mark.parametrize("change", ["tags", "policy", "nothing that matters"])
def test_an_issuance_is_judged_again_on_the_ca_as_it_is_at_the_commit(scratch, token, change):
    with token.agent(scratch) as agent:
        ca = pki.Ca(agent.with_administrator(), Tags=OURS).activate()
        late = agent.client("acm-pca", agent.create_user("late", IF_OURS))
        with held_in_device(agent, token, "C_Sign", lambda: ca.request(client=late)) as outcome:
            if change == "policy":
                ca.client.put_policy(ResourceArn=ca.arn, Policy=DENY_LATE)
            else:
                tags = THEIRS if change == "tags" else [{"Key": "other", "Value": "a"}]
                ca.call("tag_certificate_authority", Tags=tags)
        if change == "nothing that matters":
            assert "CertificateArn" in outcome.result()
        else:
            with refused("AccessDeniedException"):
                outcome.result()
            assert len(agent.cli_json("cert", "list", "--ca", ca.id)) == 1


@pytest.mark.parametrize("change", ["tags", "policy"])
def test_a_write_is_judged_again_on_the_secret_as_it_is_at_the_commit(scratch, token, change):
    with token.agent(scratch, "[key_cache]\nseconds = 0\n") as agent, Raw(agent) as administrator:
        named = {"SecretId": "db"}
        members = {"Name": "db", "SecretString": "old", "Tags": OURS}
        administrator("secretsmanager.CreateSecret", members)
        agent.create_user("late", IF_OURS)
        with Raw(agent, agent.url, agent.cli_json("user", "token", "late")["Token"]) as late:

            def write():
                return late.attempt(
                    "secretsmanager.PutSecretValue", named | {"SecretString": "new"}
                )

            with held_in_device(agent, token, "C_Decrypt", write) as outcome:
                if change == "tags":
                    administrator("secretsmanager.TagResource", named | {"Tags": THEIRS})
                else:
                    members = named | {"ResourcePolicy": DENY_LATE}
                    administrator("secretsmanager.PutResourcePolicy", members)
        assert outcome.result()[1].get("__type") == "AccessDeniedException"
        assert administrator("secretsmanager.GetSecretValue", named)["SecretString"] == "old"


def test_after_a_crash_the_started_line_says_what_was_being_signed(scratch, token):
    with token.agent(scratch) as agent:
        ca, key = pki.Ca(agent.with_administrator()).activate(), pki.new_key()
        hosts = [f"host-{number}.example" for number in range(200)]
        csr = pki.make_csr("web", key, [x509.SubjectAlternativeName(map(x509.DNSName, hosts))])
        issued = ca.issue(csr)
        lines = [line for line in agent.audit_records() if line["outcome"] == "started"]
        assert lines[-1]["details"]["serial"] == pki.serial(issued)

        members = {"CertificateAuthorityArn": ca.arn, "Csr": base64.b64encode(csr).decode()}
        members |= {"SigningAlgorithm": pki.ECDSA, "Validity": pki.days(1)}
        with Raw(agent) as call:

            def issue():
                return call("ACMPrivateCA.IssueCertificate", members)

            with held_in_device(agent, token, "C_Sign", issue) as outcome:
                agent.kill()
        assert isinstance(outcome.exception(), GONE)
        line = agent.audit_records()[-1]
        details = line["details"]
        assert (line["outcome"], details["subject"]) == ("started", "CN=web")
        assert details["names"] == ", ".join(f"DNS:{host}" for host in hosts)
        public = key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        assert details["public_key_sha256"] == hashlib.sha256(public).hexdigest()
        assert {"serial", "template", "not_before", "not_after"} < details.keys()


def test_a_key_that_is_about_to_be_destroyed_cannot_be_adopted(scratch, token):
    with token.agent(scratch) as agent:
        ca = pki.Ca(agent.with_administrator()).activate()
        certificate = ca.certificate()
        [key] = agent.stored.query("SELECT device_key_id FROM authorities")
        # The key has no owner, and the sweep cannot reach it yet.
        agent.stop()
        agent.stored.change("DELETE FROM certificate_names")
        agent.stored.change("DELETE FROM certificates")
        agent.stored.change("DELETE FROM authorities")
        doom = "UPDATE device_keys SET state = 'doomed', device = 'away' WHERE id = ?"
        agent.stored.change(doom, key)
        agent.start()
        adopt = ("ca", "adopt", "--key", f"pkcs11:object=keyward-{key}", "--certificate", "-")
        assert "about to destroy it" in agent.cli_error(*adopt, input=certificate)

        # Without any record, as after the loss of the database, the key is free to adopt.
        agent.stored.change("DELETE FROM device_keys WHERE id = ?", key)
        assert agent.cli_json(*adopt, input=certificate)["Status"] == "ACTIVE"
