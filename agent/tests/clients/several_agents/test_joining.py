"""Who may join a deployment, and how it reaches the database."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509

from harness.agent import BINARY, DevAgent, ServedAgent
from harness.devices import Token, Tpm, assert_signs, health
from harness.postgres import Postgres
from harness.processes import run, wait_for
from operations.test_backup import make_recovery_key
from roles_anywhere import x509_client

pytestmark = pytest.mark.own_database


def doctor(agent):
    command = (BINARY, "doctor", "--config", agent.config_file)
    return run(*command, env=os.environ | agent.environment, check=False).stdout


def test_an_agent_without_the_keys_is_told_which_and_may_try_again(fleet):
    [first] = fleet.add()
    first.cli("ca", "create", "Root")
    stranger = Token(fleet.root / "other").agent(fleet.root / "second", database=fleet.database)
    keys = first.stored.query("SELECT id FROM device_keys ORDER BY id")
    for _ in range(2):
        assert 'device "token" lacks the key of the CA "Root"' in stranger.start_failure()
    with Tpm(fleet.root / "tpm") as tpm:
        stranger.configure(tpm.table())
        refusal = stranger.start_failure()
    assert 'has no device "token"' in refusal
    assert "a TPM cannot be shared" in refusal
    assert first.stored.query("SELECT id FROM device_keys ORDER BY id") == keys

    with fleet.token.agent(stranger.root, database=fleet.database) as second:
        assert_signs(second, "Root")


def test_no_key_is_made_in_a_tpm_once_there_are_two_agents(fleet):
    with Tpm(fleet.root / "tpm") as tpm:
        first, _ = *fleet.add(1, tpm.table(), top='default_device = "token"'), *fleet.add()
        for kind in ("ca", "key"):
            assert "one machine" in first.cli_error(kind, "create", "local", "--device", "tpm")


def test_even_an_empty_deployment_admits_only_its_own_token(fleet):
    with fleet.newcomer():
        stranger = Token(fleet.root / "other").agent(fleet.root / "second", database=fleet.database)
        assert "lacks the audit keys of the other agents" in stranger.start_failure()


def test_dev_refuses_the_database_of_another_directory(fleet):
    with DevAgent(fleet.root / "first", database=fleet.database) as first:
        assert fleet.database.name in first.cli("status").stdout
    command = ("dev", "--dir", fleet.root / "second", "--database", fleet.database.url)
    environment = os.environ | {"PGPASSWORD": fleet.database.server.password}
    refusal = run(BINARY, *command, "--", "true", check=False, env=environment).stderr
    assert "cannot join the deployment" in refusal
    assert fleet.database.server.password not in refusal + first.log()


def test_agents_may_start_together_on_an_empty_database(fleet):
    agents = [fleet.token.agent(fleet.root / name, database=fleet.database) for name in "abc"]
    with ThreadPoolExecutor() as pool:
        fleet.agents = list(pool.map(fleet.stack.enter_context, agents))
    fleet.leader().cli("secret", "put", "shared", input="v")
    assert [agent.cli("secret", "get", "shared").stdout for agent in agents] == ["v"] * 3


def test_another_account_or_recovery_key_is_refused(fleet):
    setting = f'recovery_key = "{make_recovery_key(fleet.root, "recovery").public}"'
    [first] = fleet.add(top=setting)
    assert "set recovery_key to that one" in fleet.newcomer().start_failure()
    other = fleet.newcomer(top=f'{setting}\naccount_id = "999999999999"')
    assert "it is of account 123456789012" in other.start_failure()

    first.configure(fleet.token.table())
    first.reload()
    wait_for(lambda: "this agent has none" in first.log(), "the complaint")
    assert first.stored.query("SELECT 1 FROM recovery_copies")


def test_a_directory_is_never_served_with_another_database(fleet, server):
    [agent] = fleet.add()
    agent.stop()
    agent.database = empty = server.create_database()
    agent.configure(fleet.token.table())
    assert "not the one that this data directory belongs to" in agent.start_failure()
    with empty.connect() as connection:
        assert not connection.execute(
            "SELECT 1 FROM pg_tables WHERE schemaname = 'public'"
        ).rowcount
    agent.database = None
    agent.configure(fleet.token.table())
    assert "data is in PostgreSQL" in agent.start_failure()
    assert "data is in PostgreSQL" in doctor(agent)
    assert not (agent.dir / "keyward.db").exists()


def test_a_foreign_or_newer_database_is_refused(fleet):
    with fleet.database.connect() as connection:
        connection.execute("CREATE TABLE orders (id int)")
        assert "belongs to another program" in fleet.newcomer().start_failure()
        connection.execute("DROP TABLE orders")
        [agent] = fleet.add()
        connection.execute("INSERT INTO migrations (version) VALUES (999)")
    assert "could not complete" in agent.cli_error("user", "create", "late")
    assert "upgrade keyward" in fleet.newcomer().start_failure()


def test_a_copy_of_a_running_agents_directory_is_refused(fleet):
    [agent] = fleet.add()
    twin = fleet.newcomer()
    shutil.copytree(agent.dir, twin.dir)
    assert "a data directory of its own" in twin.start_failure()


def test_the_password_is_read_again_for_each_connection(scratch):
    with Postgres(scratch / "postgres") as server:
        agent = Token(scratch / "token").agent(scratch / "agent", database=server.create_database())
        file = agent.root / "database-password"
        with agent:
            assert "does not sync its commits" in doctor(agent)
            server.execute("ALTER USER keyward PASSWORD 'changed one'")
            server.stop()
            server.start()
            wait_for(lambda: "password authentication failed" in agent.log(), "the complaint")
            assert health(agent.url) == 503
            file.write_text("changed one\r\n")
            wait_for(lambda: health(agent.url) == 200, "recovery")
        file.unlink()
        assert "database-password" in agent.start_failure()
        assert server.password not in agent.log()


def test_tls_is_verified_and_never_given_up(scratch):
    root, token = x509_client.root(), Token(scratch / "token")
    leaf = root.leaf("CN=db", x509_client.alternative_names(x509.DNSName("localhost")))
    (scratch / "root.pem").write_text(root.pem)
    (scratch / "other.pem").write_text(x509_client.root().pem)

    def agent(host, trusted):
        url = f"postgres://keyward@{host}:{server.port}/{database.name}?sslrootcert=../{trusted}"
        return token.agent(scratch / "agent", top=database.keys(scratch / "agent", url))

    with Postgres(scratch / "postgres") as server:
        database = server.create_database()
        assert "does not support TLS" in agent("localhost", "root.pem").start_failure()
        server.stop()
        server.write("data/server.crt", leaf.pem)
        server.write("data/server.key", leaf.key_pem.decode())
        server.write("data/pg_hba.conf", "hostssl all all all scram-sha-256\n")
        server.settings["ssl"] = "on"
        server.start()
        assert "invalid peer certificate" in agent("localhost", "other.pem").start_failure()
        assert "not valid for name" in agent("127.0.0.1", "root.pem").start_failure()
        with agent("localhost", "root.pem") as served:
            served.cli("secret", "put", "private", input="v")
            assert served.cli("secret", "get", "private").stdout == "v"


@pytest.mark.parametrize(
    ("top", "problem"),
    [
        ('database = "keyward.db"', "line 2: database: must be a URL"),
        ('database = "postgres://u:hunter2@localhost/k"', "database_password_file"),
        ('database = "postgres://localhost/k?sslmode=prefer"', "verify-full or disable"),
        ('database_password_file = "password"', "database: must be set"),
    ],
)
def test_a_mistake_in_the_configuration_is_named(scratch, top, problem):
    refusal = ServedAgent(scratch, '[devices.tpm]\ntpm = "/nonexistent"', top).start_failure()
    assert problem in refusal
    assert "hunter2" not in refusal
