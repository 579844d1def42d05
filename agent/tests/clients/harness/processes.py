"""Running programs, and waiting."""

import os
import subprocess
import time
from pathlib import Path


def wait_for(condition, what, seconds=60):
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def run(*command, check=True, **options):
    """Runs a program to its end. Output is text unless `text=False` is given."""
    options = {"text": True, "timeout": 120, **options}
    result = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert not check or result.returncode == 0, f"{command}\n{result.stdout}{result.stderr}"
    return result


def run_as(uid, gid, groups, *command, **options):
    if os.geteuid() == 0:
        return run(*command, user=uid, group=gid, extra_groups=groups, cwd="/", **options)
    extra = f"--groups={','.join(map(str, groups))}" if groups else "--clear-groups"
    setpriv = ("sudo", "-n", "setpriv", f"--reuid={uid}", f"--regid={gid}", extra)
    return run(*setpriv, *command, cwd="/", **options)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False
