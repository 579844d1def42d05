"""`/health`, `status`, `doctor` and the metrics report from one list of conditions."""

import json
import os
import re
import shutil
import time

import pytest

from harness import pki
from harness.agent import BINARY, DAY, DevAgent
from harness.devices import Token, assert_signs, health
from harness.processes import run, wait_for
from harness.raw import Raw
from reliability.accidents import (
    AS_ROOT,
    ORDINARY,
    append_lines,
    assert_healthy,
    assert_reported,
    attempt_read,
    closed_files,
    conditions,
    doctor,
    fill,
    metric,
    offline,
    overwrite_page,
    read,
    root_page,
    small_disk,
    store,
    write_lines,
)

SMALL_FILES = "[audit]\nfile_bytes = 262144\n"


@pytest.fixture
def token(scratch):
    return Token(scratch / "token")


@pytest.fixture
def disk(scratch):
    with small_disk(scratch / "data") as path:
        yield path


def grow_log(agent):
    """By a closed file of 4 MB, which real calls would take long to write."""
    store(agent, "one")
    agent.stop()
    append_lines(agent, agent.audit_records()[-1], [ORDINARY | {"reason": "x" * 800}] * 4000)
    agent.start()
    wait_for(lambda: closed_files(agent), "the file to be closed")


def delete_keys(token, ids):
    tool = ("pkcs11-tool", "--module", token.module, "--token-label", "test", "--login")
    for key in ids:
        for kind in ("secrkey", "privkey", "pubkey"):
            run(
                *(*tool, "--pin", token.pin, "--delete-object", "--type", kind),
                *("--label", f"keyward-{key}"),
                env={**os.environ, **token.environment},
                check=False,
            )
    assert ids
    assert not ids & token.key_ids()


def keys_made_by(agent, action):
    select = "SELECT id FROM device_keys"
    before = set(agent.stored.query(select))
    action()
    return set(agent.stored.query(select)) - before


def test_a_sound_agent_has_nothing_to_report(scratch, token):
    with token.agent(scratch) as agent:
        agent.cli("ca", "create", "Root")
        store(agent, "one")
        assert_healthy(agent)
        assert {one["Condition"] for one in conditions(agent)} <= {"disk_low"}
        assert metric(agent, "healthy") == [1]


@pytest.mark.own_database
def test_a_disk_is_reported_when_low_and_when_full(scratch, token, disk):
    with token.agent(scratch) as agent:
        store(agent, "one")
        assert_reported(agent, "disk_low", serves=True)
        wait_for(lambda: "MiB are free" in agent.log(), "the warning")
        assert metric(agent, "disk_size_bytes", folder="data") == [16 << 20]
        fill(disk)
        assert_reported(agent, "disk_full", serves=False)
        assert metric(agent, "disk_free_bytes", folder="data") == [0]
        status, body = pki.fetch(agent, "/health")
        assert status == 503
        assert str(scratch).encode() not in (body or b"")
        (disk / "filler").unlink()
        assert_healthy(agent)
        store(agent, "two")


@pytest.mark.own_database
@pytest.mark.parametrize("end", ["reload", "stop", "kill"])
def test_lowering_the_logs_limit_mends_a_full_disk(scratch, token, disk, end):
    with token.agent(scratch, SMALL_FILES) as agent:
        grow_log(agent)
        fill(disk)
        assert any(attempt_read(agent, "one")[0] == 503 for _ in range(2000))
        fill(disk)
        if end != "reload":
            getattr(agent, end)()
            fill(disk)
            assert "is full" in doctor(agent)
            agent.start()
            fill(disk)
        assert_reported(agent, "disk_full", serves=False)

        agent.configure(token.table() + SMALL_FILES + "max_bytes = 524288\n")
        agent.reload()
        assert_healthy(agent)
        assert read(agent, "one") == "value"
        store(agent, "two")
        agent.cli("audit", "verify")


@pytest.mark.own_database
def test_a_day_of_scraping_a_full_disk_leaves_room_for_the_remedy(scratch, token, disk):
    with token.agent(scratch, SMALL_FILES) as agent, Raw(agent) as call:
        grow_log(agent)
        fill(disk)
        # More lines than the reserve holds: a day of scraping every 15 seconds.
        for _ in range(5760):
            call("GET /metrics")
        assert_reported(agent, "disk_full", serves=False)
        agent.configure(token.table() + SMALL_FILES + "max_bytes = 524288\n")
        agent.reload()
        assert_healthy(agent)
        agent.cli("audit", "verify")


def test_a_removed_audit_folder_is_reported_and_its_errors_are_summed_up(scratch, token):
    with token.agent(scratch) as agent:
        store(agent, "one")
        shutil.rmtree(agent.dir / "audit")
        assert_reported(agent, "audit_log_failing", serves=False)
        assert {attempt_read(agent, "one")[0] for _ in range(300)} == {503}
        assert len(agent.log().splitlines()) < 40
        agent.process.terminate()
        agent.process.wait(60)
    assert max(map(int, re.findall(r"(\d+) more times", agent.log()))) >= 290


@pytest.mark.parametrize("while_running", [True, False])
def test_the_loss_of_the_default_wrapping_key_stops_the_service(scratch, token, while_running):
    with token.agent(scratch) as agent:
        store(agent, "one")
        keys = set(agent.stored.query("SELECT device_key_id FROM wrapping_key_versions"))
        assert_healthy(agent)
        if not while_running:
            agent.stop()
        delete_keys(token, keys)
        if not while_running:
            agent.start()
        assert_reported(agent, "key_missing", serves=False)


def test_a_lost_key_of_one_ca_or_one_alias_is_reported_while_the_rest_serves(scratch, token):
    with token.agent(scratch) as agent:
        agent.cli("ca", "create", "Kept")
        store(agent, "kept")
        keys = keys_made_by(agent, lambda: agent.cli("ca", "create", "Gone"))
        keys |= keys_made_by(agent, lambda: agent.cli("key", "create", "second"))
        store(agent, "gone", KmsKeyId="alias/second")
        delete_keys(token, keys)
        subjects = [one["Subject"] for one in assert_reported(agent, "key_missing", serves=True)]
        assert sorted(re.search("Gone|second", subject)[0] for subject in subjects) == [
            "Gone",
            "second",
        ]
        assert_signs(agent, "Kept")
        assert read(agent, "kept") == "value"


def test_a_lost_key_of_the_audit_log_is_reported_or_replaced(scratch, token):
    def is_seen_to():
        is_reported = {one["Condition"] for one in conditions(agent)} - {"disk_low"}
        return is_reported or metric(agent, "audit_log_bytes")[0] <= 16384

    with token.agent(scratch, "[audit]\nfile_bytes = 4096\nmax_bytes = 16384\n") as agent:
        select = "SELECT device_key_id FROM audit_keys"
        delete_keys(token, set(wait_for(lambda: agent.stored.query(select), "the key")))
        write_lines(agent, 200)
        wait_for(is_seen_to, "a condition, or a signed removal", 15)


@pytest.mark.own_database
def test_failed_cas_are_reported_and_keep_their_expiry_metrics(scratch, token):
    with token.agent(scratch / "old") as old:
        keys = keys_made_by(old, lambda: [old.cli("ca", "create", name) for name in "AB"])
        names = ("ca_expiry_timestamp_seconds", "crl_expiry_timestamp_seconds")
        wait_for(lambda: len(metric(old, names[1])) == 2, "the CRLs")
        expiries = [sorted(metric(old, name)) for name in names]
    delete_keys(token, keys)
    agent = token.agent(scratch / "new")
    assert offline(agent, "restore", old.dir, check=False).returncode == 1
    offline(agent, "restore", old.dir, "--accept-loss")
    assert "CA A" in doctor(agent)
    with agent:
        found = assert_reported(agent, "ca_failed", serves=True)
        assert sorted(one["Subject"] for one in found) == ["CA A", "CA B"]
        assert [sorted(metric(agent, name)) for name in names] == expiries


def test_a_tls_listener_without_a_certificate_is_reported_until_it_has_one(scratch, token):
    with token.agent(scratch) as agent:
        ca = pki.Ca(agent.with_administrator()).activate().update(Status="DISABLED")
        tls = f'[listen.tls]\naddress = "127.0.0.1:0"\nca = "{ca.arn}"\nnames = ["kw.test"]\n'
        agent.stop()
        agent.configure(token.table() + tls)
        agent.start()
        assert_reported(agent, "tls_certificate_missing", serves=False)
        ca.update(Status="ACTIVE")
        assert_healthy(agent)


@pytest.mark.own_database
@pytest.mark.parametrize("name", ["secret_versions", "tokens_by_user"])
@pytest.mark.parametrize("while_running", [True, False])
def test_a_damaged_page_is_reported(scratch, token, name, while_running):
    with token.agent(scratch) as agent:
        store(agent, "one")
        agent.stop()
        page = root_page(agent.dir / "keyward.db", name)
        if while_running:
            agent.start()
        overwrite_page(agent.dir / "keyward.db", page)
        if not while_running:
            assert "--accept-loss" in doctor(agent)
            agent.start()
            wait_for(lambda: health(agent.url) == 503, "/health to fail unprompted", 15)
        assert_reported(agent, "database_damaged", serves=False)
        agent.kill()


def test_doctor_checks_access_as_the_user_that_is_named(scratch, token):
    def as_root(*options):
        settings = [f"{name}={value}" for name, value in token.environment.items()]
        command = (BINARY, "doctor", "--config", agent.config_file, *options)
        return run(*AS_ROOT, "env", *settings, *command, check=False)

    agent = token.agent(scratch)
    token.pin_file.chmod(0o600)
    assert as_root().returncode == 0
    result = as_root("--user", "nobody")
    assert result.returncode == 1
    assert f"as the user nobody: {token.pin_file}: permission denied" in result.stdout
    run(*AS_ROOT, "chown", "nobody", token.pin_file)
    result = as_root("--user", "nobody")
    assert result.returncode == 1, "the token is still closed to that user"
    assert f"{token.pin_file}: permission denied" not in result.stdout
    assert "there is no user" in as_root("--user", "no-such-user").stderr
    run(*AS_ROOT, "chown", "-R", "nobody", token.root / "tokens")
    try:
        result = as_root("--user", "nobody")
        assert result.returncode == 0, result.stdout
    finally:
        run(*AS_ROOT, "chown", "-R", os.geteuid(), token.root)


def test_only_a_certificate_that_nobody_has_seen_to_counts_as_expiring(scratch):
    def expiring():
        [count] = metric(agent, "ca_certificates_expiring", ca=ca.arn)
        return count

    with DevAgent(scratch) as agent:
        ca = pki.Ca(agent, **pki.with_crl()).activate()
        issued = {name: ca.issue(pki.make_csr(name)) for name in ("left", "revoked", "replaced")}
        assert expiring() == 0
        assert {one["Condition"] for one in conditions(agent)} <= {"disk_low"}
        agent.advance_clock(26 * DAY)
        wait_for(lambda: expiring() == 3, "the last fifth", 15)
        ca.revoke(issued["revoked"])
        wait_for(lambda: expiring() == 2, "the revocation to count", 15)
        successor = ca.issue(pki.make_csr("replaced"))
        wait_for(lambda: expiring() == 1, "the successor to count", 15)
        ca.revoke(successor)
        wait_for(lambda: expiring() == 2, "the successor to stop counting", 15)
        agent.advance_clock(5 * DAY)
        wait_for(lambda: expiring() == 0, "the expiry", 15)


def test_a_fresh_ca_of_thirty_days_raises_no_notice_until_its_last_third(scratch):
    with DevAgent(scratch) as agent:
        agent.cli("ca", "create", "Brief", "--validity", "30d")
        assert conditions(agent, "ca_expiring") == []
        agent.advance_clock(21 * DAY)
        [found] = wait_for(lambda: conditions(agent, "ca_expiring"), "the notice", 15)
        assert found["Subject"] == "CA Brief"


@pytest.mark.own_database
def test_only_a_backup_that_was_saved_counts_as_the_last(scratch, token):
    with token.agent(scratch) as agent, small_disk(scratch / "target", 1) as target:
        fill(target)
        assert "space" in agent.cli_error("backup", target / "backup")
        assert metric(agent, "last_backup_timestamp_seconds") == [0]
        before = int(time.time())
        agent.cli("backup", scratch / "backup")
        agent.crash_and_restart()
        [made] = metric(agent, "last_backup_timestamp_seconds")
        assert before <= made <= time.time()
        assert int(json.loads(agent.cli("status", "--json").stdout)["LastBackup"]) == made
