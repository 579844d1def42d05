"""What a locked rule holds stays held, whatever is done to the rule or the item."""

import pytest

from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.retention import (
    Authority,
    DestroyedKvVersion,
    KvKey,
    Secret,
    WrappingKey,
    add_rule,
    deleted,
    period,
)

LOCK = {"LockConfiguration": {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}}


@pytest.mark.parametrize("locked_first", [True, False], ids=["locked-before", "locked-after"])
def test_nothing_shortens_what_a_locked_rule_holds(scratch, locked_first):
    with DevAgent(scratch) as agent:
        rbin, paths = agent.client("rbin"), [Authority, Secret, KvKey, WrappingKey]
        rules = [add_rule(agent, path.kind, 90, **LOCK if locked_first else {}) for path in paths]
        things = [deleted(path(agent)) for path in paths]
        ends = [thing.item()["ExpiresAt"] for thing in things]
        for rule in rules:
            if not locked_first:
                rbin.lock_rule(**rule, **LOCK)
            for step in (lambda **_: None, rbin.unlock_rule):
                step(**rule)
                with refused("ConflictException"):
                    rbin.update_rule(**rule, **period(1))
                with refused("ConflictException"):
                    rbin.delete_rule(**rule)
            rbin.lock_rule(**rule, **LOCK)
            rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for rule in rules:
            rbin.update_rule(**rule, **period(1))
            rbin.delete_rule(**rule)
        for thing, end in zip(things, ends, strict=True):
            assert thing.item()["ExpiresAt"] == end, thing
            thing.restore()
            assert deleted(thing).item()["ExpiresAt"] == end, thing


def test_a_locks_hold_follows_a_value_to_its_new_name(scratch):
    with DevAgent(scratch) as agent:
        rbin = agent.client("rbin")
        rules = [add_rule(agent, kind, 90, **LOCK) for kind in ("SECRET", "KV_SECRET")]
        things = [deleted(path(agent)) for path in (Secret, KvKey, DestroyedKvVersion)]
        for rule in rules:
            rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for rule in rules:
            rbin.delete_rule(**rule)
        for thing in things:
            item = thing.item()
            thing.restore("--name", f"{item['Name']}-moved")
            thing.name += "-moved"
            assert deleted(thing).item()["ExpiresAt"] == item["ExpiresAt"], thing


@pytest.mark.parametrize("locked_first", [True, False], ids=["locked-before", "locked-after"])
def test_a_longer_unlocked_rule_does_not_displace_a_locks_hold(scratch, locked_first):
    with DevAgent(scratch) as agent:
        rbin = agent.client("rbin")
        rule = add_rule(agent, "SECRET", 90, **LOCK if locked_first else {})
        longer = add_rule(agent, "SECRET", 91)
        secret = deleted(Secret(agent))
        end = secret.item()["DeletedAt"] + 90 * DAY
        if not locked_first:
            rbin.lock_rule(**rule, **LOCK)
        rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for named in (rule, longer):
            rbin.delete_rule(**named)
        secret.restore()
        ends = [item["ExpiresAt"] for item in deleted(secret).items()]
        assert ends == [pytest.approx(end, abs=1)]


def test_a_rule_that_is_created_locked_holds_what_is_there_already(scratch):
    with DevAgent(scratch) as agent:
        rbin, earlier = agent.client("rbin"), add_rule(agent, "SECRET", 90)
        secret = deleted(Secret(agent))
        end, locked = secret.item()["ExpiresAt"], add_rule(agent, "SECRET", 90, **LOCK)
        rbin.unlock_rule(**locked)
        agent.advance_clock(7 * DAY + 1)
        for rule in (earlier, locked):
            rbin.delete_rule(**rule)
        secret.restore()
        assert [item["ExpiresAt"] for item in deleted(secret).items()] == [end]


def test_rotation_cannot_destroy_the_material_that_a_lock_holds(scratch):
    with DevAgent(scratch) as agent:
        add_rule(agent, "KEY", 90, **LOCK)
        key = deleted(WrappingKey(agent))
        key.restore()
        assert "locked retention rule" in agent.cli_error("key", "rotate", key.name)
        agent.advance_clock(90 * DAY + 1)
        agent.cli("key", "rotate", key.name)
