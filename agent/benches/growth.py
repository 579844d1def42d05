"""Work on ten times the items: how much longer it takes, and how long others wait for it."""

import json
import os
import sqlite3
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Timer
from typing import Any
from uuid import uuid4

import psycopg

import workloads
from anywhere import Admin, session_request
from load import Work
from servers import RELEASE, Keyward, Postgres

PROGRAM = str(RELEASE / "keyward")
WAIT = "Longest wait of a bystander, ms"
GROWTH = "Worst time for ten times the items, ×"
SESSION_GROWTH = "New session among ten times the subjects, ×"
FOLLOW = "Following 20,000 audit lines, ms"
PAUSE, PATIENCE = 0.02, 900
NEW_SUBJECTS, AUDIT_SECONDS = 300, 3
RULE = {
    "ResourceType": "KV_SECRET",
    "RetentionPeriod": {"RetentionPeriodValue": 30, "RetentionPeriodUnit": "DAYS"},
}
# By table, the columns that a copy must have its own value in.
UNIQUE_COLUMNS = {
    "data_keys": {"id"},
    "kv_keys": {"id", "path", "data_key_id"},
    "kv_versions": {"key_id"},
    "sessions": {"id", "data_key_id"},
    "session_owners": {"session_id"},
    "subjects": {"id", "name"},
}


class Store:
    """An agent's database, seen from the side."""

    def __init__(self, agent: Keyward, postgres: Postgres | None = None) -> None:
        self.agent, self.postgres = agent, postgres
        self.admin = Admin(agent)

    @contextmanager
    def connect(self) -> Iterator[Any]:
        if self.postgres:
            password = (self.postgres.root / "password").read_text()
            with psycopg.connect(self.postgres.database, password=password, autocommit=True) as own:
                yield own
        else:
            with closing(sqlite3.connect(self.agent.root / "data/keyward.db")) as file, file:
                yield file

    def value(self, sql: str) -> Any:
        with self.connect() as database:
            return database.execute(sql).fetchone()[0]

    def count(self, rows: str) -> int:
        return int(self.value(f"SELECT count(*) FROM {rows}"))

    def multiply(self, size: int, **conditions: str) -> None:
        """Makes `size` of each row that its table's condition picks. No copy can be decrypted."""
        numbers = f"n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {size - 1})"
        # Scattered over each index, as random ids are.
        prefix = "(i * 2654435761 % 4294967296) || '-' || "
        if not self.postgres:
            self.agent.stop()
        with self.connect() as database:
            skip_checks = "SET session_replication_role = replica"
            database.execute(skip_checks if self.postgres else "PRAGMA cache_size = -1000000")
            for table, condition in conditions.items():
                columns = database.execute(f"SELECT * FROM {table} LIMIT 0").description
                values = ", ".join(
                    prefix + name if name in UNIQUE_COLUMNS[table] else name
                    for name in (column[0] for column in columns)
                )
                database.execute(
                    f"INSERT INTO {table} WITH RECURSIVE {numbers} "
                    f"SELECT {values} FROM {table}, n WHERE {condition}"
                )
                if self.postgres:
                    # As autovacuum would have done while the table grew.
                    database.execute(f"ANALYZE {table}")
        if not self.postgres:
            self.agent.start()
        os.sync()


@dataclass
class Deletion:
    seconds: float
    request_ms: float
    longest_wait_ms: float


def timed(action: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


def delete(store: Store, bystander: Keyward, ask: Callable[[], object], marks: str) -> Deletion:
    """`marks` are the rows by which the agent knows that it has not finished."""
    is_over = Event()

    def write() -> float:
        path = f"secret/data/{uuid4()}"
        request = bystander.vault("POST", path, {"data": {"value": workloads.VALUE}})
        return timed(request.fetch, bystander.url)

    def longest_wait() -> float:
        longest = write()
        while not is_over.wait(PAUSE):
            longest = max(longest, write())
        return longest

    write()  # The first after a start also waits for the device.
    with store.connect() as database, ThreadPoolExecutor() as pool:
        waiting, started = pool.submit(longest_wait), time.perf_counter()
        try:
            request = timed(ask)
            while database.execute(f"SELECT 1 FROM {marks}").fetchall() and not waiting.done():
                if time.perf_counter() - started > PATIENCE:
                    raise TimeoutError(f"there are still {marks}")
                time.sleep(PAUSE)
            seconds = time.perf_counter() - started
        finally:
            is_over.set()
        return Deletion(seconds, request * 1000, waiting.result() * 1000)


def remove_mount(store: Store, bystander: Keyward, size: int, is_retained: bool) -> Deletion:
    url, call = store.agent.url, store.admin.request
    call("POST", "/v1/sys/mounts/large", {"type": "kv-v2"}).send(url)
    call("POST", "/v1/large/data/key", {"data": {"value": workloads.VALUE}}).send(url)
    mount = store.value("SELECT id FROM kv_mounts WHERE path = 'large/'")
    keys = f"kv_keys WHERE mount_id = '{mount}'"
    key, data_key = (store.value(f"SELECT {name} FROM {keys}") for name in ("id", "data_key_id"))
    store.multiply(
        size,
        data_keys=f"id = '{data_key}'",
        kv_keys=f"id = '{key}'",
        kv_versions=f"key_id = '{key}'",
    )
    assert store.count(keys) == size
    retained, request = store.count("bin_items"), call("DELETE", "/v1/sys/mounts/large")
    deletion = delete(
        store, bystander, lambda: request.send(url), f"kv_mounts WHERE id = '{mount}'"
    )
    assert store.count(keys) == 0
    assert store.count("bin_items") - retained == (size if is_retained else 0)
    return deletion


def delete_role(store: Store, bystander: Keyward, size: int) -> Deletion:
    agent, name = store.agent, f"role-{size}"
    session_request(agent, store.admin.create_role(name), "CN=web").send(agent.url)
    data_key = store.value("SELECT data_key_id FROM sessions")
    store.multiply(size, data_keys=f"id = '{data_key}'", sessions="true", session_owners="true")
    assert store.count("sessions") == size
    deletion = delete(store, bystander, lambda: agent.cli("role", "delete", name), "ended_sessions")
    assert store.count("sessions") == 0
    return deletion


def deletions(store: Store, bystander: Keyward, size: int) -> Iterator[tuple[str, list[Deletion]]]:
    sizes = (size // 10, size)
    yield "remove a mount", [remove_mount(store, bystander, each, False) for each in sizes]
    yield "delete a role", [delete_role(store, bystander, each) for each in sizes]
    # Last, since it leaves the store large.
    store.admin.request("POST", "/rules", RULE).send(store.agent.url)
    yield (
        "remove a mount to the bin",
        [remove_mount(store, bystander, each, True) for each in sizes],
    )


def all_deletions(root: Path, size: int) -> Iterator[tuple[str, list[Deletion]]]:
    with Keyward(root / "sqlite") as agent:
        for name, pair in deletions(Store(agent), agent, size):
            yield f"SQLite: {name}", pair
    with (
        Postgres(root / "postgres") as database,
        Keyward(root / "first", database.keys()) as first,
        Keyward(root / "second", database.keys(), first) as second,
    ):
        for name, pair in deletions(Store(first, database), second, size):
            yield f"PostgreSQL: {name}", pair


def import_seconds(root: Path, size: int) -> float:
    """The source is another agent, so that none of the growth is a foreign server's."""
    with Keyward(root / f"source-{size}") as source, Keyward(root / f"target-{size}") as target:
        value = {"data": {"value": workloads.VALUE}}
        writes = (source.vault("POST", f"secret/data/{n}", value) for n in range(size))
        workloads.send_all(source.url, writes)
        os.sync()
        command = (PROGRAM, "--json", "kv", "import", "--from", source.url, "--token-file", "-")
        started = time.perf_counter()
        result = subprocess.run(
            command, env=target.environment, input=source.token, capture_output=True, text=True
        )
        seconds = time.perf_counter() - started
        assert result.returncode == 0, result.stderr
        assert json.loads(result.stdout)["Copied"] == size
        return seconds


def new_session_milliseconds(root: Path, sizes: tuple[int, int]) -> list[float]:
    """The median at each size. The two agents are asked in turn."""

    def new_sessions(agent: Keyward, size: int) -> Iterator[float]:
        store = Store(agent)
        arns = store.admin.create_role("app")
        session_request(agent, arns, "CN=web").send(agent.url)
        store.multiply(size, subjects="true")
        assert store.count("subjects WHERE is_trusted = 1") == size
        for n in range(NEW_SUBJECTS):
            yield timed(session_request(agent, arns, f"CN=web-{n}").fetch, agent.url) * 1000

    with Keyward(root / "few") as few, Keyward(root / "many") as many:
        pairs = list(zip(*map(new_sessions, (few, many), sizes), strict=True))
    return [statistics.median(times) for times in zip(*pairs, strict=True)]


def followed_lines_a_second(root: Path) -> float:
    """How fast it catches up after its reader has paused, so the load takes no core from it."""
    command = (PROGRAM, "audit", "tail", "--follow", "--lines", "1")
    with Keyward(root / "audit") as agent:

        def write(name: str) -> None:
            agent.vault("POST", f"secret/data/{name}", {"data": {"value": name}}).send(agent.url)

        write("first")
        with subprocess.Popen(command, env=agent.environment, stdout=subprocess.PIPE) as tail:
            assert tail.stdout
            deadline = Timer(PATIENCE, tail.kill)
            deadline.start()
            try:
                tail.stdout.readline()
                reads = Work(agent.url, [agent.vault("GET", "secret/data/first")], "first")
                reads.run(32, AUDIT_SECONDS)
                write("last")
                started = time.perf_counter()
                for count, line in enumerate(tail.stdout, 1):
                    if b"secret/data/last" in line:
                        return count / (time.perf_counter() - started)
                raise OSError("audit tail ended before the last record")
            finally:
                deadline.cancel()
                tail.kill()


def measure(root: Path, size: int) -> dict[str, float]:
    """Prints each figure at both sizes as it comes, and returns those that sum them up."""

    def show(name: str, few: float, many: float) -> float:
        print(f"{name:56}{few:10.2f}{many:10.2f}{many / few:8.2f}×", flush=True)
        return many / few

    def heading(name: str, many: int) -> tuple[int, int]:
        print(f"\n{name:56}{many // 10:10,}{many:10,}", flush=True)
        return many // 10, many

    root.mkdir()
    ratios, waits = [], []
    heading("Keys or sessions", size)
    for name, (few, many) in all_deletions(root, size):
        ratios.append(show(f"{name}, s", few.seconds, many.seconds))
        show("  the request, ms", few.request_ms, many.request_ms)
        show("  a bystander's longest write, ms", few.longest_wait_ms, many.longest_wait_ms)
        waits += [few.longest_wait_ms, many.longest_wait_ms]
    imports = [import_seconds(root, each) for each in heading("Keys", size // 10)]
    ratios.append(show("SQLite: kv import, s", *imports))
    sessions = new_session_milliseconds(root, heading("Subjects", size // 2))
    session_ratio = show("SQLite: session for a new subject, ms", *sessions)
    lines = followed_lines_a_second(root)
    return {
        WAIT: max(waits),
        GROWTH: max(ratios),
        SESSION_GROWTH: session_ratio,
        "Audit lines followed, /s": lines,
        FOLLOW: 20_000 / lines * 1000,
    }
