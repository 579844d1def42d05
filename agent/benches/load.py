"""Runs wrk on a set of prepared requests."""

import http.client
import json
import os
import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

SCRIPT = Path(__file__).with_name("requests.lua")
# In a request, this becomes a number that no other request has.
UNIQUE = "@@@@@@@@@@@@@@@@"


@dataclass
class Request:
    method: str
    path: str
    headers: dict[str, str] = field(default_factory=dict)
    body: str = ""

    def on_the_wire(self, host: str) -> str:
        headers = {"Host": host, **self.headers, "Content-Length": str(len(self.body))}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.path} HTTP/1.1\r\n{lines}\r\n{self.body}"

    def fetch(self, url: str) -> bytes:
        connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=120)
        try:
            connection.request(self.method, self.path, self.body or None, self.headers)
            reply = connection.getresponse()
            content = reply.read()
        finally:
            connection.close()
        if reply.status >= 300:
            raise OSError(f"{self.method} {self.path}: {reply.status} {content!r}")
        return content

    def send(self, url: str) -> Any:
        return json.loads(self.fetch(url) or "null")


@dataclass
class Result:
    rate: float
    median_ms: float = 0
    p99_ms: float = 0


@dataclass
class Work:
    url: str
    requests: list[Request]
    # What every reply must contain.
    expected: str

    def run(self, connections: int, seconds: int, checks_bodies: bool = False) -> Result:
        """Any status but 2xx fails it. Checking bodies slows wrk, so timed runs do not."""
        with tempfile.NamedTemporaryFile("w", newline="") as file:
            host = urlsplit(self.url).netloc
            file.write("".join(f"{request.on_the_wire(host)}\0" for request in self.requests))
            file.flush()
            load = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s"]
            script = ["-s", str(SCRIPT), self.url, "--", file.name, UNIQUE]
            output = subprocess.check_output(
                ["wrk", *load, *script, *([self.expected] if checks_bodies else [])], text=True
            )
        figures = json.loads(output.splitlines()[-1])
        if figures.pop("errors") or not figures["rate"]:
            raise OSError(f"wrong replies to {self.requests[0].path}:\n{output}")
        return Result(**figures)

    def runs(self, connections: int, seconds: int) -> Iterator[Result]:
        self.run(connections, 1, checks_bodies=True)
        while True:
            yield self.run(connections, seconds)

    def measure(self, connections: int, seconds: int, runs: int) -> Result:
        return medians(list(islice(self.runs(connections, seconds), runs)))


def in_turn(contenders: Sequence[Iterator[Result]], rounds: int) -> list[Result]:
    """One run of each in every round, so that a slow minute of the machine slows them alike."""
    results: list[list[Result]] = [[] for _ in contenders]
    for _ in range(rounds):
        for runs, own in zip(contenders, results, strict=True):
            os.sync()  # Or one would wait for what the last has left unwritten.
            own.append(next(runs))
    return [medians(own) for own in results]


def medians(results: Sequence[Result]) -> Result:
    return Result(
        statistics.median(result.rate for result in results),
        statistics.median(result.median_ms for result in results),
        statistics.median(result.p99_ms for result in results),
    )
