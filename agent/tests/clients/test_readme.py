"""The examples in the documentation work as they are written."""

import os
import re

from harness.agent import BINARY, REPOSITORY
from harness.processes import run


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


def test_the_readme_leads_to_a_certificate_that_openssl_accepts(own_agent, scratch):
    checkout = scratch / "checkout"
    (checkout / "target").mkdir(parents=True)
    (checkout / "target/debug").symlink_to(BINARY.parent)
    (checkout / ".keyward-dev").symlink_to(own_agent.dir)
    start, example, *_ = blocks("README.md", "sh")
    assert start == "make dev\n"

    result = run("sh", "-ec", example, cwd=checkout, env={**os.environ, "TMPDIR": str(scratch)})
    assert result.stdout.endswith("web.pem: OK\n")
