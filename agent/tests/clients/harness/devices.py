"""Bare devices of a test's own, for `keyward serve`."""

import os
import random
import re
import secrets
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

from harness.agent import BINARY, ServedAgent
from harness.processes import run, wait_for

MODULE_PATHS = ("/usr/lib/softhsm/libsofthsm2.so", "/usr/lib64/pkcs11/libsofthsm2.so")


class Token:
    """An initialised SoftHSM token, with its PIN in a file."""

    def __init__(self, root, pin=None):
        self.root = Path(root)
        (self.root / "tokens").mkdir(parents=True)
        self.module = next(path for path in MODULE_PATHS if os.path.exists(path))
        self.uri = f"pkcs11:token=test?module-path={self.module}"
        self.pin = pin or secrets.token_hex(12)
        self.pin_file = self.root / "pin"
        self.pin_file.write_text(f"{self.pin}\n")
        settings = self.root / "softhsm2.conf"
        settings.write_text(f"directories.tokendir = {self.root}/tokens\nlog.level = ERROR\n")
        self.environment = {"SOFTHSM2_CONF": str(settings)}
        self._run(
            *("softhsm2-util", "--init-token", "--free", "--label", "test"),
            *("--pin", self.pin, "--so-pin", secrets.token_hex(12)),
        )

    def table(self, name="token"):
        return f'[devices.{name}]\npkcs11 = "{self.uri}"\npin_file = "{self.pin_file}"\n'

    def agent(self, root, tables="", **options):
        """An agent on this token, not yet started. `tables` follows the token's own."""
        return ServedAgent(root, self.table() + tables, environment=self.environment, **options)

    def ca_key_count(self):
        """An agent also has one key that signs its audit log."""
        return self.private_key_count() - 1

    def private_key_count(self):
        return self._objects("--type", "privkey").count("Private Key Object")

    def key_ids(self):
        """Of the agent's objects, of every class."""
        return set(re.findall(r"label: +keyward-(\w+)", self._objects()))

    def _objects(self, *options):
        return self._run(
            *("pkcs11-tool", "--module", self.module, "--token-label", "test"),
            *("--login", "--pin", self.pin, "--list-objects", *options),
        )

    def _run(self, *command):
        return run(*command, env={**os.environ, **self.environment}).stdout


class FaultyToken(Token):
    """The same, behind hsm-sim's module that misbehaves on command."""

    def __init__(self, root):
        super().__init__(root)
        self.faults = self.root / "faults"
        self.faults.mkdir()
        self.uri = f"pkcs11:token=test?module-path={BINARY.with_name('libhsm_sim_faulty.so')}"
        self.environment["HSM_SIM_FAULTS"] = str(self.faults)

    def set(self, fault, value=""):
        (self.faults / "new").write_text(str(value))
        (self.faults / "new").rename(self.faults / fault)

    def clear(self, fault):
        (self.faults / fault).unlink()

    def recorded(self, name):
        return (self.faults / name).read_text().splitlines() if self.has(name) else []

    def has(self, name):
        return (self.faults / name).exists()


class Tpm:
    """An swtpm on loopback, with no resource manager. Use it in a `with` block."""

    def __init__(self, root):
        self.root = Path(root)
        self.root.mkdir(parents=True)
        self.port = self.process = None

    def __enter__(self):
        for _ in range(20):
            # Below the ephemeral range, so that no client takes a port while the power is off.
            self.port = random.randrange(10000, 30000, 2)
            if self._boot():
                return self
        raise AssertionError((self.root / "log").read_text())

    def __exit__(self, *_):
        self.power_off()

    @property
    def tcti(self):
        return f"swtpm:host=127.0.0.1,port={self.port}"

    def table(self, name="tpm"):
        return f'[devices.{name}]\ntpm = "{self.tcti}"\n'

    def tool(self, name, *arguments):
        return run(f"tpm2_{name}", "--tcti", self.tcti, *arguments, cwd=self.root).stdout

    def power_off(self):
        self.process.kill()
        self.process.wait()

    def power_on(self):
        assert self._boot(), (self.root / "log").read_text()

    def reset(self):
        self.power_off()
        self.power_on()

    def _boot(self):
        pid_file = self.root / "pid"
        pid_file.write_text("")
        with (self.root / "log").open("w") as log:
            self.process = subprocess.Popen(
                [
                    *("swtpm", "socket", "--tpm2", "--tpmstate", "dir=.", "--pid", "file=pid"),
                    *("--flags", "not-need-init,startup-clear"),
                    *("--server", f"type=tcp,bindaddr=127.0.0.1,port={self.port}"),
                    *("--ctrl", f"type=tcp,bindaddr=127.0.0.1,port={self.port + 1}"),
                ],
                cwd=self.root,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        # It writes its pid only once both ports are its own.
        wait_for(lambda: pid_file.read_text() or self.process.poll() is not None, "swtpm")
        return self.process.poll() is None


def health(url):
    """The status of `GET /health`."""
    try:
        with urllib.request.urlopen(f"{url}/health", timeout=60) as reply:
            return reply.status
    except urllib.error.HTTPError as error:
        with error:
            return error.code


def assert_signs(agent, ca):
    """Has the CA of this name issue a certificate, which openssl must accept."""
    csr, chain, root = (agent.root / name for name in ("leaf.csr", "leaf.pem", "root.pem"))
    run(
        *("openssl", "req", "-new", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-keyout", agent.root / "leaf.key", "-subj", "/CN=leaf", "-out", csr),
    )
    agent.cli("cert", "issue", "--ca", ca, "--csr", csr, "--out", chain)
    arn = {"CertificateAuthorityArn": agent.cli_json("ca", "show", ca)["Arn"]}
    _, reply = agent.curl("ACMPrivateCA.GetCertificateAuthorityCertificate", arn)
    root.write_text(reply["Certificate"])
    assert run("openssl", "verify", "-CAfile", root, chain).stdout == f"{chain}: OK\n"
