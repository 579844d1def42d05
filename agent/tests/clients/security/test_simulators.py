"""Keys are always in a device, and a simulated device protects nothing."""

import shutil
from pathlib import Path

from harness.agent import DevAgent, ServedAgent
from harness.devices import assert_signs
from harness.processes import run


def test_an_agent_without_a_device_does_not_start(scratch):
    assert "device" in ServedAgent(scratch, "").start_failure()


def test_a_copy_of_a_dev_directory_has_the_keys_the_pin_and_the_credentials(own_agent):
    own_agent.cli("ca", "create", "Root")
    own_agent.cli("secret", "put", "prize", input="value")
    own_agent.stop()
    assert own_agent.credentials[1] in (own_agent.dir / "env").read_text()
    copy = DevAgent(own_agent.root / "copy", own_agent.backend, database=own_agent.database)
    shutil.copytree(own_agent.dir, copy.dir, symlinks=True)
    shutil.rmtree(own_agent.dir)
    with copy:
        assert_signs(copy, "Root")
        assert copy.cli("secret", "get", "prize").stdout == "value"


def test_the_swtpm_of_dev_answers_anyone_on_loopback(scratch):
    with DevAgent(scratch, "swtpm") as agent:
        children = Path(f"/proc/{agent.process.pid}/task").glob("*/children")
        [swtpm] = [pid for file in children for pid in file.read_text().split()]
        arguments = Path(f"/proc/{swtpm}/cmdline").read_text().split("\0")
        server = arguments[arguments.index("--server") + 1]
        settings = dict(setting.partition("=")[::2] for setting in server.split(","))
        assert settings["bindaddr"] == "127.0.0.1"
        tcti = f"swtpm:host=127.0.0.1,port={settings['port']}"
        assert len(run("tpm2_getrandom", "--tcti", tcti, "--hex", 8).stdout) == 16
