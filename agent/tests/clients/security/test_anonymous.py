"""Callers without credentials cause only a bounded rate of writes and device calls."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import OCSPNonce, ocsp

from harness import pki
from harness.agent import DevAgent
from harness.anywhere import Access, allow, create_role, trust
from harness.devices import FaultyToken
from harness.errors import refused
from harness.postgres import Postgres
from harness.processes import wait_for
from harness.raw import Raw
from roles_anywhere.x509_client import create_session, root

ROOT, NO_CACHE = root(), "[key_cache]\nseconds = 0\n"


@contextmanager
def at_most(count, burst, per_second):
    """What `count` counts may grow by a burst, and by a rate for as long as the block takes."""
    before, started = count(), time.monotonic()
    yield
    assert count() - before <= burst + per_second * (time.monotonic() - started)


def device_calls(agent, name):
    with Raw(agent) as call:
        lines = call("GET /metrics").decode()
    pattern = rf'^keyward_device_call_duration_seconds_count.*call="{name}".* (\d+)$'
    return sum(map(int, re.findall(pattern, lines, re.MULTILINE)))


def test_refused_sessions_are_recorded_only_up_to_a_limit(scratch):
    with DevAgent(scratch) as agent:
        role = create_role(agent, allow("*"), trusting=[trust(Effect="Deny")])
        access, outsider = Access(agent, ROOT.pem, role), root("CN=Outsider")

        def subjects():
            return len(agent.stored.query("SELECT id FROM subjects"))

        def flood(ca, count, **members):
            for number in range(count):
                leaf = ca.leaf(f"CN={ca.serial}-{number}")
                assert create_session(access, leaf, **members).status == 403

        flood(outsider, 10, trustAnchorArn=access.anchor[:-4] + "0000")
        assert subjects() == 0
        with at_most(subjects, 20, 0.1):
            flood(outsider, 100)
        assert subjects() >= 20
        with at_most(subjects, 100, 1):
            flood(ROOT, 200)
        assert subjects() >= 120
        open_access = Access(agent, ROOT.pem, create_role(agent, allow("*")))
        assert create_session(open_access, ROOT.leaf()).status == 201


def flood_with_wrong_signatures(agent, *error):
    client = agent.client("secretsmanager", (agent.credentials[0], "wrong"))

    def attempt(_):
        with refused(*error):
            client.list_secrets()

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(attempt, range(200)))


def test_wrong_signatures_neither_occupy_the_device_nor_lock_the_owner_out(scratch):
    with FaultyToken(scratch / "token").agent(scratch, NO_CACHE) as agent:
        owner = agent.with_administrator().client("secretsmanager")
        with at_most(lambda: device_calls(agent, "unwrap"), 1, 0.1):
            flood_with_wrong_signatures(agent, "InvalidSignatureException")
        before = device_calls(agent, "unwrap")
        for _ in range(3):
            owner.list_secrets()
        assert device_calls(agent, "unwrap") == before + 3


def test_wrong_signatures_do_not_keep_asking_a_device_that_fails(scratch):
    token = FaultyToken(scratch / "token")
    with token.agent(scratch, NO_CACHE) as agent:
        agent.with_administrator()
        token.set("fail-decryption")
        with at_most(lambda: device_calls(agent, "unwrap"), 51, 5):
            flood_with_wrong_signatures(agent, "InternalFailure", "", 500)


def test_ocsp_nonces_get_only_so_many_signatures_and_still_an_answer(scratch):
    with DevAgent(scratch) as agent, Raw(agent, agent.url) as anonymous:
        ca = pki.Ca(agent, RevocationConfiguration={"OcspConfiguration": {"Enabled": True}})
        leaf = pki.load(ca.activate().issue()["Certificate"])
        asked = ocsp.OCSPRequestBuilder().add_certificate(
            leaf, pki.load(ca.certificate()), SHA256()
        )
        request = asked.add_extension(OCSPNonce(bytes(16)), False).build()
        with at_most(lambda: device_calls(agent, "sign"), 202, 20):
            for _ in range(1000):
                answer = anonymous("POST /ocsp", request.public_bytes(Encoding.DER))
        assert ocsp.load_der_ocsp_response(answer).certificate_status == ocsp.OCSPCertStatus.GOOD


@pytest.mark.own_database
def test_public_fetches_that_are_stuck_in_postgresql_do_not_hold_up_authentication(scratch):
    with Postgres(scratch / "postgres") as server:
        database = server.create_database()
        with (
            DevAgent(scratch / "agent", database=database) as agent,
            ThreadPoolExecutor(30) as pool,
        ):
            ca = pki.Ca(agent, **pki.with_crl()).activate()
            keys = agent.create_user("late", allow("*"))
            with database.connect() as holder, holder.transaction():
                holder.execute("LOCK TABLE authorities")
                paths = [f"/ca/{ca.id}.pem", f"/crl/{ca.id}.crl"] * 15
                fetches = [pool.submit(pki.fetch, agent, path) for path in paths]
                waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
                wait_for(lambda: holder.execute(waiting).fetchone()[0] >= 2, "the fetches")
                for _ in range(20):
                    assert agent.client("sts", keys).get_caller_identity()["Arn"].endswith("/late")
                assert not any(fetch.done() for fetch in fetches)
            assert {fetch.result()[0] for fetch in fetches} == {200}
