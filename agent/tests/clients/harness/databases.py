"""Where agents keep their data. With KEYWARD_TEST_DATABASE=postgres, each gets a database there."""

import os
import sqlite3
from contextlib import closing, contextmanager

from harness.postgres import Postgres

ON_POSTGRES = {"sqlite": False, "postgres": True}[os.environ.get("KEYWARD_TEST_DATABASE", "sqlite")]

_servers, _by_root = [], {}


@contextmanager
def serving(root):
    with Postgres(root) as server:
        _servers.append(server)
        yield


def for_agent(root):
    """None stands for SQLite."""
    if not ON_POSTGRES:
        return None
    [server] = _servers
    for gone in [other for other in _by_root if not other.exists()]:
        server.execute(f"DROP DATABASE {_by_root.pop(gone).name} (FORCE)")
    if root not in _by_root:
        _by_root[root] = server.create_database()
    return _by_root[root]


class Direct:
    """An agent's database, behind its back. Statements mark their parameters with `?`."""

    def __init__(self, agent):
        self.file, self.database = agent.dir / "keyward.db", agent.database

    def query(self, select, *values):
        """The first column."""
        with self._cursor("ro") as cursor:
            return [row[0] for row in cursor.execute(self._marked(select), values)]

    def change(self, statement, *values):
        self.change_many(statement, [values])

    def change_many(self, statement, rows):
        with self._cursor("rw") as cursor:
            cursor.executemany(self._marked(statement), rows)

    def content(self):
        """All of SQLite's files, or every value in PostgreSQL, whose files are its own affair."""
        if not self.database:
            return b"".join(path.read_bytes() for path in self.file.parent.glob("keyward.db*"))
        tables = self.query("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        with self._cursor("ro") as cursor:
            rows = [row for name in tables for row in cursor.execute(f"TABLE {name}").fetchall()]
        values = (value for row in rows for value in row)
        return b"".join(one if isinstance(one, bytes) else str(one).encode() for one in values)

    def _marked(self, statement):
        return statement.replace("?", "%s") if self.database else statement

    @contextmanager
    def _cursor(self, mode):
        if self.database:
            with self.database.connect() as connection, connection.transaction():
                yield connection.cursor()
        else:
            uri = f"file:{self.file}?mode={mode}"
            with closing(sqlite3.connect(uri, uri=True)) as connection, connection:
                yield connection.cursor()
