"""The agent believes the system clock."""

from harness.agent import DAY, DevAgent
from harness.processes import wait_for
from harness.retention import Secret, add_rule, deleted, on_disk


def test_a_clock_set_back_at_a_deletion_shortens_even_a_locked_retention(scratch):
    delay = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}
    with DevAgent(scratch) as agent:
        add_rule(agent, "SECRET", 30, LockConfiguration=delay)
        early, timely = Secret(agent), Secret(agent)
        ciphertext = early.ciphertext()
        agent.advance_clock(-31 * DAY)
        early.delete()
        assert early.items()
        assert on_disk(agent, ciphertext)
        agent.advance_clock(31 * DAY)
        assert deleted(timely).items()
        assert early.items() == []
        wait_for(lambda: not on_disk(agent, ciphertext), "the erasure")
