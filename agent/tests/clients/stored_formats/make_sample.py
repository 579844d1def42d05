"""Writes a sample of today's stored data, for test_samples.py. A sample is never written twice.

Run it with each new format: PYTHONPATH=agent/tests/clients python make_sample.py format-N
"""

import base64
import json
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from harness.agent import DevAgent, ServedAgent
from harness.anywhere import Access, allow, create_role, helper, policy
from harness.devices import MODULE_PATHS, Tpm
from harness.pki import Ca, openssl_csr, with_crl
from harness.postgres import Postgres
from harness.processes import run, wait_for
from harness.raw import Raw
from hosts.fleet import Host, attested

WEEK = {"RetentionPeriodValue": 7, "RetentionPeriodUnit": "DAYS"}
TAGS = [{"Key": "team", "Value": "a"}]
SHARED = policy({**allow("*"), "Principal": {"AWS": "arn:aws:iam::123456789012:user/alice"}})


def authorities(agent, call):
    revocation = with_crl(S3BucketName="lists", CrlType="PARTITIONED")
    revocation["RevocationConfiguration"]["OcspConfiguration"] = {"Enabled": True}
    root = Ca(agent, key="RSA_2048", signing="SHA256WITHRSA", **with_crl()).activate()
    issuing = Ca(agent, "SUBORDINATE", Tags=TAGS, **revocation).activate(root)
    revoked, deleted = issuing.issue(IdempotencyToken="once"), Ca(agent).delete()
    issuing.revoke(revoked)
    issuing.call("create_permission", Principal="acm.amazonaws.com", Actions=["GetCertificate"])
    call("ACMPrivateCA.PutPolicy", {"ResourceArn": issuing.arn, "Policy": SHARED})
    named = {"CertificateAuthorityArn": issuing.arn}
    terms = {"S3BucketName": "reports", "AuditReportResponseFormat": "JSON"}
    report = call("ACMPrivateCA.CreateCertificateAuthorityAuditReport", named | terms)
    return issuing, [
        ("ACMPrivateCA.ListCertificateAuthorities", {}),
        ("ACMPrivateCA.DescribeCertificateAuthority", {"CertificateAuthorityArn": deleted.arn}),
        ("ACMPrivateCA.GetCertificate", named | {"CertificateArn": revoked["CertificateArn"]}),
        *(
            (f"ACMPrivateCA.{name}", named)
            for name in ("ListTags", "ListPermissions", "GetCertificateAuthorityCsr")
        ),
        ("ACMPrivateCA.GetPolicy", {"ResourceArn": issuing.arn}),
        (
            "ACMPrivateCA.DescribeCertificateAuthorityAuditReport",
            named | {"AuditReportId": report["AuditReportId"]},
        ),
        ("Keyward.ListCertificates", named | {"Name": "leaf.example"}),
    ]


def secrets(agent, call):
    client = agent.client("secretsmanager")
    agent.cli("key", "create", "own", "--tag", "team=a")
    replicas = [{"Region": region} for region in ("eu-west-1", "eu-west-2")]
    client.create_secret(Name="text", SecretString="one", Tags=TAGS, AddReplicaRegions=replicas)
    client.put_secret_value(SecretId="text", SecretString="twö")
    client.put_resource_policy(SecretId="text", ResourcePolicy=SHARED)
    client.create_secret(Name="bytes", SecretBinary=b"\0\xff", KmsKeyId="alias/own")
    agent.cli("key", "rotate", "own")
    client.rotate_secret(
        SecretId="bytes",
        RotationLambdaARN="arn:aws:lambda:us-east-1:123456789012:function:idle",
        RotationRules={"ScheduleExpression": "rate(30 days)"},
        RotateImmediately=False,
    )
    client.create_secret(Name="deleted", SecretString="three")
    client.delete_secret(SecretId="deleted")
    time.sleep(3)
    agent.client("secretsmanager", region="eu-west-2").stop_replication_to_replica(SecretId="text")
    return [
        ("secretsmanager.GetSecretValue", {"SecretId": "text"}),
        ("secretsmanager.GetSecretValue", {"SecretId": "text", "VersionStage": "AWSPREVIOUS"}),
        ("secretsmanager.GetSecretValue", {"SecretId": "bytes"}),
        ("secretsmanager.GetResourcePolicy", {"SecretId": "text"}),
        *(
            ("secretsmanager.DescribeSecret", {"SecretId": name})
            for name in ("text", "bytes", "deleted")
        ),
    ]


def kv(agent, call):
    call("POST /v1/sys/mounts/team/a", {"type": "kv-v2", "description": "nested"})
    call("POST /v1/team/a/config", {"max_versions": 5})
    for number in range(3):
        call("POST /v1/team/a/data/app/db", {"data": {"number": number, "é": {"big": 10**30}}})
    call("POST /v1/team/a/delete/app/db", {"versions": [2]})
    call("POST /v1/team/a/destroy/app/db", {"versions": [1]})
    call("POST /v1/team/a/metadata/app/db", {"custom_metadata": {"owner": "a"}})
    paths = ("data/app/db", "metadata/app/db", "config")
    return [
        *((f"GET /v1/team/a/{path}", None) for path in paths),
        ("LIST /v1/team/a/metadata", None),
    ]


def anywhere(agent, call, ca):
    agent.cli("policy", "put", "narrow", "-", input=policy(allow("secretsmanager:*")))
    narrow = ["arn:aws:iam::123456789012:policy/narrow"]
    role = create_role(agent, allow("*"))
    access = Access(agent, ca.arn, role, managedPolicyArns=narrow)
    certificate = agent.root / "app.pem"
    certificate.write_text(ca.issue(openssl_csr(agent.root).read_text())["Certificate"])
    identity = ("--certificate", certificate, "--private-key", agent.root / "app.key")
    made = helper(
        agent.root, "credential-process", *identity, "--endpoint", agent.url, *access.flags()
    )
    crl = base64.b64encode(ca.fetch_crl()[1]).decode()
    call("POST /crls", {"name": "crl", "crlData": crl, "trustAnchorArn": access.anchor})
    reads = [(f"GET /{kind}", None) for kind in ("trustanchors", "profiles", "crls", "subjects")]
    return json.loads(made.stdout), [
        *reads,
        ("Keyward.ListRoles", {}),
        ("Keyward.ListPolicies", {}),
    ]


def hosts(agent):
    """The attested one leaves a challenge behind. The others' keys are files, which can be kept."""
    ca, role = Ca(agent, **with_crl()).activate(), create_role(agent, allow("kv:read"))

    def invite(name, *terms):
        return agent.cli("host", "invite", name, "--ca", ca.arn, "--role", role, *terms).stdout

    kept = {"invitation": invite("invited")}
    for name in ("joined", "revoked"):
        host = Host(agent.root / name)
        host.join(invite(name, "--dns", f"{name}.example"))
        host.renew("--force")
        kept[name] = [(host.dir / file).read_text() for file in ("certificate.pem", "key.pem")]
    agent.cli("host", "revoke", "revoked", "--reason", "KEY_COMPROMISE")
    with Tpm(agent.root / "host-tpm") as tpm:
        joined = Host(agent.root / "attested", tpm).join(invite("attested", *attested(tpm)))
        assert joined["Attested"]
    return kept, [("Keyward.ListHosts", {})]


def retained(agent, call):
    lock = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}
    kinds = ("SECRET", "KV_SECRET", "CERTIFICATE_AUTHORITY", "KEY")
    for kind in kinds:
        call(
            "POST /rules",
            {"ResourceType": kind, "RetentionPeriod": WEEK, "LockConfiguration": lock},
        )
    for name in ("binned", "restored"):
        call("secretsmanager.CreateSecret", {"Name": name, "SecretString": "four"})
        call("secretsmanager.DeleteSecret", {"SecretId": name, "ForceDeleteWithoutRecovery": True})
    agent.cli(
        "bin",
        "restore",
        next(i["Id"] for i in agent.cli_json("bin", "list") if i["Name"] == "restored"),
    )
    call("POST /v1/secret/data/binned", {"data": {"a": "five"}})
    call("DELETE /v1/secret/metadata/binned")
    agent.cli("key", "create", "binned")
    agent.cli("key", "delete", "binned")
    return [
        ("Keyward.ListRetained", {}),
        *(("POST /list-rules", {"ResourceType": kind}) for kind in kinds),
    ]


def fill(root, backend, database=None):
    options = ("--rotation-function", "idle=/bin/true")
    with (
        DevAgent(root, backend, options=options, database=database) as agent,
        Raw(agent) as call,
    ):
        key = agent.create_user("alice", allow("kv:*"), options=("--unix-user", "54321"))
        token = call("Keyward.CreateToken", {"UserName": "alice", "TtlSeconds": 86400})["Token"]
        ca, reads = authorities(agent, call)
        session, more = anywhere(agent, call, ca)
        reads += [*more, *secrets(agent, call), *kv(agent, call), *retained(agent, call)]
        fleet, more = hosts(agent)
        reads += more
        reads += [("Keyward.GetUser", {"UserName": "alice"}), ("Keyward.ListAuditKeys", {})]
        wait_for(
            lambda: not agent.stored.query("SELECT 1 FROM device_keys WHERE state <> 'live'"),
            "the sweep",
        )
        answers = [(route, body, call(route, body)) for route, body in reads]
    expected = {
        "time": time.time(),
        "answers": answers,
        "ca": ca.arn,
        "key": key,
        "token": token,
        "session": session,
        "hosts": fleet,
    }
    (root / "expected.json").write_text(json.dumps(expected, indent=1))


def back_up(root):
    """With recovery copies, which `dev` does not make."""
    run("openssl", "genrsa", "-out", root / "recovery.key", "3072")
    run("openssl", "pkey", "-in", root / "recovery.key", "-pubout", "-out", root / "recovery.pub")
    device, module = (
        root / "data/softhsm",
        next(filter(lambda path: Path(path).exists(), MODULE_PATHS)),
    )
    table = f'[devices.softhsm]\npkcs11 = "pkcs11:?module-path={module}"\npin_file = "{device}/pin"'
    environment = {"SOFTHSM2_CONF": str(device / "softhsm2.conf")}
    with ServedAgent(
        root, table, 'recovery_key = "recovery.pub"', environment=environment
    ) as agent:
        agent.cli("backup", root / "backup")
        tables = agent.stored.query("SELECT name FROM sqlite_schema WHERE type = 'table'")
        # The first two are used on PostgreSQL only, and the last only during a large deletion.
        tables = set(tables) - {"deployment", "leader", "ended_sessions"}
        empty = [table for table in tables if not agent.stored.query(f"SELECT 1 FROM {table}")]
        assert not empty, f"the sample has no record in {empty}"


def on_sqlite(folder):
    for backend in ("softhsm", "swtpm"):
        fill(folder / backend, backend)
    back_up(folder / "softhsm")


def on_postgres(folder):
    folder.chmod(0o755)
    with Postgres(folder / "cluster") as server:
        database = server.create_database()
        fill(folder / "softhsm", "softhsm", database)
        database.dump(folder / "softhsm/dump.sql")


def write(name, make):
    kept = ("data", "expected.json", "backup", "recovery.key", "dump.sql")
    with tempfile.TemporaryDirectory(prefix="kw-", dir="/tmp") as folder:
        make(Path(folder))
        for reserve in Path(folder).glob("*/data/start.reserve"):
            reserve.unlink()
        with tarfile.open(Path(__file__).with_name("samples") / name, "x:xz") as archive:
            for path in Path(folder).glob("*/*"):
                if path.name in kept and path.parent.name != "cluster":
                    archive.add(path, path.relative_to(folder))


if __name__ == "__main__":
    write(f"{sys.argv[1]}.tar.xz", on_sqlite)
    write(f"postgres-{sys.argv[1]}.tar.xz", on_postgres)
