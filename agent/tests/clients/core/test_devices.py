"""Tokens and TPMs under `keyward serve`: credentials, identity, loss and recovery."""

import shutil

import pytest

from harness.agent import ServedAgent
from harness.devices import Token, Tpm, assert_signs, health
from harness.errors import refused
from harness.processes import wait_for


@pytest.fixture
def token(scratch):
    return Token(scratch / "token")


@pytest.fixture
def tpm(scratch):
    with Tpm(scratch / "tpm") as running:
        yield running


@pytest.mark.parametrize(
    ("query", "line"),
    [
        ("", 'pin_file = "token/pin"'),
        ("", 'pin_credential = "pin"'),
        ("&pin-source={file}", ""),
        ("&pin-source=file:{file}", ""),
    ],
    ids=["file", "systemd credential", "bare pin-source", "file: pin-source"],
)
def test_the_pin_comes_from(scratch, token, query, line):
    table = f'[devices.main]\npkcs11 = "{token.uri}{query.format(file=token.pin_file)}"\n{line}'
    environment = {**token.environment, "CREDENTIALS_DIRECTORY": str(token.root)}
    with ServedAgent(scratch, table, environment=environment) as agent:
        agent.cli("ca", "create", "Root")
    assert token.ca_key_count() == 1


def test_a_missing_pin_file_is_named(scratch, token):
    token.pin_file.unlink()
    assert f"{token.pin_file}: No such file" in token.agent(scratch).start_failure()


def test_a_rejected_pin_is_not_sent_again_after_a_restart(scratch, token):
    agent = token.agent(scratch)
    token.pin_file.write_text("a-wrong-pin")
    first, second = agent.start_failure(), agent.start_failure()
    assert 'token "test" rejected the PIN' in first
    assert "has rejected this PIN or password before, so it was not sent" in second
    assert "a-wrong-pin" not in first + second
    files = (path for path in agent.dir.rglob("*") if path.is_file())
    assert not any(b"a-wrong-pin" in path.read_bytes() for path in files)
    token.pin_file.write_text(token.pin)
    with agent:
        assert health(agent.url) == 200


def test_a_second_device_recovers_without_a_restart_once_its_pin_is_corrected(scratch, token, tpm):
    token.pin_file.write_text("a-wrong-pin")
    with token.agent(scratch, tpm.table(), top='default_device = "tpm"') as agent:
        for _ in range(2):
            assert "unavailable" in agent.cli_error("ca", "create", "Root", "--device", "token")
        assert agent.log().count("rejected the PIN") == 1
        assert health(agent.url) == 200
        token.pin_file.write_text(token.pin)
        agent.cli("ca", "create", "Root", "--device", "token")
        assert_signs(agent, "Root")


def test_the_device_tag_picks_where_a_key_lives(scratch, token, tpm):
    with token.agent(scratch, tpm.table(), top='default_device = "token"') as agent:
        agent.cli("ca", "create", "InToken")
        agent.cli("ca", "create", "InTpm", "--tag", "keyward:device=tpm")
        unknown = agent.cli_error("ca", "create", "Nowhere", "--tag", "keyward:device=other")
        assert 'no device named "other"' in unknown
        assert token.ca_key_count() == 1
        assert_signs(agent, "InTpm")
        tpm.power_off()
        assert_signs(agent, "InToken")
        issue = ("cert", "issue", "--ca", "InTpm", "--csr", scratch / "leaf.csr")
        assert "the key device is unavailable" in agent.cli_error(*issue)
        assert health(agent.url) == 200


@pytest.mark.own_database
def test_a_database_is_useless_with_another_token(scratch, token):
    with token.agent(scratch / "original") as original:
        original.with_administrator().cli("ca", "create", "Root")
        assert_signs(original, "Root")
    copy = Token(scratch / "other", token.pin).agent(scratch / "copy")
    copy.dir.mkdir()
    shutil.copy(original.dir / "keyward.db", copy.dir)
    with copy:
        with refused("InternalFailure", status=500):
            copy.client("acm-pca", original.credentials).list_certificate_authorities()
        issue = ("cert", "issue", "--ca", "Root", "--csr", original.root / "leaf.csr")
        assert "could not complete the request" in copy.cli_error(*issue)
        assert "the device does not hold key" in copy.log()


def test_keys_survive_a_tpm_reset_while_serving(scratch, tpm):
    with ServedAgent(scratch, tpm.table() + "[key_cache]\nseconds = 0") as agent:
        agent.with_administrator().cli("ca", "create", "Root")
        tpm.reset()
        assert_signs(agent, "Root")
        tpm.reset()
        listed = agent.client("acm-pca").list_certificate_authorities()
        assert [ca["Status"] for ca in listed["CertificateAuthorities"]] == ["ACTIVE"]


def test_an_outage_shows_in_health_and_ends_without_a_restart(scratch, tpm):
    with ServedAgent(scratch, tpm.table() + "[key_cache]\nseconds = 0") as agent:
        client = agent.with_administrator().client("acm-pca")
        agent.cli("ca", "create", "Root")
        tpm.power_off()
        wait_for(lambda: health(agent.url) == 503, "failing health")
        with refused("ServiceUnavailable", "the key device is unavailable", 503):
            client.list_certificate_authorities()
        tpm.power_on()
        wait_for(lambda: health(agent.url) == 200, "recovery")
        assert len(client.list_certificate_authorities()["CertificateAuthorities"]) == 1
        assert_signs(agent, "Root")


def test_a_different_tpm_is_refused_and_the_right_one_still_works(scratch, tpm):
    with ServedAgent(scratch, tpm.table()) as agent:
        agent.cli("ca", "create", "Root")
    with Tpm(scratch / "other") as other:
        agent.configure(other.table())
        assert 'device "tpm": this is a different TPM' in agent.start_failure()
    agent.configure(tpm.table())
    with agent:
        assert_signs(agent, "Root")


def test_an_owner_password_is_used_and_a_wrong_one_is_not_sent_again(scratch, tpm):
    tpm.tool("changeauth", "-c", "owner", "right-password")
    agent = ServedAgent(scratch, tpm.table() + 'owner_password_file = "password"')
    (scratch / "password").write_text("wrong-password\n")
    assert "the TPM rejected the owner password" in agent.start_failure()
    assert "so it was not sent" in agent.start_failure()
    (scratch / "password").write_text("right-password\n")
    with agent:
        agent.cli("ca", "create", "Root")
        assert_signs(agent, "Root")
    assert "right-password" not in agent.log()


def test_a_persistent_parent_needs_no_owner_password_and_is_left_in_place(scratch, tpm):
    agent = ServedAgent(scratch, tpm.table() + "parent_handle = 0x81000001")
    assert "no key at the handle 0x81000001" in agent.start_failure()
    attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt"
    tpm.tool("createprimary", "-C", "o", "-G", "ecc", "-a", attributes, "-c", "parent.ctx")
    tpm.tool("evictcontrol", "-C", "o", "-c", "parent.ctx", "0x81000001")
    tpm.tool("changeauth", "-c", "owner", "unknown-to-the-agent")
    tpm.reset()
    with agent:
        agent.cli("ca", "create", "Root")
        tpm.reset()
        assert_signs(agent, "Root")
    assert tpm.tool("getcap", "handles-persistent").split() == ["-", "0x81000001"]


def test_killed_agents_do_not_use_up_the_tpm(scratch, tpm):
    with ServedAgent(scratch, tpm.table()) as agent:
        agent.cli("ca", "create", "Root")
        # More rounds than swtpm has slots for objects or for sessions.
        for _ in range(6):
            agent.crash_and_restart()
            assert_signs(agent, "Root")


def test_an_agent_that_stops_leaves_nothing_in_the_tpm(scratch, tpm):
    with ServedAgent(scratch, tpm.table()) as agent:
        agent.with_administrator().cli("ca", "create", "Root")
    for kind in ("transient", "loaded-session", "saved-session", "persistent"):
        assert tpm.tool("getcap", f"handles-{kind}") == "", kind


def test_power_cuts_do_not_count_towards_lockout(scratch, tpm):
    with ServedAgent(scratch, tpm.table()) as agent:
        agent.cli("ca", "create", "Root")
        for _ in range(4):
            tpm.reset()
            assert_signs(agent, "Root")
    assert "TPM2_PT_LOCKOUT_COUNTER: 0x0\n" in tpm.tool("getcap", "properties-variable")


def test_another_token_with_the_same_label_and_pin_is_refused(scratch, token):
    with token.agent(scratch) as agent:
        agent.cli("ca", "create", "Root")
    spare = Token(scratch / "spare", pin=token.pin)
    assert "this is a different token" in spare.agent(scratch).start_failure()


def test_a_login_cut_short_after_a_counted_failure_is_not_repeated(scratch, token):
    token.pin_file.write_text("wrong")
    agent = token.agent(scratch)
    assert "C_Login returned PinIncorrect" in agent.start_failure()
    # As if the agent had died between the token's answer and its own record.
    state = agent.dir / "devices/token"
    (state / "rejected-pins").rename(state / "login-under-way")
    assert "was cut short" in agent.start_failure()
    assert "so it was not sent" in agent.start_failure()


def test_a_tpm_that_is_cleared_while_serving_is_named_and_nothing_is_overwritten(scratch, tpm):
    with ServedAgent(scratch, tpm.table()) as agent:
        agent.cli("ca", "create", "Root")
        keys = "SELECT blob FROM device_keys WHERE state = 'live' ORDER BY id"
        before = agent.stored.query(keys)
        tpm.power_off()
        shutil.copytree(tpm.root, scratch / "saved")
        tpm.power_on()
        tpm.tool("clear")
        assert "unavailable" in agent.cli_error("ca", "create", "Other")
        assert "this is a different TPM, or it has been cleared" in agent.log()
        agent.stop()
        assert "it has been cleared" in agent.start_failure()
        assert agent.stored.query(keys) == before

        tpm.power_off()
        shutil.copytree(scratch / "saved", tpm.root, dirs_exist_ok=True)
        tpm.power_on()
        assert_signs(agent.start(), "Root")
