"""What a copy of the data gives away, alone or with the recovery key."""

import base64
import hashlib
import tarfile

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness.anywhere import allow
from harness.devices import Token
from harness.pki import Ca, pem_to_der
from harness.processes import wait_for
from harness.raw import Raw
from security.stored_forms import data_key_id, open_secret


def test_a_backup_shows_metadata_but_no_value_or_credential(scratch):
    token, values = Token(scratch / "token"), {"short": "the-first-value", "long": "v" * 115}
    with token.agent(scratch / "agent") as agent, Raw(agent) as call:
        sm = agent.with_administrator().client("secretsmanager")
        for name, value in values.items():
            tags = [{"Key": "a-tag-key", "Value": "a-tag-value"}]
            sm.create_secret(
                Name=f"named-{name}", SecretString=value, Description="a-description", Tags=tags
            )
        call("POST /v1/sys/mounts/secret", {"type": "kv-v2"})
        call("POST /v1/secret/data/a-kv-path", {"data": {"a-kv-field": "a-kv-value"}})
        call("POST /v1/secret/metadata/a-kv-path", {"custom_metadata": {"note": "a-kv-note"}})
        agent.create_user("reader", allow("kv:read", "a-policy-resource"))
        bearer = agent.cli_json("user", "token", "reader")["Token"]
        certificate = pem_to_der(Ca(agent).activate().issue()["Certificate"])
        agent.cli("backup", scratch / "backup")

    with tarfile.open(scratch / "backup") as archive:
        content = b"".join(archive.extractfile(one).read() for one in archive if one.isfile())
    shown = ["named-short", "a-description", "a-tag-key", "a-tag-value", "a-kv-path", "a-kv-note"]
    shown += ["a-policy-resource", '"action":"secretsmanager:CreateSecret"']
    assert [word for word in shown if word.encode() not in content] == []
    assert certificate in content
    hidden = [*values.values(), "a-kv-field", "a-kv-value", agent.credentials[1], bearer, token.pin]
    for word in map(str.encode, hidden):
        assert not any(form in content for form in (word, base64.b64encode(word)[:-4])), word
    short, long = sorted(map(len, agent.stored.query("SELECT sealed FROM secret_versions")))
    assert long - short == len(values["long"]) - len(values["short"])


def test_a_recovery_key_named_later_opens_earlier_secrets_without_the_agent(scratch):
    token, key = Token(scratch / "token"), rsa.generate_private_key(65537, 3072)
    (scratch / "recovery.pub").write_bytes(
        key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
    )
    select = "SELECT wrapped FROM recovery_copies WHERE data_key_id = ?"
    with token.agent(scratch / "agent") as agent:
        agent.cli("secret", "put", "prize", input="value")
        identifier = data_key_id(agent, "prize")
        assert agent.stored.query(select, identifier) == []
        agent.configure(token.table(), f'recovery_key = "{scratch}/recovery.pub"')
        agent.reload()
        [copy] = wait_for(lambda: agent.stored.query(select, identifier), "the recovery copy")

    label = f"keyward data key {identifier}".encode()
    data_key = key.decrypt(
        copy, padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label)
    )
    assert open_secret(agent, "prize", data_key) == "value"


def test_a_guess_can_be_checked_against_the_record_of_a_rejected_pin(scratch):
    token = Token(scratch / "token")
    token.pin_file.write_text("4711")
    agent = token.agent(scratch / "agent")
    assert "rejected the PIN" in agent.start_failure()
    record = (agent.dir / "devices/token/rejected-pins").read_text()
    salt, digest = map(bytes.fromhex, record.split())
    assert len(salt) == 16
    assert hashlib.pbkdf2_hmac("sha256", b"4711", salt, 600_000) == digest
