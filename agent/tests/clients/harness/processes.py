"""Running programs, and waiting."""

import subprocess
import time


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
