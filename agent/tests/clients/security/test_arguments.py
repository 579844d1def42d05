"""No error of any command repeats an argument that could be a secret."""

import json
import re

import pytest

from harness.agent import BINARY
from harness.anywhere import HELPER
from harness.processes import run
from roles_anywhere.x509_client import root

HOLDER = root()
SECRETS = {
    "key": (HOLDER.key_pem.decode(), HOLDER.key_pem.decode().splitlines()[2][:16]),
    "token": ("kwt.Zq3vX8rT2nWb0LmYk4yHc9aPdE7sGfU1oRiB5xAa", "0LmYk4yHc9aP"),
    "URI": ("pkcs11:token=absent?pin-value=271828", "271828"),
}
# These would go on running, or write where they are told.
LEFT_OUT = {(BINARY, "dev"), (BINARY, "manuals"), (HELPER, "update"), (HELPER, "serve")}


def commands(*words):
    """Each command, with its required arguments and its flags that take a value."""
    text = run(*words, "--help").stdout
    listed = re.search(r"^Commands:\n(.+?)\n\n", text, re.MULTILINE | re.DOTALL)
    if not listed:
        usage = re.search(r"^Usage: (.*)", text, re.MULTILINE)[1]
        required = re.findall(r"(?:(--[\w-]+) )?<[\w=:]+>", usage)
        yield words, required, re.findall(r"^ +(?:-\w, )?(--[\w-]+) \[?<", text, re.MULTILINE)
    for name in re.findall(r"^  ([\w-]+)", listed[1], re.MULTILINE) if listed else ():
        if name != "help" and (*words, name) not in LEFT_OUT:
            yield from commands(*words, name)


def misuses(required, flags, secret):
    """The secret in each place in turn."""

    def filled(place=None):
        values = (secret if index == place else "absent" for index in range(len(required)))
        return [f"{f}={v}" if f else v for f, v in zip(required, values, strict=True)]

    yield [*filled(), secret]
    yield from map(filled, range(len(required)))
    yield from ([*filled(), f"{flag}={secret}"] for flag in flags if flag not in required)


@pytest.mark.parametrize("kind", SECRETS)
@pytest.mark.parametrize("program", [BINARY, HELPER], ids=["keyward", "helper"])
def test_no_command_repeats_a_secret_that_it_is_given_in_any_place(
    token_agent, scratch, program, kind
):
    secret, telltale = SECRETS[kind]
    environment = {"KEYWARD_SOCKET": token_agent.socket, "AWS_ENDPOINT_URL": token_agent.url}
    environment |= {"HOME": str(scratch), "TPM_DEVICE": str(scratch / "absent")}
    failures = 0
    for words, required, flags in commands(program):
        # Their defaults would lead to this machine's own configuration and devices.
        required = [*required, *(flag for flag in ("--config", "--module") if flag in flags)]
        for arguments in misuses(required, flags, secret):
            options = {"env": environment, "cwd": scratch, "input": "", "check": False}
            result = run(*words, *arguments, start_new_session=True, **options)
            if result.returncode:
                failures += 1
                assert telltale not in result.stdout + result.stderr, (words, arguments)
    assert failures > 20


def test_a_key_in_place_of_its_file_is_refused_with_advice(scratch):
    (scratch / "c.pem").write_text(HOLDER.pem)
    key, telltale = SECRETS["key"]
    for given in ([f"--private-key={key}"], ["--private-key", key]):
        command = (HELPER, "sign-string", "--certificate", scratch / "c.pem", *given)
        error = run(*command, check=False).stderr
        assert "give its name, not its content" in error
        assert telltale not in error


def test_a_password_is_not_repeated_where_a_file_or_nothing_belongs(token_agent):
    for arguments in [
        ("secret", "put", "name", "hunter2"),
        ("secret", "put", "name", "--file", "hunter2"),
        ("secret", "put", "name", "--file", json.dumps({"password": "hunter2"})),
        ("kv", "import", "--from", token_agent.url, "--token-file", "hunter2"),
        ("user", "token", "admin", "--ttl", "1hunter2"),
        ("hunter2",),
    ]:
        assert "hunter" not in token_agent.cli_error(*arguments)
    assert "absent.pem" in token_agent.cli_error("secret", "put", "name", "--file", "absent.pem")
    assert "--absent" in token_agent.cli_error("status", "--absent")
