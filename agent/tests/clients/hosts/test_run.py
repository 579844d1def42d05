"""`keyward run`, on the agent's machine and on a host that has joined."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from harness.agent import BINARY
from harness.anywhere import allow, create_role
from harness.processes import run

PASSWORD = 'hunter2 "ü" $HOME\n'
DOCUMENT = json.dumps({"password": PASSWORD, "port": 5432, "empty": "", "none": None, "a#b": [1]})
BLOB = bytes(range(256))
LARGE = "x" * 200_000


class Place:
    """Runs commands with these global options, in an empty directory that is also their home."""

    def __init__(self, home, *options):
        self.home, self.command = home, [str(word) for word in (BINARY, *options, "run")]
        self.environment = {
            "PATH": os.environ["PATH"],
            "AWS_EC2_METADATA_DISABLED": "true",
            "KEYWARD_SOCKET": str(home / "no-socket"),
            **dict.fromkeys(("HOME", "TMPDIR", "XDG_RUNTIME_DIR"), str(home)),
        }

    def run(self, *arguments, **options):
        return run(*self.command, *arguments, env=self.environment, cwd=self.home, **options)

    def variables(self, *arguments):
        entries = self.run(*arguments, "--", "env", "-0").stdout.split("\0")[:-1]
        return dict(entry.split("=", 1) for entry in entries)

    def refusal(self, *arguments):
        result = self.run(*arguments, "--", "touch", "started", check=False)
        assert result.returncode != 0
        assert not (self.home / "started").exists()
        assert "hunter2" not in result.stdout + result.stderr
        return result.stderr

    @contextmanager
    def started(self, *arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [*self.command, *arguments]
        with subprocess.Popen(command, env=self.environment, cwd=self.home, **pipes) as process:
            try:
                yield process
            finally:
                process.kill()


@pytest.fixture(scope="module", autouse=True)
def _secrets(token_agent):
    for name, value in [("app/db", DOCUMENT), ("app/text", PASSWORD), ("other", PASSWORD)]:
        token_agent.cli("secret", "put", name, input=value)
    token_agent.cli("secret", "put", "app/blob", input=BLOB, text=False)
    for path in ("secret/app/db", "secret/other"):
        token_agent.cli("kv", "put", path, input=DOCUMENT)
    token_agent.cli("kv", "put", "secret/app/large", "--field", "text", input=LARGE)


@pytest.fixture(scope="module")
def host_dir(token_agent, module_scratch):
    role = create_role(
        token_agent,
        allow("secretsmanager:GetSecretValue", "arn:aws:secretsmanager:*:*:secret:app/*"),
        allow("kv:read", "secret/data/app/*"),
    )
    token_agent.cli("ca", "create", "Hosts")
    invitation = token_agent.cli("host", "invite", "web", "--ca", "Hosts", "--role", role).stdout
    folder = module_scratch / "the host"
    token_agent.cli("host", "join", "--dir", folder, "--file-key", input=invitation)
    return folder


@pytest.fixture
def local(token_agent, scratch):
    return Place(scratch, "--socket", token_agent.socket)


@pytest.fixture
def host(host_dir, scratch):
    return Place(scratch, "--host-dir", host_dir)


@pytest.fixture(params=["local", "host"])
def place(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("source", ["secret:app/db", "kv:secret/app/db"])
def test_variables_hold_a_secret_whole_or_by_field(place, source):
    place.environment |= {"PASSWORD": "stale", "KEPT": "yes"}
    fields = {"PASSWORD": "password", "PORT": "port", "EMPTY": "empty", "ODD": "a#b"}
    options = [f"--env={name}={source}#{field}" for name, field in fields.items()]
    found = place.variables("--env", f"WHOLE={source}", *options)
    assert json.loads(found.pop("WHOLE")) == json.loads(DOCUMENT)
    added = {"PASSWORD": PASSWORD, "PORT": "5432", "EMPTY": "", "ODD": "[1]"}
    assert found == place.environment | added


def test_files_hold_the_exact_bytes_and_can_be_read_again(place):
    sources = {
        "A": "secret:app/blob",
        "B": "secret:app/db#password",
        "C": "kv:secret/app/large#text",
        "D": "kv:secret/app/db",
    }
    options = [f"--file={name}={source}" for name, source in sources.items()]
    printed = place.run(*options, "--", "sh", "-c", 'cat "$A" "$B" "$C" "$A" "$D"', text=False)
    expected = BLOB + PASSWORD.encode() + LARGE.encode() + BLOB
    assert printed.stdout[: len(expected)] == expected
    assert json.loads(printed.stdout[len(expected) :]) == json.loads(DOCUMENT)


def test_a_file_is_private_unchangeable_and_in_no_directory(place, host_dir):
    before = {path: path.read_bytes() for path in host_dir.iterdir()}
    script = 'echo more >> "$A"; stat -L -c "%a %h" "$A"; readlink "$A"; cat "$A"'
    printed = place.run("--file", "A=secret:app/text", "--", "sh", "-c", script).stdout
    mode_and_links, target, content = printed.split("\n", 2)
    assert (mode_and_links, content) == ("400 0", PASSWORD)
    assert target.startswith("/memfd:")
    assert list(place.home.iterdir()) == []
    assert {path: path.read_bytes() for path in host_dir.iterdir()} == before


def test_it_becomes_the_program_and_hands_on_nothing_else(place):
    script = 'echo $$ "$A"; read line'
    with place.started("--file", "A=secret:app/text", "--", "sh", "-c", script) as process:
        pid, path = process.stdout.readline().split()
        assert int(pid) == process.pid
        assert set(os.listdir(f"/proc/{pid}/fd")) == {"0", "1", "2", Path(path).name}
        assert Path(f"/proc/{pid}/task/{pid}/children").read_text() == ""
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM


def test_the_program_handles_its_own_signals(local):
    script = "trap 'exit 42' USR1; echo ready; read line"
    with local.started("--env", "A=secret:app/text", "--", "sh", "-c", script) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) == 42


def test_no_signal_is_left_blocked_or_ignored(place):
    show = ("grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status")
    assert place.run("--env", "A=secret:app/text", "--", *show).stdout == run(*show).stdout


def test_arguments_input_and_the_exit_code_pass_through(place):
    program = ("sh", "-c", 'printf "%s|" "$@"; cat; exit 7', "sh", "--json", "a b", "", "--")
    result = place.run("--env", "A=secret:app/text", "--", *program, input="typed", check=False)
    assert (result.returncode, result.stdout, result.stderr) == (7, "--json|a b||--|typed", "")


def test_a_program_that_cannot_start_is_reported_as_by_a_shell(local):
    (local.home / "plain").touch()
    for program, code in (("./missing", 127), ("./plain", 126)):
        result = local.run("--env", "A=secret:app/text", "--", program, check=False)
        assert result.returncode == code
        assert result.stderr.startswith(f"keyward: cannot run {program}: ")


@pytest.mark.parametrize(
    ("option", "source", "problem"),
    [
        ("--env", "secret:app/missing", "ResourceNotFoundException"),
        ("--file", "kv:secret/app/missing", "there is no secret at secret/app/missing"),
        ("--env", "kv:nowhere/db", "in no mount"),
        ("--file", "secret:app/db#missing", 'no field "missing"'),
        ("--env", "kv:secret/app/db#none", 'no field "none"'),
        ("--env", "secret:app/text#password", "not a JSON object"),
        ("--env", "secret:app/blob", "use --file"),
        ("--env", "kv:secret/app/large#text", "use --file"),
    ],
)
def test_nothing_starts_unless_every_secret_is_there(place, option, source, problem):
    error = place.refusal("--env", "GOOD=secret:app/db", option, f"BAD={source}")
    assert error.startswith("keyward: BAD: ")
    assert problem in error


@pytest.mark.parametrize("binding", ["A", "=secret:a", "A=app/db", "A=kv:", "A=secret:app/db#"])
def test_a_malformed_binding_is_explained(local, binding):
    assert "NAME=secret:ID[#FIELD]" in local.refusal("--env", binding)


def test_a_name_cannot_be_given_twice(local):
    twice = ("--env", "A=secret:app/db", "--file", "A=secret:app/text")
    assert "A is given twice" in local.refusal(*twice)


def test_a_host_gets_only_what_its_role_allows(token_agent, host):
    host.environment["KEYWARD_TOKEN"] = token_agent.variables["VAULT_TOKEN"]
    assert "AccessDenied" in host.refusal("--env", "A=secret:other")
    assert "403" in host.refusal("--env", "A=kv:secret/other")


def test_nothing_starts_without_an_agent_or_a_joined_host(scratch):
    wanted = ("--env", "A=secret:app/db")
    assert "cannot reach the agent" in Place(scratch).refusal(*wanted)
    assert "no host has joined" in Place(scratch, "--host-dir", scratch).refusal(*wanted)


def test_the_program_does_not_get_the_token(token_agent, scratch):
    url, bundle = (token_agent.variables[f"KEYWARD_{name}"] for name in ("TLS_URL", "CA_BUNDLE"))
    remote = Place(scratch, "--address", url, "--ca-bundle", bundle)
    remote.environment["KEYWARD_TOKEN"] = token_agent.variables["VAULT_TOKEN"]
    found = remote.variables("--env", "A=secret:app/text")
    assert found["A"] == PASSWORD
    assert "KEYWARD_TOKEN" not in found


def test_a_secret_is_read_once_for_all_its_fields_in_the_region_of_its_arn(token_agent, local):
    put = ("--region", "eu-west-1", "secret", "put", "once")
    arn = token_agent.cli_json(*put, input='{"a": "1", "b": "2"}')["ARN"]
    found = local.variables("--env", f"A=secret:{arn}#a", "--file", f"B=secret:{arn}#b")
    assert found["A"] == "1"
    reads = ("--action", "GetSecretValue", "--resource", arn, "--outcome", "success")
    assert len(token_agent.cli_json("audit", "tail", *reads)) == 1
