"""The Debian package and `cargo install`, away from the checkout."""

import os
import re

import pytest

from harness.agent import BINARY, REPOSITORY
from harness.processes import run


def assert_runs_the_readme(binaries, folder):
    """The example, without the two lines that find a development build."""
    example = re.findall(r"```sh\n(.*?)```", (REPOSITORY / "README.md").read_text(), re.DOTALL)[1]
    assert example.startswith(". .keyward-dev/env\nPATH=")
    environment = {**os.environ, "PATH": f"{binaries}:/usr/bin:/bin", "TMPDIR": str(folder)}
    command = ("keyward", "dev", "--port", "0", "--", "sh", "-ec", example.split("\n", 2)[2])
    assert run(*command, cwd=folder, env=environment).stdout.endswith("web.pem: OK\n")
    version = run("keyward-credential-helper", "version", env=environment).stdout
    assert version in run("keyward", "--version", env=environment).stdout


@pytest.fixture(scope="module")
def package(module_scratch):
    return run(REPOSITORY / "scripts/build-deb", BINARY.parent, module_scratch).stdout.strip()


def test_the_package_is_complete_and_its_binary_runs_the_readme(package, scratch):
    root = scratch / "root"
    run("dpkg-deb", "--extract", package, root)
    assert_runs_the_readme(root / "usr/bin", scratch)
    assert "libtss2-esys" in run("dpkg-deb", "--field", package, "Depends").stdout
    installed = {path.name for path in (root / "lib/systemd/system").iterdir()}
    assert {"keyward.service", "keyward.socket", "keyward-renew@.timer"} <= installed
    assert "u keyward" in (root / "usr/lib/sysusers.d/keyward.conf").read_text()

    share = root / "usr/share"
    for page, words in (
        ("keyward-restore", "--recovery-key"),
        ("keyward-credential-helper", "serve"),
    ):
        assert words in run("man", "-E", "ascii", "-l", share / f"man/man1/{page}.1.gz").stdout
    complete = 'source "$0"; COMP_WORDS=(keyward doc); COMP_CWORD=1; _keyward keyward doc keyward'
    script = share / "bash-completion/completions/keyward"
    assert run("bash", "-c", f"{complete}; echo $COMPREPLY", script).stdout == "doctor\n"
    assert (share / "zsh/vendor-completions/_keyward").stat().st_size > 0
    assert (share / "fish/vendor_completions.d/keyward.fish").stat().st_size > 0


@pytest.mark.install
def test_the_package_installs_and_removes(package, scratch):
    assert not os.path.exists("/usr/bin/keyward"), "this test would replace an installed Keyward"
    as_root = () if os.geteuid() == 0 else ("sudo",)
    run(*as_root, "dpkg", "--install", package)
    try:
        run("id", "keyward")
        assert_runs_the_readme("/usr/bin", scratch)
        verified = run("systemd-analyze", "verify", "--man=no", "keyward.service")
        assert verified.stdout + verified.stderr == ""
    finally:
        run(*as_root, "dpkg", "--purge", "keyward")
    assert not os.path.exists("/usr/bin/keyward")


@pytest.mark.install
@pytest.mark.timeout(3600)
def test_cargo_installs_from_git(scratch):
    source = ("--locked", "--git", REPOSITORY.as_uri(), "keyward")
    run("cargo", "install", *source, "--root", scratch / "root", cwd=scratch, timeout=3600)
    assert_runs_the_readme(scratch / "root/bin", scratch)
