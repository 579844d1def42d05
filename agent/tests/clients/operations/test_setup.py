"""`keyward init` and `keyward doctor`."""

import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from harness.agent import BINARY, ServedAgent
from harness.devices import Token, Tpm, assert_signs
from harness.pki import Ca, OutsideCa
from harness.processes import run


def keyward(agent, *arguments, **options):
    command = (BINARY, "--socket", agent.socket, *arguments, "--config", agent.config_file)
    return run(*command, env={**os.environ, **agent.environment}, **options)


def unconfigured(root, environment=None):
    agent = ServedAgent(root, "", environment=environment)
    agent.config_file.unlink()
    return agent


def init(agent, *options, **settings):
    where = ("--data-dir", agent.dir, "--listen", "127.0.0.1:0")
    return keyward(agent, "init", *where, *options, **settings)


def findings(agent, level="fault"):
    """Doctor's findings of one level, as text. Each must come with a remedy."""
    result = keyward(agent, "doctor", "--json", check=False)
    report = json.loads(result.stdout)
    assert result.returncode == any(finding["Level"] == "fault" for finding in report)
    return "\n".join(
        "{Subject}: {Message}; {Remedy}".format(**finding)
        for finding in report
        if finding["Level"] == level
    )


def test_init_finds_a_token_and_writes_a_configuration_that_serves(scratch):
    token = Token(scratch / "token")
    (scratch / "lib").mkdir()
    (scratch / "lib/libsofthsm2.so").symlink_to(token.module)
    agent = unconfigured(scratch / "a b", token.environment)
    options = ("--search-dir", scratch / "lib", "--pin-file", token.pin_file)
    assert "keyward doctor" in init(agent, *options).stdout
    written = agent.config_file.read_text()
    assert token.pin not in written
    assert findings(agent) == ""
    assert "no recovery key" in findings(agent, "warning")
    with agent:
        agent.cli("ca", "create", "Root")
        assert_signs(agent, "Root")
        assert findings(agent) == ""

    assert "exists" in init(agent, *options, check=False).stderr
    assert agent.config_file.read_text() == written


def test_init_and_doctor_work_on_a_tpm(scratch):
    agent = unconfigured(scratch / "agent")
    with Tpm(scratch / "tpm") as tpm:
        assert "tpm.conf" in init(agent, "--tpm", tpm.tcti).stdout
        assert findings(agent) == ""
        with agent:
            agent.cli("ca", "create", "Root")
            assert_signs(agent, "Root")
        assert findings(agent) == ""
        tpm.tool("clear")
        assert "recovery key" in findings(agent)
        tpm.tool("changeauth", "-c", "owner", "secret")
        assert "owner password" in findings(agent)
    assert "device tpm" in findings(agent)


def test_init_does_not_guess(scratch):
    token = Token(scratch / "token")
    agent = unconfigured(scratch / "agent", token.environment)
    assert "found no TPM" in init(agent, "--search-dir", scratch, check=False).stderr
    second = ("--init-token", "--free", "--label", "two words", "--pin", "1234", "--so-pin", "1234")
    run("softhsm2-util", *second, env={**os.environ, **token.environment})
    assert "several" in init(agent, "--module", token.module, check=False).stderr
    assert len(json.loads(init(agent, "--module", token.module, "--list", "--json").stdout)) == 2
    assert not agent.config_file.exists()

    init(agent, "--module", token.module, "--token", "two words")
    (scratch / "keyward-pin").write_text("1234")
    agent.environment["CREDENTIALS_DIRECTORY"] = str(scratch)
    with agent:
        agent.cli("status")


def damage_database(agent, _):
    with (agent.dir / "keyward.db").open("r+b") as file:
        file.seek(3 * 4096)
        file.write(b"\xff" * 8192)


def upgrade_database(agent, _):
    with closing(sqlite3.connect(agent.dir / "keyward.db")) as database, database:
        database.execute("INSERT INTO migrations (version) VALUES (999)")


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (lambda agent, token: agent.configure(token.table(), "colour = 1"), "colour"),
        (lambda agent, token: agent.config_file.chmod(0o666), "chmod o-w"),
        (lambda agent, token: token.pin_file.unlink(), "device token"),
        (lambda agent, token: shutil.rmtree(token.root / "tokens"), "device token"),
        (lambda agent, token: agent.configure(token.table("renamed")), "[devices.token]"),
        (lambda agent, token: (agent.dir / "keyward.db").unlink(), "keyward restore"),
        (lambda agent, token: shutil.rmtree(agent.dir / "devices"), "has been removed"),
        (damage_database, "keyward restore"),
        (upgrade_database, "upgrade keyward"),
    ],
)
@pytest.mark.own_database
def test_doctor_names_a_fault_and_its_remedy(scratch, fault, expected):
    token = Token(scratch / "token")
    with token.agent(scratch / "agent") as agent:
        agent.cli("user", "create", "someone")
    fault(agent, token)
    assert expected in findings(agent)


def test_doctor_spends_no_pin_try(scratch):
    token = Token(scratch / "token")
    token.pin_file.write_text("not the PIN")
    agent = token.agent(scratch / "agent")
    # The token would have counted a login.
    assert findings(agent) == findings(agent) == ""
    assert "wrong PIN" not in findings(agent, "warning")

    agent.start_failure()
    assert "wrong PIN" in findings(agent, "warning")
    assert "rejected" in findings(agent)


def test_doctor_warns_of_a_ca_near_its_end(scratch):
    with Token(scratch / "token").agent(scratch / "agent") as agent:
        ca, parent = Ca(agent.with_administrator(), "SUBORDINATE"), OutsideCa()
        assert "no certificate yet" in findings(agent, "warning")
        ca.install(parent.certify(ca, lifetime=2), parent.chain)
        assert "it expires at" in findings(agent, "warning")
