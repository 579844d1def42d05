"""What real tokens do and SoftHSM never does."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agent import BINARY
from harness.devices import FaultyToken, assert_signs, health
from harness.errors import refused
from harness.pki import Ca, assert_verifies, with_crl
from harness.processes import run, wait_for
from harness.raw import Raw

NO_CACHE = "[key_cache]\nseconds = 0\n"
READ = ("secretsmanager.GetSecretValue", {"SecretId": "kept"})


@pytest.fixture
def token(scratch):
    return FaultyToken(scratch / "token")


def equip(agent):
    ca = Ca(agent.with_administrator(), **with_crl()).activate()
    agent.client("secretsmanager").create_secret(Name="kept", SecretString="value")
    return ca


def assert_works(agent, ca):
    assert_verifies(ca.issue())
    with Raw(agent) as call:
        assert call(*READ)["SecretString"] == "value"


def at_once(count, work):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: work(), range(count)))


def read_status(agent):
    with Raw(agent) as call:
        return call.attempt(*READ)[0]


@pytest.mark.parametrize("fault", ["drop-sessions", "invalidate-handles"])
def test_no_caller_notices_a_loss_of(scratch, token, fault):
    with token.agent(scratch, NO_CACHE) as agent:
        ca = equip(agent)
        for _ in range(5):
            token.set(fault)
            assert at_once(8, lambda: read_status(agent)) == [200] * 8
            assert not token.has(fault)
            token.set(fault)
            assert_works(agent, ca)


@pytest.mark.parametrize("needs_initialize", [False, True])
def test_a_token_is_removed_and_returns_in_another_slot(scratch, token, needs_initialize):
    if needs_initialize:
        token.set("return-needs-initialize")
    with token.agent(scratch) as agent:
        ca, secrets = equip(agent), agent.client("secretsmanager")
        issued = ca.issue()
        token.set("removed")
        with refused("ServiceUnavailable", "device is unavailable", 503):
            ca.request()
        with refused("ServiceUnavailable", status=503):
            secrets.create_secret(Name="new", SecretString="value")
        wait_for(lambda: health(agent.url) == 503, "failing health")

        # None of this needs the device, while its data keys are in the cache.
        assert secrets.get_secret_value(SecretId="kept")["SecretString"] == "value"
        assert [secret["Name"] for secret in secrets.list_secrets()["SecretList"]] == ["kept"]
        assert ca.call("get_certificate", CertificateArn=issued["CertificateArn"])["Certificate"]
        ca.revoke(issued)
        assert len(ca.crl()) == 0

        token.set("slot-shift", 1000)
        token.clear("removed")
        wait_for(lambda: health(agent.url) == 200, "recovery")
        assert_works(agent, ca)
        wait_for(lambda: len(ca.crl()) == 1, "the CRL to catch up")


def test_a_call_that_hangs_is_given_up_at_its_deadline(scratch, token):
    with token.agent(scratch, "timeout_seconds = 2\nsessions = 2\n") as agent:
        ca = equip(agent)
        token.set("hang-C_Sign")
        for stuck in (1, 2, 2):
            with refused("ServiceUnavailable", "device is unavailable", 503):
                ca.request()
            assert len(token.recorded("hung")) == stuck
            assert ca.status() == "ACTIVE"
        assert read_status(agent) == 200
        wait_for(lambda: health(agent.url) == 503, "failing health")

        token.clear("hang-C_Sign")
        wait_for(lambda: health(agent.url) == 200, "recovery")
        assert agent.cli_json("status")["Counts"]["Certificates"] == 1
        assert_works(agent, ca)
        token.set("hang-C_Sign")
    # It has stopped although the last checkpoint hung.


def test_a_slow_token_with_one_session_serves_everyone(scratch, token):
    token.set("session-limit", 1)
    with token.agent(scratch, NO_CACHE) as agent:
        ca = equip(agent)
        token.set("delay-C_Decrypt", 20)
        assert at_once(12, lambda: read_status(agent)) == [200] * 12
        assert token.recorded("refused-sessions")
        assert_works(agent, ca)


@pytest.mark.parametrize(
    ("key", "signing"), [("EC_prime256v1", "SHA256WITHECDSA"), ("RSA_2048", "SHA256WITHRSA")]
)
def test_a_corrupt_signature_never_leaves(scratch, token, key, signing):
    with token.agent(scratch) as agent:
        ca = Ca(agent.with_administrator(), key=key, signing=signing, **with_crl()).activate()
        issued, before = ca.issue(), ca.crl()
        token.set("corrupt-signatures")
        with refused("InternalFailure", status=500):
            ca.request()
        with refused("InternalFailure", status=500):
            Ca(agent)
        ca.revoke(issued)
        assert ca.crl() == before
        assert "did not verify, and was withheld" in agent.log()
        assert agent.cli_json("status")["Counts"]["Certificates"] == 2

        token.clear("corrupt-signatures")
        wait_for(lambda: len(ca.crl()) == 1, "a good CRL")
        assert_verifies(ca.issue(), ca.crl())


@pytest.mark.parametrize(
    ("fault", "value", "setting", "method"),
    [
        ("no-gcm", "", "", "rsa-oaep-sha1"),
        ("own-iv", "overwritten", "", "aes-gcm"),
        ("own-iv", "appended", "", "aes-gcm"),
        ("own-iv", "zeroed", "token_picks_iv = true", "aes-gcm"),
        ("own-iv", "zeroed", "", "rsa-oaep-sha1"),
        ("bare-points", "", "", "aes-gcm"),
    ],
)
def test_a_token_with_habits_of_its_own(scratch, token, fault, value, setting, method):
    token.set(fault, value)
    with token.agent(scratch, setting) as agent:
        ca = equip(agent)
        assert {key["Method"] for key in agent.cli_json("key", "list")} == {method}
        wide = Ca(agent, key="EC_secp521r1").activate()
        agent.crash_and_restart()
        assert_works(agent, ca)
        assert_verifies(wide.issue())


@pytest.mark.parametrize("is_vague", [False, True])
def test_a_pin_that_goes_wrong_while_serving_costs_one_try(scratch, token, is_vague):
    if is_vague:
        token.set("vague-pin-errors")
    with token.agent(scratch, NO_CACHE) as agent:
        ca = equip(agent)
        token.pin_file.write_text("wrong")
        token.set("drop-sessions")
        assert at_once(8, lambda: read_status(agent)) == [503] * 8
        agent.kill()
        for _ in range(3):
            assert "was not sent" in agent.start_failure()
        assert token.recorded("logins").count("wrong") == 1

        token.pin_file.write_text(token.pin)
        assert_works(agent.start(), ca)


def crash_inside_a_login(agent, token):
    token.set("hang-after-login")
    command = (BINARY, "serve", "--config", agent.config_file)
    with subprocess.Popen(command, env={**os.environ, **token.environment}) as process:
        wait_for(lambda: token.has("hung"), "the login")
        process.kill()
    token.clear("hang-after-login")
    token.clear("hung")


def test_a_crash_inside_a_failed_login_costs_no_second_try(scratch, token):
    agent = token.agent(scratch)
    token.pin_file.write_text("wrong")
    crash_inside_a_login(agent, token)
    assert "was cut short" in agent.start_failure()
    assert token.recorded("logins") == ["wrong"]


def test_repeated_crashes_leave_a_token_without_flags_its_last_try(scratch, token):
    agent = token.agent(scratch)
    token.set("vague-pin-errors")
    token.pin_file.write_text("wrong")
    for _ in range(2):
        crash_inside_a_login(agent, token)
    for _ in range(2):
        failure = agent.start_failure()
        assert "no PIN was sent" in failure
    assert token.recorded("logins") == ["wrong", "wrong"]
    command = (BINARY, "doctor", "--config", agent.config_file)
    examined = run(*command, env=os.environ | token.environment, check=False)
    assert examined.returncode == 1
    assert "no PIN was sent" in examined.stdout

    token.pin_file.write_text(token.pin)
    os.remove(failure.split()[-1])
    with agent:
        assert health(agent.url) == 200


@pytest.mark.parametrize(("spent", "words"), [(2, "would lock it"), (3, "is locked")])
def test_no_pin_is_sent_on_the_last_try_or_after_it(scratch, token, spent, words):
    token.set("logins", "wrong\n" * spent)
    agent = token.agent(scratch)
    assert words in agent.start_failure()
    doctor = (BINARY, "doctor", "--config", agent.config_file)
    report = run(*doctor, env={**os.environ, **token.environment}, check=False)
    assert (report.returncode, "vendor's tool" in report.stdout) == (1, True)
    assert len(token.recorded("logins")) == spent


def test_a_key_whose_making_a_crash_cut_short_is_destroyed(scratch, token):
    with token.agent(scratch) as agent:
        token.set("hang-after-generation")
        with ThreadPoolExecutor() as pool:
            pool.submit(agent.cli_error, "ca", "create", "Lost")
            wait_for(lambda: token.has("hung"), "the key")
            agent.kill()
        token.clear("hang-after-generation")
        assert token.ca_key_count() == 1
        agent.start()
        wait_for(lambda: "destroyed a key" in agent.log(), "the sweep")
        assert token.ca_key_count() == 0
        agent.cli("ca", "create", "Root")
        assert_signs(agent, "Root")


def test_one_callers_flood_leaves_a_slow_device_to_others_too(scratch, token):
    with token.agent(scratch, NO_CACHE + "[limits]\nconnections = 8") as agent:
        equip(agent)
        vault_token = agent.cli_json("user", "token", "admin")["Token"]
        token.set("hang-C_Decrypt")
        with ThreadPoolExecutor() as pool:
            held = [pool.submit(read_status, agent) for _ in range(4)]
            wait_for(lambda: len(token.recorded("hung")) == 4, "the flood")
            with Raw(agent) as flooder, Raw(agent, token=vault_token) as other:
                assert flooder.attempt(*READ)[1]["__type"] == "ThrottlingException"
                assert other("secretsmanager.ListSecrets")["SecretList"]
            token.clear("hang-C_Decrypt")
            assert [call.result() for call in held] == [200] * 4
