"""Who may do what: policies, tokens, and the audit records of both."""

import hashlib
import json
import os
from uuid import uuid4

import pytest

from harness.agent import DevAgent
from harness.processes import run
from harness.vault import RawClient

CAPABILITIES = ("create", "read", "update", "patch", "delete", "list")
DATA = {"data": {"password": "first"}}
KV2 = {"type": "kv-v2"}
HOUR = 3600
LOOKUP, RENEW, REVOKE = (f"auth/token/{verb}-self" for verb in ("lookup", "renew", "revoke"))

# The capability that a request needs. `{}` is a folder that holds the key `old`.
ENDPOINTS = [
    ("create", "POST", "data/{}/new", DATA),
    ("create", "PUT", "data/{}/new", DATA),
    ("update", "POST", "data/{}/old", DATA),
    ("update", "PUT", "data/{}/old", DATA),
    ("read", "GET", "data/{}/old", None),
    ("patch", "PATCH", "data/{}/old", DATA),
    ("delete", "DELETE", "data/{}/old", None),
    ("read", "GET", "subkeys/{}/old", None),
    ("update", "POST", "delete/{}/old", {"versions": [1]}),
    ("update", "POST", "undelete/{}/old", {"versions": [1]}),
    ("update", "PUT", "destroy/{}/old", {"versions": [1]}),
    ("create", "POST", "metadata/{}/new", {"max_versions": 3}),
    ("update", "POST", "metadata/{}/old", {"max_versions": 3}),
    ("read", "GET", "metadata/{}/old", None),
    ("patch", "PATCH", "metadata/{}/old", {"max_versions": 3}),
    ("delete", "DELETE", "metadata/{}/old", None),
    ("list", "LIST", "metadata/{}", None),
    ("list", "GET", "metadata/{}/?list=true", None),
    ("read", "GET", "config", None),
    ("update", "POST", "config", {"max_versions": 10}),
]

# Ways to ask for `secret/data/closed/key` that do not look like it, and their answers.
SPELLINGS = {
    "secret/data/closed/key": {403},
    "secret/data/closed/key/": {400, 403},
    "secret/data/closed/key%2f": {400, 403},
    "secret/data/closed%2Fkey": {403},
    "secret%2fdata%2fclosed%2fkey": {403},
    "secret/data/%2fclosed/%2f%2fkey": {403},
    "%73ecret/%64ata/%63losed/%6bey": {403},
    "secret/data/closed/key?/../../open/key": {403},
    "secret/data//closed/key": {307},
    "/secret/data/closed/key": {307},
    "secret/data/./closed/key": {307},
    "secret/data/open/../closed/key": {307},
    "secret/data/open/%2e%2e/closed/key": {400},
    "secret/data/open/.%2E/closed/key": {400},
    "secret/data/open%2f..%2fclosed/key": {400},
    "secret/data/%2e/closed/key": {400},
    "secret/data/closed/key%00": {400},
    "secret/data/closed/key%0a": {400},
    "secret/data/open/%c0%ae%c0%ae/closed/key": {400},
}
# These name other keys.
LOOKALIKES = [
    "secret/data/open/%252e%252e/closed/key",
    "secret/data/closed%252fkey",
    "secret/data/%2563losed/key",
    "secret/data/open/..%5cclosed/key",
    "secret/data/open/..;/closed/key",
    "secret/data/closed/key%20",
    "secret/data/CLOSED/key",
    "secret/data/closed/KEY",
    "secret/DATA/closed/key",
    "SECRET/data/closed/key",
]


def allow(capability, *paths, effect="Allow"):
    return {"Effect": effect, "Action": f"kv:{capability}", "Resource": paths}


def deny(capability, *paths):
    return allow(capability, *paths, effect="Deny")


class User(RawClient):
    """A new user with these statements, and one token."""

    def __init__(self, agent, *statements, options=()):
        self.name = uuid4().hex
        agent.create_user(self.name, *statements)
        made = agent.cli_json("user", "token", self.name, *options)
        self.token_id = made["TokenId"]
        super().__init__(agent.url, made["Token"])

    def capabilities(self, path):
        return self("POST", "sys/capabilities-self", {"paths": [path]})[1]["data"][path]


def token_ids(agent, user):
    credentials = agent.cli_json("user", "show", user.name)["Credentials"]
    return {each["Id"] for each in credentials if each["Type"] == "TOKEN"}


@pytest.fixture(scope="module")
def admin(token_agent):
    call = RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"])
    for folder in ("open", "closed"):
        assert call("POST", f"secret/data/{folder}/key", {"data": {"in": folder}})[0] == 200
    return call


@pytest.fixture(scope="module")
def holders(token_agent):
    """For each capability, a user with it alone, and a user with all but it."""
    return {
        name: (
            User(token_agent, allow(name, "secret/*")),
            User(token_agent, allow("*", "secret/*"), deny(name, "secret/*")),
        )
        for name in CAPABILITIES
    }


@pytest.fixture(scope="module", params=["allow", "deny"])
def confined(request, token_agent, admin):
    """A user who is kept from `closed/key`, by the want of an Allow or by a Deny."""
    if request.param == "allow":
        return User(token_agent, allow("*", "secret/data/open/*"))
    return User(token_agent, allow("*", "*"), deny("*", "secret/data/closed/key"))


@pytest.fixture(scope="module")
def timed_agent(module_scratch):
    with DevAgent(module_scratch / "timed") as running:
        yield running


@pytest.mark.parametrize(("needed", "method", "template", "body"), ENDPOINTS, ids=str)
def test_an_endpoint_takes_one_capability_and_says_so(
    admin, holders, needed, method, template, body
):
    def state(folder):
        replies = (admin("GET", f"secret/metadata/{folder}/{key}")[1] for key in ("old", "new"))
        return [reply.get("data") for reply in replies]

    for name, (only, all_but) in holders.items():
        for user, is_allowed in ((only, name == needed), (all_but, name != needed)):
            folder = uuid4().hex
            admin("POST", f"secret/data/{folder}/old", DATA)
            path, before = f"secret/{template.format(folder)}", state(folder)
            assert (needed in user.capabilities(path.partition("?")[0])) == is_allowed, name
            assert user(method, path, body)[0] in ((200, 204) if is_allowed else (403,)), name
            assert is_allowed or state(folder) == before


def test_create_applies_again_only_once_the_metadata_is_gone(admin, holders):
    creator = holders["create"][0]
    assert creator("POST", "secret/data/once", DATA)[0] == 200
    admin("PUT", "secret/destroy/once", {"versions": [1]})
    assert creator("POST", "secret/data/once", DATA)[0] == 403
    admin("DELETE", "secret/metadata/once")
    assert creator("POST", "secret/data/once", DATA)[0] == 200


def test_a_grant_on_data_reaches_no_other_endpoint(token_agent, admin):
    user = User(token_agent, allow("*", "secret/data/*"))
    for _, method, template, body in ENDPOINTS:
        if not template.startswith("data/"):
            assert user(method, f"secret/{template.format('open')}", body)[0] == 403, template


def test_a_refusal_does_not_tell_what_exists(token_agent, admin):
    user = User(token_agent)
    paths = ("secret/data/open/key", "secret/data/absent", "absent/data/key")
    for method in ("GET", "POST", "PATCH", "DELETE", "LIST"):
        first, *others = (user(method, path, DATA) for path in paths)
        assert first[0] == 403
        assert others == [first, first]


def test_capabilities_are_answered_for_each_path(token_agent):
    user = User(token_agent, allow("*", "secret/data/a/*"), deny("delete", "secret/data/a/kept"))
    expected = {
        "secret/data/a/key": sorted(CAPABILITIES),
        "secret/data/a//kept": ["create", "list", "patch", "read", "update"],
        "secret/data/a/../b": ["deny"],
        "secret/data/b": ["deny"],
    }
    assert user("POST", "sys/capabilities-self", {"paths": list(expected)})[1]["data"] == expected
    assert user("POST", "sys/capabilities-self", {})[0] == 400


@pytest.mark.parametrize("path", ["secret/data/open/key/", "secret/data/closed/key/"])
def test_capabilities_agree_with_a_read_that_ends_in_a_slash(token_agent, admin, path):
    user = User(token_agent, allow("read", "secret/data/open/key", "secret/data/closed/key/*"))
    assert ("read" in user.capabilities(path)) == (user("GET", path)[0] == 200)


def test_capabilities_include_what_every_user_may_do(token_agent):
    user = User(token_agent)
    assert user("GET", LOOKUP)[0] == 200
    assert "read" in user.capabilities(LOOKUP)
    for path in ("sys/capabilities-self", RENEW, REVOKE):
        assert "update" in user.capabilities(path)


def test_no_spelling_of_a_path_gets_round_a_policy(admin, confined):
    assert confined("GET", "secret/data/%6fpen%2fkey")[1]["data"]["data"] == {"in": "open"}
    for path, statuses in SPELLINGS.items():
        for method in ("GET", "POST", "PATCH", "DELETE"):
            assert confined(method, path, DATA)[0] in statuses, (method, path)
    kept = admin("GET", "secret/data/closed/key")[1]["data"]
    assert (kept["data"], kept["metadata"]["version"]) == ({"in": "closed"}, 1)


def test_case_and_double_escapes_name_other_keys(admin, confined):
    for path in LOOKALIKES:
        assert confined("GET", path)[0] in (403, 404), path
        for method in ("POST", "DELETE"):
            confined(method, path, DATA)
    assert admin("GET", "secret/data/closed/key")[1]["data"]["data"] == {"in": "closed"}


def test_no_spelling_of_a_folder_gets_round_a_deny_on_listing(token_agent, admin):
    user = User(token_agent, allow("list", "*"), deny("list", "secret/metadata/closed/*"))
    assert "key" in user("LIST", "secret/metadata/open")[1]["data"]["keys"]
    for folder in ("closed", "closed/", "closed%2f", "closed%2f%2f", "%2fclosed", "%63losed"):
        assert user("LIST", f"secret/metadata/{folder}")[0] == 403, folder
        assert user("GET", f"secret/metadata/{folder}?list=1")[0] == 403, folder


def test_a_mount_is_visible_only_to_who_may_use_it(token_agent, admin):
    for mount in ("team/a", "team/ab"):
        assert admin("POST", f"sys/mounts/{mount}", KV2)[0] == 204
    for statements, visible in [
        ([], set()),
        ([allow("read", "team/a/data/app/*")], {"team/a/"}),
        ([allow("list", "team/*")], {"team/a/", "team/ab/"}),
        ([allow("*", "team/a/*"), deny("*", "team/a/data/app/*")], {"team/a/"}),
        ([deny("*", "team/a/*")], set()),
        ([{"Effect": "Allow", "Action": "secretsmanager:*", "Resource": "*"}], set()),
    ]:
        user = User(token_agent, *statements)
        assert set(user("GET", "sys/internal/ui/mounts")[1]["data"]["secret"]) == visible
        for mount in ("team/a/", "team/ab/", "secret/", "absent/"):
            status, _ = user("GET", f"sys/internal/ui/mounts/{mount}app/key")
            assert status == (200 if mount in visible else 403), (statements, mount)


def test_a_mount_that_is_denied_as_a_whole_is_hidden(token_agent):
    user = User(token_agent, allow("*", "*"), deny("*", "secret/*"))
    assert "secret/" not in user("GET", "sys/internal/ui/mounts")[1]["data"]["secret"]
    assert user("GET", "sys/internal/ui/mounts/secret/key")[0] == 403


def test_managing_mounts_needs_its_own_permission(token_agent, admin):
    outsider = User(token_agent, allow("*", "managed/*", "secret/*"))
    for needed, method, path, body in [
        ("read", "GET", "sys/mounts", None),
        ("update", "POST", "sys/mounts/managed", KV2),
        ("read", "GET", "sys/mounts/managed", None),
        ("update", "POST", "sys/mounts/managed/tune", {"description": "ours"}),
        ("delete", "DELETE", "sys/mounts/managed", None),
    ]:
        lacking = User(token_agent, allow("*", "*"), deny(needed, path))
        for user, spelling in [(outsider, path), (lacking, path), (lacking, f"%2f{path}")]:
            assert user(method, spelling, body)[0] == 403, (method, spelling)
        assert lacking(method, f"{path}/", body)[0] in (400, 403)
        assert User(token_agent, allow(needed, path))(method, path, body)[0] in (200, 204)
    assert "managed/" not in admin("GET", "sys/mounts")[1]["data"]


def test_without_a_good_token_only_the_status_is_served(token_agent, admin):
    for token in (None, "root", "kwt.", admin.token[:-1], admin.token.swapcase(), "x" * 5000):
        call = RawClient(token_agent.url, token)
        for path in ("secret/data/open/key", "sys/mounts", "sys/internal/ui/mounts", LOOKUP):
            assert call("GET", path) == (403, {"errors": ["permission denied"]})
        assert call("POST", "sys/capabilities-self", {"paths": ["secret/"]})[0] == 403
        assert call("GET", "sys/health")[0] == call("GET", "sys/seal-status")[0] == 200


def test_a_bearer_header_carries_a_token(token_agent, admin):
    call, user = RawClient(token_agent.url, None), User(token_agent, allow("read", "*/open/*"))
    for header, folder, status in [
        (f"Bearer {user.token}", "open", 200),
        (f"Bearer {user.token}", "closed", 403),
        (f"Bearer {user.token}x", "open", 403),
        (f"Basic {user.token}", "open", 403),
    ]:
        assert call("GET", f"secret/data/{folder}/key", Authorization=header)[0] == status


def test_on_the_socket_the_unix_user_counts_unless_there_is_a_token(token_agent, admin):
    def status(folder, uid=None, token=None):
        sudo = ("sudo", "-n") if os.geteuid() else ()
        become = (*sudo, "setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups")
        result = run(
            *(become if uid else ()),
            *("curl", "-sS", "--unix-socket", token_agent.socket, "-w", "\n%{http_code}"),
            *(("-H", f"X-Vault-Token: {token}") if token else ()),
            f"http://localhost/v1/secret/data/{folder}/key",
            cwd="/",
        )
        return int(result.stdout.split()[-1])

    known, unknown = 61040, 61041
    token_agent.create_user("peer", allow("read", "*/open/*"), options=("--unix-user", known))
    token = User(token_agent, allow("read", "*/closed/*")).token
    assert [status("open"), status("open", token=token)] == [200, 403]
    assert [status("open", known), status("closed", known)] == [200, 403]
    assert [status("open", known, token), status("closed", known, token)] == [403, 200]
    assert [status("open", known, "bad"), status("open", unknown)] == [403, 403]


def test_a_token_expires_and_cannot_be_renewed_afterwards(timed_agent):
    brief, lasting = User(timed_agent, options=("--ttl", "1h")), User(timed_agent)
    timed_agent.advance_clock(HOUR - 300)
    assert 0 < brief("GET", LOOKUP)[1]["data"]["ttl"] <= 300
    timed_agent.advance_clock(301)
    assert brief("GET", LOOKUP)[0] == brief("POST", RENEW)[0] == 403
    shown = lasting("GET", LOOKUP)[1]["data"]
    assert (shown["ttl"], shown["expire_time"], shown["renewable"]) == (0, None, False)
    assert lasting("POST", RENEW)[0] == 400


def test_renewal_extends_a_token_up_to_its_cap(timed_agent):
    user = User(timed_agent, options=("--ttl", "1h", "--max-ttl", "3h"))
    timed_agent.advance_clock(HOUR - 300)
    renewed = user("POST", RENEW)[1]
    assert (renewed["auth"]["lease_duration"], renewed["warnings"]) == (HOUR, None)
    timed_agent.advance_clock(600)
    assert user("POST", RENEW, {"increment": "soon"})[0] == 400
    capped = user("POST", RENEW, {"increment": "100h"})[1]
    assert HOUR < capped["auth"]["lease_duration"] <= 2 * HOUR - 300
    assert "capped" in capped["warnings"][0]
    timed_agent.advance_clock(2 * HOUR - 600)
    assert user("POST", RENEW)[1]["auth"]["lease_duration"] <= 300
    timed_agent.advance_clock(301)
    assert user("GET", LOOKUP)[0] == 403


def test_a_policy_can_forbid_renewal(token_agent):
    user = User(token_agent, deny("*", RENEW), options=("--ttl", "1h"))
    assert (user("POST", RENEW)[0], user("GET", LOOKUP)[0]) == (403, 200)


@pytest.mark.parametrize("by", ["itself", "command"])
def test_revoking_ends_one_token_at_once(token_agent, admin, by):
    user = User(token_agent, allow("read", "secret/*"))
    spare = token_agent.cli_json("user", "token", user.name, "--ttl", "1h")
    assert token_ids(token_agent, user) == {user.token_id, spare["TokenId"]}
    assert user("GET", REVOKE)[0] == 405
    assert user("GET", "secret/data/open/key")[0] == 200
    if by == "itself":
        assert user("POST", REVOKE) == (204, None)
    else:
        assert "no access key" in token_agent.cli_error(
            "user", "revoke", "dev-admin", user.token_id
        )
        token_agent.cli("user", "revoke", user.name, user.token_id)
    assert user("GET", "secret/data/open/key")[0] == 403
    assert token_ids(token_agent, user) == {spare["TokenId"]}
    assert RawClient(token_agent.url, spare["Token"])("GET", "secret/data/open/key")[0] == 200


@pytest.mark.parametrize("options", ["--ttl soon", "--ttl 0s", "--ttl 2h --max-ttl 1h"])
def test_an_impossible_lifetime_makes_no_token(token_agent, options):
    user = User(token_agent)
    token_agent.cli_error("user", "token", user.name, *options.split())
    assert token_ids(token_agent, user) == {user.token_id}


def test_only_the_hash_of_a_token_is_kept(scratch):
    with DevAgent(scratch, environment={"KEYWARD_LOG": "trace"}) as agent:
        user = User(agent, options=("--ttl", "1h"))
        assert user("GET", LOOKUP)[0] == user("POST", RENEW)[0] == 200
        assert RawClient(agent.url, f"{user.token}x")("GET", LOOKUP)[0] == 403
        shown = agent.cli("user", "show", user.name).stdout
    kept = b"".join(path.read_bytes() for path in scratch.rglob("*") if path.is_file())
    kept += agent.stored.content()
    assert hashlib.sha256(user.token.encode()).digest() in kept
    assert user.token_id in shown
    assert user.token.removeprefix("kwt.").encode() not in kept + shown.encode()


def test_reads_writes_and_denials_are_audited_without_values(token_agent):
    user = User(token_agent, allow("*", "secret/data/audited", "secret/destroy/audited"))
    field, value = uuid4().hex, uuid4().hex
    body = {"data": {field: value}}
    calls = [
        ("POST", "data", body, "kv:create", "success", {"version": "1"}),
        ("PUT", "data", body, "kv:update", "success", {"version": "2"}),
        ("PATCH", "data", body, "kv:patch", "success", {"version": "3"}),
        ("GET", "data", None, "kv:read", "success", {"version": "3"}),
        ("DELETE", "data", None, "kv:delete", "success", None),
        ("POST", "destroy", {"versions": [2, 1]}, "kv:update", "success", {"versions": "1, 2"}),
        ("GET", "subkeys", None, "kv:read", "denied", None),
        ("POST", "metadata", {"custom_metadata": {field: value}}, "kv:update", "denied", None),
    ]
    for method, endpoint, sent, *_ in calls:
        user(method, f"secret/{endpoint}/%61udited", sent)
    for malformed in (json.dumps(body)[:-1], {"data": value}, {**body, "options": {"cas": value}}):
        assert user("POST", "secret/data/audited", malformed)[0] == 400

    records = [r for r in token_agent.audit_records() if r.get("credential") == user.token_id]
    assert [r["outcome"] for r in records[:2]] == ["started", "success"]
    own = [r for r in records if r["outcome"] != "started"]
    assert [(r["resource"], r["action"], r["outcome"], r.get("details")) for r in own[:-3]] == [
        (f"secret/{endpoint}/audited", *recorded) for _, endpoint, _, *recorded in calls
    ]
    assert all(r["outcome"] == "error" for r in own[-3:])
    assert all(r["caller"].endswith(f"user/{user.name}") for r in own)
    written = json.dumps(token_agent.audit_records()) + token_agent.log()
    assert field not in written
    assert value not in written


def test_a_token_in_the_path_stays_out_of_the_audit_log(token_agent, admin):
    assert admin("GET", f"auth/token/lookup/{admin.token}")[0] == 404
    assert RawClient(token_agent.url, None)("POST", f"auth/token/renew/{admin.token}")[0] == 403
    resources = [record.get("resource") for record in token_agent.audit_records()]
    assert "auth/token/lookup/" in resources
    assert admin.token not in str(token_agent.audit_records())
