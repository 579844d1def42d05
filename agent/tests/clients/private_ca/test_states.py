"""What each state allows, and how a CA moves between them."""

from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.x509.oid import SubjectInformationAccessOID

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.pki import Ca

STATES = PENDING, ACTIVE, DISABLED, EXPIRED, DELETED = (
    "PENDING_CERTIFICATE",
    "ACTIVE",
    "DISABLED",
    "EXPIRED",
    "DELETED",
)
LIVING = {PENDING, ACTIVE, DISABLED, EXPIRED}
SERVING = {ACTIVE, DISABLED}
TAGS = [{"Key": "team", "Value": "a"}]
REPORT = {"S3BucketName": "reports", "AuditReportResponseFormat": "JSON"}
# Terraform matches these.
MESSAGES = {
    "issue": "The certificate authority is not in a valid state for issuing certificates",
    "update": "The certificate authority must be in the ACTIVE or DISABLED state to be updated",
}
OPERATIONS = {
    "get_csr": (LIVING, Ca.csr),
    "get_own_certificate": (LIVING - {PENDING}, Ca.certificate),
    "get_certificate": (
        LIVING,
        lambda ca: ca.call("get_certificate", CertificateArn=ca.issued["CertificateArn"]),
    ),
    "issue": ({ACTIVE}, lambda ca: ca.issue(Validity=pki.days(1))),
    "sign_own_root": ({PENDING, ACTIVE, EXPIRED}, lambda ca: ca.issue(ca.own, pki.ROOT_TEMPLATE)),
    "import": (LIVING, lambda ca: ca.install(ca.renewal["Certificate"])),
    "revoke": (SERVING, lambda ca: ca.revoke(ca.issued)),
    "report": (SERVING, lambda ca: ca.call("create_certificate_authority_audit_report", **REPORT)),
    "update": (SERVING, lambda ca: ca.update(Status=ACTIVE)),
    "delete": (set(STATES) - {ACTIVE}, Ca.delete),
    "restore": ({DELETED}, lambda ca: ca.call("restore_certificate_authority")),
    "tag": (LIVING, lambda ca: ca.call("tag_certificate_authority", Tags=TAGS)),
    "untag": (LIVING, lambda ca: ca.call("untag_certificate_authority", Tags=TAGS)),
}


@pytest.fixture(scope="module")
def clocked(module_scratch):
    """Its clock only moves forwards, so each test makes its own CAs."""
    with DevAgent(module_scratch / "clocked") as running:
        yield running


def ca_in(agent, state):
    ca = Ca(agent, **pki.with_crl())
    ca.own = ca.csr()
    ca.issued = ca.renewal = ca.issue(ca.own, pki.ROOT_TEMPLATE, Validity=pki.days(100))
    if state != PENDING:
        ca.issued = ca.activate(lifetime=2).issue(Validity=pki.days(1))
    if state in (DISABLED, DELETED):
        ca.update(Status=DISABLED)
    if state == DELETED:
        ca.delete()
    if state == EXPIRED:
        agent.advance_clock(3 * DAY)
    assert ca.status() == state
    return ca


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_operation_works_only_in_its_states(clocked, operation, state):
    allowed, act = OPERATIONS[operation]
    ca = ca_in(clocked, state)
    expected = state
    if state in allowed:
        act(ca)
        expected = {
            "import": DISABLED if state == DISABLED else ACTIVE,
            "update": ACTIVE,
            "delete": DELETED,
            "restore": DISABLED,
        }.get(operation, state)
    else:
        with refused("InvalidStateException", MESSAGES.get(operation, "")):
            act(ca)
    assert ca.status() == expected


@pytest.mark.parametrize("state", STATES)
def test_only_an_active_or_disabled_ca_has_a_crl(clocked, state):
    assert ca_in(clocked, state).fetch_crl()[0] == (200 if state in SERVING else 404)


@pytest.mark.parametrize("state", [PENDING, DISABLED, EXPIRED])
def test_a_restore_returns_to_the_state_before_deletion(clocked, state):
    ca = ca_in(clocked, state).delete()
    deleted = ca.describe()
    assert deleted["RestorableUntil"] - deleted["LastStateChangeAt"] == timedelta(days=30)
    ca.call("restore_certificate_authority")
    assert ca.status() == state
    assert "RestorableUntil" not in ca.describe()


def test_being_disabled_is_remembered_through_expiry_and_deletion(clocked):
    ca = ca_in(clocked, DELETED)
    clocked.advance_clock(3 * DAY)
    assert ca.status() == DELETED
    ca.call("restore_certificate_authority")
    assert ca.status() == EXPIRED
    assert ca.activate().status() == DISABLED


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
