"""The audit log across files, and what its signed checkpoints show."""

import hashlib
import json
import shutil
import subprocess

import pytest

from harness.agent import BINARY
from harness.anywhere import allow
from harness.devices import Token
from harness.errors import refused
from harness.processes import run, wait_for

SMALL_FILES = "[audit]\nfile_bytes = 65536\ncheckpoint_seconds = 1\n"


def files(folder):
    return [*sorted(folder.glob("audit-*.jsonl")), folder / "audit.jsonl"]


def rechained(lines, previous):
    """The lines with numbers and hashes that fit, as a forger would write them."""
    for line in lines:
        start = line[: line.rindex(',"prev":')].split(",", 1)[1]
        hashed = f'{{"seq":{previous["seq"] + 1},{start},"prev":"{previous["hash"]}"'
        digest = hashlib.sha256(hashed.encode()).hexdigest()
        previous = {"seq": previous["seq"] + 1, "hash": digest}
        yield f'{hashed},"hash":"{digest}"}}\n'


@pytest.fixture(scope="module")
def stopped(module_scratch):
    """An agent whose log fills several files, and its public key in `keys.pem`."""
    with Token(module_scratch / "token").agent(module_scratch / "agent", SMALL_FILES) as agent:
        secrets = agent.with_administrator().client("secretsmanager")
        secrets.create_secret(Name="watched", SecretString="value")
        for _ in range(400):
            secrets.get_secret_value(SecretId="watched")
        wait_for(lambda: agent.cli_json("audit", "verify")["SignedThrough"] > 400, "a checkpoint")
        (agent.root / "keys.pem").write_text(agent.cli("audit", "keys").stdout)
        for _ in range(5):
            agent.cli("user", "list")
    assert len(files(agent.dir / "audit")) >= 3
    shutil.copytree(agent.dir, module_scratch / "pristine")
    [agent.checkpoint] = agent.stored.query("SELECT checkpoint FROM audit_keys")
    return agent


@pytest.fixture
def idle(stopped, module_scratch):
    shutil.rmtree(stopped.dir)
    shutil.copytree(module_scratch / "pristine", stopped.dir)
    stopped.stored.change("UPDATE audit_keys SET checkpoint = ?", stopped.checkpoint)
    return stopped


def verify_offline(agent, *options, keys=None):
    where = ("--dir", agent.dir / "audit", "--keys", keys or agent.root / "keys.pem")
    return run(BINARY, "audit", "verify", *where, *options, check=False)


def test_the_chain_runs_through_every_file_and_a_crash(idle):
    assert verify_offline(idle).returncode == 0
    with idle:
        idle.crash_and_restart()
        verified = idle.cli_json("audit", "verify")
    lines = [line for file in files(idle.dir / "audit") for line in file.read_text().splitlines()]
    assert [json.loads(line)["seq"] for line in lines] == list(range(1, len(lines) + 1))
    assert json.loads(lines[verified["Records"] - 1])["hash"] == verified["LastHash"]


def test_openssl_accepts_a_checkpoint_as_the_docs_describe_it(idle, scratch):
    details = idle.audit_records()[-1]["details"]
    message = "keyward audit checkpoint {covers} {previous} {signed_at}".format(**details)
    run("openssl", "base64", "-d", "-A", "-out", scratch / "signature", input=details["signature"])
    check = ("-verify", idle.root / "keys.pem", "-signature", scratch / "signature")
    assert run("openssl", "dgst", "-sha256", *check, input=message).stdout == "Verified OK\n"


def test_an_edited_line_is_named(idle):
    first = files(idle.dir / "audit")[0]
    lines = first.read_text().splitlines(keepends=True)
    lines[19] = lines[19].replace("user/admin", "user/other")
    first.write_text("".join(lines))
    with idle:
        assert "line 20: it has been changed" in idle.cli_error("audit", "verify")


def test_a_removed_file_is_found_and_an_archived_one_can_be_skipped(idle, scratch):
    first, second, *_ = files(idle.dir / "audit")
    start = json.loads(second.read_text().splitlines()[0])["seq"]
    second.rename(scratch / "aside")
    assert "removed" in verify_offline(idle).stderr
    (scratch / "aside").rename(second)
    first.unlink()
    with idle:
        assert f"--from {start}" in idle.cli_error("audit", "verify")
        idle.cli("audit", "verify", "--from", start)
        for line, cause in ((start - 1, "rebuilt"), (1, "checking starts")):
            expected = ("--expect", f"{line}:{'a' * 64}")
            assert cause in idle.cli_error("audit", "verify", "--from", start, *expected)


@pytest.mark.parametrize("keeps_checkpoints", [True, False])
def test_a_stretch_rebuilt_while_the_agent_was_stopped_is_found(idle, keeps_checkpoints):
    *_, earlier, current = files(idle.dir / "audit")
    lines = current.read_text().replace("ListUsers", "GetStatus").splitlines()
    lines = [line for line in lines if keeps_checkpoints or "keyward:Checkpoint" not in line]
    last = json.loads(earlier.read_text().splitlines()[-1])
    current.write_text("".join(rechained(lines, last)))
    with idle:
        for _ in range(20):
            idle.cli("user", "list")
        assert "rebuilt" in idle.cli_error("audit", "verify")
    # Later checkpoints must not sign over it.
    with idle:
        assert "rebuilt" in idle.cli_error("audit", "verify")


def test_a_copy_that_was_cut_or_signed_by_another_key_fails(idle, scratch):
    end = "{seq}:{hash}".format(**idle.audit_records()[-1])
    assert verify_offline(idle, "--expect", end).returncode == 0
    (idle.dir / "audit/audit.jsonl").write_text("")
    assert "without the line" in verify_offline(idle, "--expect", end).stderr

    private = run("openssl", "ecparam", "-genkey", "-name", "prime256v1").stdout
    run("openssl", "pkey", "-pubout", "-out", scratch / "other.pem", input=private)
    shutil.copy(idle.root.parent / "pristine/audit/audit.jsonl", idle.dir / "audit")
    assert "unknown key" in verify_offline(idle, keys=scratch / "other.pem").stderr


def test_a_copy_without_any_checkpoint_fails(idle):
    lines = [line for file in files(idle.dir / "audit") for line in file.read_text().splitlines()]
    for file in files(idle.dir / "audit"):
        file.unlink()
    kept = (line for line in lines if "keyward:Checkpoint" not in line)
    forged = rechained(kept, {"seq": 0, "hash": "0" * 64})
    (idle.dir / "audit/audit.jsonl").write_text("".join(forged))
    assert "no checkpoint" in verify_offline(idle).stderr


def test_tail_filters_across_files_and_follows(idle):
    with idle:
        alice = idle.create_user("alice", allow("secretsmanager:ListSecrets"))
        secrets = idle.client("secretsmanager", alice)
        with refused("AccessDeniedException"):
            secrets.get_secret_value(SecretId="watched")

        def tail(*filters):
            return idle.cli_json("audit", "tail", "-n", 1000, *filters)

        assert len(tail("--resource", "secret:watched", "--action", "GetSecretValue")) == 401
        [denial] = tail("--caller", "user/alice", "--resource", "secret:watched")
        assert denial["outcome"] == "denied"
        assert tail("--caller", "nobody") == []
        with refused("AccessDeniedException"):
            secrets.describe_secret(SecretId="watched")

        words = ("audit", "tail", "-f", "-n", "1", "--json", "--caller", "alice")
        with subprocess.Popen(
            [BINARY, "--socket", idle.socket, *words], stdout=subprocess.PIPE
        ) as follower:
            try:
                assert b"DescribeSecret" in follower.stdout.readline()
                secrets.list_secrets()
                assert b"ListSecrets" in follower.stdout.readline()
            finally:
                follower.kill()
