"""The audit log does not hold against someone who can also edit the database."""

from harness.devices import Token
from operations.test_audit_checkpoints import rechained


def test_a_rebuilt_log_verifies_unless_its_last_hash_was_kept_elsewhere(scratch):
    with Token(scratch / "token").agent(scratch / "agent") as agent:
        agent.cli("user", "create", "culprit")
    kept = ("--expect", "{seq}:{hash}".format(**agent.audit_records()[-1]))
    with agent:
        agent.cli("audit", "verify", *kept)

    log = agent.dir / "audit/audit.jsonl"
    lines = log.read_text().replace("culprit", "someone").splitlines()
    lines = [line for line in lines if "keyward:Checkpoint" not in line]
    log.write_text("".join(rechained(lines, {"seq": 0, "hash": "0" * 64})))
    agent.stored.change("DELETE FROM audit_keys")
    # Stopping makes the agent sign what it found.
    with agent:
        agent.cli("user", "list")
    assert agent.audit_records()[-1]["action"] == "keyward:Checkpoint"
    with agent:
        agent.cli("audit", "verify")
        assert "user/someone" in log.read_text()
        assert "expected" in agent.cli_error("audit", "verify", *kept)
