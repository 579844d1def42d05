"""What an earlier copy of the database does with the device that is still in use."""

import os
import shutil
import time
from datetime import timedelta

import pytest

from harness.agent import BINARY, DAY, DevAgent, ServedAgent
from harness.devices import Token, Tpm, assert_signs
from harness.pki import Ca
from harness.processes import run, wait_for

pytestmark = pytest.mark.own_database

PRIZE = ("secretsmanager.GetSecretValue", {"SecretId": "prize"})


def save(agent):
    """Of an agent that is stopped."""
    shutil.copy(agent.dir / "keyward.db", agent.root / "old.db")


def roll_back(agent):
    assert not (agent.dir / "keyward.db-wal").exists()
    shutil.copy(agent.root / "old.db", agent.dir / "keyward.db")


def rotate_the_key_of_a_saved_secret(agent):
    with agent:
        agent.cli("key", "create", "wrapper")
        members = {"Name": "prize", "SecretString": "value", "KmsKeyId": "alias/wrapper"}
        assert agent.curl("secretsmanager.CreateSecret", members)[0] == 200
    save(agent)
    with agent:
        agent.cli("key", "rotate", "wrapper")
        wait_for(lambda: "destroyed a key" in agent.log(), "the old key's destruction", 20)
        assert agent.curl(*PRIZE)[1]["SecretString"] == "value"


def test_rotation_in_a_pkcs11_token_leaves_an_old_copy_unreadable(scratch):
    agent = Token(scratch / "token").agent(scratch / "agent")
    rotate_the_key_of_a_saved_secret(agent)
    roll_back(agent)
    with agent:
        assert agent.curl(*PRIZE)[1]["__type"] == "DecryptionFailure"


def test_rotation_in_a_tpm_leaves_an_old_copy_readable(scratch):
    with Tpm(scratch / "tpm") as tpm:
        agent = ServedAgent(scratch / "agent", tpm.table())
        rotate_the_key_of_a_saved_secret(agent)
        roll_back(agent)
        with agent:
            assert agent.curl(*PRIZE)[1]["SecretString"] == "value"


def test_a_destroyed_tpm_key_signs_again_from_an_old_copy(scratch):
    with DevAgent(scratch, "swtpm") as agent:
        arn = {"CertificateAuthorityArn": agent.cli_json("ca", "create", "Old")["Arn"]}
    save(agent)
    with agent:
        pca = agent.client("acm-pca")
        pca.update_certificate_authority(**arn, Status="DISABLED")
        pca.delete_certificate_authority(**arn, PermanentDeletionTimeInDays=7)
        agent.advance_clock(7 * DAY + 1)
        wait_for(lambda: "destroyed a key" in agent.log(), "the key's destruction", 20)
    roll_back(agent)
    agent.advance_clock(-agent.offset)
    with agent:
        assert_signs(agent, "Old")


def test_an_old_copy_destroys_the_key_of_a_ca_that_was_restored_since(scratch):
    with DevAgent(scratch) as agent:
        objects = "softhsm/tokens/*/*.object"
        before = set(agent.dir.glob(objects))
        ca = Ca(agent).activate().update(Status="DISABLED")
        key = set(agent.dir.glob(objects)) - before
        ca.delete(PermanentDeletionTimeInDays=7)
    save(agent)
    with agent:
        ca.call("restore_certificate_authority")
        agent.advance_clock(7 * DAY + 1)
        assert ca.update(Status="ACTIVE").issue()
    assert key
    assert all(file.exists() for file in key)
    roll_back(agent)
    with agent:
        wait_for(lambda: not any(file.exists() for file in key), "the key's destruction")


def test_restore_gives_a_ca_whose_window_has_ended_seven_more_days(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "first") as first:
        ca = Ca(first.with_administrator()).activate().update(Status="DISABLED").delete()
    first.stored.change("UPDATE authorities SET restorable_until = 1")

    second = ca.agent = token.agent(scratch / "second")
    environment = os.environ | token.environment
    run(BINARY, "restore", first.dir, "--config", second.config_file, env=environment)
    with second:
        second.credentials = first.credentials
        start = ca.describe()["RestorableUntil"] - timedelta(days=7)
        assert start.timestamp() == pytest.approx(time.time(), abs=600)
        ca.call("restore_certificate_authority")
        assert ca.update(Status="ACTIVE").issue()
