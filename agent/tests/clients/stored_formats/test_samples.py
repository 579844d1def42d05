"""Data that earlier versions stored opens whole. Every key in the samples is a test key."""

import json
import os
import tarfile
import time
from pathlib import Path

import pytest

from harness.agent import BINARY, DevAgent
from harness.devices import Token
from harness.pki import ECDSA, days, load, make_csr
from harness.postgres import Postgres
from harness.processes import run
from harness.raw import Raw
from hosts.fleet import join_request, signed_renewal

pytestmark = pytest.mark.own_database

SAMPLES = Path(__file__).with_name("samples")
VOLATILE = ("request_id", "LastAccessedDate")


def unpack(path, folder):
    with tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=sorted(SAMPLES.glob("format-*")), ids=lambda path: path.name)
def sample(request, scratch):
    return unpack(request.param, scratch)


def assert_holds(actual, expected, place):
    """A later version may say more."""
    if isinstance(expected, dict):
        for name in expected.keys() - VOLATILE:
            assert_holds(actual[name], expected[name], (*place, name))
    elif isinstance(expected, list):
        assert len(actual) == len(expected), place
        for pair in zip(actual, expected, strict=True):
            assert_holds(*pair, place)
    else:
        assert actual == expected, place


@pytest.fixture(params=["sqlite", "migrated"])
def database(request, scratch):
    if request.param == "sqlite":
        yield None
    else:
        with Postgres(scratch / "postgres") as server:
            yield server.create_database()


@pytest.mark.parametrize("backend", ["softhsm", "swtpm"])
def test_every_record_reads_back_and_every_key_works(sample, backend, database):
    agent = DevAgent(sample / backend, backend, database=database)
    if database:
        run(BINARY, "migrate", "--dir", agent.dir, "--database", database.url_with_password)
    assert_is_whole(agent)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("postgres-*")), ids=lambda path: path.name)
def test_a_postgresql_database_is_upgraded_in_place(path, scratch):
    root = unpack(path, scratch) / "softhsm"
    with Postgres(scratch / "postgres") as server:
        database = server.create_database()
        database.load(root / "dump.sql")
        assert_is_whole(DevAgent(root, database=database))


def assert_is_whole(agent):
    expected = json.loads((agent.root / "expected.json").read_text())
    agent.advance_clock(expected["time"] - time.time() + 60)
    with agent, Raw(agent) as call:
        for route, body, reply in expected["answers"]:
            assert_holds(call(route, body), reply, (route,))
        agent.cli("audit", "verify")

        session = expected["session"]
        as_session = (session["AccessKeyId"], session["SecretAccessKey"])
        for client in (
            agent.client("secretsmanager", expected["key"]),
            agent.client("secretsmanager", as_session, aws_session_token=session["SessionToken"]),
            agent.client("secretsmanager", region="eu-west-1"),
            agent.client("secretsmanager", region="eu-west-2"),
        ):
            assert client.get_secret_value(SecretId="text")["SecretString"] == "twö"

        for item in agent.cli_json("bin", "list"):
            agent.cli("bin", "restore", item["Id"])
        assert (
            call("secretsmanager.GetSecretValue", {"SecretId": "binned"})["SecretString"] == "four"
        )
        with Raw(agent, agent.url, expected["token"]) as alice:
            assert alice("GET /v1/secret/data/binned")["data"]["data"] == {"a": "five"}

        pca, named = agent.client("acm-pca"), {"CertificateAuthorityArn": expected["ca"]}
        order = {"Csr": make_csr(), "SigningAlgorithm": ECDSA, "Validity": days(1)}
        arn = pca.issue_certificate(**named, **order)["CertificateArn"]
        issued = pca.get_certificate(**named, CertificateArn=arn)
        load(issued["Certificate"]).verify_directly_issued_by(load(issued["CertificateChain"]))
        again = pca.issue_certificate(**named, **order, IdempotencyToken="once")["CertificateArn"]
        [record] = call("Keyward.ListCertificates", named | {"Status": "REVOKED"})["Certificates"]
        assert again == record["CertificateArn"]

        # Since format 12.
        if "hosts" in expected:
            assert_hosts_go_on(agent, call, expected["hosts"])


def assert_hosts_go_on(agent, call, hosts):
    """Without TLS, since a client would judge the agent's certificate by today's date."""
    status, renewed = signed_renewal(agent, *hosts["joined"])
    assert status == 200, renewed
    old, new = load(hosts["joined"][0]), load(renewed["Certificate"])
    assert (new.subject, new.public_key()) == (old.subject, old.public_key())
    assert "has been revoked" in signed_renewal(agent, *hosts["revoked"])[1]["message"]
    assert call("Keyward.JoinHost", join_request(hosts["invitation"]))["Name"] == "invited"
    assert len(call("Keyward.RevokeHost", {"Name": "joined"})["Serials"]) == 3


def test_the_backup_restores_onto_another_token(sample):
    root, token = sample / "softhsm", Token(sample / "token")
    agent = token.agent(sample / "restored")
    options = ("--config", agent.config_file, "--recovery-key", root / "recovery.key")
    run(BINARY, "restore", root / "backup", *options, env={**os.environ, **token.environment})
    with agent, Raw(agent) as call:
        for route, body, reply in json.loads((root / "expected.json").read_text())["answers"]:
            if route.endswith("GetSecretValue") or "/v1/" in route:
                assert_holds(call(route, body), reply, (route,))
        agent.cli("audit", "verify")
