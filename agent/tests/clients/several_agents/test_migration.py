"""From SQLite to PostgreSQL, and back through a backup."""

import os
import shutil

import pytest

from harness.agent import BINARY
from harness.devices import assert_signs
from harness.processes import run
from operations.test_backup import assert_filled, fill, restore

pytestmark = pytest.mark.own_database


def migrate(agent, **options):
    return run(BINARY, "migrate", "--config", agent.config_file, env=os.environ, **options)


def refusal(agent):
    result = migrate(agent, check=False)
    assert result.returncode == 1
    return result.stderr


def switch(agent, fleet, database):
    agent.database = database
    agent.configure(fleet.token.table())


@pytest.fixture
def single(fleet):
    """A stopped agent with data in SQLite."""
    with fleet.token.agent(fleet.root / "single") as agent:
        agent.vault_token = fill(agent.with_administrator())
        agent.cli("ca", "create", "Root")
        assert "set `database`" in refusal(agent)
        switch(agent, fleet, fleet.database)
        assert "must be stopped" in refusal(agent)
    return agent


def test_everything_comes_along_and_more_agents_can_join(fleet, single):
    assert "run `keyward migrate`" in single.start_failure()
    result = migrate(single)
    assert "Copied and verified" in result.stdout
    assert "Copying rows: " in result.stderr
    assert [path.name for path in single.dir.glob("keyward.db*")] == ["keyward.db.migrated"]
    with single, fleet.newcomer() as second:
        second.credentials = single.credentials
        for agent in (single, second):
            assert_filled(agent, single.vault_token)
            assert_signs(agent, "Root")
    assert len(single.stored.query("SELECT 1 FROM audit_keys")) == 2


def test_a_run_that_was_cut_short_after_its_commit_is_finished(fleet, single):
    migrate(single)
    (single.dir / "keyward.db.migrated").rename(single.dir / "keyward.db")
    switch(single, fleet, None)
    assert "data is in PostgreSQL" in single.start_failure()
    switch(single, fleet, fleet.database)
    assert "already in" in migrate(single).stdout
    with single:
        assert_filled(single, single.vault_token)


def test_a_database_in_use_is_left_alone(fleet, single):
    fleet.add()
    assert "holds a deployment already" in refusal(single)
    assert single.stored.query("SELECT name FROM secrets") == []


def test_a_copy_that_differs_is_not_kept(fleet, single):
    with fleet.database.connect() as connection:
        connection.execute("""
            CREATE FUNCTION garble() RETURNS trigger LANGUAGE plpgsql AS
                $$ BEGIN NEW.name := upper(NEW.name); RETURN NEW; END $$;
            CREATE FUNCTION plant() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
                IF to_regclass('secrets') IS NOT NULL THEN CREATE OR REPLACE TRIGGER garble
                    BEFORE INSERT ON secrets FOR EACH ROW EXECUTE FUNCTION garble(); END IF; END $$;
            CREATE EVENT TRIGGER plant ON ddl_command_end WHEN TAG IN ('CREATE TABLE')
                EXECUTE FUNCTION plant()""")
        assert "the copy of the table secrets differs" in refusal(single)
        switch(single, fleet, None)
        with single:
            assert_filled(single, single.vault_token)
        connection.execute("DROP EVENT TRIGGER plant")
    switch(single, fleet, fleet.database)
    assert "Copied and verified" in migrate(single).stdout


def test_any_agents_backup_restores_to_sqlite_and_into_a_new_database(fleet, server):
    first, second = fleet.add(2)
    token, file = fill(first), fleet.root / "backup"
    first.cli("ca", "create", "Root")
    second.cli("backup", file)
    for agent in (first, second):
        agent.stop()
    assert "already holds data" in restore(second, file, check=False).stderr

    shutil.rmtree(second.dir)
    switch(second, fleet, None)
    assert restore(second, file).stderr == ""
    with second:
        assert_filled(second, token)
    switch(second, fleet, server.create_database())
    migrate(second)
    with second:
        assert_filled(second, token)
        assert_signs(second, "Root")
