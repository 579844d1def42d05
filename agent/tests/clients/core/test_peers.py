"""Processes of other Unix users on the socket."""

import json

import pytest

from harness.processes import run_as

LIST = {"Effect": "Allow", "Action": "acm-pca:ListCertificateAuthorities", "Resource": "*"}
STRANGER, MAPPED, POWERLESS = 61001, 61002, 61003
NO_GROUP, READERS, OTHERS = 62001, 62002, 62003


@pytest.fixture(scope="module")
def mapped(token_agent):
    token_agent.create_user("by-uid", LIST, options=("--unix-user", MAPPED))
    token_agent.create_user("powerless", options=("--unix-user", POWERLESS))
    token_agent.create_user("readers", LIST, options=("--unix-group", READERS))
    token_agent.create_user("others", LIST, options=("--unix-group", OTHERS))
    return token_agent


def call(agent, uid, gid=NO_GROUP, groups=(), target=None, headers=()):
    """Returns the error code, and the end of the ARN under which the call was audited."""
    result = run_as(
        *(uid, gid, groups, "curl", "-qsS", "--unix-socket", agent.socket, "-d", "{}", *headers),
        *("-H", f"X-Amz-Target: {target or 'ACMPrivateCA.ListCertificateAuthorities'}"),
        "http://localhost/",
    )
    record = agent.audit_records()[-1]
    assert record["source"].startswith(f"socket uid={uid} pid=")
    return json.loads(result.stdout).get("__type"), record["caller"].rpartition(":")[2]


def test_the_agents_own_user_is_an_administrator(mapped):
    assert mapped.curl("Keyward.ListUsers")[0] == 200
    assert mapped.audit_records()[-1]["caller"] == "arn:aws:iam::123456789012:root"


@pytest.mark.parametrize("gid", [NO_GROUP, 0])
def test_a_stranger_is_denied_even_in_the_root_group(mapped, gid):
    assert call(mapped, STRANGER, gid) == ("AccessDeniedException", f"unix-user/{STRANGER}")


def test_a_mapped_uid_has_its_users_policy_and_no_more(mapped):
    assert call(mapped, MAPPED) == (None, "user/by-uid")
    beyond = call(mapped, MAPPED, target="Keyward.ListUsers")
    assert beyond == ("AccessDeniedException", "user/by-uid")


def test_a_primary_group_maps_to_its_user(mapped):
    assert call(mapped, STRANGER, READERS) == (None, "user/readers")


def test_a_supplementary_group_maps_to_its_user(mapped):
    assert call(mapped, STRANGER, groups=[*range(61100, 61400), READERS]) == (None, "user/readers")


def test_a_group_that_is_both_primary_and_supplementary_counts_once(mapped):
    assert call(mapped, STRANGER, READERS, [READERS]) == (None, "user/readers")


def test_a_mapped_uid_comes_before_its_groups(mapped):
    assert call(mapped, POWERLESS, READERS) == ("AccessDeniedException", "user/powerless")


def test_the_primary_group_comes_before_the_others(mapped):
    assert call(mapped, STRANGER, READERS, [OTHERS]) == (None, "user/readers")


def test_supplementary_groups_that_map_to_several_users_are_refused(mapped):
    assert call(mapped, STRANGER, groups=[READERS, OTHERS]) == (
        "AccessDeniedException",
        "anonymous",
    )


def test_a_stranger_with_a_token_acts_as_the_tokens_user(mapped):
    header = ("-H", "X-Vault-Token: " + mapped.cli_json("user", "token", "readers")["Token"])
    assert call(mapped, STRANGER, headers=header) == (None, "user/readers")


def test_deleting_a_user_makes_its_processes_strangers(mapped):
    mapped.create_user("brief", LIST, options=("--unix-user", 61004))
    assert call(mapped, 61004) == (None, "user/brief")
    mapped.cli("user", "delete", "brief")
    assert call(mapped, 61004) == ("AccessDeniedException", "unix-user/61004")


def test_another_user_can_read_no_private_file_of_the_agent(mapped):
    files = [path for path in mapped.dir.rglob("*") if path.is_file()]
    assert mapped.dir / "audit/audit.jsonl" in files
    script = 'for file; do if [ -r "$file" ]; then basename "$file"; fi; done'
    readable = run_as(STRANGER, NO_GROUP, (), "sh", "-c", script, "sh", *files).stdout.split()
    assert set(readable) - {".gitignore"} == {"ca.pem"}
