"""Backups, and getting the data back on the same device or another."""

import io
import json
import os
import shutil
import tarfile
import threading
from types import SimpleNamespace

import hvac
import pytest

from harness.agent import BINARY, ServedAgent
from harness.devices import FaultyToken, Token, Tpm, assert_signs
from harness.errors import refused
from harness.pki import Ca, with_crl
from harness.processes import run, wait_for

pytestmark = pytest.mark.own_database

RECOVERY = 'recovery_key = "{}"'


def make_recovery_key(folder, name, *options):
    private, public = folder / f"{name}.key", folder / f"{name}.pub"
    run(
        "openssl",
        "genpkey",
        "-algorithm",
        "RSA",
        "-pkeyopt",
        "rsa_keygen_bits:3072",
        "-out",
        private,
    )
    run("openssl", "pkey", "-in", private, "-pubout", "-out", public)
    return SimpleNamespace(private=private, public=public)


def vault(agent, token):
    return hvac.Client(agent.url, token).secrets.kv.v2


def fill(agent):
    """Something of each kind that a wrapping key protects."""
    secrets, token = (
        agent.client("secretsmanager"),
        agent.cli_json("user", "token", "admin")["Token"],
    )
    agent.cli("key", "create", "second")
    secrets.create_secret(Name="text", SecretString="one")
    secrets.put_secret_value(SecretId="text", SecretString="two")
    secrets.create_secret(Name="bytes", SecretBinary=b"\0\xff", KmsKeyId="alias/second")
    hvac.Client(agent.url, token).sys.enable_secrets_engine("kv-v2", "secret")
    vault(agent, token).create_or_update_secret("app", {"password": "three"})
    return token


def assert_filled(agent, token):
    read = agent.client("secretsmanager").get_secret_value
    assert read(SecretId="text")["SecretString"] == "two"
    assert read(SecretId="text", VersionStage="AWSPREVIOUS")["SecretString"] == "one"
    assert read(SecretId="bytes")["SecretBinary"] == b"\0\xff"
    stored = vault(agent, token).read_secret_version("app", raise_on_deleted_version=True)
    assert stored["data"]["data"] == {"password": "three"}
    agent.cli("audit", "verify")


def restore(agent, file, *options, **settings):
    command = (BINARY, "restore", file, "--config", agent.config_file, *options)
    return run(*command, env={**os.environ, **agent.environment}, **settings)


def restore_error(agent, file, *options):
    result = restore(agent, file, *options, check=False, start_new_session=True)
    assert result.returncode == 1
    assert not (agent.dir / "keyward.db").exists()
    assert not (agent.dir / "restoring").exists()
    return result.stderr


@pytest.fixture(scope="module")
def recovery(module_scratch):
    return make_recovery_key(module_scratch, "recovery")


@pytest.fixture(scope="module")
def burnt(module_scratch, recovery):
    """Two backups of an agent whose token and directory are gone. Only the later has copies."""
    root = module_scratch / "burnt"
    token = Token(root / "token")
    lost = SimpleNamespace(early=module_scratch / "early", file=module_scratch / "late")
    with token.agent(root / "agent") as agent:
        agent.with_administrator()
        lost.token, lost.credentials = fill(agent), agent.credentials
        lost.ca = Ca(agent, **with_crl()).activate()
        lost.issued = lost.ca.issue()
        lost.ca.revoke(lost.issued)
        assert len(lost.ca.crl()) == 1
        assert "no recovery key" in agent.cli("backup", lost.early).stdout

        agent.configure(token.table(), RECOVERY.format(recovery.public))
        agent.reload()
        assert "opens all" in agent.cli("backup", lost.file).stdout
    shutil.rmtree(root)
    return lost


def test_secrets_go_from_a_deleted_token_to_a_tpm(burnt, recovery, scratch):
    with Tpm(scratch / "tpm") as tpm:
        agent = ServedAgent(scratch / "agent", tpm.table())
        report = restore(agent, burnt.file, "--recovery-key", recovery.private).stdout
        assert "cannot come along" in report
        assert burnt.ca.arn in report
        tpm.reset()
        with agent:
            agent.credentials, burnt.ca.agent = burnt.credentials, agent
            assert_filled(agent, burnt.token)
            assert {key["Device"] for key in agent.cli_json("key", "list")} == {"tpm"}

            assert burnt.ca.status() == "FAILED"
            assert len(burnt.ca.crl()) == 1
            named = {"CertificateArn": burnt.issued["CertificateArn"]}
            kept = burnt.ca.call("get_certificate", **named)
            assert kept["Certificate"] == burnt.issued["Certificate"]
            with refused("InvalidStateException"):
                burnt.ca.request()
            agent.cli("ca", "create", "New")
            assert_signs(agent, "New")
            assert "keyward:RestoreBackup" in [line["action"] for line in agent.audit_records()]


def test_a_backup_under_load_restores_every_earlier_write_on_the_same_token(scratch):
    token, written, stop = Token(scratch / "token"), [], threading.Event()
    with token.agent(scratch / "first") as first:
        first.with_administrator().cli("ca", "create", "Root")
        vault_token, secrets = fill(first), first.client("secretsmanager")

        def write():
            while not stop.is_set():
                secrets.create_secret(Name=f"s{len(written)}", SecretString=str(len(written)))
                written.append(len(written))

        writer = threading.Thread(target=write)
        writer.start()
        try:
            wait_for(lambda: len(written) > 10, "writes")
            before = list(written)
            first.cli("backup", scratch / "backup")
        finally:
            stop.set()
            writer.join()
        assert (scratch / "backup").stat().st_mode & 0o777 == 0o600
        assert b"three" not in (scratch / "backup").read_bytes()

    # The device's name is the operator's choice, and may differ.
    second = ServedAgent(scratch / "second", token.table("hsm"), environment=token.environment)
    report = json.loads(restore(second, scratch / "backup", "--json").stdout)
    assert report["LostCertificateAuthorities"] == []
    with second:
        second.credentials = first.credentials
        assert_filled(second, vault_token)
        assert_signs(second, "Root")
        secrets = second.client("secretsmanager")
        for number in before:
            assert secrets.get_secret_value(SecretId=f"s{number}")["SecretString"] == str(number)


@pytest.mark.parametrize(
    ("fault", "words"), [("corrupt-signatures", "did not verify"), ("fail-decryption", "integrity")]
)
def test_a_faulty_token_does_not_make_a_key_count_as_lost(scratch, fault, words):
    token = FaultyToken(scratch / "token")
    with token.agent(scratch / "first") as first:
        first.cli("ca", "create", "Root")
        first.cli("key", "create", "app")
        first.cli("backup", scratch / "backup")
    second = token.agent(scratch / "second")
    token.set(fault)
    assert words in restore_error(second, scratch / "backup", "--accept-loss")
    token.clear(fault)
    restore(second, scratch / "backup")
    with second:
        assert_signs(second, "Root")


def test_live_data_is_never_overwritten(burnt, recovery, scratch):
    options = ("--recovery-key", recovery.private)
    with Token(scratch / "token").agent(scratch / "agent") as agent:
        token = fill(agent.with_administrator())
        assert "in use" in restore(agent, burnt.file, *options, check=False).stderr
    assert "already holds data" in restore(agent, burnt.file, *options, check=False).stderr
    with agent:
        assert_filled(agent, token)
        (scratch / "taken").write_text("mine")
        assert "--force" in agent.cli_error("backup", scratch / "taken")
        assert (scratch / "taken").read_text() == "mine"
        agent.cli("backup", scratch / "taken", "--force")
        run(BINARY, "restore", scratch / "taken", "--check")


def test_a_restore_that_would_lose_secrets_needs_consent(burnt, recovery, scratch):
    token = Token(scratch / "token")
    agent, other = token.agent(scratch / "agent"), make_recovery_key(scratch, "other")
    assert "give --recovery-key" in restore_error(agent, burnt.file)
    wrong = restore_error(agent, burnt.file, "--recovery-key", other.private)
    assert "not made with this recovery key" in wrong
    early = restore_error(agent, burnt.early, "--recovery-key", recovery.private)
    assert "not made with this recovery key" in early
    assert "recovery key" in restore_error(agent, burnt.file, "--recovery-key", recovery.public)
    assert token.private_key_count() == 0

    assert "cannot be opened any more" in restore(agent, burnt.file, "--accept-loss").stdout
    with agent:
        _, listed = agent.curl("secretsmanager.ListSecrets")
        assert {secret["Name"] for secret in listed["SecretList"]} == {"text", "bytes"}
        assert agent.curl("secretsmanager.GetSecretValue", {"SecretId": "text"})[0] >= 400
        assert (
            agent.curl("secretsmanager.CreateSecret", {"Name": "n", "SecretString": "v"})[0] == 200
        )


def test_another_account_is_refused(burnt, recovery, scratch):
    agent = Token(scratch / "token").agent(scratch / "agent", top='account_id = "210987654321"')
    assert "123456789012" in restore_error(agent, burnt.file, "--recovery-key", recovery.private)


def with_member(name):
    def change(content):
        with tarfile.open(fileobj=(output := io.BytesIO(content)), mode="a") as archive:
            archive.addfile(tarfile.TarInfo(name))
        return output.getvalue()

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:9000] + bytes([data[9000] ^ 1]) + data[9001:], "does not match"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: b"", "not a backup"),
        (lambda data: b"text\n" * 500, "not a backup"),
        (lambda data: data.replace(b'"format": 1', b'"format": 9'), "newer version"),
        (with_member("audit/../../outside"), "which no backup has"),
    ],
)
def test_a_damaged_backup_is_refused(burnt, scratch, change, cause):
    (scratch / "damaged").write_bytes(change(burnt.file.read_bytes()))
    result = run(BINARY, "restore", scratch / "damaged", "--check", check=False)
    assert result.returncode == 1
    assert cause in result.stderr


def test_an_encrypted_recovery_key_is_checked_without_a_device(burnt, recovery, scratch):
    locked, password = scratch / "locked.key", scratch / "password"
    password.write_text("open sesame\n")
    run(
        "openssl",
        "pkey",
        "-in",
        recovery.private,
        "-aes256",
        "-passout",
        f"file:{password}",
        "-out",
        locked,
    )
    command = (BINARY, "restore", burnt.file, "--check", "--recovery-key", locked)
    assert "fits all" in run(*command, "--password-file", password).stdout
    assert "--password-file" in run(*command, check=False, start_new_session=True).stderr
    password.write_text("wrong")
    assert "password" in run(*command, "--password-file", password, check=False).stderr


def test_the_private_half_and_a_short_key_are_refused_as_the_recovery_key(recovery, scratch):
    token = Token(scratch / "token")
    run("openssl", "genrsa", "-out", scratch / "short.key", "2048")
    run("openssl", "pkey", "-in", scratch / "short.key", "-pubout", "-out", scratch / "short.pub")
    for file, cause in ((recovery.private, "private"), (scratch / "short.pub", "3072")):
        assert cause in token.agent(scratch / "agent", top=RECOVERY.format(file)).start_failure()


def test_secrets_move_between_two_live_devices(scratch):
    token = Token(scratch / "token")
    with Tpm(scratch / "tpm") as tpm, token.agent(scratch / "agent") as agent:
        vault_token = fill(agent.with_administrator())
        agent.cli("ca", "create", "Root")
        assert "nowhere" in agent.cli_error("key", "move", "--to", "nowhere")
        agent.configure(token.table() + tpm.table(), 'default_device = "tpm"')
        agent.reload()
        assert 'Root stays in "token"' in agent.cli("key", "move", "--to", "tpm").stdout
        wait_for(lambda: token.private_key_count() == 1, "the old keys' destruction")
        agent.stop()

        shutil.rmtree(token.root)
        agent.configure(tpm.table())
        assert_filled(agent.start(), vault_token)


def test_the_directory_of_a_crashed_agent_outlives_its_token(recovery, scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "first", top=RECOVERY.format(recovery.public)) as first:
        vault_token = fill(first.with_administrator())
        first.cli("ca", "create", "Root")
        second = Token(scratch / "other").agent(scratch / "second")
        assert "in use" in restore_error(second, first.dir)
        first.kill()
    restore(second, first.dir, "--recovery-key", recovery.private)
    with second:
        second.credentials = first.credentials
        assert_filled(second, vault_token)
        assert second.cli_json("ca", "show", "Root")["Status"] == "FAILED"

    # The first token turns up again.
    third = token.agent(scratch / "third")
    restore(third, second.dir, "--accept-loss")
    with third:
        assert_signs(third, "Root")


def test_a_bucket_that_is_a_link_is_backed_up(token_agent, scratch):
    (scratch / "web").mkdir()
    (scratch / "web/list.crl").write_text("content")
    (token_agent.dir / "buckets").mkdir(exist_ok=True)
    (token_agent.dir / "buckets/web").symlink_to(scratch / "web")
    token_agent.cli("backup", scratch / "backup")
    with tarfile.open(scratch / "backup") as archive:
        assert archive.extractfile("buckets/web/list.crl").read() == b"content"


def test_a_key_that_was_disabled_halfway_through_a_move_is_listed(scratch):
    token = Token(scratch / "token")
    with Tpm(scratch / "tpm") as tpm:
        agent = token.agent(scratch / "agent", tpm.table(), top='default_device = "token"')
        with agent:
            agent.cli("key", "create", "held", "--device", "tpm")
            members = {"Name": "a", "SecretString": "b", "KmsKeyId": "alias/held"}
            assert agent.curl("secretsmanager.CreateSecret", members)[0] == 200
            tpm.power_off()
            agent.cli("key", "rotate", "held", "--device", "token", "--no-wait")
            agent.cli("key", "disable", "held")
            assert "alias/held stays" in agent.cli("key", "move", "--to", "token").stdout
            assert agent.cli_json("status", check=False)["DataKeysToRewrap"] == 1
