"""What a rotation function inherits from an agent that is not root, and what outlives it."""

import os
import pwd
import shutil
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness.agent import BINARY
from harness.devices import Token
from harness.processes import is_running, run, wait_for
from secrets_manager.rotation_puppet import Rotated

AGENT_UID, EXTRA_GROUP = 61010, 62010
FUNCTION_USER = pwd.getpwnam("nobody")
AS_ROOT = () if os.geteuid() == 0 else ("sudo", "-n", "-E")
CAPABILITIES = "+setuid,+setgid,+kill"
# It leaves one child in its own group, and an orphan in a session of its own.
SCRIPT = """#!/bin/sh
cd "${0%/*}/out" && umask 0
cat /proc/$$/status > status
find /proc/$$/fd/ -mindepth 1 -fprintf descriptors '%f %l\\n'
setpriv --reuid=61010 true 2>/dev/null; echo $? > switched
loop='while [ -f status ]; do sleep 1; done'
sh -c "$loop" & echo $$ $! > pids
(setsid sh -c "$loop" & echo $! >> pids)
touch ready
while [ -f status ] && [ ! -f exit ]; do sleep 0.02; done
exit 1
"""


@contextmanager
def running_function(scratch, settings):
    """The agent runs as the drop-in has it, and was also left an open file by its parent."""
    home, out, script = scratch / "home", scratch / "out", scratch / "function"
    out.mkdir()
    out.chmod(0o777)
    script.write_text(SCRIPT)
    script.chmod(0o755)
    table = f'[rotation_functions.puppet]\ncommand = ["{script}"]\n{settings}'
    agent = Token(home / "token").agent(home, table)
    agent.log_file = scratch / "agent.log"
    binary = shutil.copy(BINARY, scratch)
    agent.launcher = (
        *AS_ROOT,
        *("setpriv", f"--reuid={AGENT_UID}", f"--regid={AGENT_UID}", f"--groups={EXTRA_GROUP}"),
        *(f"--inh-caps={CAPABILITIES}", f"--ambient-caps={CAPABILITIES}", "sh", "-c"),
        f'echo $$ > {out}/agent; exec "$0" "$@" 7< {agent.config_file}',
        binary,
    )
    agent.cli = lambda *words, **options: run(
        *AS_ROOT, binary, "--socket", agent.socket, *words, **options
    )
    run(*AS_ROOT, "chown", "-R", AGENT_UID, home)
    try:
        with agent:
            secret = Rotated(agent.with_administrator())
            secret.rotate()
            wait_for((out / "ready").exists, "the function")
            yield secret, out
    finally:
        run(*AS_ROOT, "rm", "-rf", home, out)


def test_a_function_starts_without_capabilities_groups_or_descriptors(scratch):
    with running_function(scratch, 'user = "nobody"') as (_, out):
        lines = (line.split(":", 1) for line in (out / "status").read_text().splitlines())
        status = {name: set(value.split()) for name, value in lines}
        assert status["Uid"] == {str(FUNCTION_USER.pw_uid)}
        assert (status["Gid"], status["Groups"]) == ({str(FUNCTION_USER.pw_gid)}, set())
        for name in ("CapInh", "CapPrm", "CapEff", "CapAmb"):
            assert status[name] == {"0" * 16}, name
        assert (out / "switched").read_text() != "0\n"
        held = dict(line.split(" ", 1) for line in (out / "descriptors").read_text().splitlines())
        assert {n for n, file in held.items() if file != f"{scratch}/function"} == {"0", "1", "2"}


def test_a_function_without_a_user_gets_no_capabilities_either(scratch):
    with running_function(scratch, "") as (_, out):
        assert f"CapEff:\t{'0' * 16}" in (out / "status").read_text()


@pytest.mark.parametrize(
    "end", ["exit", "time limit", "cancellation", "SIGTERM", "SIGKILL", "HUP", "INT", "QUIT"]
)
def test_nothing_that_a_function_starts_outlives_it_or_the_agent(scratch, end):
    limit = "timeout_seconds = 3" if end == "time limit" else ""
    with running_function(scratch, f'user = "nobody"\n{limit}') as (secret, out):
        pids = (out / "pids").read_text().split()
        assert len(pids) == 3
        if end == "exit":
            Path(out, "exit").touch()
        elif end == "cancellation":
            secret.call("cancel_rotate_secret")
        elif end.startswith("SIG"):
            run(*AS_ROOT, "sh", "-c", f"kill -{int(signal.Signals[end])} $(cat {out}/agent)")
            secret.agent.process.wait(60)
        elif end.isupper():
            status = (out / "status").read_text()
            supervisor = status.partition("PPid:")[2].split()[0]
            run(*AS_ROOT, "sh", "-c", f"kill -{end} {supervisor}")
        wait_for(lambda: not any(map(is_running, pids)), "the function's processes to end", 20)
