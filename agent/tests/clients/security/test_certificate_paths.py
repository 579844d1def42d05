"""Names, policies, validity and revocation along a path, in issuing, at import and in sessions."""

import base64
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from harness.agent import DAY, DevAgent
from harness.anywhere import Access, allow, create_role
from harness.errors import refused
from harness.pki import Ca, OutsideCa, der, der_oid
from harness.requests import asking, build, names, part, subject
from roles_anywhere.x509_client import create_session, root

EMAIL, GOLD, SILVER = "1.2.840.113549.1.9.1", "2.999.1", "2.999.2"
TWO_HOSTS = der(0x81, b"a@b@example.com")
EXPLICIT = x509.PolicyConstraints(0, None), True
ONLY_EXAMPLE = x509.NameConstraints([x509.RFC822Name("example.com")], None), True


def raw(oid, value):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), value), False


def policies(*oids):
    return raw("2.5.29.32", der(0x30, *(der(0x30, der_oid(oid)) for oid in oids)))


def mapping(issuers, subjects):
    return raw("2.5.29.33", der(0x30, der(0x30, der_oid(issuers), der_oid(subjects))))


def alternative(name):
    return build(attributes=[asking(names(der(0x82, b"a.example"), name))])


@pytest.fixture(scope="module")
def ca(token_agent):
    return Ca(token_agent).activate()


@pytest.fixture(scope="module")
def role(token_agent):
    return create_role(token_agent, allow("*"))


def refusal(access, leaf, *chain):
    """The reason in the audit log, or None if there is a session."""
    if create_session(access, leaf, chain).status == 201:
        return None
    return access.agent.audit_records()[-1]["reason"]


MALFORMED = {
    "Latin-1 as UTF-8": (build(subject(part(b"caf\xe9"))), "attribute CN"),
    "odd BMP": (build(subject(part(b"\0a\0", 0x1E, "2.5.4.10"))), "attribute O"),
    "number": (build(subject(part(b"\1", 0x02))), "attribute CN"),
    "subject's address": (build(subject(part(b"nobody", 0x16, EMAIL))), "e-mail address"),
    "empty address": (alternative(der(0x81)), "e-mail address"),
    "two hosts": (alternative(TWO_HOSTS), "e-mail address"),
    "empty DNS name": (alternative(der(0x82)), "DNS name"),
    "space": (alternative(der(0x82, b"a b.example")), "DNS name"),
    "relative URI": (alternative(der(0x86, b"a.example/b")), "URI"),
    "directory": (alternative(der(0xA4, subject(part(b"caf\xe9")))), "attribute CN"),
    "other name": (alternative(der(0xA0, der_oid("1.2.3"))), "otherName"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_csr_with_a_malformed_name_is_refused(ca, case):
    with refused("MalformedCSRException", MALFORMED[case][1]):
        ca.request(MALFORMED[case][0])


def custom(oid, *items):
    value = base64.b64encode(der(0x30, *items)).decode()
    return {"Extensions": {"CustomExtensions": [{"ObjectIdentifier": oid, "Value": value}]}}


@pytest.mark.parametrize(
    "members",
    [
        {"Extensions": {"SubjectAlternativeNames": [{"Rfc822Name": "a@b@example.com"}]}},
        {"Subject": {"CustomAttributes": [{"ObjectIdentifier": EMAIL, "Value": "a@b@example"}]}},
        custom("2.5.29.17", TWO_HOSTS),
        custom("2.5.29.18", TWO_HOSTS),
        custom("1.3.6.1.5.5.7.1.1", der(0x30, der_oid("1.3.6.1.5.5.7.48.2"), TWO_HOSTS)),
    ],
)
def test_a_malformed_name_from_the_api_is_refused(ca, members):
    with refused("InvalidArgsException", "not a valid e-mail address"):
        ca.request(kind="BlankEndEntityCertificate_APIPassthrough", ApiPassthrough=members)


def test_an_address_with_two_hosts_is_within_no_constraint(token_agent, role):
    anchor = root("CN=Root", ONLY_EXAMPLE)
    access = Access(token_agent, anchor.pem, role)
    good, bad = (raw("2.5.29.17", der(0x30, n)) for n in (der(0x81, b"a@example.com"), TWO_HOSTS))
    assert refusal(access, anchor.leaf("CN=web", good)) is None
    assert "breaks the name constraints" in refusal(access, anchor.leaf("CN=web", bad))


@pytest.mark.parametrize("leaf_of", ["old key", "new key"])
def test_a_crl_covers_what_its_ca_issued_under_another_key(token_agent, role, leaf_of):
    anchor = root()
    upper = anchor.ca("CN=Changing")
    lower = upper.ca("CN=Changing")
    issuer, signer = (lower, upper) if leaf_of == "old key" else (upper, lower)
    access, revoked, kept = Access(token_agent, anchor.pem, role), issuer.leaf(), issuer.leaf()
    access.client.import_crl(name="c", crlData=signer.crl(revoked), trustAnchorArn=access.anchor)
    assert "is on the imported CRL" in refusal(access, revoked, lower, upper)
    assert refusal(access, kept, lower, upper) is None


def test_a_crl_of_one_root_in_an_anchor_covers_its_namesake(token_agent, role):
    old, new = root(), root()
    access, revoked = Access(token_agent, old.pem + new.pem, role), old.leaf()
    access.client.import_crl(name="c", crlData=new.crl(revoked), trustAnchorArn=access.anchor)
    assert "is on the imported CRL" in refusal(access, revoked)


def test_a_namesake_that_the_client_made_up_does_not_make_a_crl_count(token_agent, role):
    anchor = root()
    issuer = anchor.ca("CN=Issuer")
    access, leaf, forged = Access(token_agent, anchor.pem, role), issuer.leaf(), root("CN=Issuer")
    access.client.import_crl(name="c", crlData=forged.crl(leaf), trustAnchorArn=access.anchor)
    assert refusal(access, leaf, issuer, forged) is None


def certified_from(outside, ca, days):
    """A certificate for `ca` that becomes valid so many days from now."""
    csr = x509.load_pem_x509_csr(ca.csr().encode())
    start = datetime.now(UTC) + timedelta(days=days)
    return outside.sign(csr.subject, csr.public_key(), start=start)


def test_a_ca_issues_only_once_its_certificate_is_valid(scratch):
    with DevAgent(scratch) as agent:
        outside, ca = OutsideCa(), Ca(agent, "SUBORDINATE")
        ca.install(certified_from(outside, ca, 2), outside.chain)
        with refused("InvalidStateException", "cannot issue before"):
            ca.request()
        agent.advance_clock(2 * DAY + 60)
        assert "Certificate" in ca.issue()
        with refused("InvalidRequestException", "would stop issuing"):
            ca.install(certified_from(outside, ca, 5), outside.chain)
        assert "Certificate" in ca.issue()


@pytest.mark.parametrize(
    ("in_ca", "in_leaf", "is_valid"),
    [
        ([policies(GOLD), EXPLICIT], [policies(GOLD)], True),
        ([policies(GOLD), EXPLICIT], [], False),
        ([policies(GOLD), EXPLICIT], [policies(SILVER)], False),
        ([policies(GOLD), (EXPLICIT[0], False)], [], False),
        ([policies(GOLD), mapping(GOLD, SILVER), EXPLICIT], [policies(SILVER)], True),
        ([policies(GOLD), mapping(GOLD, SILVER), EXPLICIT], [policies(GOLD)], False),
        ([policies(GOLD)], [], True),
    ],
)
def test_sessions_follow_certificate_policies(token_agent, role, in_ca, in_leaf, is_valid):
    top = root()
    issuer = top.ca("CN=Issuer", *in_ca)
    leaf = issuer.leaf("CN=web", *in_leaf)
    for anchor in (top, issuer):
        reason = refusal(Access(token_agent, anchor.pem, role), leaf, issuer)
        assert reason is None if is_valid else "requires an explicit certificate policy" in reason


def test_an_import_follows_certificate_policies(token_agent):
    parent = OutsideCa(parent=OutsideCa(), extensions=[policies(GOLD), EXPLICIT])
    ca = Ca(token_agent, "SUBORDINATE")
    for extensions, text in [
        ([], "requires an explicit certificate policy"),
        ([policies(SILVER)], "requires an explicit certificate policy"),
        ([policies(GOLD), mapping(GOLD, "2.5.29.32.0")], "anyPolicy"),
    ]:
        with refused("CertificateMismatchException", text):
            ca.install(parent.certify(ca, extensions), parent.chain)
    assert ca.install(parent.certify(ca, [policies(GOLD)]), parent.chain).status() == "ACTIVE"


def test_issuing_warns_of_a_certificate_that_lacks_a_required_policy(token_agent):
    parent = OutsideCa(parent=OutsideCa(), extensions=[policies(GOLD), EXPLICIT])
    ca = Ca(token_agent, "SUBORDINATE")
    ca.install(parent.certify(ca, [policies(GOLD)]), parent.chain)

    def warning(**members):
        ca.request(kind="EndEntityCertificate_APIPassthrough", **members)
        issues = [
            r for r in token_agent.audit_records() if r["action"].endswith("IssueCertificate")
        ]
        return issues[-1]["details"].get("warning")

    assert "requires an explicit certificate policy" in warning()
    gold = {"Extensions": {"CertificatePolicies": [{"CertPolicyId": GOLD}]}}
    assert warning(ApiPassthrough=gold) is None


@pytest.mark.parametrize("member", ["CustomCname", "OcspCustomCname"])
def test_a_malformed_host_for_revocation_is_refused(ca, member):
    table = "CrlConfiguration" if member == "CustomCname" else "OcspConfiguration"
    settings = {table: {"Enabled": True, member: "a..example"}}
    with refused("InvalidArgsException", "would not be a valid URL"):
        ca.call("update_certificate_authority", RevocationConfiguration=settings)
