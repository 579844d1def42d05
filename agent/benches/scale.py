"""A small store against a large one, and a long CRL."""

import random
import sqlite3
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from cryptography import x509

import workloads
from load import UNIQUE, Request, Work, in_turn
from servers import Keyward

SMALL, REVOKED = 10_000, 100_000
# Nearly four times what the agent's cache of rows holds, so the median read is from the database.
SAMPLE = 10_000
ISSUE = "Issue a certificate, ms"
CRL_SECONDS = 5
NO_KEY_CACHE = "[key_cache]\nseconds = 0"
COPY_CERTIFICATES = """
    WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < ?)
    INSERT INTO certificates (authority_id, serial, template, subject, alternative_names,
        not_before, not_after, issued_at, requested_by, der)
    SELECT authority_id, '1' || substr(lower(hex(randomblob(16))), 2), template, subject,
        alternative_names, not_before, not_after, issued_at - n, requested_by, der
    FROM (SELECT * FROM certificates ORDER BY issued_at DESC LIMIT 1), numbers"""
COPY_NAMES = """INSERT OR IGNORE INTO certificate_names
    SELECT authority_id, 'elpmaxe.' || substr(serial, 20), issued_at, serial FROM certificates"""


def query(server: Keyward, sql: str, *values: int) -> list[str]:
    with closing(sqlite3.connect(server.root / "data/keyward.db")) as database, database:
        database.execute("PRAGMA cache_size = -1000000")
        return [row[0] for row in database.execute(sql, values)]


def count(server: Keyward, table: str) -> int:
    return int(query(server, f"SELECT count(*) FROM {table}")[0])


def grow(server: Keyward, size: int, create: Work) -> None:
    """Secrets are really made. Certificates are copies of one, under new serials and names."""
    server.restart()
    while (missing := size - count(server, "secrets")) > 0:
        create.run(64, max(1, missing // 10_000))
    server.stop()
    query(server, COPY_CERTIFICATES, size - count(server, "certificates"))
    query(server, COPY_NAMES)
    server.start()


def measure(root: Path, large: int, runs: int) -> tuple[dict[str, list[float]], dict[str, float]]:
    """Returns each figure at both sizes, and those of the CRL."""
    root.mkdir()
    with Keyward(root / "small") as few, Keyward(root / "large") as many:
        servers = (few, many)
        works = (works_at_size(few, SMALL), works_at_size(many, large))
        starts = [[server.restart(NO_KEY_CACHE) for server in servers] for _ in range(runs)]
        figures = {}
        for name in works[0]:
            # Short runs, since those that write make the small store larger.
            results = in_turn([own[name].runs(1, 1) for own in works], runs)
            figures[name] = [result.median_ms for result in results]
        figures["Start to first reply, ms"] = [*map(statistics.median, zip(*starts, strict=True))]
        figures["Peak memory, MB"] = [server.megabytes("VmHWM") for server in servers]
        return figures, long_crl(many, works[1][ISSUE])


def works_at_size(server: Keyward, size: int) -> dict[str, Work]:
    def calls(target: str, each: list[dict[str, object]], expected: str) -> Work:
        return Work(server.url, [server.aws(target, members, False) for members in each], expected)

    def pages(target: str, members: dict[str, object]) -> Work:
        each = [members]
        while len(each) < 90:
            token = server.aws(target, each[-1], False).send(server.url)["NextToken"]
            each.append({**members, "NextToken": token})
        return calls(target, each, "NextToken")

    issue = workloads.issue(server, "Root", is_signed=False)
    ca = {"CertificateAuthorityArn": workloads.authority_of(issue)}
    new: dict[str, object] = {"Name": UNIQUE, "SecretString": workloads.VALUE}
    create = calls("secretsmanager.CreateSecret", [new], "ARN")
    grow(server, size, create)
    names = random.sample(query(server, "SELECT name FROM secrets"), SAMPLE)
    serials = random.sample(query(server, "SELECT serial FROM certificates"), SAMPLE)
    arns = (f"{ca['CertificateAuthorityArn']}/certificate/{serial}" for serial in serials)
    listing: dict[str, object] = {**ca, "MaxResults": 100}
    works = {
        "Read a secret, ms": calls(
            "secretsmanager.GetSecretValue", [{"SecretId": n} for n in names], workloads.VALUE
        ),
        "Read a certificate, ms": calls(
            "ACMPrivateCA.GetCertificate",
            [{**ca, "CertificateArn": arn} for arn in arns],
            workloads.PEM,
        ),
        "List 100 secrets, ms": pages("secretsmanager.ListSecrets", {}),
        "List 100 certificates, ms": pages("Keyward.ListCertificates", listing),
        "List 100 certificates by name, ms": pages(
            "Keyward.ListCertificates", listing | {"Name": "*.example"}
        ),
        "List 100 certificates by expiry, ms": pages(
            "Keyward.ListCertificates", listing | {"ExpiresWithinSeconds": 2 * 86400}
        ),
        "Create a secret, ms": create,
        ISSUE: issue,
    }
    # A secret's first read of the day also stores that date.
    workloads.send_all(server.url, works["Read a secret, ms"].requests)
    return works


def long_crl(server: Keyward, issue: Work) -> dict[str, float]:
    """Milliseconds from a revocation to its CRL, and other calls' p99 without and with that."""
    ca = {"CertificateAuthorityArn": workloads.authority_of(issue)}
    server.stop()
    limit = "SELECT serial FROM certificates ORDER BY serial LIMIT 1 OFFSET ?"
    revoke = "revoked_at = issued_at, revocation_reason = 'KEY_COMPROMISE'"
    query(
        server,
        f"UPDATE certificates SET {revoke} WHERE serial < ({limit})",
        REVOKED,
    )
    serials = query(server, "SELECT serial FROM certificates WHERE revoked_at IS NULL LIMIT 1000")
    server.start()
    fetch = Request("GET", f"/crl/{ca['CertificateAuthorityArn'].rpartition('/')[2]}.crl")

    def rebuild() -> tuple[float, bytes]:
        members = {**ca, "CertificateSerial": serials.pop(), "RevocationReason": "SUPERSEDED"}
        request = server.aws("ACMPrivateCA.RevokeCertificate", members)
        started = time.perf_counter()
        request.send(server.url)
        der = fetch.fetch(server.url)
        return (time.perf_counter() - started) * 1000, der

    rebuilt = [rebuild() for _ in range(5)]
    assert len(x509.load_der_x509_crl(rebuilt[-1][1])) == REVOKED + len(rebuilt)
    figures = {"CRL of 100,000, ms": statistics.median(took for took, _ in rebuilt)}
    others = {
        "reads": workloads.kv_read(server),
        "writes": workloads.kv_write(server),
        "issues": issue,
    }
    for name, work in others.items():
        figures[f"p99 of {name} without CRL builds, µs"] = work.run(1, CRL_SECONDS).p99_ms * 1000
        with ThreadPoolExecutor() as pool:
            busy = pool.submit(work.run, 1, CRL_SECONDS)
            while not busy.done():
                rebuild()
        figures[f"p99 of {name} during CRL builds, µs"] = busy.result().p99_ms * 1000
    return figures
