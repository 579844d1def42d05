"""How a lock looks to a client. The core's own tests try every way round one."""

from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.retention import WrappingKey, add_rule, deleted, period

LOCK = {"LockConfiguration": {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}}


def test_a_locked_rule_and_what_it_holds_cannot_be_changed(scratch):
    with DevAgent(scratch) as agent:
        rbin, rule = agent.client("rbin"), add_rule(agent, "KEY", 90, **LOCK)
        key = deleted(WrappingKey(agent))
        end = key.item()["ExpiresAt"]
        rbin.unlock_rule(**rule)
        with refused("ConflictException"):
            rbin.update_rule(**rule, **period(1))
        with refused("ConflictException"):
            rbin.delete_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        rbin.delete_rule(**rule)

        key.restore()
        assert "locked retention rule" in agent.cli_error("key", "rotate", key.name)
        assert deleted(key).item()["ExpiresAt"] == end
