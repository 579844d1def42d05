"""`keyward key`, with each way of wrapping."""

import os
import re
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from harness.agent import ServedAgent
from harness.devices import Token, Tpm
from harness.errors import refused
from harness.processes import run, wait_for


@pytest.fixture(scope="module", params=["aes", "rsa-oaep-sha1", "tpm"])
def served(request, module_scratch):
    root = module_scratch / request.param
    # Without the cache, every read needs the right key in the device.
    uncached = "[key_cache]\nseconds = 0\n"
    with ExitStack() as stack:
        if request.param == "tpm":
            agent = ServedAgent(root, stack.enter_context(Tpm(root / "tpm")).table() + uncached)
        else:
            wrapping = "" if request.param == "aes" else f'wrapping = "{request.param}"\n'
            agent = Token(root / "token").agent(root, wrapping + uncached)
        yield stack.enter_context(agent).with_administrator()


def new_key(agent):
    return agent.cli_json("key", "create", f"key-{uuid.uuid4().hex[:8]}")


def listed(agent, key):
    return next((k for k in agent.cli_json("key", "list") if k["Arn"] == key["Arn"]), None)


def fill(sm, key, count):
    names = [f"{key['KeyId']}/{n}" for n in range(count)]
    for name in names:
        sm.create_secret(Name=name, SecretString=name, KmsKeyId=key["Alias"])
    return names


def assert_readable(sm, names):
    assert [sm.get_secret_value(SecretId=name)["SecretString"] for name in names] == names


def test_a_regions_default_key_is_made_on_first_use(agent):
    unused = {**os.environ, "KEYWARD_REGION": "eu-west-1"}
    assert "aws/secretsmanager" not in agent.cli("key", "list", env=unused).stdout
    agent.cli("secret", "put", "first", input="v", env=unused)
    assert "alias/aws/secretsmanager" in agent.cli("key", "list", env=unused).stdout


def test_a_key_is_picked_by_id_alias_or_either_arn(served):
    sm, key = served.client("secretsmanager"), new_key(served)
    alias_arn = key["Arn"].replace(f"key/{key['KeyId']}", key["Alias"])
    for number, form in enumerate((key["KeyId"], key["Alias"], key["Arn"], alias_arn)):
        sm.create_secret(Name=f"form{number}", SecretString="v", KmsKeyId=form)
        assert sm.describe_secret(SecretId=f"form{number}")["KmsKeyId"] == form
    assert listed(served, key)["DataKeys"] == 4
    for form in ("alias/absent", key["Arn"].replace("us-east-1", "eu-west-1")):
        with refused("InvalidParameterException", "has no key"):
            sm.create_secret(Name="keyless", SecretString="v", KmsKeyId=form)
    assert "already exists" in served.cli_error("key", "create", key["Alias"])
    assert "must not start with aws/" in served.cli_error("key", "create", "aws/mine")


def test_a_key_can_be_deleted_only_once_its_secrets_have_moved(served):
    sm, key = served.client("secretsmanager"), new_key(served)
    [name] = fill(sm, key, 1)
    sm.put_secret_value(SecretId=name, SecretString="second")
    sm.delete_secret(SecretId=name)
    assert "in use by 1 secret" in served.cli_error("key", "delete", key["Alias"])
    sm.restore_secret(SecretId=name)
    sm.update_secret(SecretId=name, KmsKeyId="alias/aws/secretsmanager")
    served.cli("key", "delete", key["Alias"])
    assert listed(served, key) is None
    assert sm.get_secret_value(SecretId=name, VersionStage="AWSPREVIOUS")["SecretString"] == name


def test_no_call_fails_while_a_key_rotates(served):
    sm, key, done = served.client("secretsmanager"), new_key(served), threading.Event()
    names = fill(sm, key, 10)

    def traffic(name):
        rounds = 0
        while not (done.is_set() and rounds):
            rounds += 1
            # Bounded, since every new secret is more work for the next rotation.
            if rounds <= 20:
                sm.create_secret(Name=f"{name}/{rounds}", SecretString="v", KmsKeyId=key["Alias"])
            sm.put_secret_value(SecretId=name, SecretString=name)
            assert_readable(sm, names[:4])
        return [f"{name}/{n + 1}" for n in range(min(rounds, 20))]

    with ThreadPoolExecutor(2) as pool:
        made = pool.map(traffic, names[:2])
        try:
            results = [served.cli("key", "rotate", key["Alias"]) for _ in range(2)]
        finally:
            done.set()
    for name in sum(made, []):
        assert sm.get_secret_value(SecretId=name)["SecretString"] == "v"
    assert results[1].stdout == f"{key['Alias']} is at version 3, enabled\n"
    assert re.match(r"Re-wrapping data keys: \d+ of \d+\n", results[1].stderr)
    assert_readable(sm, names)


def test_a_half_done_rotation_resumes_after_a_crash(served):
    key = new_key(served)
    names = fill(served.client("secretsmanager"), key, 5)

    # One damaged data key holds the rotation midway, so that the kill needs no lucky timing.
    row = served.stored.query("SELECT id FROM data_keys WHERE key_id = ?", key["KeyId"])[0]
    [wrapped] = served.stored.query("SELECT wrapped FROM data_keys WHERE id = ?", row)
    update = "UPDATE data_keys SET wrapped = ? WHERE id = ?"
    served.stored.change(update, wrapped[:-1] + bytes([wrapped[-1] ^ 1]), row)
    assert "is damaged" in served.cli("key", "rotate", key["Alias"], check=False).stderr
    assert "rotating (1 to go)" in served.cli("key", "list").stdout
    served.kill()
    served.stored.change(update, wrapped, row)
    served.start()
    wait_for(lambda: not listed(served, key)["Rotating"], "the rotation")
    assert listed(served, key)["Version"] == 2
    assert_readable(served.client("secretsmanager"), names)


@pytest.mark.parametrize("setting", ["", 'wrapping = "rsa-oaep-sha1"'], ids=["aes", "rsa"])
def test_rotation_and_deletion_take_the_old_key_out_of_the_token(scratch, setting):
    token = Token(scratch / "token")

    def held():
        listing = run(
            *("pkcs11-tool", "--module", token.module, "--token-label", "test"),
            *("--login", "--pin", token.pin, "--list-objects"),
            env={**os.environ, **token.environment},
        )
        return set(re.findall(r"ID:\s+(\S+)", listing.stdout))

    with token.agent(scratch, setting) as agent:
        before, key = held(), new_key(agent)
        assert (key["Method"] == "rsa-oaep-sha1") == bool(setting)
        [old] = held() - before
        agent.cli("key", "rotate", key["Alias"])
        wait_for(lambda: old not in held(), "the old key to go")
        assert len(held() - before) == 1
        agent.cli("key", "delete", key["Alias"])
        wait_for(lambda: held() == before, "the new key to go")


def test_disabling_a_key_stops_cached_reads_at_once(agent):
    sm, key = agent.client("secretsmanager"), new_key(agent)
    names = fill(sm, key, 1)
    assert_readable(sm, names)
    agent.cli("key", "disable", key["Alias"])
    with refused("DecryptionFailure", "disabled"):
        sm.get_secret_value(SecretId=names[0])
    with refused("EncryptionFailure", "disabled"):
        sm.put_secret_value(SecretId=names[0], SecretString="w")
    agent.cli("key", "enable", key["Alias"])
    assert_readable(sm, names)


def test_a_policy_can_insist_on_one_key(agent):
    arn = agent.cli_json("key", "create", "required")["Arn"]
    statement = {"Effect": "Allow", "Action": "secretsmanager:CreateSecret", "Resource": "*"}
    statement["Condition"] = {"ArnEquals": {"secretsmanager:KmsKeyArn": arn}}
    client = agent.client("secretsmanager", agent.create_user("confined", statement))
    assert client.create_secret(Name="confined", KmsKeyId="alias/required")["Name"] == "confined"
    with refused("AccessDeniedException"):
        client.create_secret(Name="unconfined")
