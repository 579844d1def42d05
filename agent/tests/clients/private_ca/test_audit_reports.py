"""A CA's report of what it has issued."""

import csv
import json
from datetime import timedelta

import pytest

from harness import pki
from harness.errors import refused
from harness.pki import Ca

COLUMNS = (
    "awsAccountId,requestedByServicePrincipal,certificateArn,serial,subject,"
    "notBefore,notAfter,issuedAt,revokedAt,revocationReason,templateArn"
)
TIME = "%Y-%m-%dT%H:%M:%S+0000"


def report(ca, form):
    created = ca.call(
        "create_certificate_authority_audit_report",
        S3BucketName="reports",
        AuditReportResponseFormat=form,
    )
    named = {"CertificateAuthorityArn": ca.arn, "AuditReportId": created["AuditReportId"]}
    ca.client.get_waiter("audit_report_created").wait(**named)
    described = ca.call("describe_certificate_authority_audit_report", **named)
    key = f"audit-report/{ca.id}/{created['AuditReportId']}.{form.lower()}"
    assert (described["S3BucketName"], described["S3Key"]) == ("reports", key)
    assert created["S3Key"] == key
    return ca.agent.dir / "buckets/reports" / key


@pytest.fixture
def ca(token_agent):
    return Ca(token_agent, "SUBORDINATE").activate(Ca(token_agent).activate())


def test_a_json_report_describes_each_certificate_and_omits_absent_fields(ca):
    kept, revoked = ca.issue(), ca.issue()
    ca.revoke(revoked, "SUPERSEDED")
    records = {row["certificateArn"]: row for row in json.loads(report(ca, "JSON").read_text())}
    certificate = pki.load(kept["Certificate"])
    assert records.pop(kept["CertificateArn"]) == {
        "awsAccountId": ca.arn.split(":")[4],
        "certificateArn": kept["CertificateArn"],
        "serial": certificate.serial_number.to_bytes(16, "big").hex(":"),
        "subject": "CN=leaf.example",
        "notBefore": certificate.not_valid_before_utc.strftime(TIME),
        "notAfter": certificate.not_valid_after_utc.strftime(TIME),
        "issuedAt": (certificate.not_valid_before_utc + timedelta(hours=1)).strftime(TIME),
        "templateArn": pki.template("EndEntityCertificate"),
    }
    (other,) = records.values()
    assert other["revocationReason"] == "SUPERSEDED"
    assert other["revokedAt"] >= other["issuedAt"]


def test_a_csv_report_says_the_same_even_of_awkward_subjects(ca):
    awkward = 'a,"b"+é'
    ca.revoke(ca.issue(pki.make_csr(awkward)))
    ca.issue(pki.make_csr("two\nlines"))
    with report(ca, "CSV").open(newline="") as file:
        rows = [{key: cell for key, cell in row.items() if cell} for row in csv.DictReader(file)]
    assert rows == json.loads(report(ca, "JSON").read_text())
    assert len(rows) == 2
    assert pki.name(awkward).rfc4514_string() in [row["subject"] for row in rows]


def test_a_ca_that_has_issued_nothing_has_empty_reports(ca):
    assert json.loads(report(ca, "JSON").read_text()) == []
    assert report(ca, "CSV").read_text().splitlines() == [COLUMNS]


def test_a_report_is_found_only_through_its_ca(ca, token_agent):
    report_id = report(ca, "JSON").stem
    with refused("ResourceNotFoundException"):
        Ca(token_agent).call("describe_certificate_authority_audit_report", AuditReportId=report_id)
