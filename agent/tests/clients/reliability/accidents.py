"""What an operator looks at after an accident, and ways to cause one."""

import hashlib
import json
import os
import sqlite3
from contextlib import closing, contextmanager, suppress

from prometheus_client.parser import text_string_to_metric_families

from harness.agent import BINARY
from harness.devices import health
from harness.processes import run, wait_for
from harness.raw import Raw

AS_ROOT = () if os.geteuid() == 0 else ("sudo", "-n")
PAGE_BYTES = 4096
ORDINARY = {"caller": "nobody", "action": "keyward:ListUsers", "outcome": "success"}


def offline(agent, *arguments, **options):
    """Runs a command that takes the agent's configuration."""
    command = (BINARY, *arguments, "--config", agent.config_file)
    return run(*command, env={**os.environ, **agent.environment}, **options)


def conditions(agent, kind=None):
    found = json.loads(agent.cli("status", "--json", check=False).stdout)["Conditions"]
    return [one for one in found if kind in (None, one["Condition"])]


def doctor(agent, *options, level="fault"):
    """Its findings of one level, as text."""
    result = offline(agent, "doctor", "--json", *options, check=False)
    report = json.loads(result.stdout)
    assert result.returncode == any(finding["Level"] == "fault" for finding in report)
    # The tests' own PostgreSQL runs without fsync, which doctor rightly calls a fault.
    report = [finding for finding in report if "sync its commits" not in finding["Message"]]
    chosen = (finding for finding in report if finding["Level"] == level)
    return "\n".join("{Subject}: {Message}; {Remedy}".format(**finding) for finding in chosen)


def metric(agent, name, /, **labels):
    """The values of the samples that have these labels."""
    with Raw(agent) as call:
        families = text_string_to_metric_families(call("GET /metrics").decode())
    return [
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"keyward_{name}" and labels.items() <= sample.labels.items()
    ]


def assert_reported(agent, kind, serves):
    """`status`, `doctor`, the metrics and `/health` must agree. Returns the conditions."""
    found = wait_for(lambda: conditions(agent, kind), f"{kind} in the status", 15)
    level, remedy = found[0]["Level"], found[0]["Remedy"]
    shown = agent.cli("status", check=False)
    assert remedy in shown.stdout
    assert shown.returncode == any(one["Level"] == "fault" for one in conditions(agent))
    assert remedy in doctor(agent, level=level)
    assert metric(agent, "conditions", condition=kind, level=level) == [len(found)]
    assert metric(agent, "healthy") == [serves]
    wait_for(lambda: health(agent.url) == (200 if serves else 503), "/health to agree", 15)
    return found


def assert_healthy(agent):
    wait_for(lambda: health(agent.url) == 200, "good health", 15)
    assert [one for one in conditions(agent) if one["Level"] == "fault"] == []
    assert not any(metric(agent, "conditions", level="fault"))
    assert doctor(agent) == ""


def store(agent, name, value="value", **members):
    with Raw(agent) as call:
        return call("secretsmanager.CreateSecret", {"Name": name, "SecretString": value, **members})


def attempt_read(agent, name):
    with Raw(agent) as call:
        return call.attempt("secretsmanager.GetSecretValue", {"SecretId": name})


def read(agent, name):
    status, reply = attempt_read(agent, name)
    assert status == 200, reply
    return reply["SecretString"]


def write_lines(agent, count):
    with Raw(agent) as call:
        for _ in range(count):
            call("Keyward.ListUsers", {})


def append_lines(agent, last, entries):
    """Continues a stopped agent's chain after the record `last`, as any writer of its files can."""
    number, previous = last["seq"], last["hash"]
    with (agent.dir / "audit/audit.jsonl").open("a") as log:
        for entry in entries:
            number += 1
            line = {"seq": number, "time": last["time"], **entry, "prev": previous}
            hashed = json.dumps(line, separators=(",", ":"))[:-1]
            previous = hashlib.sha256(hashed.encode()).hexdigest()
            log.write(f'{hashed},"hash":"{previous}"}}\n')


def closed_files(agent):
    return sorted(agent.dir.glob("audit/audit-*"))


@contextmanager
def small_disk(path, megabytes=16):
    path.mkdir()
    options = f"size={megabytes}m,mode=0700,uid={os.geteuid()}"
    run(*AS_ROOT, "mount", "-t", "tmpfs", "-o", options, "tmpfs", path)
    try:
        yield path
    finally:
        run(*AS_ROOT, "umount", "--lazy", path)


def fill(disk):
    with suppress(OSError), (disk / "filler").open("ab", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


def pages_of(database):
    """For each page in use: its table or index, its path in that tree, and its type."""
    select = "SELECT pageno, name, path, pagetype FROM dbstat"
    with closing(sqlite3.connect(f"file:{database}?immutable=1", uri=True)) as connection:
        assert connection.execute("PRAGMA page_size").fetchone() == (PAGE_BYTES,)
        return {number: tuple(rest) for number, *rest in connection.execute(select)}


def root_page(database, name):
    [number] = [n for n, page in pages_of(database).items() if page[:2] == (name, "/")]
    return number


def overwrite_page(database, number, content=bytes(PAGE_BYTES)):
    with database.open("r+b") as file:
        file.seek((number - 1) * PAGE_BYTES)
        file.write(content)
