"""A throwaway PostgreSQL cluster on loopback, which asks everyone for a password."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import psycopg

from harness.agent import run, wait_for


class Postgres:
    """Use it in a `with` block. Other users must be able to reach the parent of `root`."""

    def __init__(self, root):
        self.root = Path(root)
        self.password = secrets.token_hex(12)
        self.port = self.process = None
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self._options = {"cwd": self.root}

    def __enter__(self):
        self.root.mkdir()
        (self.root / "password").write_text(self.password)
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            self._options |= {"user": "postgres", "group": "postgres", "extra_groups": []}
            for path in (self.root, self.root / "password"):
                shutil.chown(path, "postgres", "postgres")
        run(
            *(self._programs / "initdb", "-D", "data", "-U", "postgres", "--pwfile", "password"),
            *("--auth", "scram-sha-256", "--no-sync", "--no-locale", "--encoding", "UTF8"),
            **self._options,
        )
        # Another process may take the port before the server does.
        assert any(self._boot() for _ in range(5)), self.log()
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGINT)
        self.process.wait(60)

    def connect(self, user="postgres", password=None):
        return psycopg.connect(
            host="127.0.0.1",
            port=self.port,
            dbname="postgres",
            user=user,
            password=password or self.password,
            autocommit=True,
        )

    def log(self):
        """It holds every statement."""
        return (self.root / "log").read_text()

    def _boot(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        with (self.root / "log").open("w") as log:
            self.process = subprocess.Popen(
                [
                    *(self._programs / "postgres", "-D", "data", "-F", "-k", ""),
                    *("-h", "127.0.0.1", "-p", str(self.port), "-c", "log_statement=all"),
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
