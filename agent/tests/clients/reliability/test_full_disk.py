"""The data on a small file system of its own."""

import itertools
import os
from contextlib import suppress

import pytest

from harness.devices import Token, assert_signs, health
from harness.processes import run, wait_for
from harness.raw import Raw

pytestmark = pytest.mark.own_database

AS_ROOT = () if os.geteuid() == 0 else ("sudo", "-n")
VALUE = "x" * 20_000


@pytest.fixture
def disk(scratch):
    (scratch / "data").mkdir()
    options = f"size=16m,mode=0700,uid={os.geteuid()}"
    run(*AS_ROOT, "mount", "-t", "tmpfs", "-o", options, "tmpfs", scratch / "data")
    yield scratch / "data"
    run(*AS_ROOT, "umount", scratch / "data")


def fill(disk):
    with suppress(OSError), (disk / "filler").open("ab", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


@pytest.mark.parametrize("holds_the_audit_log", [True, False])
def test_writes_are_refused_cleanly_until_there_is_room(scratch, disk, holds_the_audit_log):
    if not holds_the_audit_log:
        (scratch / "audit").mkdir()
        (disk / "audit").symlink_to(scratch / "audit")

    def create(number):
        members = {"Name": f"s{number}", "SecretString": VALUE}
        return call.attempt("secretsmanager.CreateSecret", members)

    with Token(scratch / "token").agent(scratch) as agent, Raw(agent) as call:
        agent.cli("ca", "create", "Root")
        assert create(0)[0] == 200
        fill(disk)
        first_refused = next(number for number in itertools.count(1) if create(number)[0] != 200)
        for number in range(first_refused, first_refused + 10):
            status, reply = create(number)
            assert status == 503
            assert "disk is full" in reply["message"] or "audit log" in reply["message"]
        if not holds_the_audit_log:
            assert call("secretsmanager.GetSecretValue", {"SecretId": "s0"})["SecretString"]

        (disk / "filler").unlink()
        wait_for(lambda: health(agent.url) == 200, "recovery")
        assert create("-after")[0] == 200
        assert_signs(agent, "Root")

        agent.crash_and_restart()
        call.close()
        for number in (*range(first_refused), "-after"):
            read = call("secretsmanager.GetSecretValue", {"SecretId": f"s{number}"})
            assert read["SecretString"] == VALUE
        agent.cli("audit", "verify")


def test_strangers_do_not_get_the_last_of_the_disk(scratch, disk):
    def lines_for_a_refusal():
        before = len(agent.audit_records())
        assert stranger.attempt("Keyward.ListUsers")[0] == 403
        return len(agent.audit_records()) - before

    with Token(scratch / "token").agent(scratch) as agent, Raw(agent, agent.url) as stranger:
        wait_for(lambda: lines_for_a_refusal() == 0, "the agent to notice")
        assert sum(lines_for_a_refusal() for _ in range(20)) == 0
