"""The audit log's compression and limits, backups of a large log, and searching it."""

import gzip
import json
import subprocess
import tarfile
import time
import tomllib
from contextlib import contextmanager

import pytest

from harness.agent import BINARY, ServedAgent
from harness.devices import Token
from harness.processes import run, wait_for
from harness.raw import Raw
from reliability.accidents import (
    ORDINARY,
    append_lines,
    assert_reported,
    closed_files,
    conditions,
    metric,
    offline,
    read,
    store,
    write_lines,
)

SMALL_FILES = "[audit]\nfile_bytes = 8192\n"
REMOVAL = "keyward:AuditLinesRemoved"


@pytest.fixture
def token(scratch):
    return Token(scratch / "token")


def content_of(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def records(agent):
    files = [*closed_files(agent), agent.dir / "audit/audit.jsonl"]
    return [json.loads(line) for path in files for line in content_of(path).splitlines()]


def save_keys(agent):
    (agent.root / "keys").write_text(agent.cli("audit", "keys").stdout)


def verify_files(agent, **options):
    where = ("--dir", agent.dir / "audit", "--keys", agent.root / "keys")
    return run(BINARY, "audit", "verify", *where, **options)


def assert_fails_verification(agent):
    """Of a stopped agent, and then of the running one."""
    result = verify_files(agent, check=False)
    assert (result.returncode, "fails verification" in result.stderr) == (1, True), result.stdout
    assert "fails verification" in agent.start().cli_error("audit", "verify")


def tail(agent, *options):
    return agent.cli_json("audit", "tail", *options)


@pytest.fixture
def pruned(scratch, token):
    """A stopped agent whose limit has removed files, and which now has none."""
    with token.agent(scratch, SMALL_FILES + "max_bytes = 65536\n") as agent:
        write_lines(agent, 250)
        wait_for(lambda: metric(agent, "audit_log_bytes")[0] <= 65536, "the removal")
        agent.cli("audit", "verify")
        save_keys(agent)
        agent.stop()
        agent.configure(token.table() + SMALL_FILES)
        yield agent


def test_without_limits_nothing_is_compressed_or_removed(scratch, token):
    with token.agent(scratch, SMALL_FILES) as agent:
        write_lines(agent, 200)
        time.sleep(1.5)
    assert {path.suffix for path in closed_files(agent)} == {".jsonl"}
    assert records(agent)[0]["seq"] == 1


def test_compressed_files_are_verified_and_searched(scratch, token):
    with token.agent(scratch, SMALL_FILES + "compress = true\n") as agent:
        store(agent, "early")
        write_lines(agent, 200)
        wait_for(lambda: {path.suffix for path in closed_files(agent)} == {".gz"}, "compression")
        assert len(tail(agent, "--action", "CreateSecret")) == 2
        everything = [line["seq"] for line in tail(agent, "--since", "1h")]
        assert everything == list(range(1, len(everything) + 1))
        agent.cli("audit", "verify")
        save_keys(agent)
        agent.stop()
        verify_files(agent)
        path = closed_files(agent)[2]
        assert path.stat().st_mode & 0o077 == 0
        assert path.stat().st_size < len(content_of(path)) / 2
        path.write_bytes(gzip.compress(content_of(path).replace(b"ListUsers", b"ListRoles", 1)))
        assert_fails_verification(agent)
        agent.stop()
        path.write_bytes(path.read_bytes()[:-200])
        assert_fails_verification(agent)


def test_removals_by_size_are_recorded_and_verify_passes(pruned):
    lines = records(pruned)
    *_, removal = (line for line in lines if line["action"] == REMOVAL)
    assert removal["details"]["covers"] == f"{lines[0]['seq'] - 1}:{lines[0]['prev']}"
    assert "max_bytes" in removal["reason"]
    assert str(lines[0]["seq"]) in verify_files(pruned).stdout
    pruned.start().cli("audit", "verify")
    assert conditions(pruned, "audit_lines_lost") == []
    assert tail(pruned, "-n", "10000")[0]["seq"] == lines[0]["seq"]


def test_verify_and_tail_pass_while_files_are_compressed_and_removed(scratch, token):
    with token.agent(scratch, SMALL_FILES + "compress = true\nmax_bytes = 16384\n") as agent:
        removals = set()
        while len(removals) < 2:
            write_lines(agent, 20)
            agent.cli("audit", "verify")
            removals |= {line["seq"] for line in tail(agent, "--action", REMOVAL)}


@pytest.mark.parametrize("position", [0, 2, -1])
def test_a_file_deleted_by_hand_still_fails(pruned, position):
    closed_files(pruned)[position].unlink()
    assert_fails_verification(pruned)


@pytest.mark.parametrize(
    ("compress", "damage"), [("false", b""), ("true", bytes(500))], ids=["emptied", "zeroed gzip"]
)
def test_a_damaged_file_does_not_end_the_limit_unnoticed(scratch, token, compress, damage):
    def is_seen_to():
        is_reported = {one["Condition"] for one in conditions(agent)} - {"disk_low"}
        return is_reported or not oldest.exists()

    settings = f"{SMALL_FILES}compress = {compress}\n"
    with token.agent(scratch, settings) as agent:
        write_lines(agent, 120)
        suffix = ".gz" if compress == "true" else ".jsonl"
        wait_for(lambda: {path.suffix for path in closed_files(agent)} == {suffix}, "compression")
        oldest, second, *_ = closed_files(agent)
        second.write_bytes(damage)
        write_lines(agent, 300)
        agent.configure(token.table() + settings + "max_bytes = 16384\n")
        agent.reload()
        wait_for(is_seen_to, "a condition, or the removal", 8)


@pytest.mark.parametrize("forgery", ["unsigned", "moved on", "a checkpoint's signature"])
def test_a_forged_removal_does_not_cover_a_deleted_file(pruned, forgery):
    def latest(action):
        return [line for line in records(pruned) if line["action"] == action][-1]

    line = {name: latest(REMOVAL)[name] for name in ("caller", "action", "outcome", "details")}
    if forgery == "a checkpoint's signature":
        line["details"] = latest("keyward:Checkpoint")["details"]
    else:
        last = json.loads(content_of(closed_files(pruned)[0]).splitlines()[-1])
        line["details"]["covers"] = f"{last['seq']}:{last['hash']}"
    if forgery == "unsigned":
        del line["details"]["signature"]
    append_lines(pruned, records(pruned)[-1], [ORDINARY])
    verify_files(pruned)
    append_lines(pruned, records(pruned)[-1], [line])
    closed_files(pruned)[0].unlink()
    assert_fails_verification(pruned)


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("max_bytes = 16383", "at least twice"),
        ("max_bytes = -1", "max_bytes"),
        ("max_days = 0", "audit.max_days"),
    ],
)
def test_a_limit_that_cannot_be_kept_is_refused(scratch, token, setting, complaint):
    assert complaint in token.agent(scratch, SMALL_FILES + setting).start_failure()


def test_init_writes_the_limits(scratch, token):
    agent = ServedAgent(scratch, "", environment=token.environment)
    agent.config_file.unlink()
    device = ("--module", token.module, "--pin-file", token.pin_file)
    offline(agent, "init", *device, "--data-dir", agent.dir, "--listen", "127.0.0.1:0")
    limits = tomllib.loads(agent.config_file.read_text())["audit"]
    assert limits["compress"] is True
    assert limits["max_days"] > 0
    assert limits["max_bytes"] >= 128 << 20
    assert "is valid" in offline(agent, "doctor").stdout


@pytest.mark.own_database
@pytest.mark.parametrize("has_log", [True, False])
def test_a_backup_restores_with_its_limited_log_or_without_one(scratch, token, has_log):
    limits, backup = SMALL_FILES + "compress = true\nmax_bytes = 16384\n", scratch / "backup"
    with token.agent(scratch / "old", limits) as old:
        store(old, "one")
        write_lines(old, 300)
        wait_for(lambda: tail(old, "--action", REMOVAL), "a removal")
        old.cli("backup", backup, *(() if has_log else ("--no-audit-log",)))
    with tarfile.open(backup) as archive:
        assert any(name.startswith("audit/") for name in archive.getnames()) == has_log
    run(BINARY, "restore", "--check", backup)
    agent = token.agent(scratch / "new", limits)
    warnings = offline(agent, "restore", backup).stderr
    assert "accept-loss" in warnings if not has_log else warnings == ""
    with agent:
        assert read(agent, "one") == "value"
        if not has_log:
            assert_reported(agent, "audit_lines_lost", serves=True)
            agent.cli_error("audit", "verify")
            agent.cli("audit", "accept-loss")
        agent.cli("audit", "verify")


@pytest.mark.own_database
def test_killed_backups_leave_no_file_and_do_not_block_the_next(scratch, token):
    def count(action):
        return sum(line["action"] == f"keyward:{action}" for line in agent.audit_records())

    def kill_a_backup(*arguments):
        before = count("ReadBackup")
        with subprocess.Popen([BINARY, "--socket", agent.socket, "backup", *arguments]) as backup:
            wait_for(lambda: count("ReadBackup") > before, "the first piece", 15)
            backup.kill()
        assert backup.returncode == -9

    target = scratch / "backups"
    target.mkdir()
    with token.agent(scratch) as agent:
        agent.cli("backup", target / "good")
        good, large = (target / "good").read_bytes(), agent.dir / "buckets/large/file"
        large.parent.mkdir(parents=True)
        with large.open("wb") as file:
            file.truncate(1 << 30)
        kill_a_backup(target / "new")
        kill_a_backup("--force", target / "good")
        assert {path.name: path.read_bytes() for path in target.iterdir()} == {"good": good}
        large.unlink()
        agent.cli("backup", target / "new")
        run(BINARY, "restore", "--check", target / "new")
        assert not list(agent.dir.glob("*snapshot*"))


def test_tail_finds_a_span_of_time_and_a_request(scratch, token):
    with token.agent(scratch, SMALL_FILES) as agent:
        write_lines(agent.with_administrator(), 100)
        reply = agent.client("secretsmanager").create_secret(Name="one", SecretString="value")
        write_lines(agent, 100)
        request = reply["ResponseMetadata"]["RequestId"]
        assert [line["outcome"] for line in tail(agent, "--request-id", request)] == [
            "started",
            "success",
        ]
        assert tail(agent, "--request-id", "no-such-request") == []

        lines = records(agent)
        for first, last in ((0, 30), (40, 170), (90, 90)):
            since, until = lines[first]["time"], lines[last]["time"]
            expected = [line for line in lines if since <= line["time"] <= until]
            assert tail(agent, "--since", since, "--until", until) == expected
            assert tail(agent, "--since", since, "--until", until, "-n", "3") == expected[-3:]
        assert tail(agent, "--until", until)[-1] == expected[-1]
        assert tail(agent, "--until", "2001-01-01") == tail(agent, "--since", "2999-01-01") == []
        assert "later than" in agent.cli_error("audit", "tail", "--since", "1h", "--until", "2h")
        for wrong in (("--since", "yesterday"), ("--since", "5"), ("-f", "--until", "1h")):
            assert agent.cli("audit", "tail", *wrong, check=False).returncode == 2


@contextmanager
def following(agent, *options):
    output = agent.root / "followed"
    command = (BINARY, "--socket", agent.socket, "audit", "tail", "-f", "--json", *options)
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as process:
        try:
            yield lambda: [json.loads(line) for line in output.read_text().split("\n")[:-1]]
        finally:
            process.kill()


def test_following_misses_and_repeats_no_line_across_files_and_a_reload(scratch, token):
    with token.agent(scratch, "[audit]\nfile_bytes = 65536\ncompress = true\n") as agent:
        write_lines(agent, 1)
        with following(agent, "--action", "ListUsers") as printed:
            wait_for(printed, "the first line")
            write_lines(agent, 1200)
            agent.reload()
            write_lines(agent, 299)
            wait_for(lambda: len(printed()) >= 1500, "every line", 15)
    assert printed() == [line for line in records(agent) if "ListUsers" in line["action"]]


def test_reading_the_log_needs_a_permission(scratch, token):
    with token.agent(scratch) as agent:
        agent.create_user("nobody")
        with Raw(agent, agent.url, agent.cli_json("user", "token", "nobody")["Token"]) as call:
            _, reply = call.attempt("Keyward.ReadAuditLog", {"RequestId": "a", "Limit": 5})
        assert "AccessDenied" in reply["__type"]
