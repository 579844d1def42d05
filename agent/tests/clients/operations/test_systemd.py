"""The units, and systemd's protocols with its own tools. No service manager runs here."""

import os
import re
import shutil
import signal
import socket
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness.agent import BINARY, REPOSITORY
from harness.devices import Token, Tpm, assert_signs
from harness.processes import run, wait_for

UNITS = REPOSITORY / "systemd"
DROP_INS = sorted(path.name for path in (UNITS / "drop-ins").iterdir())


@pytest.fixture
def units(scratch):
    """A copy that names the binaries under test."""
    for unit in UNITS.glob("*.*"):
        (scratch / unit.name).write_text(unit.read_text().replace("/usr/bin/keyward", str(BINARY)))
    (scratch / "keyward.service.d").mkdir()
    return scratch


def exposure(unit):
    report = run("systemd-analyze", "security", "--offline=true", unit).stdout
    return float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1])


def assert_clean(*paths):
    result = run("systemd-analyze", "verify", "--man=no", *paths)
    assert result.stdout + result.stderr == ""


@pytest.mark.parametrize("drop_in", [None, *DROP_INS])
def test_the_service_is_clean_and_hardened(units, drop_in):
    if drop_in:
        shutil.copy(UNITS / "drop-ins" / drop_in, units / "keyward.service.d")
    assert_clean(units / "keyward.service", units / "keyward.socket")
    assert exposure(units / "keyward.service") <= 2.0


@pytest.mark.parametrize("template", ["keyward-credential-helper", "keyward-renew"])
def test_the_workload_units_are_clean_and_hardened(units, template):
    assert_clean(*units.glob(f"{template}@.*"))
    assert exposure(units / f"{template}@.service") <= 2.0


@contextmanager
def launched(agent, *launcher):
    """Starts the agent through another program, and stops both."""
    with agent.log_file.open("w") as log:
        agent.process = subprocess.Popen(
            [*launcher, BINARY, "serve", "--config", agent.config_file],
            stdin=subprocess.DEVNULL,
            stderr=log,
            env={**os.environ, **agent.environment},
            start_new_session=True,
        )
    try:
        yield
    finally:
        if agent.process.poll() is None:
            os.killpg(agent.process.pid, signal.SIGTERM)
        agent.process.wait(60)


def test_activation_readiness_watchdog_reload_and_credential(scratch):
    token = Token(scratch / "token")
    agent = token.agent(scratch / "agent")
    table = token.table().replace(f'pin_file = "{token.pin_file}"', 'pin_credential = "pin"')
    agent.configure(table)
    manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(str(scratch / "notify"))
    manager.settimeout(60)

    def next_state():
        while "WATCHDOG" in (message := manager.recv(4096).decode()):
            pass
        return message

    variables = {
        **token.environment,
        "NOTIFY_SOCKET": scratch / "notify",
        "CREDENTIALS_DIRECTORY": token.root,
        "WATCHDOG_USEC": 900_000,
    }
    activate = ["systemd-socket-activate", "--listen", agent.socket]
    activate += [f"--setenv={name}={value}" for name, value in variables.items()]
    # The shell supplies the process id, as systemd would.
    with manager, launched(agent, *activate, "sh", "-c", 'WATCHDOG_PID=$$ exec "$@"', "sh"):
        wait_for(lambda: "Listening on" in agent.log(), "the socket")
        assert not agent.dir.exists()
        agent.cli("ca", "create", "Root")
        assert "READY=1" in next_state()
        assert [manager.recv(4096) for _ in range(3)] == [b"WATCHDOG=1\n"] * 3

        agent.configure(table, 'regions = ["eu-north-1", "us-east-1"]')
        agent.process.send_signal(signal.SIGHUP)
        assert re.fullmatch(r"RELOADING=1\nMONOTONIC_USEC=\d+\n", next_state())
        assert next_state() == "READY=1\nSTATUS=Serving\n"
        assert ":eu-north-1:" in agent.cli_json("ca", "create", "North")["Arn"]

        agent.configure(table.replace("token=test", "token=absent"))
        agent.process.send_signal(signal.SIGHUP)
        assert "RELOADING=1" in next_state()
        assert "the earlier configuration stays" in next_state()
        assert_signs(agent, "North")

        agent.stop()
        assert next_state() == "STOPPING=1\n"
        assert agent.socket.exists()


def test_no_call_on_the_socket_fails_during_reloads(scratch):
    with Token(scratch / "token").agent(scratch / "agent") as agent:
        results, stop = [], threading.Event()

        def call():
            while not stop.is_set():
                results.append(agent.cli("user", "create", f"u{len(results)}", check=False))

        caller = threading.Thread(target=call)
        caller.start()
        try:
            for _ in range(8):
                agent.reload()
                wait_for(lambda seen=len(results): len(results) > seen + 1, "calls")  # noqa: B008
        finally:
            stop.set()
            caller.join()
        assert [result.stderr for result in results if result.returncode] == []
        assert len(agent.cli_json("user", "list")) == len(results)


def expand(names):
    calls = set()
    for name in names:
        if name.startswith("@"):
            lines = run("systemd-analyze", "syscall-filter", name).stdout.splitlines()[1:]
            calls |= expand(line.strip() for line in lines if line.strip() and "#" not in line)
        else:
            calls.add(name)
    return calls


def test_the_filter_allows_every_system_call_that_the_agent_makes(scratch):
    unit = (UNITS / "keyward.service").read_text()
    allowed = set()
    for negated, names in re.findall(r"^SystemCallFilter=(~?)(.*)", unit, re.MULTILINE):
        allowed = allowed - expand(names.split()) if negated else allowed | expand(names.split())

    token, trace = Token(scratch / "token"), scratch / "trace"
    with Tpm(scratch / "tpm") as tpm:
        agent = token.agent(scratch / "agent", tpm.table(), top='default_device = "token"')
        with launched(agent, "strace", "-f", "-qq", "--interruptible=never", "-o", trace):
            wait_for(agent._is_serving, "the agent")
            secrets = agent.with_administrator().client("secretsmanager")
            for device in ("token", "tpm"):
                agent.cli("ca", "create", device, "--device", device)
                assert_signs(agent, device)
                agent.cli("key", "create", device, "--device", device)
                secrets.create_secret(Name=device, SecretString="v", KmsKeyId=f"alias/{device}")
                agent.cli("key", "rotate", device)
                secrets.delete_secret(SecretId=device, ForceDeleteWithoutRecovery=True)
            agent.cli("backup", scratch / "backup")
            agent.cli("audit", "verify")
            os.kill(int(trace.read_text().split(maxsplit=1)[0]), signal.SIGHUP)
            wait_for(lambda: "reloaded" in agent.log(), "the reload")

    text = trace.read_text()
    made = set(re.findall(r"^\d+ +(\w+)\(", text, re.MULTILINE))
    assert {"accept4", "fdatasync", "connect", "exit_group"} <= made
    # SQLite gives its side files to the database's owner only as root, which the service is not.
    assert made - allowed <= ({"fchown"} if os.geteuid() == 0 else set())
    families = set(re.findall(r" socket\((\w+)", text))
    assert families <= set(re.search(r"RestrictAddressFamilies=(.*)", unit)[1].split())
    assert "PROT_WRITE|PROT_EXEC" not in text
    assert "prctl(PR_SET_DUMPABLE, SUID_DUMP_DISABLE" in text


def test_the_agent_cannot_dump_core(token_agent):
    limits = Path(f"/proc/{token_agent.process.pid}/limits").read_text()
    assert re.search(r"Max core file size +0 +0 ", limits)
