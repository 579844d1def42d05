"""A system clock that jumps ahead destroys nothing until the agent has run for another day."""

import json
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from harness import pki
from harness.devices import Token, assert_signs
from harness.processes import run, wait_for
from harness.raw import Raw
from harness.retention import add_rule
from reliability.accidents import (
    assert_reported,
    closed_files,
    conditions,
    read,
    store,
    write_lines,
)

# The jobs run every second, and nothing shows that one has found nothing to do.
JOBS_SECONDS = 2.5
LOCK = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}


def set_clock(agent, offset):
    (agent.root / "faketime.new").write_text(offset)
    (agent.root / "faketime.new").replace(agent.root / "faketime")


@pytest.fixture
def doomed(scratch):
    """An agent under faketime, with one of each thing that time destroys."""
    token = Token(scratch / "token")
    agent = token.agent(scratch, "[audit]\nfile_bytes = 4096\nmax_days = 30\n")
    # The faketime command forks, and would keep signals from the agent.
    agent.environment = token.environment | {
        "LD_PRELOAD": run("faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD").stdout.strip(),
        "FAKETIME_TIMESTAMP_FILE": str(scratch / "faketime"),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    set_clock(agent, "+0")
    with agent, Raw(agent) as call:
        agent.with_administrator()
        live = pki.Ca(agent, subject={"CommonName": "Live"}, **pki.with_crl()).activate()
        ca = pki.Ca(agent, subject={"CommonName": "Deleted"}).activate()
        ca.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7)
        for name in ("in-window", "retained"):
            store(agent, name, Tags=[{"Key": "name", "Value": name}])
        add_rule(agent, "SECRET", 30, LockConfiguration=LOCK)
        call("secretsmanager.DeleteSecret", {"SecretId": "in-window", "RecoveryWindowInDays": 7})
        forced = {"SecretId": "retained", "ForceDeleteWithoutRecovery": True}
        call("secretsmanager.DeleteSecret", forced)
        [item] = agent.cli_json("bin", "list")
        write_lines(agent, 20)
        yield SimpleNamespace(
            agent=agent, token=token, ca=ca, live=live, item=item, log=closed_files(agent)[0]
        )


def assert_nothing_is_lost(doomed):
    agent = doomed.agent
    wait_for(lambda: not conditions(agent, "clock_moved"), "the clock to be believed", 15)
    doomed.ca.call("restore_certificate_authority")
    doomed.ca.update(Status="ACTIVE")
    assert_signs(agent, "Deleted")
    agent.client("secretsmanager").restore_secret(SecretId="in-window")
    agent.cli("bin", "restore", doomed.item["Id"])
    assert [read(agent, name) for name in ("in-window", "retained")] == ["value"] * 2
    assert doomed.log.exists()
    agent.cli("audit", "verify")


def test_starts_a_year_ahead_lose_nothing(doomed):
    agent = doomed.agent
    agent.stop()
    set_clock(agent, "+365d")
    [found] = assert_reported(agent.start(), "clock_moved", serves=True)
    assert "24.0 more hours" in found["Message"]
    agent.crash_and_restart()
    agent.reload()
    time.sleep(JOBS_SECONDS)
    assert conditions(agent, "clock_moved")
    agent.stop()
    set_clock(agent, "+0")
    agent.start()
    assert_nothing_is_lost(doomed)
    wait_for(lambda: doomed.live.crl().last_update_utc <= datetime.now(UTC), "a valid CRL", 15)


def test_a_jump_while_running_loses_nothing_whatever_callers_do_meanwhile(doomed):
    agent = doomed.agent
    set_clock(agent, "+365d")
    wait_for(lambda: conditions(agent, "clock_moved"), "the notice", 15)
    with Raw(agent) as call:
        # Each may be refused, and none may destroy what the jump has made due.
        call.attempt("secretsmanager.CreateSecret", {"Name": "in-window", "SecretString": "new"})
        call.attempt("secretsmanager.DescribeSecret", {"SecretId": "in-window"})
        call.attempt("ACMPrivateCA.ListCertificateAuthorities", {})
    agent.cli("bin", "list")
    time.sleep(JOBS_SECONDS)
    set_clock(agent, "+0")
    assert_nothing_is_lost(doomed)


def test_a_jump_does_not_end_the_delay_of_an_unlock_for_good(doomed):
    agent = doomed.agent
    rbin = agent.client("rbin")
    [rule] = rbin.list_rules(ResourceType="SECRET")["Rules"]
    rbin.unlock_rule(Identifier=rule["Identifier"])
    set_clock(agent, "+365d")
    wait_for(lambda: conditions(agent, "clock_moved"), "the notice", 15)
    with Raw(agent) as call:
        assert call.attempt(f"DELETE /rules/{rule['Identifier']}")[0] == 409
    set_clock(agent, "+0")
    assert rbin.get_rule(Identifier=rule["Identifier"])["LockState"] == "pending_unlock"


def test_destruction_goes_ahead_once_the_day_has_been_run(doomed):
    agent, keys = doomed.agent, doomed.token.private_key_count()
    agent.stop()
    set_clock(agent, "+365d")
    agent.start().stop()
    [jumps] = agent.stored.query("SELECT jumps FROM clock_readings")
    nearly_over = [jump | {"wait": "PT1S"} for jump in json.loads(jumps)]
    agent.stored.change("UPDATE clock_readings SET jumps = ?", json.dumps(nearly_over))
    agent.start()
    wait_for(lambda: not conditions(agent, "clock_moved"), "the clock to be believed", 15)
    wait_for(lambda: doomed.token.private_key_count() == keys - 1, "the CA's key to go", 15)
    select = "SELECT 1 FROM bin_items WHERE id = ?"
    wait_for(lambda: not agent.stored.query(select, doomed.item["Id"]), "the item to go", 15)
    wait_for(lambda: not doomed.log.exists(), "the old lines to go", 15)
    agent.cli("audit", "verify")
