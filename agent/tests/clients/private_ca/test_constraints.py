"""Bad input gets the error that the operation's reference names, and never a server error."""

import copy
import json
import random

import pytest
from botocore import xform_name
from botocore.exceptions import ClientError
from cryptography import x509

from harness import pki
from harness.errors import refused
from harness.pki import Ca

ARGS, VALIDATION, TAG = "InvalidArgsException", "ValidationException", "InvalidTagException"
ARN, CONFIGURATION = "CertificateAuthorityArn", "CertificateAuthorityConfiguration"
CRL = "RevocationConfiguration.CrlConfiguration"
CREATE, UPDATE = "CreateCertificateAuthority", "UpdateCertificateAuthority"
IMPORT, REPORT = "ImportCertificateAuthorityCertificate", "CertificateAuthorityAuditReport"
UUID = "00000000-0000-4000-8000-000000000000"
TAGS = {"Tags": [{"Key": "a", "Value": "b"}]}
PUBLISHED = pki.with_crl(ExpirationInDays=7, S3BucketName="crls")
REQUESTS = {
    CREATE: pki.creation(**TAGS, **PUBLISHED),
    "ListCertificateAuthorities": {"MaxResults": 1},
    "DescribeCertificateAuthority": {},
    UPDATE: {"Status": "ACTIVE", **PUBLISHED},
    "DeleteCertificateAuthority": {"PermanentDeletionTimeInDays": 7},
    "RestoreCertificateAuthority": {},
    "GetCertificateAuthorityCsr": {},
    "GetCertificateAuthorityCertificate": {},
    IMPORT: {"Certificate": "AAAA"},
    "IssueCertificate": {
        "Csr": pki.make_csr(),
        "SigningAlgorithm": pki.ECDSA,
        "Validity": pki.days(1),
    },
    "GetCertificate": {
        "CertificateArn": f"arn:aws:acm-pca:us-east-1:1:certificate-authority/{UUID}/certificate/01"
    },
    "RevokeCertificate": {"CertificateSerial": "01", "RevocationReason": "SUPERSEDED"},
    f"Create{REPORT}": {"S3BucketName": "reports", "AuditReportResponseFormat": "CSV"},
    f"Describe{REPORT}": {"AuditReportId": UUID},
    "TagCertificateAuthority": TAGS,
    "UntagCertificateAuthority": TAGS,
    "ListTags": {"MaxResults": 1},
}
ON_ONE_CA = list(REQUESTS)[2:]
BAD_REVOCATION = [
    (f"{CRL}.Enabled", None, False),
    (f"{CRL}.ExpirationInDays", 0, 5001),
    (f"{CRL}.S3BucketName", "ab", "../outside", "a" * 256),
    (f"{CRL}.CustomCname", "http://crl.example", "a b", "a" * 254),
    (f"{CRL}.CustomPath", "../outside", "/absolute"),
    (f"{CRL}.CrlType", "OTHER"),
    (f"{CRL}.S3ObjectAcl", "OTHER"),
    ("RevocationConfiguration.OcspConfiguration", {"Enabled": True, "OcspCustomCname": "http://a"}),
]
BAD_TAGS = [
    ("Tags", [], [{"Key": ""}], [{"Key": "k" * 129}], [{"Key": "k", "Value": "v" * 257}]),
    ("Tags", [{"Key": "aws:reserved"}], [{"Key": "<>"}]),
]
# By operation and error: a member's path, and then its bad values. None leaves the member out.
VIOLATIONS = {
    (CREATE, ARGS): [
        *BAD_REVOCATION,
        (CONFIGURATION, None),
        ("CertificateAuthorityType", None, "root"),
        (f"{CONFIGURATION}.KeyAlgorithm", None, "RSA_1024", "RSA_2048"),
        (f"{CONFIGURATION}.SigningAlgorithm", None, "SHA1WITHECDSA"),
        (f"{CONFIGURATION}.Subject", None, {}),
        (f"{CONFIGURATION}.Subject.CommonName", "a" * 65),
        (f"{CONFIGURATION}.Subject.Country", "D", "DEU", "12"),
        (f"{CONFIGURATION}.Subject.SerialNumber", "é"),
        (f"{CONFIGURATION}.Subject.CustomAttributes", [{"ObjectIdentifier": "2.5", "Value": "a"}]),
        ("IdempotencyToken", "", "t" * 37),
        ("UsageMode", "OTHER"),
        ("KeyStorageSecurityStandard", "FIPS_140_2_LEVEL_3_OR_HIGHER", "OTHER"),
    ],
    (CREATE, TAG): [*BAD_TAGS, ("Tags", [{"Key": "keyward:device", "Value": "absent"}])],
    ("ListCertificateAuthorities", VALIDATION): [("MaxResults", 0, 1001), ("ResourceOwner", "X")],
    ("ListCertificateAuthorities", "InvalidNextTokenException"): [("NextToken", "nonsense")],
    (UPDATE, ARGS): [*BAD_REVOCATION, ("Status", "DELETED", "CREATING", "OTHER")],
    ("DeleteCertificateAuthority", VALIDATION): [("PermanentDeletionTimeInDays", 6, 31)],
    (IMPORT, VALIDATION): [("Certificate", None, "", "a" * 32769)],
    ("IssueCertificate", ARGS): [
        ("Csr", None, "", "a" * 32769),
        ("SigningAlgorithm", None, "MD5WITHRSA"),
        ("Validity", None, {"Type": "ABSOLUTE", "Value": 1}, {"Type": "YEARS", "Value": 9000}),
        ("Validity", *({"Type": "END_DATE", "Value": end} for end in (500101000000, 300230000000))),
        ("Validity.Type", None, "WEEKS"),
        ("Validity.Value", None, 0, -1, 2**63 - 1),
        ("ValidityNotBefore", pki.days(1), {"Type": "ABSOLUTE", "Value": 2**33}),
        ("TemplateArn", pki.template("Other"), pki.template("BlankEndEntityCertificate")),
        ("IdempotencyToken", "", "t" * 37),
        ("ReturnValues", "OTHER"),
    ],
    ("GetCertificate", VALIDATION): [("CertificateArn", None)],
    ("GetCertificate", "InvalidArnException"): [("CertificateArn", "nonsense")],
    ("RevokeCertificate", VALIDATION): [
        ("CertificateSerial", None, "1" * 129),
        ("RevocationReason", None, "CERTIFICATE_HOLD"),
    ],
    ("RevokeCertificate", "InvalidRequestException"): [("CertificateSerial", "", "xyz")],
    (f"Create{REPORT}", ARGS): [
        ("S3BucketName", None, "ab", "a" * 64, "../outside"),
        ("AuditReportResponseFormat", None, "XML"),
    ],
    (f"Describe{REPORT}", ARGS): [("AuditReportId", None, "short", "x" * 36)],
    ("TagCertificateAuthority", TAG): BAD_TAGS,
    ("UntagCertificateAuthority", TAG): BAD_TAGS,
    ("TagCertificateAuthority", VALIDATION): [("Tags", None)],
    ("ListTags", VALIDATION): [("MaxResults", 0, 1001)],
    ("ListTags", "InvalidNextTokenException"): [("NextToken", "nonsense")],
}
WRONG = [None, True, -1, 1.5, 2**64, 1e300, "", "\0", "\ud800", "é" * 300, [], [None], {}, {"": 1}]


@pytest.fixture(scope="module")
def ca(token_agent):
    return Ca(token_agent).activate()


def request(ca, operation):
    return {**REQUESTS[operation], **({ARN: ca.arn} if operation in ON_ONE_CA else {})}


def changed(members, path, value, keep_null=False):
    members = inner = copy.deepcopy(members)
    *outer, last = path
    for step in outer:
        inner = inner[step]
    inner[last] = value
    if value is None and not keep_null:
        del inner[last]
    return members


def paths(value):
    steps = {dict: dict.items, list: enumerate}.get(type(value), lambda _: ())(value)
    for step, inner in steps:
        yield (step,)
        yield from ((step, *rest) for rest in paths(inner))


def send(ca, operation, path, value):
    members = changed(request(ca, operation), path.split("."), value)
    getattr(ca.client, xform_name(operation))(**members)


@pytest.mark.parametrize(
    ("operation", "code", "path", "value"),
    [
        pytest.param(operation, code, path, value, id=f"{operation}-{path}-{value!s:.30}")
        for (operation, code), rows in VIOLATIONS.items()
        for path, *values in rows
        for value in values
    ],
)
def test_a_violation_gets_its_error(ca, operation, code, path, value):
    with refused(code, status=400):
        send(ca, operation, path, value)


@pytest.mark.parametrize("operation", ON_ONE_CA)
def test_a_missing_malformed_or_unknown_arn_gets_its_error(ca, operation):
    errors = ca.client.meta.service_model.operation_model(operation).error_shapes
    with refused(ARGS if ARGS in [error.name for error in errors] else VALIDATION, ARN):
        send(ca, operation, ARN, None)
    for malformed in ("nonsense", ca.arn.replace("acm-pca", "kms"), ca.arn + "a" * 200):
        with refused("InvalidArnException"):
            send(ca, operation, ARN, malformed)
    for unknown in (ca.arn.replace(ca.id, UUID), ca.arn.replace("us-east-1", "eu-west-1")):
        with refused("ResourceNotFoundException"):
            send(ca, operation, ARN, unknown)


def status_of(call, *arguments, **members):
    try:
        call(*arguments, **members)
    except ClientError as error:
        return error.response["ResponseMetadata"]["HTTPStatusCode"]
    return 200


@pytest.mark.parametrize("operation", REQUESTS)
def test_a_wrong_type_in_any_member_is_no_server_error(token_agent, operation):
    def replace_body(params, **_):
        params["body"] = json.dumps(body).encode()

    # botocore would not serialise these values, so they go in after it has done so.
    ca, client = Ca(token_agent).activate(), token_agent.client("acm-pca")
    client.meta.events.register("before-call", replace_body)
    members = request(ca, operation)
    if "Csr" in members:
        members["Csr"] = "".join(members["Csr"].decode().splitlines()[1:-1])
    for path in paths(members):
        for value in WRONG:
            body = changed(members, path, value, keep_null=True)
            assert status_of(getattr(client, xform_name(operation))) in (200, 400), body


def mutations(original, count=150):
    chance = random.Random(1)
    for _ in range(count):
        data, at = bytearray(original), chance.randrange(len(original))
        new = chance.choice([b"", b"\0", b"\x80", b"\xff", b"\x84\xff\xff", chance.randbytes(1)])
        data[at : at + chance.choice([0, 1, 1, 1, 1, 1, 1, 9])] = new
        if data != original:
            yield bytes(data)


def test_a_mutated_request_is_no_server_error_even_when_signed_again(ca):
    key, names = pki.new_key(), x509.SubjectAlternativeName([x509.DNSName("a.example")])
    csr = pki.pem_to_der(pki.make_csr(key=key, extensions=[names]).decode())
    content = pki.der_children(csr)[0]
    for mutated in mutations(content):
        with refused("MalformedCSRException"):
            ca.request(pki.der(0x30, mutated, *pki.der_children(csr)[1:]))
        assert status_of(ca.request, pki.der_signed(mutated, key)) in (200, 400), mutated.hex()


def test_a_mutated_certificate_is_no_server_error_on_import_or_afterwards(token_agent):
    root, ca = pki.OutsideCa(), Ca(token_agent, "SUBORDINATE", **pki.with_crl())
    constraints = x509.NameConstraints([x509.DNSName("example")], None)
    own = pki.pem_to_der(root.certify(ca, [(constraints, True)]))
    ca.install(own, root.chain)
    for mutated in mutations(pki.der_children(own)[0], 300):
        status = status_of(ca.install, pki.der_signed(mutated, root.key), root.chain)
        assert status in (200, 400), mutated.hex()
        if status == 200:
            assert status_of(ca.request) in (200, 400), mutated.hex()
            assert ca.fetch_crl()[0] == 200, mutated.hex()
    for mutated in mutations(pki.pem_to_der(root.pem)):
        assert status_of(ca.install, own, mutated) in (200, 400), mutated.hex()
