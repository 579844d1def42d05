"""A throwaway PostgreSQL cluster on loopback, which asks everyone for a password."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import psycopg

from harness.processes import run, wait_for


class Postgres:
    """Use it in a `with` block. Other users must be able to reach the parent of `root`."""

    def __init__(self, root, **settings):
        self.root = Path(root)
        self.settings = {"fsync": "off", "max_connections": 200, **settings}
        self.password = secrets.token_hex(12)
        self.port = self.process = None
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        # PostgreSQL refuses to run as root.
        as_postgres = {"user": "postgres", "group": "postgres", "extra_groups": []}
        self._options = {"cwd": self.root, **(as_postgres if os.geteuid() == 0 else {})}

    def __enter__(self):
        self.root.mkdir()
        self._own(self.root)
        self.write("password", self.password)
        run(
            *(self._programs / "initdb", "-D", "data", "-U", "postgres", "--pwfile", "password"),
            *("--auth", "scram-sha-256", "--no-sync", "--no-locale", "--encoding", "UTF8"),
            **self._options,
        )
        # Another process may take the port before the server does.
        assert any(self._boot(_free_port()) for _ in range(5)), self.log()
        self.execute(f"CREATE USER keyward PASSWORD '{self.password}'")
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self, how=signal.SIGINT):
        """SIGQUIT is a crash."""
        self.process.send_signal(how)
        self.process.wait(60)

    def start(self):
        assert self._boot(self.port), self.log()

    def signal_everyone(self, number):
        children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children")
        self.process.send_signal(number)
        run("kill", f"-{number}", *children.read_text().split(), check=False)

    def write(self, name, text):
        (self.root / name).write_text(text)
        (self.root / name).chmod(0o600)
        self._own(self.root / name)

    def connect(self, user="postgres", password=None, dbname="postgres"):
        return psycopg.connect(
            host="127.0.0.1",
            port=self.port,
            dbname=dbname,
            user=user,
            password=password or self.password,
            autocommit=True,
        )

    def execute(self, statement):
        with self.connect() as connection:
            connection.execute(statement)

    def run_client(self, program, url, *options):
        run(self._programs / program, *options, "--dbname", url)

    def create_database(self):
        """Its owner is no superuser, and its locale does not sort by bytes."""
        name = f"kw_{secrets.token_hex(6)}"
        locale = "TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"
        self.execute(f"CREATE DATABASE {name} OWNER keyward {locale}")
        return Database(self, name)

    def log(self):
        return (self.root / "log").read_text()

    def _own(self, path):
        if os.geteuid() == 0:
            shutil.chown(path, "postgres", "postgres")

    def _boot(self, port):
        self.port = port
        settings = (f"--{name}={value}" for name, value in self.settings.items())
        with (self.root / "log").open("w") as log:
            self.process = subprocess.Popen(
                [
                    *(self._programs / "postgres", "-D", "data", "-k", ""),
                    *("-h", "127.0.0.1", "-p", str(port), *settings),
                ],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **self._options,
            )
        wait_for(
            lambda: "ready to accept" in self.log() or self.process.poll() is not None, "PostgreSQL"
        )
        return self.process.poll() is None


class Database:
    def __init__(self, server, name):
        self.server, self.name = server, name
        self.url = f"postgres://keyward@127.0.0.1:{server.port}/{name}"
        self.url_with_password = self.url.replace("@", f":{server.password}@")

    def keys(self, folder, url=None):
        """For a configuration file in `folder`."""
        folder.mkdir(parents=True, exist_ok=True)
        # Replaced in one step: a running agent reads it for each new connection.
        staged = folder / "database-password.new"
        staged.write_text(f"{self.server.password}\n")
        staged.chmod(0o600)
        staged.replace(folder / "database-password")
        return f'database = "{url or self.url}"\ndatabase_password_file = "database-password"\n'

    def connect(self):
        return self.server.connect(dbname=self.name)

    def dump(self, file):
        self.server.run_client("pg_dump", self.url_with_password, "--no-owner", "--file", file)

    def load(self, file):
        options = ("--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", file)
        self.server.run_client("psql", self.url_with_password, *options)


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
