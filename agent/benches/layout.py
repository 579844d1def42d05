"""Writes agent/startup.ld from the functions that a release build runs; see docs/performance.md."""

import re
import subprocess
import tempfile
import time
from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from pathlib import Path

from servers import RELEASE, Keyward

SCRIPT = Path(__file__).resolve().parents[1] / "startup.ld"
HEAD = """\
/* Written by `make layout`. It only orders functions: a name that no longer exists is ignored. */
SECTIONS {
  .text.startup : {
"""
TAIL = """\
  }
} INSERT BEFORE .text;
"""
# The standard library, whose names hold its version, and what runs once, such as initializers.
ALWAYS = ("_R", "unlikely.", "startup")
# How much unused code a pattern may take along for being shorter, and so outliving more changes.
SLACK_BYTES = 1000


class Traced(Keyward):
    def launch(self, *command: str | Path) -> None:
        options = ("--tool=callgrind", "--demangle=no", "--compress-strings=no")
        output = f"--callgrind-out-file={self.root}/calls"
        super().launch("/usr/bin/valgrind", *options, output, *command)


def stable(symbol: str) -> str:
    """Without the hashes and suffixes that change from build to build."""
    return re.sub(r"17h[0-9a-f]{16}E.*|\.(llvm|part|isra|constprop|cold).*|'.*", "", symbol)


def functions_run() -> set[str]:
    with tempfile.TemporaryDirectory() as root:
        with Traced(Path(root) / "agent") as agent:
            agent.cli("ca", "create", "Root")
            time.sleep(3)  # For the first round of background jobs.
        return set(map(stable, re.findall("^fn=(.*)", (agent.root / "calls").read_text(), re.M)))


def function_sizes() -> Counter[str]:
    listing = subprocess.check_output(["nm", "--print-size", RELEASE / "keyward"], text=True)
    sizes: Counter[str] = Counter()
    for size, symbol in re.findall(r"^\w+ (\w+) [tT] (.*)", listing, re.M):
        sizes[stable(symbol)] += int(size, 16)
    return sizes


def prefixes(used: set[str], sizes: Counter[str]) -> list[str]:
    names = sorted(sizes)
    unused_before = [0, *accumulate(0 if name in used else sizes[name] for name in names)]

    def is_narrow(prefix: str) -> bool:
        first, end = bisect_left(names, prefix), bisect_left(names, prefix + "\x7f")
        return unused_before[end] - unused_before[first] <= SLACK_BYTES

    found: list[str] = []
    for name in names:
        if name in used and not (found and name.startswith(found[-1])):
            words = (name[: word.end()] for word in re.finditer("[A-Za-z][a-z]+", name))
            found.append(next(filter(is_narrow, words), name))
    return found


def main() -> None:
    used = {name for name in functions_run() if not name.startswith(ALWAYS)}
    lines = [f"    *(.text.{prefix}*)\n" for prefix in (*ALWAYS, *prefixes(used, function_sizes()))]
    SCRIPT.write_text(HEAD + "".join(lines) + TAIL)


if __name__ == "__main__":
    main()
