"""A large deletion takes effect at once, and finishes in batches that a crash does not end."""

import pytest

from harness.agent import DevAgent
from harness.anywhere import Access, allow, create_role, policy
from harness.databases import ON_POSTGRES
from harness.errors import refused
from harness.processes import wait_for
from harness.raw import Raw
from harness.retention import add_rule
from reliability.accidents import read, store
from roles_anywhere.x509_client import create_session, root

# Enough that the request leaves most of the work to the job.
KEYS, SESSIONS = (3_000, 6_000) if ON_POSTGRES else (15_000, 25_000)


@pytest.fixture
def agent(scratch):
    with DevAgent(scratch) as running:
        yield running


def count(agent, table):
    return agent.stored.query(f"SELECT count(*) FROM {table}")[0]


def copy_rows(agent, copies, table, where, renamed, others):
    """The copies cannot be decrypted, which a deletion has no need to do."""
    numbers = f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {copies})"
    values = [f"{column} || '-' || i" for column in renamed] + others
    agent.stored.change(
        f"{numbers} INSERT INTO {table} ({', '.join(renamed + others)}) "
        f"SELECT {', '.join(values)} FROM {table}, n WHERE {where}"
    )


def copy_data_key(agent, copies, select):
    others = ["key_id", "key_version", "wrapped"]
    copy_rows(agent, copies, "data_keys", f"id IN ({select})", ["id"], others)


def make_large_mount(agent):
    with Raw(agent) as call:
        call("POST /v1/sys/mounts/large", {"type": "kv-v2"})
        call("POST /v1/large/data/real", {"data": {"value": "old"}})
    agent.stop()
    copy_data_key(agent, KEYS - 1, "SELECT data_key_id FROM kv_keys")
    renamed, others = ["id", "path", "data_key_id"], ["mount_id", "metadata", "is_import"]
    copy_rows(agent, KEYS - 1, "kv_keys", "true", renamed, others)
    others = ["number", "created_at", "destroyed", "sealed"]
    copy_rows(agent, KEYS - 1, "kv_versions", "true", ["key_id"], others)
    agent.start()


@pytest.mark.parametrize("is_retained", [False, True])
def test_a_mount_goes_at_once_and_its_keys_after_a_crash(agent, is_retained):
    rule = is_retained and add_rule(agent, "KV_SECRET")
    data_keys = count(agent, "data_keys")
    make_large_mount(agent)
    with Raw(agent) as call:
        call("DELETE /v1/sys/mounts/large")
        assert call.attempt("GET /v1/large/data/real")[0] == 404
        assert set(call("GET /v1/sys/mounts")["data"]) >= {"secret/"}
        assert "large/" not in call("GET /v1/sys/mounts")["data"]
        call("POST /v1/sys/mounts/large", {"type": "kv-v2"})
        assert call.attempt("GET /v1/large/metadata/?list=true")[0] == 404
        call("POST /v1/large/data/new", {"data": {"value": "new"}})
        if rule:
            call(f"DELETE /rules/{rule['Identifier']}")
    agent.stop()
    assert count(agent, "kv_keys") > 1, "neither the write nor the stop waited for the removal"
    agent.start().kill()
    assert count(agent, "kv_keys") > 1

    agent.start()
    unfinished = "kv_mounts WHERE removal IS NOT NULL"
    wait_for(lambda: count(agent, unfinished) == 0, "the end of the removal", 120)
    assert count(agent, "kv_keys") == 1
    assert count(agent, "bin_items") == (KEYS if is_retained else 0)
    with Raw(agent) as call:
        assert call("GET /v1/large/data/new")["data"]["data"] == {"value": "new"}
        if is_retained:
            [item] = agent.stored.query("SELECT id FROM bin_items WHERE name = 'large/real'")
            agent.cli("bin", "restore", item)
            assert call("GET /v1/large/data/real")["data"]["data"] == {"value": "old"}
        else:
            assert count(agent, "data_keys") == data_keys + 1


def test_a_roles_sessions_end_at_once_and_go_after_a_crash(agent):
    def client(keys):
        return agent.client("secretsmanager", keys[:2], aws_session_token=keys[2])

    ca, role = root(), create_role(agent, allow("*"))
    access, name = Access(agent, ca.pem, role), role.rpartition("/")[2]
    store(agent, "one")
    data_keys = count(agent, "data_keys")
    assert create_session(access, ca.leaf()).status == 201
    agent.stop()
    copy_data_key(agent, SESSIONS, "SELECT data_key_id FROM sessions")
    others = ["granted", "token_hash", "sealed_secret", "expires_at"]
    copy_rows(agent, SESSIONS, "sessions", "true", ["id", "data_key_id"], others)
    copy_rows(agent, SESSIONS, "session_owners", "true", ["session_id"], ["owner", "generation"])
    agent.start()
    old = create_session(access, ca.leaf()).keys
    client(old).get_secret_value(SecretId="one")

    agent.cli("role", "delete", name)
    with refused("InvalidClientTokenId"):
        client(old).get_secret_value(SecretId="one")
    assert create_session(access, ca.leaf()).status == 403
    documents = ("--trust-policy", agent.root / f"{name}.json", "--policy", "-")
    agent.cli("role", "create", name, *documents, input=policy(allow("*")))
    new = create_session(access, ca.leaf()).keys
    agent.kill()
    assert agent.stored.query("SELECT 1 FROM sessions WHERE id = ?", old[0]), "it was unfinished"

    agent.start()
    with refused("InvalidClientTokenId"):
        client(old).get_secret_value(SecretId="one")
    wait_for(lambda: count(agent, "sessions") == 1, "the end of the removal", 120)
    assert count(agent, "data_keys") == data_keys + 1
    assert client(new).get_secret_value(SecretId="one")["SecretString"] == read(agent, "one")
