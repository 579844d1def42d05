"""What someone who can write to the database achieves, and the one thing that is detected."""

import hashlib
import json

import pytest

from harness.agent import DevAgent
from harness.anywhere import allow, policy
from harness.devices import Token
from harness.errors import refused
from harness.pki import Ca, assert_verifies
from harness.processes import wait_for
from harness.raw import Raw
from harness.retention import Secret, add_rule, deleted

OLD, NEW = "a" * 32, "b" * 32
OF_SECRET = "secret_id = (SELECT id FROM secrets WHERE name = ?)"
OF_KV_KEY = "key_id = (SELECT id FROM kv_keys WHERE path = ?)"


@pytest.fixture(scope="module")
def edited(module_scratch):
    """Each name has the values "old NAME" and "new NAME", until the database is edited."""
    with DevAgent(module_scratch / "edited") as agent, Raw(agent) as call:
        sm = agent.client("secretsmanager")
        for name in ("left", "right", "relabelled", "source", "target", "removed"):
            sm.create_secret(Name=name, SecretString=f"old {name}", ClientRequestToken=OLD)
            sm.put_secret_value(SecretId=name, SecretString=f"new {name}", ClientRequestToken=NEW)
            for age in ("old", "new"):
                call(f"POST /v1/secret/data/{name}", {"data": {"value": f"{age} {name}"}})
    stored = agent.stored
    for table, column in (("secrets", "name"), ("kv_keys", "path")):
        renames = [("aside", "left"), ("left", "right"), ("right", "aside")]
        stored.change_many(f"UPDATE {table} SET {column} = ? WHERE {column} = ?", renames)
    stages = json.dumps({"AWSCURRENT": OLD, "AWSPREVIOUS": NEW})
    stored.change("UPDATE secrets SET stages = ? WHERE name = 'relabelled'", stages)
    stored.change("DELETE FROM secrets WHERE name = 'removed'")
    for owners, column, versions, owned in (
        ("secrets", "name", "secret_versions", OF_SECRET),
        ("kv_keys", "path", "kv_versions", OF_KV_KEY),
    ):
        select = f"SELECT sealed FROM {versions} WHERE number = 1 AND {owned}"
        [sealed] = stored.query(select, "source")
        copies = [(sealed, "source"), (sealed, "target")]
        stored.change_many(f"UPDATE {versions} SET sealed = ? WHERE {owned}", copies)
        # The data key goes along, so that only the ciphertext's binding to its row can object.
        key = f"id = (SELECT data_key_id FROM {owners} WHERE {column} = ?)"
        [wrapped] = stored.query(f"SELECT wrapped FROM data_keys WHERE {key}", "source")
        stored.change(f"UPDATE data_keys SET wrapped = ? WHERE {key}", wrapped, "target")
    with agent:
        yield agent


def read(agent, name, **members):
    return agent.client("secretsmanager").get_secret_value(SecretId=name, **members)["SecretString"]


def read_kv(call, path):
    return call(f"GET /v1/secret/data/{path}")["data"]["data"]["value"]


def test_swapped_names_serve_each_others_values(edited):
    assert (read(edited, "left"), read(edited, "right")) == ("new right", "new left")


def test_swapped_kv_paths_serve_each_others_values(edited):
    with Raw(edited) as call:
        assert (read_kv(call, "left"), read_kv(call, "right")) == ("new right", "new left")


def test_edited_labels_make_an_old_version_current(edited):
    assert read(edited, "relabelled") == "old relabelled"


def test_a_deleted_row_is_a_deleted_secret(edited):
    with refused("ResourceNotFoundException"):
        read(edited, "removed")


def test_a_ciphertext_copied_to_another_row_does_not_open(edited):
    assert read(edited, "source", VersionId=OLD) == "old source"
    for name, version in (("source", NEW), ("target", OLD)):
        with refused("DecryptionFailure"):
            read(edited, name, VersionId=version)
    with Raw(edited) as call:
        assert read_kv(call, "source?version=1") == "old source"
        for path in ("source?version=2", "target?version=1"):
            status, reply = call.attempt(f"GET /v1/secret/data/{path}")
            assert (status, list(reply)) == (500, ["errors"])


def test_a_user_written_into_the_database_reads_secrets_and_issues(scratch):
    bearer = "kwt." + "x" * 40
    with DevAgent(scratch) as agent:
        agent.cli("secret", "put", "prize", input="value")
        ca = Ca(agent).activate()
    agent.stored.change(
        "INSERT INTO users (id, name, policy, tags, created_at) VALUES ('U', 'added', ?, '{}', 0)",
        policy(allow("*")),
    )
    agent.stored.change(
        "INSERT INTO tokens (id, user_id, hash, created_at) VALUES ('T', 'U', ?, 0)",
        hashlib.sha256(bearer.encode()).digest(),
    )
    with agent, Raw(agent, agent.url, bearer) as call:
        secret = call("secretsmanager.GetSecretValue", {"SecretId": "prize"})
        assert secret["SecretString"] == "value"
        key = call("Keyward.CreateAccessKey", {"UserName": "added"})
        agent.credentials = key["AccessKeyId"], key["SecretAccessKey"]
        assert_verifies(ca.issue(client=agent.client("acm-pca")))


def test_an_edited_row_has_the_agent_destroy_a_cas_key(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "agent") as agent:
        agent.cli("ca", "create", "Root")
    assert token.ca_key_count() == 1
    agent.stored.change("UPDATE authorities SET restorable_until = 1")
    with agent:
        wait_for(lambda: "destroyed a key" in agent.log(), "the key's destruction", 20)
    assert token.ca_key_count() == 0


def test_a_locked_rule_does_not_hold_against_an_edited_row(scratch):
    delay = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}
    with DevAgent(scratch) as agent:
        add_rule(agent, "SECRET", 90, LockConfiguration=delay)
        secret = deleted(Secret(agent))
        assert secret.items()
    agent.stored.change("DELETE FROM bin_items")
    with agent:
        assert secret.items() == []
