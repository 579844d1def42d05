"""`keyward user`, for people and for scripts."""

import grp
import json
import pwd
import re

import pytest

from harness.agent import BINARY
from harness.processes import run

POLICY = {"Statement": {"Effect": "Allow", "Action": "acm-pca:List*", "Resource": "*"}}
ARN = "arn:aws:iam::123456789012:user/"


def properties(result):
    return dict(re.split(r": +", line, maxsplit=1) for line in result.stdout.splitlines())


def test_create_prints_the_arn(token_agent):
    assert token_agent.cli("user", "create", "plain").stdout == f"{ARN}plain\n"
    assert token_agent.cli_json("user", "create", "a+b@c.d")["Arn"] == f"{ARN}a+b@c.d"


def test_list_is_an_aligned_table_or_an_array(token_agent):
    options = ("--policy", "-", "--unix-user", 61010)
    token_agent.cli("user", "create", "listed", *options, input=json.dumps(POLICY))
    heading, *rows = token_agent.cli("user", "list").stdout.splitlines()
    assert heading.split() == ["NAME", "POLICY", "UID", "GID", "CREATED"]
    [row] = (row for row in rows if row.startswith("listed "))
    assert re.fullmatch(r"listed +yes +61010 +- +\d{4}-\d\d-\d\dT[\d:]{8}Z", row)
    assert row.index("61010") == heading.index("UID")
    names = [user["UserName"] for user in token_agent.cli_json("user", "list")]
    assert names == [row.split()[0] for row in rows]


def test_list_goes_on_past_one_page(token_agent):
    names = {f"many-{index}" for index in range(105)}
    for name in names:
        token_agent.cli("user", "create", name)
    listed = [user["UserName"] for user in token_agent.cli_json("user", "list")]
    assert sorted(name for name in listed if name.startswith("many-")) == sorted(names)


def test_credentials_are_printed_once_and_listed_by_id_afterwards(token_agent):
    options = ("--policy", "-", "--tag", "team=red")
    token_agent.cli("user", "create", "holder", *options, input=json.dumps(POLICY))
    key = properties(token_agent.cli("user", "access-key", "holder"))
    token = properties(token_agent.cli("user", "token", "holder"))
    client = token_agent.client("acm-pca", (key["Access key id"], key["Secret access key"]))
    assert client.list_certificate_authorities()["CertificateAuthorities"] == []

    shown = properties(token_agent.cli("user", "show", "holder"))
    assert (shown["ARN"], shown["Tags"]) == (f"{ARN}holder", "team=red")
    assert json.loads(shown["Policy"]) == POLICY
    assert shown["Access key"].startswith(key["Access key id"])
    assert shown["Token"].startswith(token["Token id"])
    as_json = token_agent.cli_json("user", "show", "holder")
    ids = {credential["Id"] for credential in as_json["Credentials"]}
    assert ids == {key["Access key id"], token["Token id"]}
    for secret in (key["Secret access key"], token["Token"]):
        assert secret not in f"{shown}{as_json}"


def test_unix_names_become_ids(token_agent):
    user = pwd.getpwnam("nobody")
    options = ("--unix-user", "nobody", "--unix-group", grp.getgrgid(user.pw_gid).gr_name)
    created = token_agent.cli_json("user", "create", "by-name", *options)
    assert (created["UnixUid"], created["UnixGid"]) == (user.pw_uid, user.pw_gid)
    again = token_agent.cli_error("user", "create", "rival", "--unix-user", "nobody")
    assert "user by-name already exists with that Unix user" in again


def test_commands_that_only_change_something_still_print_json(token_agent, scratch):
    (scratch / "policy.json").write_text(json.dumps(POLICY))
    key_id, _ = token_agent.create_user("quiet")
    for command, *rest in [
        ("set-policy", scratch / "policy.json"),
        ("clear-policy",),
        ("revoke", key_id),
        ("delete",),
    ]:
        assert token_agent.cli_json("user", command, "quiet", *rest) == {}
    assert "there is no user" in token_agent.cli_error("user", "show", "quiet")


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (("create", "dev-admin"), "already exists with that name"),
        (("create", "DEV-ADMIN"), "already exists with that name"),
        (("create", "a/b"), "may hold only letters"),
        (("create", "x" * 65), "UserName"),
        (("create", "x", "--unix-user", "0"), "always an administrator"),
        (("create", "x", "--unix-user", "no-such-user"), "there is no such Unix user"),
        (("create", "x", "--unix-group", "no-such-group"), "there is no such Unix group"),
        (("create", "x", "--policy", "/absent.json"), "/absent.json"),
        (("create", "x", "--policy", "/dev/null"), "not valid JSON"),
        (("create",), "<NAME>"),
        (("access-key", "absent"), 'there is no user named "absent"'),
        (("token", "absent"), 'there is no user named "absent"'),
        (("delete", "absent"), 'there is no user named "absent"'),
        (("revoke", "dev-admin", "absent"), "has no access key or token with that id"),
    ],
)
def test_a_mistake_is_one_clear_line(token_agent, arguments, problem):
    assert problem in token_agent.cli_error("user", *arguments)


def test_a_missing_agent_is_one_line_that_names_the_socket(scratch):
    result = run(BINARY, "--socket", scratch / "absent", "user", "list", check=False)
    assert result.returncode == 1
    assert re.fullmatch(f"keyward: .*{scratch}/absent.*\n", result.stderr)
