"""Partitioned CRLs, and lists that are very long."""

import re
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pkilint.bin import lint_crl

from harness import pki
from harness.agent import DevAgent
from harness.pki import Ca
from harness.processes import wait_for

PARTITION_SIZE = 18_000


def partitioned(**members):
    return pki.with_crl(CrlType="PARTITIONED", **members)


def url_of(issued):
    (point,) = pki.extension(pki.load(issued["Certificate"]), x509.CRLDistributionPoints).value
    (name,) = point.full_name
    return name.value


def crl_of(ca, issued):
    status, body = pki.fetch(ca.agent, urlsplit(url_of(issued)).path)
    assert status == 200, body
    return x509.load_der_x509_crl(body)


def serials(crl):
    return {f"{entry.serial_number:032x}" for entry in crl}


def verdict(issued, crl):
    return pki.openssl_verify(issued["Certificate"], issued["CertificateChain"], crl, check=False)


@contextmanager
def while_stopped(agent):
    agent.stop()
    yield agent.stored
    agent.start()


@pytest.mark.parametrize(
    ("members", "folder"),
    [
        ({}, "{agent}/crl/{id}"),
        ({"CustomPath": "pki/lists"}, "{agent}/pki/lists"),
        ({"CustomCname": "crl.example"}, "http://crl.example/crl/{id}"),
        ({"CustomCname": "crl.example", "CustomPath": "lists"}, "http://crl.example/lists"),
    ],
)
def test_a_partition_is_served_and_stored_where_it_and_its_certificates_say(
    token_agent, members, folder
):
    ca = Ca(token_agent, **partitioned(S3BucketName="crls", **members)).activate()
    kept, revoked = ca.issue(), ca.issue()
    url, folder = url_of(kept), folder.format(agent=token_agent.url, id=ca.id)
    assert re.fullmatch(re.escape(folder) + r"/[0-9a-f-]{36}\.crl", url)
    scope = pki.extension(crl_of(ca, kept), x509.IssuingDistributionPoint)
    assert scope.critical
    assert scope.value.full_name == [x509.UniformResourceIdentifier(url)]
    pki.assert_verifies(revoked, crl_of(ca, revoked))

    ca.revoke(revoked)
    file = token_agent.dir / f"buckets/crls{urlsplit(url).path}"
    wait_for(lambda: file.exists() and len(x509.load_der_x509_crl(file.read_bytes())), "the file")
    crl = crl_of(ca, revoked)
    assert file.read_bytes() == crl.public_bytes(Encoding.DER)
    pki.assert_verifies(kept, crl)
    assert "certificate revoked" in verdict(revoked, crl)


def test_a_full_partition_gets_a_successor_and_each_lists_only_its_own(scratch):
    with DevAgent(scratch) as agent:
        ca = Ca(agent, **partitioned()).activate()
        first = ca.issue()
        with while_stopped(agent) as database:
            fill = "UPDATE crl_schedule SET members = ? WHERE url IS NOT NULL"
            database.change(fill, PARTITION_SIZE - 1)
        last, beyond = ca.issue(), ca.issue()
        assert url_of(first) == url_of(last) != url_of(beyond)
        for issued in first, beyond:
            ca.revoke(issued)
        for issued in first, beyond:
            assert serials(crl_of(ca, issued)) == {pki.serial(issued)}
        assert serials(ca.crl()) == {pki.serial(first), pki.serial(beyond)}
        assert "different CRL scope" in verdict(beyond, crl_of(ca, first))


def test_a_certificate_keeps_its_crl_when_the_configuration_changes(token_agent):
    ca = Ca(token_agent).activate()
    stages = [pki.with_crl(), partitioned(), partitioned(CustomPath="moved"), pki.with_crl()]
    batch = [ca.update(**stage).issue() for stage in stages]
    for issued in batch:
        ca.revoke(issued)
    for issued in batch:
        assert "certificate revoked" in verdict(issued, crl_of(ca, issued))
    assert [len(crl_of(ca, issued)) for issued in batch] == [4, 1, 1, 4]


@pytest.mark.parametrize("kind", ["COMPLETE", "PARTITIONED"])
def test_empty_and_filled_crls_pass_pkilint(token_agent, tmp_path, kind):
    ca = Ca(token_agent, **pki.with_crl(CrlType=kind)).activate()
    path = tmp_path / "list.crl"
    for reason in None, "UNSPECIFIED", "KEY_COMPROMISE":
        issued = ca.issue()
        if reason:
            ca.revoke(issued, reason)
        path.write_bytes(crl_of(ca, issued).public_bytes(Encoding.DER))
        assert lint_crl.main(["lint", "-t", "CRL", "-p", "PKIX", "-s", "ERROR", str(path)]) == 0


def test_a_revocation_joins_a_hundred_thousand_others(scratch):
    earlier = {f"4{number:031}" for number in range(10**17, 10**17 + 100_000)}
    copy = """
        WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 99999)
        INSERT INTO certificates (
            serial, der, authority_id, template, subject, alternative_names, not_before,
            not_after, issued_at, requested_by, revoked_at, revocation_reason)
        SELECT '40000000000000' || (100000000000000000 + n), substr(der, 1, 0), authority_id,
            template, subject, alternative_names, not_before, not_after, issued_at, requested_by,
            revoked_at, revocation_reason
        FROM certificates, numbers WHERE authority_id = ? AND serial = ?"""
    with DevAgent(scratch) as agent:
        ca = Ca(agent, **pki.with_crl()).activate()
        model, latest, kept = ca.issue(), ca.issue(), ca.issue()
        ca.revoke(model)
        with while_stopped(agent) as database:
            database.change(copy, ca.id, pki.serial(model))
        ca.revoke(latest)
        # A fetch that has waited three seconds for the new list gets the one before.
        crl = wait_for(lambda: len(found := ca.crl()) > 1 and found, "the new CRL")
    assert len(crl) == len(earlier) + 2
    assert serials(crl) - earlier == {pki.serial(model), pki.serial(latest)}
    pki.assert_verifies(kept, crl)
    assert "certificate revoked" in verdict(latest, crl)
