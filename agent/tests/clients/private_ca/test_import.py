"""Certificates from an outside root: what is refused, and what binds the CA afterwards."""

from ipaddress import ip_address, ip_network

import pytest
from cryptography import x509
from cryptography.x509.name import _ASN1Type

from harness import pki
from harness.errors import refused
from harness.pki import Ca, OutsideCa

MALFORMED, MISMATCH = "MalformedCertificateException", "CertificateMismatchException"
PRIVATE_OID = x509.ObjectIdentifier("1.3.6.1.4.1.32473.1")
UNKNOWN = x509.UnrecognizedExtension(PRIVATE_OID, b"\x05\x00")
URI = x509.UniformResourceIdentifier("http://ca.example/")
POINTS = [x509.DistributionPoint([URI], None, None, None)]
NEVER_CRITICAL = [
    UNKNOWN,
    x509.CRLDistributionPoints(POINTS),
    x509.FreshestCRL(POINTS),
    x509.AuthorityInformationAccess([x509.AccessDescription(x509.OID_CA_ISSUERS, URI)]),
]


@pytest.fixture
def ca(token_agent):
    return Ca(token_agent, "SUBORDINATE", **pki.with_crl())


def assert_refused(ca, code, text, certificate, chain):
    with refused(code, text):
        ca.install(certificate, chain)
    assert ca.status() == "PENDING_CERTIFICATE"


def test_a_certificate_and_its_chain_come_back_unchanged(ca):
    parent = OutsideCa(parent=OutsideCa())
    values = [*NEVER_CRITICAL, x509.PolicyConstraints(0, None)]
    own = parent.certify(ca, [(value, False) for value in values])
    reply = ca.install(own, parent.chain).call("get_certificate_authority_certificate")
    assert reply == {"Certificate": own, "CertificateChain": parent.chain}
    issued = ca.issue()
    assert issued["CertificateChain"] == own + parent.chain
    pki.assert_verifies(issued, ca.crl())


@pytest.mark.parametrize("kind", ["PrintableString", "T61String", "BMPString", "UTF8String"])
def test_the_imported_subject_is_the_issuer_byte_for_byte(ca, kind):
    subject = x509.Name([x509.NameAttribute(x509.OID_COMMON_NAME, "Renamed", _ASN1Type[kind])])
    root = OutsideCa()
    issued = ca.install(root.certify(ca, subject=subject), root.chain).issue()
    assert subject.public_bytes() in pki.pem_to_der(issued["Certificate"])
    assert subject.public_bytes() in ca.fetch_crl()[1]
    pki.assert_verifies(issued, ca.crl())


@pytest.mark.parametrize("number", [b"\xfb", b"\x00", b"\x00" + b"\xff" * 20], ids=bytes.hex)
def test_odd_serials_and_spelled_out_defaults_survive_an_import(ca, number):
    root = OutsideCa()
    content = pki.der_children(pki.der_children(pki.pem_to_der(root.certify(ca)))[0])
    extensions = pki.der_children(pki.der_children(content[-1])[0])
    spelled = pki.der(0x30, pki.der_oid("1.2.3.4"), b"\x01\x01\x00", pki.der(0x04, b"\x05\x00"))
    content[1] = pki.der(0x02, number)
    content[-1] = pki.der(0xA3, pki.der(0x30, *extensions, spelled))
    own = pki.der_signed(pki.der(0x30, *content), root.key)
    assert pki.pem_to_der(ca.install(own, root.chain).certificate()) == own
    assert ca.describe()["Serial"] == str(int.from_bytes(number, "big", signed=True))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"without": x509.BasicConstraints}, "do not make it a CA"),
        ({"extensions": [(x509.BasicConstraints(False, None), True)]}, "do not make it a CA"),
        ({"extensions": [(x509.BasicConstraints(True, None), False)]}, "not marked critical"),
        ({"extensions": [pki.ca_usage(certificates=False)]}, "keyCertSign"),
        ({"extensions": [pki.ca_usage(crls=False)]}, "cRLSign"),
        ({"lifetime": -1}, "expired"),
        (
            {"extensions": [(x509.NameConstraints([x509.RegisteredID(PRIVATE_OID)], None), True)]},
            "constrains a kind of name",
        ),
    ],
)
def test_an_unfit_certificate_is_refused(ca, options, text):
    root = OutsideCa()
    assert_refused(ca, MALFORMED, text, root.certify(ca, **options), root.chain)


@pytest.mark.parametrize("value", NEVER_CRITICAL, ids=lambda value: type(value).__name__)
def test_a_critical_extension_that_cannot_be_honoured_is_refused_anywhere(ca, value):
    root, odd = OutsideCa(), OutsideCa(extensions=[(value, True)])
    text = f"{value.oid.dotted_string} must not be critical"
    assert_refused(ca, MALFORMED, text, root.certify(ca, [(value, True)]), root.chain)
    assert_refused(ca, MALFORMED, text, odd.certify(ca), odd.chain)


def test_understood_extensions_may_be_critical(ca):
    values = [
        x509.ExtendedKeyUsage([x509.OID_SERVER_AUTH]),
        x509.CertificatePolicies([x509.PolicyInformation(PRIVATE_OID, None)]),
        x509.InhibitAnyPolicy(0),
        x509.PolicyConstraints(0, 0),
        x509.SubjectAlternativeName([URI]),
    ]
    root = OutsideCa()
    own = root.certify(ca, [(value, True) for value in values])
    assert ca.install(own, root.chain).status() == "ACTIVE"


def test_a_certificate_must_match_the_key_and_the_chain(ca):
    root, namesake = OutsideCa(), OutsideCa()
    parent = OutsideCa(parent=root)
    own = parent.certify(ca)
    assert_refused(ca, MISMATCH, "public key", parent.pem, root.chain)
    assert_refused(ca, MISMATCH, "not signed by", root.certify(ca), namesake.chain)
    assert_refused(ca, MISMATCH, "not signed by", own, parent.pem + namesake.pem)
    assert_refused(ca, MISMATCH, "not signed by", own, root.pem + parent.pem)
    assert_refused(ca, MISMATCH, "must end with a root", own, parent.pem)
    assert_refused(ca, MISMATCH, "own certificate", own, own + parent.chain)
    assert_refused(ca, MALFORMED, "Certificate cannot be read", "nonsense", parent.chain)
    assert_refused(ca, MALFORMED, "CertificateChain cannot be read", own, "nonsense")
    assert_refused(ca, "InvalidRequestException", "needs a CertificateChain", own, None)


def test_a_root_takes_only_its_self_signed_certificate(token_agent):
    ca, outside = Ca(token_agent), OutsideCa()
    own = outside.certify(ca)
    assert_refused(ca, "InvalidRequestException", "without a chain", own, outside.chain)
    assert_refused(ca, MISMATCH, "not self-signed", own, None)


def test_a_renewal_keeps_the_subject_and_earlier_certificates_valid(ca):
    root = OutsideCa()
    earlier = ca.install(root.certify(ca), root.chain).issue()
    with refused(MISMATCH, "must keep the CA's subject"):
        ca.install(root.certify(ca, subject=pki.name("Other")), root.chain)
    renewed = root.certify(ca, lifetime=200)
    assert ca.install(renewed, root.chain).certificate() == renewed
    pki.assert_verifies(earlier | {"CertificateChain": renewed + root.chain}, ca.crl())


def test_path_lengths_anywhere_in_the_chain_bind_imports_and_issuing(ca):
    root = OutsideCa(extensions=[pki.ca_constraints(1)])
    parent = OutsideCa(parent=root)
    assert_refused(ca, MISMATCH, "no further CA", parent.certify(ca), parent.chain)
    assert_refused(ca, MISMATCH, "not below", root.certify(ca, [pki.ca_constraints(1)]), root.chain)
    ca.install(root.certify(ca), root.chain)
    with refused("ValidationException", "path length"):
        ca.issue(kind="SubordinateCACertificate_PathLen0")
    pki.assert_verifies(ca.issue())


def test_a_subject_outside_the_roots_name_constraints_is_refused(ca):
    constraints = x509.NameConstraints([x509.DirectoryName(pki.name("Only this"))], None)
    root = OutsideCa(extensions=[(constraints, True)])
    assert_refused(ca, MISMATCH, "name constraints", root.certify(ca), root.chain)


@pytest.mark.parametrize("holder", ["root", "own"])
def test_name_constraints_bind_what_is_issued(ca, holder):
    dns, email, uri = x509.DNSName, x509.RFC822Name, x509.UniformResourceIdentifier
    permitted = [dns("corp.example"), email("corp.example"), uri(".corp.example")]
    permitted.append(x509.IPAddress(ip_network("10.0.0.0/8")))
    constraints = [(x509.NameConstraints(permitted, [dns("secret.corp.example")]), True)]
    root = OutsideCa(extensions=constraints if holder == "root" else ())
    ca.install(root.certify(ca, constraints if holder == "own" else ()), root.chain)

    def issue(*names):
        return ca.issue(pki.make_csr("app", extensions=[x509.SubjectAlternativeName(names)]))

    inside = [dns("A.Corp.example"), email("a@corp.example"), uri("https://a.corp.example/x")]
    pki.assert_verifies(issue(*inside, x509.IPAddress(ip_address("10.1.2.3"))))
    for outside in (
        dns("notcorp.example"),
        dns("a.SECRET.corp.example"),
        dns("*.corp.example"),
        email("a@other.example"),
        uri("https://other.example/a.corp.example"),
        x509.IPAddress(ip_address("11.0.0.1")),
        x509.IPAddress(ip_address("::1")),
    ):
        with refused("ValidationException", "name constraints"):
            issue(*inside, outside)
    with refused("ValidationException", "name constraints"):
        ca.issue(pki.make_csr("host.other.example"))


def test_a_renewal_that_spells_the_subject_otherwise_is_refused(ca):
    # OCSP requests about earlier certificates hold a hash of the old bytes.
    root = OutsideCa()
    ca.install(root.certify(ca, subject=pki.name("Issuing")), root.chain)
    with refused(MISMATCH, "byte for byte"):
        ca.install(root.certify(ca, subject=pki.name("ISSUING")), root.chain)


def test_a_renewal_with_another_key_identifier_is_refused(ca):
    # Earlier certificates name the old identifier, so openssl would not find their issuer.
    root = OutsideCa()
    ca.install(root.certify(ca), root.chain)
    renewed = root.certify(ca, [(x509.SubjectKeyIdentifier(b"other-id"), False)])
    with refused(MISMATCH, "key identifier"):
        ca.install(renewed, root.chain)
