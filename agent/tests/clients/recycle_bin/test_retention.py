"""What each way of deleting leaves in the bin, and how it ends."""

import pytest

from harness.agent import DAY
from harness.processes import wait_for
from harness.retention import (
    AWAY,
    HOME,
    VALUES,
    WHOLE,
    Authority,
    DestroyedKvVersion,
    KvKey,
    Secret,
    SecretOverwrittenByReplica,
    WrappingKey,
    add_rule,
    days_held,
    deleted,
    device_objects,
    on_disk,
)


@pytest.mark.parametrize("path", [*VALUES, Authority, WrappingKey])
def test_a_rule_retains_what_is_deleted_until_it_is_restored(shared, path):
    rule = add_rule(shared, path.kind, region=path.region)
    thing = deleted(path(shared))
    item = thing.item()
    assert (item["RuleId"], days_held(item)) == (rule["Identifier"], 30)
    assert item.get("Version") == path.version
    assert thing.cli("bin", "show", item["Id"]) == item
    if path is SecretOverwrittenByReplica:
        thing.restore("--name", "displaced")
        assert (thing.read("displaced"), thing.read()) == ("old", "new")
    else:
        thing.restore()
        assert thing.read() == "old"
    assert thing.items() == []


def test_without_a_rule_every_deleted_value_leaves_the_disk(shared):
    things = [path(shared) for path in VALUES]
    blobs = {thing: thing.ciphertext() for thing in things}
    for thing in things:
        assert len(on_disk(shared, blobs[thing])) == 1, thing
        thing.delete()
    for thing in things:
        wait_for(lambda thing=thing: not on_disk(shared, blobs[thing]), f"{thing} to go", 20)
        assert thing.read() != "old", thing
        assert thing.items() == [], thing


def test_without_a_rule_a_deleted_ca_or_key_leaves_the_device(own_agent):
    before = device_objects(own_agent)
    things = [Authority(own_agent), WrappingKey(own_agent)]
    assert device_objects(own_agent) > before
    for thing in things:
        deleted(thing)
    wait_for(lambda: device_objects(own_agent) == before, "the keys' destruction", 20)
    assert own_agent.cli_json("bin", "list") == []


def test_tags_and_exclusions_choose_the_rules_and_the_longest_wins(shared):
    def tag(key, **value):
        return {"ResourceTagKey": key, **value}

    cases = [
        ({}, 20),
        ({"env": "prod"}, 40),
        ({"env": "dev"}, 20),
        ({"audit": "anything"}, 40),
        ({"brief": "yes"}, 20),
        ({"scratch": "yes"}, None),
        ({"scratch": "yes", "brief": "yes"}, 10),
    ]
    things = []
    for path in WHOLE:
        either = [tag("env", ResourceTagValue="prod"), tag("audit")]
        add_rule(shared, path.kind, 20, ExcludeResourceTags=[tag("scratch")])
        add_rule(shared, path.kind, 40, ResourceTags=either)
        add_rule(shared, path.kind, 10, ResourceTags=[tag("brief")])
        things += [(path(shared, **tags), days) for tags, days in cases]
    for thing, _ in things:
        if isinstance(thing, Authority):
            thing.ca.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7)
        else:
            thing.delete()
    shared.advance_clock(7 * DAY + 1)
    for thing, days in things:
        assert (days_held(thing.item()) if days else thing.items()) == (days or []), thing.tags


def test_a_rule_covers_only_its_type_and_region_but_kv_has_no_region(shared):
    for kind, region in [("SECRET", AWAY), ("KV_SECRET", AWAY), ("EBS_SNAPSHOT", HOME)]:
        add_rule(shared, kind, region=region)
    held = [len(deleted(path(shared)).items()) for path in (Secret, WrappingKey, KvKey)]
    assert held == [0, 0, 1]


def test_retained_values_hold_their_key_and_survive_its_rotation_and_a_kill(own_agent):
    for kind in ("SECRET", "KV_SECRET"):
        add_rule(own_agent, kind)
    key, secret, kv = WrappingKey(own_agent), Secret(own_agent), KvKey(own_agent)
    secret.sm.update_secret(SecretId=secret.name, KmsKeyId=key.id)
    for thing, alias in [(secret, key.name), (kv, "keyward/kv")]:
        deleted(thing)
        before = device_objects(own_agent)
        own_agent.cli("key", "rotate", alias)
        wait_for(lambda old=before: old - device_objects(own_agent), "the old key to go", 20)
        assert "in use" in own_agent.cli_error("key", "delete", alias)
    own_agent.crash_and_restart()
    for thing in (secret, kv):
        thing.restore()
        assert thing.read() == "old"


def test_expiry_destroys_ciphertext_data_keys_and_device_keys(own_agent):
    for path in WHOLE:
        add_rule(own_agent, path.kind)
    values = [Secret(own_agent), KvKey(own_agent), DestroyedKvVersion(own_agent)]
    blobs = [blob for thing in values for blob in thing.ciphertext()]
    for table, column, thing in [("secrets", "name", values[0]), ("kv_keys", "path", values[1])]:
        select = f"SELECT wrapped FROM data_keys JOIN {table} ON data_keys.id = data_key_id"
        blobs += own_agent.stored.query(f"{select} WHERE {column} = ?", thing.name)
    before = device_objects(own_agent)
    things = [Authority(own_agent), WrappingKey(own_agent), *values]
    keys = device_objects(own_agent) - before
    ids = [deleted(thing).item()["Id"] for thing in things]

    own_agent.advance_clock(30 * DAY - 3600)
    own_agent.crash_and_restart()
    assert len(own_agent.cli_json("bin", "list")) == len(on_disk(own_agent, blobs)) == 5
    assert len(keys & device_objects(own_agent)) >= 2

    own_agent.advance_clock(3601)
    assert own_agent.cli_json("bin", "list") == []
    for identifier in ids:
        assert "holds nothing" in own_agent.cli_error("bin", "restore", identifier)
    blobs += keys if own_agent.backend == "swtpm" else []
    wait_for(lambda: device_objects(own_agent) == before, "the keys' destruction", 20)
    wait_for(lambda: not on_disk(own_agent, blobs), "the erasure", 20)
