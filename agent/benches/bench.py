"""Measures Keyward, OpenBao and the machine's floors in turn; see docs/performance.md."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import scale
import workloads
from load import Request, Result, Work
from servers import RELEASE, Keyward, OpenBao, Postgres, Server

PARTS = ("floors", "openbao", "keyward", "postgres", "scale")
FLOORS = RELEASE / "keyward-floors"
SERVICE = {"Service": "rolesanywhere.amazonaws.com"}


class Bench:
    def __init__(self, root: Path, options: argparse.Namespace) -> None:
        self.root, self.options = root, options
        self.results: dict[str, Result] = {}
        self.figures: dict[str, float] = {}

    def time(self, name: str, work: Work, also_alone: bool = False) -> None:
        for label, connections in {name: 32, f"{name}, alone": 1}.items():
            if connections > 1 or also_alone:
                result = work.measure(connections, self.options.seconds, self.options.runs)
                self.results[label] = result
                latency = f"median {result.median_ms:7.2f} ms, p99 {result.p99_ms:7.2f} ms"
                print(f"{label:44}{result.rate:10,.0f} /s  {latency}", flush=True)

    def note(self, name: str, value: float) -> None:
        self.figures[name] = value
        print(f"{name:44}{value:12,.1f}", flush=True)

    def read_beside_a_writer(self, name: str, read: Work, writing: Server) -> None:
        runs = (self.options.seconds, self.options.runs)
        with ThreadPoolExecutor() as pool:
            reading = pool.submit(read.measure, 32, *runs)
            workloads.kv_write(writing).measure(1, *runs)
        self.note(f"{name} read beside a writer, /s", reading.result().rate)

    def floors(self) -> None:
        for kind in ("p256", "rsa2048", "swtpm"):
            rates = (subprocess.check_output([FLOORS, kind]) for _ in range(self.options.runs))
            self.note(f"Raw signatures a second, {kind}", statistics.median(map(float, rates)))
        with floor_server("hyper") as url:
            self.time("Bare hyper", Work(url, [Request("GET", "/")], "x" * 1300))
        with (self.root / "synced").open("ab", buffering=0) as file:
            started = time.perf_counter()
            for _ in range(200):
                file.write(bytes(500))
                os.fdatasync(file)
        self.note("Append and sync, µs", (time.perf_counter() - started) / 200 * 1e6)

    def openbao(self) -> None:
        with OpenBao(self.root / "openbao") as server:
            self.note("OpenBao idle, MB", server.megabytes())
            self.note("OpenBao idle and not from files, MB", server.megabytes("RssAnon"))
            read = workloads.kv_read(server)
            self.time("OpenBao read", read, also_alone=True)
            self.time("OpenBao write", workloads.kv_write(server), also_alone=True)
            self.read_beside_a_writer("OpenBao", read, server)
            self.time("OpenBao issue", workloads.bao_issue(server), also_alone=True)
            self.note("OpenBao peak, MB", server.megabytes("VmHWM"))

    def keyward(self) -> None:
        with Keyward(self.root / "keyward") as server:
            server.cli("ca", "create", "Root")  # OpenBao has one by now, too.
            self.note("Keyward idle, MB", server.megabytes())
            self.note("Keyward idle and not from files, MB", server.megabytes("RssAnon"))
            read = workloads.kv_read(server)
            self.time("Keyward read", read, also_alone=True)
            self.time("Keyward GetSecretValue", workloads.secret_read(server))
            self.time("Keyward write", workloads.kv_write(server), also_alone=True)
            self.read_beside_a_writer("Keyward", read, server)
            issue = workloads.issue(server, "P-256")
            self.time("Keyward issue", issue, also_alone=True)
            rsa = workloads.issue(server, "RSA", "--key-algorithm", "RSA_2048")
            self.time("Keyward issue, RSA-2048", rsa)
            self.note("Keyward peak, MB", server.megabytes("VmHWM"))
            self.note("Helper, ms", helper_milliseconds(server, workloads.authority_of(issue)))
            starts = [server.restart(scale.NO_KEY_CACHE) for _ in range(5)]
            self.note("Start to first reply, ms", statistics.median(starts))
            self.time("Keyward read, key not cached", read)
            with floor_server("tpm") as tcti:
                server.restart(f'[devices.tpm]\ntpm = "{tcti}"')
                self.time("Keyward issue, swtpm", workloads.issue(server, "TPM", "--device", "tpm"))
                server.cli("audit", "verify")
                server.stop()

    def postgres(self) -> None:
        with (
            Postgres(self.root / "postgres") as database,
            Keyward(self.root / "first", database.keys()) as first,
        ):
            self.time("PostgreSQL read", workloads.kv_read(first), also_alone=True)
            self.time("PostgreSQL GetSecretValue", workloads.secret_read(first))
            self.time("PostgreSQL write", workloads.kv_write(first), also_alone=True)
            self.time("PostgreSQL issue", workloads.issue(first, "P-256"), also_alone=True)
            with (
                Keyward(self.root / "second", database.keys(), first) as second,
                Keyward(self.root / "third", database.keys(), first) as third,
                ThreadPoolExecutor() as pool,
            ):
                self.read_beside_a_writer("PostgreSQL", workloads.kv_read(first), second)
                runs = (self.options.seconds, self.options.runs)
                writes = map(workloads.kv_write, (first, second, third))
                results = pool.map(lambda write: write.measure(11, *runs), writes)
                self.note("PostgreSQL write on three agents, /s", sum(r.rate for r in results))

    def scale(self) -> None:
        large = self.options.large
        figures, crl = scale.measure(self.root / "scale", large, self.options.seconds)
        print(f"\n{'Secrets and certificates':32}{scale.SMALL:12,}{large:12,}")
        for name, (few, many) in figures.items():
            print(f"{name:32}{few:12.3f}{many:12.3f}{many / few:8.2f}×")
        self.note("CRL of 100,000, ms", crl[0])
        self.note("p99 of reads without CRL builds, µs", crl[1] * 1000)
        self.note("p99 of reads during CRL builds, µs", crl[2] * 1000)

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
            ("OpenBao idle, MB", "Keyward idle, MB", 4),
        ):
            if first in known and second in known:
                ratio = known[first] / known[second]
                verdict = "holds" if ratio >= target else "MISSED"
                print(f"{first + ' / ' + second:64}{ratio:7.2f}×  target {target}×: {verdict}")


@contextmanager
def floor_server(kind: str) -> Iterator[str]:
    """Yields the line that it prints: its address."""
    with subprocess.Popen([FLOORS, kind], stdout=subprocess.PIPE, stdin=subprocess.PIPE) as server:
        assert server.stdout
        yield server.stdout.readline().decode().strip()


def helper_milliseconds(server: Keyward, ca: str) -> float:
    def policy(**statement: object) -> str:
        return json.dumps({"Version": "2012-10-17", "Statement": {"Effect": "Allow", **statement}})

    trust, key, csr, certificate = (server.root / name for name in ("trust", "key", "csr", "leaf"))
    trust.write_text(policy(Principal=SERVICE, Action="sts:*"))
    everything = policy(Action="*", Resource="*")
    role = server.cli(
        "role", "create", "app", "--trust-policy", trust, "--policy", "-", given=everything
    )["Arn"]
    server.cli("user", "create", "admin", "--policy", "-", given=everything)
    headers = {"X-Vault-Token": server.cli("user", "token", "admin")["Token"]}

    def create(path: str, kind: str, **members: object) -> str:
        body = json.dumps({"name": "app", "enabled": True, **members})
        return str(Request("POST", path, headers, body).send(server.url)[kind][f"{kind}Arn"])

    source = {"sourceType": "AWS_ACM_PCA", "sourceData": {"acmPcaArn": ca}}
    key.write_bytes(workloads.KEY_PEM)
    csr.write_bytes(workloads.CSR)
    server.cli("cert", "issue", "--ca", ca, "--csr", csr, "--out", certificate)
    command: list[str | Path] = [
        *(RELEASE / "keyward-credential-helper", "credential-process", "--endpoint", server.url),
        *("--certificate", certificate, "--private-key", key, "--role-arn", role),
        *("--trust-anchor-arn", create("/trustanchors", "trustAnchor", source=source)),
        *("--profile-arn", create("/profiles", "profile", roleArns=[role])),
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
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--large", type=int, default=1_000_000, help="at least 110,000")
    options = parser.parse_args()
    # Not /tmp, which may be in memory.
    with tempfile.TemporaryDirectory(prefix="kw-", dir="/var/tmp") as root:
        os.chmod(root, 0o755)
        bench = Bench(Path(root), options)
        for part in options.only:
            getattr(bench, part)()
        bench.compare()


if __name__ == "__main__":
    main()
