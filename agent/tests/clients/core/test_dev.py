"""What scripts rely on in `keyward dev`."""

import json
import os
import re
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from harness.agent import BINARY, DevAgent
from harness.devices import assert_signs, health
from harness.processes import run, wait_for

CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "VAULT_TOKEN")

both_backends = pytest.mark.parametrize("backend", ["softhsm", "swtpm"])


def dev(folder, *arguments, **options):
    return run(BINARY, "dev", "--dir", folder, *arguments, **options)


def simulators_in(folder):
    """The live swtpm processes that work under this folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_swtpm = (process / "comm").read_text() == "swtpm\n"
            if is_swtpm and (process / "cwd").readlink().is_relative_to(folder):
                found.append(process.name)
    return found


def test_the_env_file_is_private_and_has_the_documented_variables(agent):
    file, variables = agent.dir / "env", agent.variables
    assert re.fullmatch(r"(export [A-Z_]+='[^'\n]+'\n)+", file.read_text())
    assert file.stat().st_mode & 0o777 == 0o600
    assert set(variables) == {
        *CREDENTIALS,
        *("KEYWARD_SOCKET", "AWS_ENDPOINT_URL", "VAULT_ADDR", "AWS_DEFAULT_REGION", "AWS_REGION"),
        *("KEYWARD_TLS_URL", "KEYWARD_CA_BUNDLE"),
    }
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+", variables["AWS_ENDPOINT_URL"])
    assert variables["VAULT_ADDR"] == variables["AWS_ENDPOINT_URL"]
    assert re.fullmatch(r"https://localhost:\d+", variables["KEYWARD_TLS_URL"])
    assert variables["AWS_REGION"] == variables["AWS_DEFAULT_REGION"] == "us-east-1"


def test_it_is_healthy_keeps_its_files_in_place_and_warns(agent):
    assert health(agent.url) == 200
    assert (agent.dir / "keyward.db").is_file() != bool(agent.database)
    assert agent.audit_records()[0]["seq"] == 1
    assert f"simulated ({agent.backend}) and protects nothing" in agent.log()


def test_the_token_is_an_administrators_and_the_bundle_verifies_the_tls_url(agent):
    variables = agent.variables
    reply = run(
        *("curl", "-sSf", "--cacert", variables["KEYWARD_CA_BUNDLE"], "-d", "{}"),
        *("-H", f"X-Vault-Token: {variables['VAULT_TOKEN']}"),
        *("-H", "X-Amz-Target: Keyward.ListUsers", variables["KEYWARD_TLS_URL"]),
    )
    assert [user["UserName"] for user in json.loads(reply.stdout)["Users"]] == ["dev-admin"]


def test_every_region_is_served_as_a_namespace_of_its_own(agent):
    arn = agent.cli_json("--region", "ap-southeast-4", "ca", "create", "Far")["Arn"]
    assert arn.startswith("arn:aws:acm-pca:ap-southeast-4:123456789012:")
    for region, expected in (("ap-southeast-4", [arn]), ("us-east-1", []), ("us-gov-west-1", [])):
        listed = agent.client("acm-pca", region=region).list_certificate_authorities()
        assert [ca["Arn"] for ca in listed["CertificateAuthorities"]] == expected


def test_a_second_dev_on_the_directory_is_refused_and_disturbs_nothing(agent):
    before = (agent.dir / "env").read_text()
    result = dev(agent.dir, "--", "true", check=False)
    assert result.returncode == 1
    assert result.stderr.endswith("already in use by another agent\n")
    assert (agent.dir / "env").read_text() == before
    assert health(agent.url) == 200


def test_data_and_credentials_outlast_a_kill_and_a_stop(own_agent):
    agent = own_agent
    credentials = [agent.variables[name] for name in CREDENTIALS]
    bundle = Path(agent.variables["KEYWARD_CA_BUNDLE"]).read_text()
    arn = agent.cli_json("ca", "create", "Root")["Arn"]
    for end in (agent.kill, agent.stop):
        assert len(simulators_in(agent.dir)) == (agent.backend == "swtpm")
        end()
        wait_for(lambda: not simulators_in(agent.dir), "the simulator to end")
        agent.start()
        assert [agent.variables[name] for name in CREDENTIALS] == credentials
        assert Path(agent.variables["KEYWARD_CA_BUNDLE"]).read_text() == bundle
        listed = agent.client("acm-pca").list_certificate_authorities()
        assert [ca["Arn"] for ca in listed["CertificateAuthorities"]] == [arn]
        assert_signs(agent, "Root")
    assert "intact" in agent.cli("audit", "verify").stdout


def test_each_directory_has_its_own_credentials(agent, token_agent):
    assert all(agent.variables[name] != token_agent.variables[name] for name in CREDENTIALS)


@both_backends
def test_a_command_gets_the_variables_and_the_output_and_decides_the_status(scratch, backend):
    script = '"$0" --socket "$KEYWARD_SOCKET" user list --json && env >"$1"; exit 7'
    result = dev(
        *(scratch / "d", "--backend", backend, "--", "sh", "-c", script, BINARY, scratch / "seen"),
        check=False,
        env={**os.environ, "AWS_SESSION_TOKEN": "stale", "KEPT": "yes"},
    )
    assert result.returncode == 7
    assert [user["UserName"] for user in json.loads(result.stdout)] == ["dev-admin"]
    seen = (scratch / "seen").read_text().splitlines()
    names = {line.partition("=")[0] for line in seen}
    assert names >= {*CREDENTIALS, "AWS_ENDPOINT_URL", "KEYWARD_CA_BUNDLE", "KEPT"}
    assert not names & {"AWS_SESSION_TOKEN", "SOFTHSM2_CONF"}
    assert simulators_in(scratch) == []
    assert not (scratch / "d/keyward.sock").exists()


def test_a_command_that_is_killed_or_missing_is_a_failure(scratch):
    assert dev(scratch / "d", "--", "sh", "-c", "kill -9 $$", check=False).returncode == 137
    missing = dev(scratch / "d", "--", scratch / "absent", check=False)
    assert missing.returncode == 1
    assert f"keyward: cannot run {scratch}/absent" in missing.stderr


def test_a_signal_to_stop_is_passed_on_to_the_command(scratch):
    script = 'trap "exit 42" TERM; kill -TERM $PPID; while sleep 0.05; do :; done'
    assert dev(scratch / "d", "--", "sh", "-c", script, check=False).returncode == 42


@both_backends
@pytest.mark.parametrize(
    "name", ["long" * 50, "it's a $dir, é; %41&?"], ids=["long", "punctuation"]
)
def test_an_odd_directory_name_works_and_a_shell_can_read_its_env_file(scratch, backend, name):
    with DevAgent(scratch / name, backend) as agent:
        script = '. "$1" && test -f "$KEYWARD_CA_BUNDLE" && "$0" ca create Root'
        run("sh", "-c", script, BINARY, agent.dir / "env")
        assert_signs(agent, "Root")
    assert not Path(agent.socket).exists()


def test_a_name_that_softhsm_cannot_take_is_refused_and_stays_usable_with_swtpm(scratch):
    folder = scratch / "a=#1"
    result = dev(folder, "--", "true", check=False)
    assert result.returncode == 1
    assert "choose a path without '#', '='" in result.stderr
    assert "simulated (swtpm)" in dev(folder, "--backend", "swtpm", "--", "true").stderr


def test_a_directory_keeps_its_backend(scratch):
    dev(scratch / "d", "--backend", "swtpm", "--", "true")
    assert "simulated (swtpm)" in dev(scratch / "d", "--", "true").stderr
    result = dev(scratch / "d", "--backend", "softhsm", "--", "true", check=False)
    assert result.returncode == 1
    assert "are in swtpm; use --backend swtpm" in result.stderr


def test_given_ports_are_used_and_a_taken_one_is_named(scratch):
    with (
        socket.create_server(("127.0.0.1", 0)) as first,
        socket.create_server(("127.0.0.1", 0)) as second,
    ):
        port, tls_port = first.getsockname()[1], second.getsockname()[1]
        arguments = ("--port", port, "--tls-port", tls_port, "--", "printenv")
        result = dev(scratch / "d", *arguments, check=False)
    assert result.returncode == 1
    assert f"cannot listen on 127.0.0.1:{port}" in result.stderr
    assert not (scratch / "d/env").exists()
    urls = dev(scratch / "d", *arguments, "AWS_ENDPOINT_URL", "KEYWARD_TLS_URL").stdout
    assert urls.split() == [f"http://127.0.0.1:{port}", f"https://localhost:{tls_port}"]


def test_someone_elses_env_file_is_not_overwritten(scratch):
    (scratch / "env").write_text("mine")
    result = dev(scratch, "--", "true", check=False)
    assert result.returncode == 1
    assert "is in the way" in result.stderr
    assert (scratch / "env").read_text() == "mine"
