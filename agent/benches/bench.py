"""Measures Keyward, OpenBao and the machine's floors in turn; see docs/performance.md."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import growth
import scale
import workloads
from anywhere import Admin
from load import Request, Result, Work, in_turn
from servers import RELEASE, Keyward, OpenBao, Postgres, Server

PARTS = ("floors", "openbao", "devices", "postgres", "scale", "growth")
FLOORS = RELEASE / "keyward-floors"
LIMITS = {
    "Keyward peak, MB": 100,
    "Start to first reply, ms": 200,
    "Helper, ms": 20,
    "Worst ratio of large to small": 2,
    "CRL of 100,000, ms": 1000,
    growth.WAIT: 250,
    growth.GROWTH: 12,
    # Of one session, so that ten times as many take twelve times as long.
    growth.SESSION_GROWTH: 1.2,
    growth.FOLLOW: 1000,
}


class Bench:
    def __init__(self, root: Path, options: argparse.Namespace) -> None:
        self.root, self.options = root, options
        self.results: dict[str, Result] = {}
        self.figures: dict[str, float] = {}

    def time(self, works: Mapping[str, Work], also_alone: bool = False) -> None:
        for suffix, connections in {"": 32, ", alone": 1}.items():
            if connections > 1 or also_alone:
                runs = [work.runs(connections, self.options.seconds) for work in works.values()]
                for name, result in zip(works, in_turn(runs, self.options.runs), strict=True):
                    self.report(name + suffix, result)

    def time_against_device(self, name: str, work: Work, kind: str) -> None:
        runs = [work.runs(32, self.options.seconds), raw_signing(kind)]
        result, raw = in_turn(runs, self.options.runs)
        self.report(name, result)
        self.note(f"Raw signatures a second, {kind}", raw.rate)

    def report(self, name: str, result: Result) -> None:
        self.results[name] = result
        latency = f"median {result.median_ms:7.2f} ms, p99 {result.p99_ms:7.2f} ms"
        print(f"{name:44}{result.rate:10,.0f} /s  {latency}", flush=True)

    def note(self, name: str, value: float) -> None:
        self.figures[name] = value
        print(f"{name:44}{value:12,.1f}", flush=True)

    def read_beside_a_writer(self, pairs: Mapping[str, tuple[Work, Server]]) -> None:
        def runs(read: Work, writing: Server) -> Iterator[Result]:
            while True:
                with ThreadPoolExecutor() as pool:
                    reading = pool.submit(read.run, 32, self.options.seconds)
                    workloads.kv_write(writing).run(1, self.options.seconds)
                yield reading.result()

        results = in_turn([runs(*pair) for pair in pairs.values()], self.options.runs)
        for name, result in zip(pairs, results, strict=True):
            self.report(f"{name} read beside a writer", result)

    def floors(self) -> None:
        (raw,) = in_turn([raw_signing("p256")], self.options.runs)
        self.note("Raw signatures a second, p256", raw.rate)
        with floor_server("hyper") as url:
            self.time({"Bare hyper": Work(url, [Request("GET", "/")], "x" * 1300)})
        with (self.root / "synced").open("ab", buffering=0) as file:
            started = time.perf_counter()
            for _ in range(200):
                file.write(bytes(500))
                os.fdatasync(file)
        self.note("Append and sync, µs", (time.perf_counter() - started) / 200 * 1e6)

    def openbao(self) -> None:
        with OpenBao(self.root / "openbao") as bao, Keyward(self.root / "keyward") as agent:
            servers = {"OpenBao": bao, "Keyward": agent}
            agent.cli("ca", "create", "Root")  # OpenBao has one by now, too.
            for name, server in servers.items():
                self.note(f"{name} idle, MB", server.megabytes())
                self.note(f"{name} idle and not from files, MB", server.megabytes("RssAnon"))
            reads = {f"{name} read": workloads.kv_read(server) for name, server in servers.items()}
            secret_read = {"Keyward GetSecretValue": workloads.secret_read(agent)}
            self.time(reads | secret_read, also_alone=True)
            writes = {f"{name} write": workloads.kv_write(each) for name, each in servers.items()}
            self.time(writes, also_alone=True)
            self.read_beside_a_writer(
                {name: (reads[f"{name} read"], server) for name, server in servers.items()}
            )
            issue = workloads.issue(agent, "P-256")
            issues = {"OpenBao issue": workloads.bao_issue(bao), "Keyward issue": issue}
            self.time(issues, also_alone=True)
            for name, server in servers.items():
                self.note(f"{name} peak, MB", server.megabytes("VmHWM"))
            self.note("Helper, ms", helper_milliseconds(agent, workloads.authority_of(issue)))
            starts = [agent.restart(scale.NO_KEY_CACHE) for _ in range(5)]
            self.note("Start to first reply, ms", statistics.median(starts))
            self.time({"Keyward read, key not cached": reads["Keyward read"]})
            agent.cli("audit", "verify")

    def devices(self) -> None:
        with Keyward(self.root / "devices") as agent, floor_server("tpm") as tcti:
            rsa = workloads.issue(agent, "RSA", "--key-algorithm", "RSA_2048")
            self.time_against_device("Keyward issue, RSA-2048", rsa, "rsa2048")
            agent.restart(f'[devices.tpm]\ntpm = "{tcti}"')
            issue = workloads.issue(agent, "TPM", "--device", "tpm")
            self.time_against_device("Keyward issue, swtpm", issue, "swtpm")
            agent.stop()

    def postgres(self) -> None:
        with (
            Postgres(self.root / "postgres") as database,
            Keyward(self.root / "first", database.keys()) as first,
        ):
            self.time({"PostgreSQL read": workloads.kv_read(first)}, also_alone=True)
            self.time({"PostgreSQL GetSecretValue": workloads.secret_read(first)})
            self.time({"PostgreSQL write": workloads.kv_write(first)}, also_alone=True)
            self.time({"PostgreSQL issue": workloads.issue(first, "P-256")}, also_alone=True)
            with (
                Keyward(self.root / "second", database.keys(), first) as second,
                Keyward(self.root / "third", database.keys(), first) as third,
                ThreadPoolExecutor() as pool,
            ):
                self.read_beside_a_writer({"PostgreSQL": (workloads.kv_read(first), second)})
                runs = (self.options.seconds, self.options.runs)
                writes = map(workloads.kv_write, (first, second, third))
                results = pool.map(lambda write: write.measure(11, *runs), writes)
                self.note("PostgreSQL write on three agents, /s", sum(r.rate for r in results))

    def scale(self) -> None:
        large = self.options.large
        figures, crl = scale.measure(self.root / "scale", large, self.options.runs)
        print(f"\n{'Secrets and certificates':40}{scale.SMALL:12,}{large:12,}")
        for name, (few, many) in figures.items():
            print(f"{name:40}{few:12.3f}{many:12.3f}{many / few:8.2f}×")
        self.note(
            "Worst ratio of large to small", max(many / few for few, many in figures.values())
        )
        for name, value in crl.items():
            self.note(name, value)

    def growth(self) -> None:
        for name, value in growth.measure(self.root / "growth", self.options.items).items():
            self.note(name, value)

    def compare(self) -> None:
        known = self.figures | {name: result.rate for name, result in self.results.items()}
        for name, result in self.results.items():
            known |= {f"{name}, p99": result.p99_ms, f"{name}, median": result.median_ms}
        print()
        for first, second, target in (
            ("Keyward read", "OpenBao read", 8),
            ("OpenBao read, p99", "Keyward read, p99", 10),
            ("Keyward GetSecretValue", "OpenBao read", 6),
            ("Keyward read, key not cached", "OpenBao read", 2),
            ("Keyward write", "OpenBao write", 5),
            ("Keyward issue", "OpenBao issue", 4),
            ("Keyward issue, RSA-2048", "Raw signatures a second, rsa2048", 0.7),
            ("Keyward issue, swtpm", "Raw signatures a second, swtpm", 0.7),
            *(
                (f"OpenBao {work}, alone, median", f"Keyward {work}, alone, median", 1)
                for work in ("read", "write", "issue")
            ),
        ):
            if first in known and second in known:
                ratio = known[first] / known[second]
                verdict = "holds" if ratio >= target else "MISSED"
                print(f"{first + ' / ' + second:64}{ratio:7.2f}×  target {target}×: {verdict}")
        for name, limit in LIMITS.items():
            if name in known:
                verdict = "holds" if known[name] < limit else "MISSED"
                print(f"{name:64}{known[name]:7.2f}   limit {limit}: {verdict}")


def raw_signing(kind: str) -> Iterator[Result]:
    while True:
        yield Result(float(subprocess.check_output([FLOORS, kind])))


def processor_ticks() -> tuple[int, int]:
    """Those that the host of a virtual machine gave to others, and all."""
    ticks = [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


@contextmanager
def floor_server(kind: str) -> Iterator[str]:
    """Yields the line that it prints: its address."""
    with subprocess.Popen([FLOORS, kind], stdout=subprocess.PIPE, stdin=subprocess.PIPE) as server:
        assert server.stdout
        yield server.stdout.readline().decode().strip()


def helper_milliseconds(server: Keyward, ca: str) -> float:
    key, csr, certificate = (server.root / name for name in ("key", "csr", "leaf"))
    arns = Admin(server).create_role("app", ca)
    key.write_bytes(workloads.KEY_PEM)
    csr.write_bytes(workloads.csrs()[0])
    server.cli("cert", "issue", "--ca", ca, "--csr", csr, "--out", certificate)
    command: list[str | Path] = [
        *(RELEASE / "keyward-credential-helper", "credential-process", "--endpoint", server.url),
        *("--certificate", certificate, "--private-key", key, "--role-arn", arns["roleArn"]),
        *("--trust-anchor-arn", arns["trustAnchorArn"], "--profile-arn", arns["profileArn"]),
    ]
    times = []
    for _ in range(50):
        started = time.perf_counter()
        output = subprocess.check_output(command, env=server.environment)
        times.append((time.perf_counter() - started) * 1000)
        assert json.loads(output)["SessionToken"]
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seconds", type=int, default=3, help="of each run")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--large", type=int, default=1_000_000, help="at least 110,000")
    parser.add_argument("--items", type=int, default=100_000, help="for growth; 200 to 100,000")
    options = parser.parse_args()
    # Not /tmp, which may be in memory.
    with tempfile.TemporaryDirectory(prefix="kw-", dir="/var/tmp") as root:
        os.chmod(root, 0o755)
        bench = Bench(Path(root), options)
        stolen_before, all_before = processor_ticks()
        for part in options.only:
            getattr(bench, part)()
        stolen, total = processor_ticks()
        share = (stolen - stolen_before) / (total - all_before)
        bench.note("Processor time taken by the host, %", 100 * share)
        bench.compare()


if __name__ == "__main__":
    main()
