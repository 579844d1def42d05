"""Private CA in Smithy RPC v2 CBOR."""

import http.client
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import patch

import cbor2
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError
from cbor2 import dumps

from harness import pki
from harness.anywhere import allow, policy
from harness.errors import refused
from harness.pki import Ca
from harness.processes import wait_for

HEADERS = {"smithy-protocol": "rpc-v2-cbor", "Content-Type": "application/cbor"}


def cbor_client(agent, credentials=None):
    """Checks on every call that CBOR went both ways."""

    def sent(request, **_):
        assert "/service/ACMPrivateCA/operation/" in request.url
        assert request.headers["smithy-protocol"] == b"rpc-v2-cbor"
        assert isinstance(cbor2.loads(request.body), dict)

    def received(http_response, **_):
        assert {name: http_response.headers[name] for name in HEADERS} == HEADERS
        assert isinstance(cbor2.loads(http_response.content), dict)

    with patch("botocore.model.PRIORITY_ORDERED_SUPPORTED_PROTOCOLS", ["smithy-rpc-v2-cbor"]):
        client = agent.client("acm-pca", credentials)
        assert client.meta.service_model.resolved_protocol == "smithy-rpc-v2-cbor"
    client.meta.events.register("before-send", sent)
    client.meta.events.register("after-call", received)
    return client


@pytest.fixture(scope="module")
def speaker(token_agent):
    """Stands in for the agent, so that `Ca` speaks CBOR."""
    client = cbor_client(token_agent)
    return SimpleNamespace(url=token_agent.url, client=lambda *_, **__: client)


@pytest.fixture(scope="module")
def ca(speaker):
    return Ca(speaker, **pki.with_crl(ExpirationInDays=3)).activate()


def outcome(client, operation, **members):
    try:
        reply = getattr(client, operation)(**members)
    except ClientError as error:
        reply = error.response["Error"] | {"ResponseMetadata": error.response["ResponseMetadata"]}
    return reply.pop("ResponseMetadata")["HTTPStatusCode"], reply


def post(agent, operation, body, **headers):
    path = f"/service/ACMPrivateCA/operation/{operation}"
    request = AWSRequest("POST", agent.url + path, HEADERS | headers, body)
    SigV4Auth(Credentials(*agent.credentials), "acm-pca", "us-east-1").add_auth(request)
    with closing(http.client.HTTPConnection(agent.url.removeprefix("http://"))) as connection:
        connection.request("POST", path, body, dict(request.headers))
        reply = connection.getresponse()
        return reply.status, reply.read()


def test_a_ca_lives_its_whole_life_in_cbor(speaker, ca):
    child = Ca(speaker, "SUBORDINATE", **pki.with_crl()).activate(ca)
    issued = child.issue()
    pki.assert_verifies(issued, child.crl())
    child.revoke(issued)
    wait_for(lambda: len(child.crl()) == 1, "the CRL")
    child.call("tag_certificate_authority", Tags=[{"Key": "é", "Value": "ü"}, {"Key": "b"}])
    child.call("untag_certificate_authority", Tags=[{"Key": "b"}])
    assert child.call("list_tags")["Tags"] == [{"Key": "é", "Value": "ü"}]
    assert (
        child.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7).status() == "DELETED"
    )
    child.call("restore_certificate_authority")
    pki.assert_verifies(child.update(Status="ACTIVE").issue())


def test_replies_and_errors_equal_those_in_json(token_agent, ca):
    named, plain = {"CertificateAuthorityArn": ca.arn}, token_agent.client("acm-pca")
    assert plain.meta.service_model.resolved_protocol == "json"
    ca.call("create_permission", Principal="acm.amazonaws.com", Actions=["GetCertificate"])
    text = policy(allow("acm-pca:ListTags") | {"Principal": "*"})
    ca.client.put_policy(ResourceArn=ca.arn, Policy=text)
    order = named | {"SigningAlgorithm": pki.ECDSA, "Validity": pki.days(1)}
    report = ca.call(
        "create_certificate_authority_audit_report",
        S3BucketName="reports",
        AuditReportResponseFormat="CSV",
    )
    described = "describe_certificate_authority_audit_report"
    report = named | {"AuditReportId": report["AuditReportId"]}
    wait_for(lambda: ca.call(described, **report)["AuditReportStatus"] == "SUCCESS", "the report")
    for status, operation, members in [
        (200, "describe_certificate_authority", named),
        (200, "list_certificate_authorities", {"MaxResults": 1}),
        (200, "get_certificate_authority_csr", named),
        (200, "get_certificate_authority_certificate", named),
        (200, "get_certificate", named | ca.request()),
        (200, "issue_certificate", order | {"Csr": pki.make_csr(), "IdempotencyToken": "same"}),
        (200, "list_permissions", named),
        (200, "get_policy", {"ResourceArn": ca.arn}),
        (200, described, report),
        (400, "issue_certificate", order | {"Csr": b"\xff\0"}),
        (400, "delete_certificate_authority", named),
        (400, "list_tags", {"CertificateAuthorityArn": "nonsense"}),
        (400, "list_certificate_authorities", {"MaxResults": -1}),
        (400, "list_certificate_authority_replicas", named),
    ]:
        expected = outcome(plain, operation, **members)
        assert expected[0] == status, expected
        assert outcome(ca.client, operation, **members) == expected


def test_callers_are_authenticated_and_authorized(token_agent, ca):
    key = token_agent.create_user("nobody")
    for credentials, code in [
        (key, "AccessDeniedException"),
        ((key[0], "wrong"), "InvalidSignatureException"),
    ]:
        with refused(code):
            ca.request(client=cbor_client(token_agent, credentials))


def test_indefinite_lengths_are_read(token_agent, ca):
    def chunks(head, value):
        return head + dumps(value[:9]) + dumps(value[9:]) + b"\xff"

    def mapping(**members):
        return b"\xbf" + b"".join(dumps(key) + item for key, item in members.items()) + b"\xff"

    arn = chunks(b"\x7f", ca.arn)
    tags = b"\x9f" + mapping(Key=dumps("chunked"), Value=dumps("yes")) + b"\xff"
    body = mapping(CertificateAuthorityArn=arn, Tags=tags)
    assert post(token_agent, "TagCertificateAuthority", body)[0] == 200
    assert {"Key": "chunked", "Value": "yes"} in ca.call("list_tags")["Tags"]
    body = mapping(
        CertificateAuthorityArn=arn,
        Csr=chunks(b"\x5f", pki.make_csr()),
        SigningAlgorithm=dumps(pki.ECDSA),
        Validity=mapping(Type=dumps("DAYS"), Value=b"\x1b" + (1).to_bytes(8, "big")),
        TemplateArn=dumps(None),
    )
    pki.assert_verifies(
        ca.call("get_certificate", **cbor2.loads(post(token_agent, "IssueCertificate", body)[1]))
    )


MEMBER = dumps("MaxResults")
WHOLE = dumps({"MaxResults": 1000, "ResourceOwner": "SELF"})
BROKEN = {
    "a repeated key": [b"\xa2" + (MEMBER + b"\x01") * 2],
    "truncation": [WHOLE[:length] for length in range(1, len(WHOLE))],
    "no break": [b"\xbf" + MEMBER + b"\x01"],
    "a stray break": [b"\xff", b"\xbf" + MEMBER + b"\xff"],
    "trailing bytes": [WHOLE + b"\0"],
    "deep nesting": [
        b"\xa1" + MEMBER + level * 20000 + b"\0"
        for level in (b"\x81", b"\x9f", b"\xa1\x60", b"\xc1")
    ],
    "a huge length": [
        b"\xa1" + MEMBER + bytes([head]) + b"\xff" * 8 for head in b"\x5b\x7b\x9b\xbb"
    ],
    "a key that is not text": [dumps({1: 1}), dumps({(): 1})],
    "bad UTF-8": [b"\xa1\x61\xff\x01"],
    "not a map": [dumps(1), dumps([]), b"{}"],
    "not an integer": [dumps({"MaxResults": value}) for value in ("1", 1.5, 2**64 - 1, 2**70)],
    "not a number": [dumps({"MaxResults": float(value)}) for value in ("nan", "inf")],
    "an unknown member": [dumps({"Unknown": 1})],
}


@pytest.mark.parametrize("case", BROKEN)
def test_a_broken_body_gets_an_error_in_cbor(token_agent, case):
    for body in BROKEN[case]:
        status, reply = post(token_agent, "ListCertificateAuthorities", body)
        assert status == 400, body[:40]
        assert cbor2.loads(reply)["__type"].endswith(
            ("#SerializationException", "#ValidationException")
        )
    for body in (WHOLE, b""):
        assert post(token_agent, "ListCertificateAuthorities", body)[0] == 200


def test_an_unknown_operation_or_a_mix_of_protocols_is_refused(token_agent):
    target = {"X-Amz-Target": "ACMPrivateCA.ListCertificateAuthorities"}
    assert post(token_agent, "Unknown", WHOLE)[0] in (400, 404)
    assert post(token_agent, "ListCertificateAuthorities", WHOLE, **target)[0] in (400, 404)
