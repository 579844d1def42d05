"""What stops `keyward serve` from starting, and how it says so."""

import sqlite3
from contextlib import closing

import pytest

from harness.agent import ServedAgent
from harness.devices import Token, health

DEVICE = '[devices.main]\npkcs11 = "pkcs11:token=t?module-path=/absent.so"\npin_file = "pin"\n'
PIN = "73915284"


@pytest.mark.parametrize(
    ("place", "text", "problem"),
    [
        ("top", 'acount_id = "1"', "acount_id: unknown field"),
        ("top", 'account_id = "12"', "account_id: must be twelve digits"),
        ("top", 'regions = ["Mars"]', 'regions: "Mars" is not a region name'),
        ("top", 'default_device = "other"', "default_device: there is no [devices.other]"),
        ("listen", 'public = "localhost"', "listen.public: must be an IP address and a port"),
        ("tables", "sessions = 0", "devices.main.sessions: must be from 1 to 64"),
        ("tables", 'sessions = "two"', "devices.main.sessions: expected u32"),
        ("tables", "parent_handle = 1", "devices.main.parent_handle: does not apply"),
        ("tables", 'pin_credential = "pin"', "devices.main.pin_credential: cannot be combined"),
        ("tables", f'pin = "{PIN}"', "devices.main.pin: unknown field"),
        ("tables", f'pin = "{PIN}', "pin: "),
        ("tables", f'[devices.x]\npkcs11 = "pkcs11:?pin-value={PIN}"', "devices.x.pkcs11: a PIN"),
        ("tables", "[limits]\nbody_bytes = 1", "limits.body_bytes: must be from 1024"),
        ("tables", '[listen.tls]\naddress = "127.0.0.1:0"', "listen.tls: needs either"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_key(scratch, place, text, problem):
    parts = {"tables": DEVICE, "top": "", "listen": ""}
    parts[place] += text
    agent = ServedAgent(scratch, **parts)
    line = agent.config_file.read_text().splitlines().index(text.splitlines()[-1]) + 1
    message = agent.start_failure()
    assert message.startswith(f"keyward: {agent.config_file}, line {line}: {problem}")
    assert PIN not in message
    assert not agent.dir.exists()


def test_plain_http_is_refused_beyond_loopback(scratch):
    agent = ServedAgent(scratch, DEVICE)
    agent.config_file.write_text(agent.config_file.read_text().replace("127.0.0.1", "192.0.2.1"))
    assert "listen.plain: plain HTTP is served on loopback only" in agent.start_failure()


def test_a_missing_file_or_module_is_named(scratch):
    agent = ServedAgent(scratch, DEVICE)
    assert "/absent.so" in agent.start_failure()
    agent.config_file.unlink()
    assert f"{agent.config_file}: No such file" in agent.start_failure()


def test_the_account_and_the_first_region_appear_in_arns(scratch):
    top = 'account_id = "210987654321"\nregions = ["eu-west-1", "us-east-1"]'
    with Token(scratch / "token").agent(scratch, top=top) as agent:
        arn = agent.cli_json("ca", "create", "Root")["Arn"]
        assert arn.startswith("arn:aws:acm-pca:eu-west-1:210987654321:certificate-authority/")
        assert "does not serve" in agent.cli_error("--region", "ap-south-1", "ca", "list")


def test_a_second_agent_takes_neither_the_directory_nor_the_socket(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "first") as first:
        assert f"{first.dir}: already in use by another agent" in first.start_failure()
        second = token.agent(scratch / "second")
        settings = second.config_file.read_text().replace('"socket"', f'"{first.socket}"')
        second.config_file.write_text(settings)
        assert f"{first.socket}: it is in use by another program" in second.start_failure()
        assert first.cli_json("user", "list") == []
        assert health(first.url) == 200


def test_a_file_in_the_sockets_place_is_left_alone(scratch):
    agent = Token(scratch / "token").agent(scratch)
    agent.socket.write_text("precious")
    assert "something other than a socket is there" in agent.start_failure()
    assert agent.socket.read_text() == "precious"


@pytest.mark.own_database
def test_a_damaged_database_is_refused_and_not_replaced(scratch):
    with Token(scratch / "token").agent(scratch) as agent:
        agent.cli("user", "create", "kept")
    database = agent.dir / "keyward.db"
    with closing(sqlite3.connect(database)) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    damaged = b"x" * 100 + database.read_bytes()[100:]
    database.write_bytes(damaged)
    assert "cannot open the database" in agent.start_failure()
    assert database.read_bytes() == damaged
