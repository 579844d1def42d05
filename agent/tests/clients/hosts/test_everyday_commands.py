"""`secret get --field`, `secret delete|restore`, `kv get|put|list` and `user update`."""

import json
import os
from uuid import uuid4

import pytest

from harness.agent import BINARY, DAY
from harness.anywhere import allow, policy
from harness.processes import run
from harness.vault import RawClient

LONG = "123456789012345678901234567890"
FRACTION = "0.12345678901234567890123"
DOCUMENT = (
    rf'{{"text": "a\"\u00fc<&>\\u003c\n", "long": {LONG}, "fraction": {FRACTION}, "on": true,'
    ' "inner": {"a":[1]}, "a.b": "dotted", "empty": "", "none": null}'
)
FIELDS = {
    "text": 'a"ü<&>\\u003c\n',
    "long": LONG,
    "fraction": FRACTION,
    "on": "true",
    "inner": '{"a":[1]}',
    "a.b": "dotted",
    "empty": "",
}


@pytest.fixture
def name():
    return f"n{uuid4().hex[:12]}"


@pytest.fixture(scope="module")
def vault(token_agent):
    return RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"])


def caller(agent, *statements):
    """Runs commands over TLS as a new user with these statements."""
    name = uuid4().hex
    agent.create_user(name, *statements)
    environment = os.environ | {
        "KEYWARD_TOKEN": agent.cli_json("user", "token", name)["Token"],
        "KEYWARD_ADDRESS": agent.variables["KEYWARD_TLS_URL"],
        "KEYWARD_CA_BUNDLE": agent.variables["KEYWARD_CA_BUNDLE"],
    }
    return lambda *arguments, **options: run(BINARY, *arguments, env=environment, **options)


@pytest.mark.parametrize(("command", "prefix"), [("secret", ""), ("kv", "secret/")])
def test_a_field_is_printed_exactly(token_agent, name, command, prefix):
    token_agent.cli(command, "put", prefix + name, input=DOCUMENT)
    get = (command, "get", prefix + name, "--field")
    assert {field: token_agent.cli(*get, field).stdout for field in FIELDS} == FIELDS
    assert token_agent.cli_json(*get, "text") == FIELDS["text"]
    for field in ("missing", "none", "TEXT", "inner.a"):
        assert f'{name}: it has no field "{field}"' in token_agent.cli_error(*get, field)


@pytest.mark.parametrize("value", ["hunter2", '["hunter2"]', '{"a": "hunter2"'])
def test_a_value_without_fields_is_not_quoted(token_agent, name, value):
    token_agent.cli("secret", "put", name, input=value)
    error = token_agent.cli_error("secret", "get", name, "--field", "a")
    assert error == f"keyward: {name}: its value is not a JSON object\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("command", "prefix"), [("secret", ""), ("kv", "secret/")])
def test_fields_are_found_in_json_as_windows_saves_it(
    token_agent, scratch, name, command, prefix, encoding
):
    (scratch / "data.json").write_bytes('\r\n{\r\n  "a": "ü"\r\n}\r\n'.encode(encoding))
    token_agent.cli(command, "put", prefix + name, "--file", scratch / "data.json")
    assert token_agent.cli(command, "get", prefix + name, "--field", "a").stdout == "ü"


def test_a_field_of_an_earlier_version(token_agent, name):
    for value in ("old", "new"):
        token_agent.cli("secret", "put", name, input=json.dumps({"a": value}))
    get = ("secret", "get", name, "--field", "a")
    assert token_agent.cli(*get, "--stage", "AWSPREVIOUS").stdout == "old"


@pytest.mark.parametrize(("options", "days"), [((), 30), (("--recovery-days", 7), 7)])
def test_a_deleted_secret_can_be_restored(token_agent, name, options, days):
    token_agent.cli("secret", "put", name, input="value")
    [before] = token_agent.cli_json("secret", "list", name)
    end = token_agent.cli_json("secret", "delete", name, *options)["DeletionDate"]
    assert round((end - before["CreatedDate"]) / DAY) == days
    assert "InvalidRequestException" in token_agent.cli_error("secret", "get", name)
    assert token_agent.cli_json("secret", "list", name) == []
    assert len(token_agent.cli_json("secret", "list", name, "--deleted")) == 1
    assert token_agent.cli("secret", "restore", name).stdout == f"Restored {name}\n"
    assert token_agent.cli("secret", "get", name).stdout == "value"


def test_delete_and_restore_follow_an_arn_to_its_region(token_agent, name):
    arn = token_agent.cli_json("--region", "eu-west-1", "secret", "put", name, input="v")["ARN"]
    assert "`keyward secret restore` undoes" in token_agent.cli("secret", "delete", arn).stdout
    token_agent.cli("secret", "restore", arn)
    assert token_agent.cli("secret", "get", arn).stdout == "v"


def test_only_force_deletes_for_good(token_agent, name):
    token_agent.cli("secret", "put", name, input="value")
    for options in [("--recovery-days", 0), ("--recovery-days", 7, "--force")]:
        assert token_agent.cli("secret", "delete", name, *options, check=False).returncode != 0
    assert token_agent.cli("secret", "get", name).stdout == "value"
    assert token_agent.cli("secret", "delete", name, "--force").stdout == f"Deleted {name}\n"
    token_agent.cli_error("secret", "restore", name)
    assert "ResourceNotFoundException" in token_agent.cli_error("secret", "delete", f"{name}-x")


def test_kv_keeps_long_numbers(token_agent, vault, name):
    stored = token_agent.cli("kv", "put", f"secret/{name}", input=DOCUMENT)
    assert stored.stdout == f"Stored version 1 of secret/{name}\n"
    for options in ((), ("--json",)):
        printed = token_agent.cli("kv", "get", f"secret/{name}", *options).stdout
        assert json.loads(printed, parse_float=str) == json.loads(DOCUMENT, parse_float=str)
    assert vault("GET", f"secret/data/{name}")[1]["data"]["data"]["long"] == int(LONG)


def test_kv_versions_and_check_and_set(token_agent, vault, name):
    path = f"secret/{name}"
    put = ("kv", "put", path, "--field", "a", "--cas")
    assert token_agent.cli_json(*put, 0, input="one\r\n")["version"] == 1
    for stale in (0, 2):
        assert "check-and-set" in token_agent.cli_error(*put, stale, input="lost")
    assert token_agent.cli_json(*put, 1, input="two")["version"] == 2
    assert token_agent.cli_json("kv", "get", path) == {"a": "two"}
    assert vault("DELETE", f"secret/data/{name}")[0] == 204
    assert "deleted" in token_agent.cli_error("kv", "get", path)
    assert token_agent.cli_json("kv", "get", path, "--version", 1) == {"a": "one\r\n"}
    assert "there is no secret" in token_agent.cli_error("kv", "get", path, "--version", 3)


@pytest.mark.parametrize("text", ["", "hunter2", '["hunter2"]', '{"a": "hunter2"}, "b": {}'])
def test_kv_put_takes_only_an_object_and_does_not_quote_it(token_agent, name, text):
    error = token_agent.cli_error("kv", "put", f"secret/{name}/a", input=text)
    assert "the input is" in error
    assert "hunter2" not in error
    assert token_agent.cli_json("kv", "list", f"secret/{name}") == []


def test_kv_finds_a_nested_mount(token_agent, vault, name):
    for mount in ("kv", "kv2"):
        assert vault("POST", f"sys/mounts/{name}/{mount}", {"type": "kv-v2"})[0] == 204
        token_agent.cli("kv", "put", f"{name}/{mount}/data/db", "--field", "in", input=mount)
    token_agent.cli("kv", "put", f"{name}/kv/top", input="{}")
    assert vault("GET", f"{name}/kv2/data/data/db")[1]["data"]["data"] == {"in": "kv2"}
    assert token_agent.cli_json("kv", "get", f"/{name}/kv/data/db") == {"in": "kv"}
    for folder in (f"{name}/kv", f"{name}/kv/"):
        assert token_agent.cli("kv", "list", folder).stdout == "data/\ntop\n"
    assert "in no mount" in token_agent.cli_error("kv", "list", name)


def test_kv_takes_odd_paths_literally(token_agent, vault, name):
    keys = ["a b", "a+b", "a%20b", "a?version=1", "a#b", "ü日本", "*", "a\\b", "-a", "metadata"]
    for key in keys:
        token_agent.cli("kv", "put", f"secret/{name}/{key}", "--field", "key", input=key)
    for key in keys:
        assert token_agent.cli_json("kv", "get", f"secret/{name}/{key}") == {"key": key}
    assert token_agent.cli_json("kv", "list", f"secret/{name}") == sorted(keys)
    assert vault("LIST", f"secret/metadata/{name}")[1]["data"]["keys"] == sorted(keys)


@pytest.mark.parametrize("path", ["secret", "secret/", "secret/a/../b", "secret/a//b", "", "sys/a"])
def test_kv_refuses_a_path_that_names_no_secret(token_agent, path):
    assert "there is no mount at secret" not in token_agent.cli_error("kv", "put", path, input="{}")
    token_agent.cli_error("kv", "get", path)


def test_kv_needs_no_right_beyond_the_one_path(token_agent, name):
    mine, other = f"secret/{name}/mine", f"secret/{name}/other"
    token_agent.cli("kv", "put", other, input='{"a": "0"}')
    writer = caller(token_agent, allow("kv:create", f"secret/data/{name}/mine"))
    reader = caller(token_agent, allow("kv:read", f"secret/data/{name}/mine"))
    lister = caller(token_agent, allow("kv:list", f"secret/metadata/{name}/"))
    writer("kv", "put", mine, input='{"a": "1"}')
    assert reader("kv", "get", mine, "--field", "a").stdout == "1"
    assert lister("kv", "list", f"secret/{name}").stdout == "mine\nother\n"
    for who, *command in [
        (writer, "put", mine),
        (writer, "get", mine),
        (reader, "get", other),
        (reader, "list", f"secret/{name}"),
        (lister, "list", "secret"),
    ]:
        result = who("kv", *command, input="{}", check=False)
        assert (result.returncode, result.stdout) == (1, "")
        assert "permission denied" in result.stderr


def test_user_update_changes_only_what_is_named(token_agent, name):
    options = ("--unix-user", 61801, "--unix-group", 61802, "--tag", "a=1", "--tag", "b=2")
    key = token_agent.create_user(name, allow("acm-pca:List*"), options=options)

    def updated(*options, **more):
        assert token_agent.cli("user", "update", name, *options, **more).stdout.endswith(
            f"{name}\n"
        )
        user = token_agent.cli_json("user", "show", name)
        tags = {tag["Key"]: tag["Value"] for tag in user["Tags"]}
        [statement] = json.loads(user["Policy"])["Statement"]
        return user.get("UnixUid"), user.get("UnixGid"), tags, statement["Action"]

    tags = {"a": "x=y", "c": ""}
    retag = ("--tag", "a=x=y", "--tag", "c=", "--untag", "b")
    assert updated(*retag) == (61801, 61802, tags, "acm-pca:List*")
    assert updated("--unix-user", 61803, "--no-unix-group") == (61803, None, tags, "acm-pca:List*")
    assert updated("--policy", "-", input=policy(allow("*"))) == (61803, None, tags, "*")
    assert updated("--no-unix-user", "--unix-group", 61802) == (None, 61802, tags, "*")
    token_agent.client("secretsmanager", key).list_secrets()


def test_a_refused_user_update_changes_nothing(token_agent, name):
    token_agent.cli("user", "create", f"{name}-rival", "--unix-user", 61811)
    token_agent.cli("user", "create", name)
    before = token_agent.cli_json("user", "show", name)
    update = ("user", "update", name, "--tag", "a=1")
    assert f"{name}-rival" in token_agent.cli_error(*update, "--unix-user", 61811)
    token_agent.cli_error(*update, "--policy", "-", input="{")
    assert token_agent.cli_json("user", "show", name) == before
    assert "there is no user" in token_agent.cli_error("user", "update", "nobody", "--tag", "a=1")


def test_user_update_needs_something_to_change(token_agent, name):
    token_agent.cli("user", "create", name)
    assert token_agent.cli("user", "update", name, check=False).returncode == 2


@pytest.mark.parametrize(
    ("options", "right"),
    [
        (("--policy", "-"), "keyward:PutUserPolicy"),
        (("--unix-user", 61821), "keyward:MapUnixIdentity"),
        (("--unix-group", 61822), "keyward:MapUnixIdentity"),
        (("--no-unix-user",), "keyward:MapUnixIdentity"),
        (("--no-unix-group",), "keyward:MapUnixIdentity"),
    ],
)
def test_user_update_needs_the_right_to_what_it_changes(token_agent, name, options, right):
    arn = token_agent.cli_json("user", "create", name)["Arn"]
    update, document = ("user", "update", name), policy(allow("*"))
    tagger = caller(token_agent, allow("keyward:UpdateUser", arn))
    tagger(*update, "--tag", "a=1")
    before = token_agent.cli_json("user", "show", name)
    assert right in tagger(*update, *options, input=document, check=False).stderr
    only_that = caller(token_agent, allow(right, arn))
    assert "keyward:UpdateUser" in only_that(*update, *options, input=document, check=False).stderr
    assert token_agent.cli_json("user", "show", name) == before
    caller(token_agent, allow(["keyward:UpdateUser", right], arn))(
        *update, *options, input=document
    )
