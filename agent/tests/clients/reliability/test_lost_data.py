"""An emptied database, a log that has lost lines, and a disk that fails to sync."""

import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest

from harness.devices import Token
from harness.processes import run, wait_for
from harness.raw import Raw
from reliability.accidents import (
    AS_ROOT,
    assert_healthy,
    assert_reported,
    attempt_read,
    conditions,
    doctor,
    offline,
    read,
    store,
    write_lines,
)


@pytest.fixture
def token(scratch):
    return Token(scratch / "token")


@pytest.fixture
def agent(scratch, token):
    with token.agent(scratch) as running:
        store(running, "one")
        yield running


@contextmanager
def one_failing_sync(agent, path):
    """Each thread's next sync of the file fails."""
    log, calls = agent.root / "strace.log", "fsync,fdatasync"
    command = ("strace", "-f", "-p", str(agent.process.pid), "-P", str(path))
    faults = ("-e", f"trace={calls}", "-e", f"inject={calls}:error=EIO:when=1")
    with log.open("w") as output:
        tracer = subprocess.Popen([*AS_ROOT, *command, *faults], stderr=output)
    try:
        wait_for(lambda: "attached" in log.read_text(), "strace")
        yield
        wait_for(lambda: "INJECTED" in log.read_text(), "the failure", 15)
    finally:
        run(*AS_ROOT, "kill", tracer.pid)
        tracer.wait()


def assert_loss_can_be_accepted(agent):
    [found] = assert_reported(agent, "audit_lines_lost", serves=True)
    assert "audit accept-loss" in found["Remedy"]
    assert read(agent, "one") == "value"
    agent.crash_and_restart()
    assert conditions(agent, "audit_lines_lost")
    agent.cli("audit", "accept-loss")
    assert conditions(agent, "audit_lines_lost") == []
    assert "no loss" in agent.cli_error("audit", "accept-loss")
    agent.crash_and_restart()
    assert conditions(agent, "audit_lines_lost") == []
    return agent.cli("audit", "verify").stdout


@pytest.mark.own_database
@pytest.mark.parametrize("end", ["stop", "kill"])
@pytest.mark.parametrize("accident", ["emptied", "removed", "emptied with the log gone"])
def test_a_lost_database_does_not_start_as_a_new_one(agent, end, accident):
    getattr(agent, end)()
    database = agent.dir / "keyward.db"
    database.unlink() if accident == "removed" else os.truncate(database, 0)
    if "log gone" in accident:
        shutil.rmtree(agent.dir / "audit")
    before = {path: path.read_bytes() for path in agent.dir.glob("keyward.db*")}
    for _ in range(2):
        assert "shows that there was data" in agent.start_failure()
        assert "keyward restore" in doctor(agent)
    assert {path: path.read_bytes() for path in agent.dir.glob("keyward.db*")} == before


@pytest.mark.own_database
@pytest.mark.parametrize("end", ["stop", "kill", "reload"])
def test_a_database_emptied_while_running_does_not_replace_the_backup(scratch, token, agent, end):
    backup = scratch / "backup"
    agent.cli("backup", backup)
    good = backup.read_bytes()
    os.truncate(agent.dir / "keyward.db", 0)
    agent.cli_error("backup", "--force", backup)
    assert_reported(agent, "database_damaged", serves=False)
    if end == "reload":
        agent.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "reload" in agent.log() or agent.process.poll() is not None, "the reload")
        assert agent.cli("backup", "--force", backup, check=False).returncode == 1
    agent.process.kill() if end == "kill" else agent.process.terminate()
    agent.process.wait(60)
    assert backup.read_bytes() == good
    assert "keyward restore" in agent.start_failure()

    agent.dir.rename(scratch / "aside")
    offline(agent, "restore", backup)
    assert read(agent.start(), "one") == "value"


@pytest.mark.own_database
@pytest.mark.parametrize("accident", [os.unlink, lambda path: os.truncate(path, 0)])
def test_no_write_is_acknowledged_into_a_database_known_to_be_removed(agent, accident):
    accident(agent.dir / "keyward.db")
    assert_reported(agent, "database_damaged", serves=False)
    with Raw(agent) as call:
        status, _ = call.attempt("POST /v1/sys/mounts/later", {"type": "kv-v2"})
    agent.kill()
    assert status >= 500


@pytest.mark.own_database
def test_a_database_cut_in_half_does_not_replace_the_backup(scratch, agent):
    agent.stop()
    agent.start().cli("backup", scratch / "backup")
    good, database = (scratch / "backup").read_bytes(), agent.dir / "keyward.db"
    os.truncate(database, database.stat().st_size // 2)
    agent.cli_error("backup", "--force", scratch / "backup")
    assert (scratch / "backup").read_bytes() == good
    agent.kill()


@pytest.mark.parametrize("when", ["stopped", "before a reload", "before a crash"])
def test_a_removed_audit_folder_has_a_way_forward(agent, when):
    agent.stop()
    if when != "stopped":
        write_lines(agent.start(), 5)
    shutil.rmtree(agent.dir / "audit")
    if when == "stopped":
        assert "audit log" in doctor(agent)
        agent.start()
    else:
        wait_for(lambda: attempt_read(agent, "one")[0] == 503, "reads to be refused")
        agent.reload() if "reload" in when else agent.crash_and_restart()
    assert "fails verification" in agent.cli_error("audit", "verify")
    assert "after an accepted loss" in assert_loss_can_be_accepted(agent)
    assert "keyward:AuditLinesLost" in [line["action"] for line in agent.audit_records()]


def test_the_lines_before_an_accepted_gap_are_still_verified(agent):
    write_lines(agent, 40)
    agent.stop()
    log = agent.dir / "audit/audit.jsonl"
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:-10]))
    assert "It lacks 9 line(s)" in assert_loss_can_be_accepted(agent.start())
    with log.open("r+b") as file:
        file.seek(file.read().index(b'"success"') + 1)
        file.write(b"S")
    assert "has been changed" in agent.cli_error("audit", "verify")


def test_a_log_that_cannot_be_written_is_unhealthy_until_it_can(agent):
    agent.stop()
    agent.launcher = ("env", "--ignore-signal=XFSZ", *agent.launcher)
    assert read(agent.start(), "one") == "value"
    size, unlimited = (agent.dir / "audit/audit.jsonl").stat().st_size, resource.RLIM_INFINITY
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (size + 10, unlimited))
    assert attempt_read(agent, "one")[0] == 503
    assert_reported(agent, "audit_log_failing", serves=False)
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert_healthy(agent)
    agent.cli("audit", "verify")


def test_an_audit_folder_that_is_put_back_loses_nothing(scratch, agent):
    (agent.dir / "audit").rename(scratch / "aside")
    assert_reported(agent, "audit_log_failing", serves=False)
    (scratch / "aside").rename(agent.dir / "audit")
    agent.reload()
    assert_healthy(agent)
    assert conditions(agent, "audit_lines_lost") == []
    agent.cli("audit", "verify")


def test_accepting_a_loss_needs_a_permission(agent):
    agent.create_user("reader", {"Effect": "Allow", "Action": "keyward:Get*", "Resource": "*"})
    bearer = agent.cli_json("user", "token", "reader")["Token"]
    agent.stop()
    shutil.rmtree(agent.dir / "audit")
    with Raw(agent.start(), agent.url, bearer) as reader:
        status, reply = reader.attempt("Keyward.AcceptAuditLoss", {})
    assert "AccessDenied" in reply["__type"], status
    assert conditions(agent, "audit_lines_lost")


@pytest.mark.parametrize("zeros", ["after the end", "over the end", "throughout"])
def test_a_log_that_ends_in_zeros_has_a_way_forward(agent, zeros):
    write_lines(agent, 20)
    agent.stop()
    log = agent.dir / "audit/audit.jsonl"
    content = log.read_bytes()
    kept = {"after the end": content, "over the end": content[:-3000], "throughout": b""}[zeros]
    log.write_bytes(kept.ljust(len(content) + 200_000, b"\0"))
    agent.start()
    if zeros != "after the end":
        assert "fails verification" in agent.cli_error("audit", "verify")
    assert_loss_can_be_accepted(agent)
    assert b"\0" not in log.read_bytes()
    assert log.read_bytes().startswith(kept[: kept.rfind(b"\n") + 1])


def test_zeros_just_before_the_logs_end_have_a_way_forward(agent):
    """A power cut may lose one unsynced block and keep the next."""
    write_lines(agent, 60)
    agent.kill()
    log = agent.dir / "audit/audit.jsonl"
    content = log.read_bytes()
    log.write_bytes(content[:-6096] + bytes(4096) + content[-2000:])
    assert conditions(agent.start(), "audit_lines_lost")
    assert_loss_can_be_accepted(agent)


def test_doctor_reports_a_stopped_agents_log_that_ends_in_zeros(agent):
    agent.stop()
    with (agent.dir / "audit/audit.jsonl").open("ab") as log:
        log.write(bytes(8192))
    assert "audit log" in doctor(agent) + doctor(agent, level="warning")


def test_a_failed_sync_of_the_log_is_not_retried_and_believed(agent):
    def create(name):
        with Raw(agent) as call:
            members = {"Name": name, "SecretString": "value"}
            return call.attempt("secretsmanager.CreateSecret", members)[0]

    with one_failing_sync(agent, agent.dir / "audit/audit.jsonl"):
        assert create("during") == 503
    assert [create(f"after-{number}") for number in range(5)] == [503] * 5
    assert attempt_read(agent, "one")[0] == 503
    assert_reported(agent, "audit_log_failing", serves=False)
    agent.reload()
    assert_healthy(agent)
    assert attempt_read(agent, "during")[1]["__type"] == "ResourceNotFoundException"
    assert create("later") == 200
    agent.cli("audit", "verify")


@pytest.mark.own_database
def test_a_write_whose_sync_fails_is_not_acknowledged(agent):
    members = {"Name": "during", "SecretString": "value"}
    with Raw(agent) as call, one_failing_sync(agent, agent.dir / "keyward.db-wal"):
        assert call.attempt("secretsmanager.CreateSecret", members)[0] >= 500
    assert attempt_read(agent, "during")[0] != 200
    assert_healthy(agent)
    store(agent, "later")
    agent.crash_and_restart()
    assert [read(agent, name) for name in ("one", "later")] == ["value"] * 2
    assert_healthy(agent)
