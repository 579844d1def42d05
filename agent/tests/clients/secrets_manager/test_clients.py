"""`keyward secret`, the caching client and the AWS SDK for JavaScript."""

import os
import uuid
from pathlib import Path

import pytest
from aws_secretsmanager_caching import SecretCache

from harness.processes import run


@pytest.fixture
def sm(token_agent):
    return token_agent.client("secretsmanager")


@pytest.fixture
def name():
    return f"app/{uuid.uuid4().hex}"


@pytest.mark.parametrize(
    "value", [b"bare", b"line\r\n\n", "é\0".encode(), bytes(range(256))], ids=len
)
def test_the_command_keeps_every_byte(token_agent, scratch, name, value):
    token_agent.cli("secret", "put", name, input=value, text=False)
    (scratch / "value").write_bytes(value * 2)
    token_agent.cli("secret", "put", name, "--file", scratch / "value")
    get = ("secret", "get", name)
    assert token_agent.cli(*get, text=False).stdout == value * 2
    assert token_agent.cli(*get, "--stage", "AWSPREVIOUS", text=False).stdout == value


def test_the_command_sets_options_lists_and_refuses(token_agent, sm, name):
    token_agent.cli("secret", "put", name, "--binary", "--description", "a note", input="v")
    assert sm.get_secret_value(SecretId=name)["SecretBinary"] == b"v"
    assert "a note" in token_agent.cli("secret", "list", name).stdout
    assert "the value is empty" in token_agent.cli_error("secret", "put", name, input="")
    sm.delete_secret(SecretId=name)
    assert "marked for deletion" in token_agent.cli_error("secret", "get", name)
    assert token_agent.cli_json("secret", "list", name) == []
    assert name in token_agent.cli("secret", "list", name, "--deleted").stdout


def test_the_caching_client_finds_each_stage_and_keeps_it(sm, name):
    sm.create_secret(Name=name, SecretBinary=b"\xff")
    sm.put_secret_value(SecretId=name, SecretString="second")
    cache = SecretCache(client=sm)
    assert cache.get_secret_string(name) == "second"
    assert cache.get_secret_binary(name, "AWSPREVIOUS") == b"\xff"
    sm.put_secret_value(SecretId=name, SecretString="third")
    assert cache.get_secret_string(name) == "second"
    assert SecretCache(client=sm).get_secret_string(name) == "third"


def test_the_javascript_sdk_needs_only_the_endpoint(agent):
    script = Path(__file__).parents[1] / "javascript/secrets-manager.js"
    assert run("node", script, env={**os.environ, **agent.variables}).stdout == "ok\n"
