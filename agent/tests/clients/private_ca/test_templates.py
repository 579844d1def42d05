"""Every template, what passthrough may add to it, and the condition keys that confine a caller."""

import time
from base64 import b64encode
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ExtendedKeyUsageOID as Purpose
from pkilint.bin import lint_pkix_cert

from harness import pki
from harness.agent import DAY
from harness.errors import refused
from harness.pki import Ca

pytestmark = pytest.mark.filterwarnings("ignore:DSA is deprecated")

BASE, CSR, API, BOTH = "", "_CSRPassthrough", "_APIPassthrough", "_APICSRPassthrough"
EVERY, NOT_BASE = (BASE, CSR, API, BOTH), (CSR, API, BOTH)
BLANK = "BlankEndEntityCertificate"
DC = x509.NameOID.DOMAIN_COMPONENT.dotted_string
OPEN = object()


def usage(*names):
    bits = "digital_signature content_commitment key_encipherment data_encipherment key_agreement"
    bits += " key_cert_sign crl_sign encipher_only decipher_only"
    return x509.KeyUsage(*(bit in names for bit in bits.split()))


def purposes(*oids, critical=False):
    return x509.ExtendedKeyUsage(oids), critical


LEAF = x509.BasicConstraints(False, None)
TLS, SIGNER = usage("digital_signature", "key_encipherment"), usage("digital_signature")
AUTHORITY = usage("digital_signature", "key_cert_sign", "crl_sign")
SERVER, CLIENT = Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH
CODE, OCSP = (purposes(oid, critical=True) for oid in (Purpose.CODE_SIGNING, Purpose.OCSP_SIGNING))
# Variants, basic constraints, key usage, extended key usage.
FAMILIES = {
    "EndEntityCertificate": (EVERY, (LEAF, False), TLS, purposes(SERVER, CLIENT)),
    "EndEntityClientAuthCertificate": (EVERY, (LEAF, False), TLS, purposes(CLIENT)),
    "EndEntityServerAuthCertificate": (EVERY, (LEAF, False), TLS, purposes(SERVER)),
    "CodeSigningCertificate": (EVERY, (LEAF, False), SIGNER, CODE),
    "OCSPSigningCertificate": (EVERY, (LEAF, False), SIGNER, OCSP),
    BLANK: (NOT_BASE, (LEAF, False), OPEN, OPEN),
    f"{BLANK}_CriticalBasicConstraints": (NOT_BASE, (LEAF, True), OPEN, OPEN),
    "RootCACertificate": ((BASE, API), pki.ca_constraints(), AUTHORITY, None),
    "BlankRootCACertificate": ((API,), pki.ca_constraints(), OPEN, None),
} | {
    f"{kind}CACertificate_PathLen{length}": (variants, pki.ca_constraints(length), *usages)
    for length in range(4)
    for kind, variants, *usages in [
        ("BlankRoot", (API,), OPEN, None),
        ("Subordinate", EVERY, AUTHORITY, None),
        ("BlankSubordinate", NOT_BASE, OPEN, OPEN),
    ]
}
TEMPLATES = [(family, variant) for family, row in FAMILIES.items() for variant in row[0]]
assert len(TEMPLATES) == 61


def hosts(*names):
    return x509.SubjectAlternativeName(map(x509.DNSName, names))


def private(arc, content):
    oid = x509.ObjectIdentifier(f"1.3.6.1.4.1.32473.{arc}")
    return x509.UnrecognizedExtension(oid, pki.der(0x0C, content))


def custom(value, critical=False):
    return {
        "ObjectIdentifier": value.oid.dotted_string,
        "Value": b64encode(value.public_bytes()).decode(),
        "Critical": critical,
    }


def api(subject=None, **extensions):
    members = {"Subject": subject, "Extensions": extensions}
    return {"ApiPassthrough": {name: value for name, value in members.items() if value}}


def extensions(issued):
    return {one.oid: (one.value, one.critical) for one in certificate(issued).extensions}


def certificate(issued):
    return pki.load(issued["Certificate"])


@pytest.fixture(scope="module")
def ca(token_agent):
    both = {"CrlConfiguration": {"Enabled": True}, "OcspConfiguration": {"Enabled": True}}
    return Ca(token_agent, RevocationConfiguration=both).activate()


@pytest.fixture(scope="module")
def rsa_key():
    return rsa.generate_private_key(65537, 2048)


@pytest.fixture
def lint(tmp_path):
    def check(issued):
        (path := tmp_path / "certificate.pem").write_text(issued["Certificate"])
        assert lint_pkix_cert.main(["lint", "--severity", "ERROR", str(path)]) == 0
        return issued

    return check


@pytest.mark.parametrize(("family", "variant"), TEMPLATES)
def test_a_template_overrides_the_api_which_overrides_the_csr(ca, rsa_key, lint, family, variant):
    _, constraints, key_usage, extended = FAMILIES[family]
    is_root, is_ca = "Root" in family, constraints[0].ca
    takes_api, takes_csr = variant in (API, BOTH), variant in (CSR, BOTH)
    offers = {
        source: [
            hosts(f"{source}.example.com"),
            usage(bit, *(["key_cert_sign"] if is_ca else [])),
            x509.ExtendedKeyUsage([purpose]),
            private(1, source.encode()),
            private(arc, b"no rival"),
        ]
        for source, bit, purpose, arc in [
            ("csr", "content_commitment", Purpose.EMAIL_PROTECTION, 2),
            ("api", "digital_signature", Purpose.IPSEC_IKE, 3),
        ]
    }
    csr = ca.csr() if is_root else pki.make_csr("From CSR", rsa_key, offers["csr"])
    members = api({"CommonName": "From API"}, CustomExtensions=list(map(custom, offers["api"])))
    issued = lint(ca.issue(csr, family + variant, **members))

    passed = [] if is_root else offers["csr"] if takes_csr else offers["csr"][:1]
    passed = passed + (offers["api"] if takes_api else [])
    expected = {value.oid: (value, False) for value in passed}
    expected[LEAF.oid] = constraints
    if key_usage is not OPEN:
        expected[key_usage.oid] = (key_usage, True)
    if extended is not OPEN:
        expected[x509.ExtendedKeyUsage.oid] = extended
    own, issuer = certificate(issued), pki.load(ca.certificate())
    automatic = [x509.SubjectKeyIdentifier.from_public_key(own.public_key())]
    if not is_root:
        crl, responder = (
            x509.UniformResourceIdentifier(ca.agent.url + path)
            for path in (f"/crl/{ca.id}.crl", "/ocsp")
        )
        access = x509.AccessDescription(x509.AuthorityInformationAccessOID.OCSP, responder)
        automatic += [
            x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.public_key()),
            x509.CRLDistributionPoints([x509.DistributionPoint([crl], None, None, None)]),
            x509.AuthorityInformationAccess([access]),
        ]
    expected |= {value.oid: (value, False) for value in automatic}
    assert extensions(issued) == {oid: pair for oid, pair in expected.items() if pair}
    asked = issuer.subject if is_root else pki.name("From CSR")
    assert own.subject == (pki.name("From API") if takes_api else asked)
    own.verify_directly_issued_by(own if is_root else issuer)


@pytest.mark.parametrize("family", [name for name, row in FAMILIES.items() if row[2] is TLS])
def test_an_ec_key_gets_no_key_encipherment(ca, lint, family):
    assert extensions(lint(ca.issue(kind=family)))[TLS.oid] == (SIGNER, True)


def test_the_csr_fills_in_what_the_api_leaves_out(ca):
    csr = pki.make_csr("From CSR", extensions=[hosts("csr.example.com"), SIGNER])
    issued = ca.issue(csr, BLANK + BOTH, **api(CustomExtensions=[custom(private(1, b"x"), True)]))
    assert certificate(issued).subject == pki.name("From CSR")
    for value, critical in (hosts("csr.example.com"), False), (SIGNER, False):
        assert extensions(issued)[value.oid] == (value, critical)
    assert extensions(issued)[private(1, b"").oid] == (private(1, b"x"), True)


def attributes(*pairs):
    return {"CustomAttributes": [{"ObjectIdentifier": oid, "Value": text} for oid, text in pairs]}


@pytest.mark.parametrize(
    ("subject", "expected"),
    [
        ({"CommonName": "Zoë", "Organization": "Org", "Country": "DE"}, "CN=Zoë,O=Org,C=DE"),
        (attributes(("2.5.4.3", "a"), ("2.5.4.11", "b"), ("2.5.4.11", "c")), "OU=c,OU=b,CN=a"),
        (attributes(("2.5.4.6", "DE"), ("1.3.6.1.3.1", "own")), "1.3.6.1.3.1=own,C=DE"),
        (attributes((DC, "com"), (DC, "example")), "DC=example,DC=com"),
    ],
)
def test_the_api_sets_standard_and_custom_subjects(ca, lint, subject, expected):
    issued = lint(ca.issue(kind="EndEntityCertificate" + API, **api(subject)))
    assert certificate(issued).subject.rfc4514_string() == expected


def test_an_attribute_type_that_pkilint_cannot_read_is_still_encoded_correctly(ca):
    issued = ca.issue(kind=BLANK + API, **api(attributes(("2.999.1", "own"))))
    assert certificate(issued).subject.rfc4514_string() == "2.999.1=own"


def test_time_stamping_is_critical_as_rfc_3161_requires(ca, lint):
    members = api(ExtendedKeyUsage=[{"ExtendedKeyUsageType": "TIME_STAMPING"}])
    found = extensions(lint(ca.issue(kind=BLANK + API, **members)))
    assert found[x509.ExtendedKeyUsage.oid] == purposes(Purpose.TIME_STAMPING, critical=True)


def test_typed_members_become_their_extensions(ca, lint):
    oid, cps = x509.ObjectIdentifier("1.3.6.1.4.1.32473.9"), "https://example.com/cps"
    dotted, uri = oid.dotted_string, "https://example.com/app"
    names = [
        ({"DnsName": "app.example.com"}, x509.DNSName("app.example.com")),
        ({"Rfc822Name": "app@example.com"}, x509.RFC822Name("app@example.com")),
        ({"UniformResourceIdentifier": uri}, x509.UniformResourceIdentifier(uri)),
        ({"IpAddress": "192.0.2.1"}, x509.IPAddress(ip_address("192.0.2.1"))),
        ({"IpAddress": "2001:db8::1"}, x509.IPAddress(ip_address("2001:db8::1"))),
        ({"RegisteredId": dotted}, x509.RegisteredID(oid)),
        ({"DirectoryName": {"CommonName": "App"}}, x509.DirectoryName(pki.name("App"))),
        ({"OtherName": {"TypeId": dotted, "Value": "a"}}, x509.OtherName(oid, b"\x0c\x01a")),
    ]
    qualifier = {"PolicyQualifierId": "CPS", "Qualifier": {"CpsUri": cps}}
    members = api(
        SubjectAlternativeNames=[given for given, _ in names],
        KeyUsage={"DigitalSignature": True, "KeyAgreement": True, "NonRepudiation": False},
        ExtendedKeyUsage=[
            {"ExtendedKeyUsageType": "SMART_CARD_LOGIN"},
            {"ExtendedKeyUsageObjectIdentifier": dotted},
        ],
        CertificatePolicies=[{"CertPolicyId": dotted, "PolicyQualifiers": [qualifier]}],
    )
    found = extensions(lint(ca.issue(kind=BLANK + API, **members)))
    for value in [
        x509.SubjectAlternativeName([name for _, name in names]),
        usage("digital_signature", "key_agreement"),
        x509.ExtendedKeyUsage([Purpose.SMARTCARD_LOGON, oid]),
        x509.CertificatePolicies([x509.PolicyInformation(oid, [cps])]),
    ]:
        assert found[value.oid][0] == value


@pytest.mark.parametrize(
    "members",
    [
        api({"CommonName": "a", **attributes(("2.5.4.11", "b"))}),
        api(CustomExtensions=[custom(private(1, b"a")), custom(private(1, b"b"))]),
        api(CustomExtensions=[custom(hosts("a"))], SubjectAlternativeNames=[{"DnsName": "b"}]),
        api(CustomExtensions=[custom(x509.UnrecognizedExtension(hosts("a").oid, b"junk"))]),
        api(SubjectAlternativeNames=[{"IpAddress": "192.0.2"}]),
        api(ExtendedKeyUsage=[{}]),
    ],
    ids=["mixed subject", "repeated", "typed and custom", "unreadable", "address", "no purpose"],
)
def test_contradictory_or_malformed_passthrough_is_refused(ca, members):
    with refused("InvalidArgsException", "ApiPassthrough"):
        ca.request(kind=BLANK + API, **members)


ONLY_TEAM = x509.NameConstraints([x509.DNSName("team.example.com")], None)


@pytest.mark.parametrize(
    "kind", [family + variant for family, variant in TEMPLATES if "CACertificate" not in family]
)
def test_passthrough_never_makes_an_end_entity_a_ca(ca, kind):
    powers = [ONLY_TEAM, x509.InhibitAnyPolicy(0), x509.PolicyConstraints(0, None)]
    asked = [x509.BasicConstraints(True, 1), AUTHORITY, *powers]
    members = api(CustomExtensions=[custom(value, True) for value in asked])
    found = extensions(ca.issue(pki.make_csr(extensions=asked), kind, **members))
    assert (found[LEAF.oid][0], found[SIGNER.oid][0]) == (LEAF, SIGNER)
    assert not found.keys() & {value.oid for value in powers}


def test_name_constraints_from_a_custom_extension_bind_names_from_every_source(ca, lint):
    child = Ca(ca.agent, "SUBORDINATE")
    members = api(CustomExtensions=[custom(ONLY_TEAM, True)]) | {"Validity": pki.days(100)}
    own = lint(ca.issue(child.csr(), "SubordinateCACertificate_PathLen0" + API, **members))
    assert extensions(own)[ONLY_TEAM.oid] == (ONLY_TEAM, True)
    child.install(own["Certificate"], own["CertificateChain"])

    def requests(host, inside="app.team.example.com"):
        yield pki.make_csr(inside, extensions=[hosts(host)]), {}
        yield pki.make_csr(inside), api(SubjectAlternativeNames=[{"DnsName": host}])
        yield pki.make_csr(inside), api(CustomExtensions=[custom(hosts(host))])
        yield pki.make_csr(inside), api({"CommonName": host})

    for csr, members in requests("db.team.example.com"):
        pki.assert_verifies(child.issue(csr, "EndEntityCertificate" + API, **members))
    for csr, members in requests("other.example.com"):
        with refused("ValidationException", "other.example.com"):
            child.request(csr, "EndEntityCertificate" + API, **members)


def allowed_if(agent, user, condition):
    statement = {"Effect": "Allow", "Action": "acm-pca:IssueCertificate", "Resource": "*"}
    return agent.client("acm-pca", agent.create_user(user, statement | {"Condition": condition}))


TEAM_TEMPLATE, TEAM_HOST = "EndEntityServerAuthCertificate" + BOTH, "app.team.example"


@pytest.fixture(scope="module")
def as_team(ca):
    condition = {
        "StringEquals": {"acm-pca:TemplateArn": pki.template(TEAM_TEMPLATE)},
        "ForAllValues:StringLike": {"keyward:Names": "*.team.example"},
        "Null": {"keyward:Names": "false"},
        "NumericLessThanEquals": {"keyward:LifetimeSeconds": DAY},
    }
    client = allowed_if(ca.agent, "team", condition)
    usual = {"csr": pki.make_csr(TEAM_HOST), "kind": TEAM_TEMPLATE, "Validity": pki.days(1)}
    return lambda **changes: ca.request(client=client, **usual | changes)


def also(*names):
    return {"csr": pki.make_csr(TEAM_HOST, extensions=[x509.SubjectAlternativeName(names)])}


def with_subject(text):
    subject = x509.Name.from_rfc4514_string(text)
    csr = x509.CertificateSigningRequestBuilder(subject).sign(pki.new_key(), hashes.SHA256())
    return {"csr": csr.public_bytes(Encoding.PEM)}


def test_a_confined_user_gets_names_in_the_team_for_a_day(as_team):
    as_team()
    as_team(**also(x509.DNSName("DB.Team.Example"), x509.DNSName("a.b.team.example")))
    as_team(csr=pki.make_csr("replaced.example"), **api({"CommonName": TEAM_HOST}))


BEYOND_THE_TEAM = {
    "default template": {"kind": None},
    "CA template": {"kind": "SubordinateCACertificate_PathLen0"},
    "two days": {"Validity": pki.days(2)},
    "backdated": {"ValidityNotBefore": {"Type": "ABSOLUTE", "Value": int(time.time()) - DAY}},
    "common name": {"csr": pki.make_csr("other.example")},
    "common name with a space": {"csr": pki.make_csr("other.example .team.example")},
    "first of two common names": with_subject(f"CN={TEAM_HOST},CN=other.example"),
    "second of two common names": with_subject(f"CN=other.example,CN={TEAM_HOST}"),
    "address in the subject": with_subject(f"1.2.840.113549.1.9.1=a@{TEAM_HOST},CN={TEAM_HOST}"),
    "one host of two": also(x509.DNSName(TEAM_HOST), x509.DNSName("other.example")),
    "parent domain": also(x509.DNSName("team.example")),
    "URI": also(x509.UniformResourceIdentifier(f"spiffe://other/{TEAM_HOST}")),
    "e-mail": also(x509.RFC822Name(f"a@{TEAM_HOST}")),
    "IP": also(x509.IPAddress(ip_address("192.0.2.1"))),
    "directory name": also(x509.DirectoryName(pki.name(TEAM_HOST))),
    "other name": also(x509.OtherName(private(1, b"").oid, pki.der(0x0C, TEAM_HOST.encode()))),
    "API subject": api({"CommonName": "other.example"}),
    "API custom subject": api(attributes(("2.5.4.3", "other.example"))),
    "API name": api(SubjectAlternativeNames=[{"DnsName": "other.example"}]),
    "API custom extension": api(CustomExtensions=[custom(hosts("other.example"))]),
}


@pytest.mark.parametrize("case", BEYOND_THE_TEAM)
def test_a_confined_user_gets_nothing_else(as_team, case):
    with refused("AccessDeniedException"):
        as_team(**BEYOND_THE_TEAM[case])


KEY_VALUES = [
    ("keyward:Names", "uri(spiffe://a/b)", also(x509.UniformResourceIdentifier("spiffe://a/b"))),
    ("keyward:Names", "ip(192.0.2.1)", also(x509.IPAddress(ip_address("192.0.2.1")))),
    ("keyward:Names", "email(a@b.example)", also(x509.RFC822Name("a@b.example"))),
    ("keyward:Names", "cn(Some Name)", with_subject("CN=Some Name")),
    ("keyward:Subject", "CN=a,O=Team", with_subject("CN=a,O=Team")),
    ("keyward:LifetimeSeconds", str(2 * DAY), {"Validity": pki.days(2)}),
    ("acm-pca:TemplateArn", pki.template("EndEntityCertificate"), {"kind": None}),
]


@pytest.mark.parametrize(("key", "value", "members"), KEY_VALUES, ids=[v for _, v, _ in KEY_VALUES])
def test_a_condition_key_has_its_documented_value(ca, key, value, members):
    condition = {"ForAnyValue:StringEquals": {key: value}}
    client = allowed_if(ca.agent, f"user-{value.encode().hex()[:40]}", condition)
    ca.request(client=client, **{"kind": TEAM_TEMPLATE} | members)
    with refused("AccessDeniedException"):
        ca.request(client=client, kind=TEAM_TEMPLATE)
