"""How a CA's state looks to a client. The core's own tests try every operation in every state."""

from datetime import timedelta

from cryptography import x509
from cryptography.x509.oid import SubjectInformationAccessOID

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.pki import Ca

TAGS = [{"Key": "team", "Value": "a"}]
REPORT = {"S3BucketName": "reports", "AuditReportResponseFormat": "JSON"}
# Terraform matches these.
CANNOT_ISSUE = "The certificate authority is not in a valid state for issuing certificates"
CANNOT_UPDATE = "The certificate authority must be in the ACTIVE or DISABLED state to be updated"


def test_a_ca_goes_through_every_state(scratch):
    with DevAgent(scratch) as agent:
        ca = Ca(agent, **pki.with_crl())
        assert (ca.status(), ca.fetch_crl()[0]) == ("PENDING_CERTIFICATE", 404)
        issued = ca.activate(lifetime=2).issue(Validity=pki.days(1))
        assert (ca.status(), ca.fetch_crl()[0]) == ("ACTIVE", 200)
        for act in (ca.delete, lambda: ca.call("restore_certificate_authority")):
            with refused("InvalidStateException"):
                act()
        assert (ca.update(Status="DISABLED").status(), ca.fetch_crl()[0]) == ("DISABLED", 200)

        deleted = ca.delete().describe()
        assert (deleted["Status"], ca.fetch_crl()[0]) == ("DELETED", 404)
        assert deleted["RestorableUntil"] - deleted["LastStateChangeAt"] == timedelta(days=30)
        for act, message in [
            (ca.csr, ""),
            (ca.certificate, ""),
            (lambda: ca.call("get_certificate", CertificateArn=issued["CertificateArn"]), ""),
            (lambda: ca.issue(Validity=pki.days(1)), CANNOT_ISSUE),
            (lambda: ca.install(issued["CertificateChain"]), ""),
            (lambda: ca.revoke(issued), ""),
            (lambda: ca.call("create_certificate_authority_audit_report", **REPORT), ""),
            (lambda: ca.update(Status="ACTIVE"), CANNOT_UPDATE),
            (lambda: ca.call("tag_certificate_authority", Tags=TAGS), ""),
            (lambda: ca.call("untag_certificate_authority", Tags=TAGS), ""),
        ]:
            with refused("InvalidStateException", message):
                act()

        agent.advance_clock(3 * DAY)
        ca.call("restore_certificate_authority")
        assert (ca.status(), ca.fetch_crl()[0]) == ("EXPIRED", 404)
        assert "RestorableUntil" not in ca.describe()


def test_a_description_repeats_the_request_and_the_certificate(token_agent):
    subject = {"Locality": "Köln", "CommonName": "Root", "Organization": "Org", "Country": "DE"}
    ca = Ca(token_agent, subject=subject)
    assert not {"Serial", "NotBefore", "NotAfter"} & set(ca.describe())
    described, own = ca.activate().describe(), pki.load(ca.certificate())
    asked = pki.creation(subject=subject)["CertificateAuthorityConfiguration"]
    assert described["CertificateAuthorityConfiguration"] == asked
    assert (described["Type"], described["UsageMode"]) == ("ROOT", "GENERAL_PURPOSE")
    assert described["OwnerAccount"] == ca.arn.split(":")[4]
    assert described["Serial"] == str(own.serial_number)
    assert described["NotBefore"] == own.not_valid_before_utc
    assert described["NotAfter"] == own.not_valid_after_utc
    assert own.subject.rfc4514_string() == "L=Köln,CN=Root,O=Org,C=DE"
    assert list(ca.call("get_certificate_authority_certificate")) == ["Certificate"]


def test_a_cas_request_carries_the_extensions_asked_for(token_agent):
    request = pki.creation("SUBORDINATE")
    configuration = request["CertificateAuthorityConfiguration"]
    access = {
        "AccessMethod": {"AccessMethodType": "CA_REPOSITORY"},
        "AccessLocation": {"UniformResourceIdentifier": "http://ca.example/"},
    }
    configuration["CsrExtensions"] = {
        "KeyUsage": {"DigitalSignature": True, "KeyCertSign": True, "CRLSign": True},
        "SubjectInformationAccess": [access],
    }
    csr = x509.load_pem_x509_csr(Ca(token_agent, **request).csr().encode())
    found = [(extension.value, extension.critical) for extension in csr.extensions]
    location = x509.AccessDescription(
        SubjectInformationAccessOID.CA_REPOSITORY,
        x509.UniformResourceIdentifier("http://ca.example/"),
    )
    expected = (x509.SubjectInformationAccess([location]), False)
    assert found == [pki.ca_constraints(), pki.ca_usage(), expected]
