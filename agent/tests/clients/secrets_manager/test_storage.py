"""What the files on disk give away, and what they survive."""

import base64
import secrets
import shutil

import pytest

from harness.agent import DevAgent
from harness.devices import Token
from harness.errors import refused


def test_values_survive_a_kill_yet_appear_in_no_file(own_agent):
    own_agent.stop()
    own_agent.environment["KEYWARD_LOG"] = "trace"
    sm = own_agent.start().client("secretsmanager")
    values = [secrets.token_hex(24) for _ in range(3)]
    sm.create_secret(Name="findable-name", SecretString=values[0])
    sm.put_secret_value(SecretId="findable-name", SecretBinary=values[1].encode())
    with refused("InvalidParameterException"):
        sm.put_secret_value(SecretId="findable-name", SecretString=values[2] * 2000)
    sm.batch_get_secret_value(SecretIdList=["findable-name"])
    values.append(sm.get_random_password(ExcludePunctuation=True)["RandomPassword"])
    own_agent.kill()
    files = {path.name: path.read_bytes() for path in own_agent.root.rglob("*") if path.is_file()}
    files["database"] = own_agent.stored.content()
    assert files["agent.log"]
    assert all(b"findable-name" in files[name] for name in ("database", "audit.jsonl"))
    for value in map(str.encode, values):
        for form in (value, base64.b64encode(value), value.hex().encode()):
            assert [name for name, content in files.items() if form in content] == []
    own_agent.start()
    get = ("secret", "get", "findable-name")
    assert own_agent.cli(*get).stdout == values[1]
    assert own_agent.cli(*get, "--stage", "AWSPREVIOUS").stdout == values[0]


def test_ciphertext_opens_only_as_its_own_version_of_its_own_secret(scratch):
    first, second = "a" * 32, "b" * 32
    with DevAgent(scratch) as agent:
        sm = agent.client("secretsmanager")
        for name in ("source", "target"):
            sm.create_secret(Name=name, SecretString=name, ClientRequestToken=first)
        sm.put_secret_value(SecretId="source", SecretString="w", ClientRequestToken=second)
    agent.stored.change("""UPDATE secret_versions SET sealed = (
        SELECT sealed FROM secret_versions JOIN secrets ON secrets.id = secret_id
        WHERE name = 'source' AND number = 1)""")
    # The data key goes along, so that only the binding to the secret can object.
    agent.stored.change("""UPDATE data_keys SET wrapped = (
        SELECT wrapped FROM data_keys JOIN secrets ON data_keys.id = data_key_id
        WHERE name = 'source') WHERE id IN (SELECT data_key_id FROM secrets)""")
    with agent:
        sm = agent.client("secretsmanager")
        assert sm.get_secret_value(SecretId="source", VersionId=first)["SecretString"] == "source"
        for name in ("source", "target"):
            with refused("DecryptionFailure"):
                sm.get_secret_value(SecretId=name)


@pytest.mark.own_database
def test_a_stolen_database_is_useless_with_another_token(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "original") as original:
        original.cli("secret", "put", "prize", input="v")
    copy = Token(scratch / "other", token.pin).agent(scratch / "copy")
    copy.dir.mkdir()
    shutil.copy(original.dir / "keyward.db", copy.dir)
    with copy:
        assert "prize" in copy.cli("secret", "list").stdout
        status, reply = copy.curl("secretsmanager.GetSecretValue", {"SecretId": "prize"})
        assert (status, reply["__type"]) == (400, "DecryptionFailure")
