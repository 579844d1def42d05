"""SigV4 and tokens: what proves who is calling, and what does not."""

import http.client
import json
import socket
from datetime import UTC, datetime, timedelta
from unittest import mock
from urllib.parse import urlsplit

import pytest
from botocore.auth import SigV4Auth, SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from harness.devices import Token

LIST = "ACMPrivateCA.ListCertificateAuthorities"
ACCEPTED = (200, None)
MISMATCH = (403, "InvalidSignatureException")
UNKNOWN = (403, "InvalidClientTokenId")
EXPIRED = (400, "RequestExpired")
INCOMPLETE = (400, "IncompleteSignature")
DENIED = (400, "AccessDeniedException")

both_forms = pytest.mark.parametrize("form", ["header", "query"])


@pytest.fixture(scope="module")
def served(module_scratch):
    regions = 'regions = ["us-east-1", "eu-west-1"]'
    with Token(module_scratch / "token").agent(module_scratch, top=regions) as running:
        yield running.with_administrator()


def unsigned(agent, headers=None, body=b"{}"):
    common = {"X-Amz-Target": LIST, "Content-Type": "application/x-amz-json-1.1"}
    return AWSRequest("POST", f"{agent.url}/", headers=common | (headers or {}), data=body)


def signed(
    agent, form, key=None, service="acm-pca", region="us-east-1", age=0, expires=900, request=None
):
    request = request or unsigned(agent)
    scope = (Credentials(*(key or agent.credentials)), service, region)
    signer = SigV4Auth(*scope) if form == "header" else SigV4QueryAuth(*scope, expires=expires)
    if form == "query":
        # The query signer would move a body into the URL.
        request.data = b""
    then = datetime.now(UTC).replace(tzinfo=None) - timedelta(seconds=age)
    with mock.patch("botocore.auth.get_current_datetime", return_value=then):
        signer.add_auth(request)
    return request


def send(request, unix_socket=None):
    """Returns the status and the error code."""
    url = urlsplit(request.url)
    connection = http.client.HTTPConnection(url.netloc, timeout=60)
    if unix_socket:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(str(unix_socket))
    try:
        path = f"/?{url.query}" if url.query else "/"
        connection.request("POST", path, request.data, dict(request.headers))
        reply = connection.getresponse()
        return reply.status, json.load(reply).get("__type")
    finally:
        connection.close()


@both_forms
def test_a_good_signature_is_accepted_in_each_served_region(served, form):
    for region in ("us-east-1", "eu-west-1"):
        assert send(signed(served, form, region=region)) == ACCEPTED
        assert served.audit_records()[-1]["region"] == region


@both_forms
def test_a_wrong_secret_an_unknown_key_and_a_foreign_session_token_are_refused(served, form):
    key_id, secret = served.credentials
    assert send(signed(served, form, (key_id, secret[::-1]))) == MISMATCH
    assert send(signed(served, form, (key_id[:-4] + "0000", secret))) == UNKNOWN
    assert send(signed(served, form, (key_id, secret, "session-token"))) == UNKNOWN


@both_forms
def test_a_body_changed_after_signing_is_refused(served, form):
    request = signed(served, form)
    request.data = b'{"MaxResults": 1}'
    assert send(request) == MISMATCH


@both_forms
def test_a_target_changed_after_signing_is_refused(served, form):
    request = signed(served, form)
    request.headers.replace_header("X-Amz-Target", "ACMPrivateCA.DeleteCertificateAuthority")
    assert send(request) == MISMATCH


@both_forms
def test_a_query_extended_after_signing_is_refused(served, form):
    request = signed(served, form)
    request.url += ("&" if form == "query" else "?") + "ResourceOwner=SELF"
    assert send(request) == MISMATCH


@both_forms
def test_a_target_left_out_of_the_signature_is_refused(served, form):
    request = unsigned(served)
    del request.headers["X-Amz-Target"]
    signed(served, form, request=request).headers["X-Amz-Target"] = LIST
    assert send(request) == INCOMPLETE


def test_an_unsigned_payload_is_refused(served):
    request = unsigned(served, {"X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"})
    with mock.patch.object(SigV4Auth, "payload", return_value="UNSIGNED-PAYLOAD"):
        assert send(signed(served, "header", request=request)) == MISMATCH


def test_spaces_in_a_signed_header_are_folded_as_the_sdk_folds_them(served):
    request = unsigned(served, {"X-Note": "one   two  three"})
    assert send(signed(served, "header", request=request)) == ACCEPTED


@both_forms
@pytest.mark.parametrize(
    ("minutes", "expected"), [(-20, EXPIRED), (-10, ACCEPTED), (10, ACCEPTED), (20, EXPIRED)]
)
def test_clocks_may_differ_by_a_quarter_of_an_hour(served, form, minutes, expected):
    assert send(signed(served, form, age=minutes * 60)) == expected


@pytest.mark.parametrize(
    ("age", "expires", "expected"),
    [(120, 60, EXPIRED), (3600, 7200, ACCEPTED), (0, 0, INCOMPLETE), (0, 604801, INCOMPLETE)],
)
def test_a_presigned_url_lasts_as_long_as_it_says_up_to_a_week(served, age, expires, expected):
    assert send(signed(served, "query", age=age, expires=expires)) == expected


def test_a_presigned_url_cannot_be_prolonged(served):
    request = signed(served, "query", age=120, expires=60)
    request.url = request.url.replace("X-Amz-Expires=60", "X-Amz-Expires=6000")
    assert send(request) == MISMATCH


@both_forms
def test_a_signature_for_another_service_or_an_unserved_region_is_refused(served, form):
    assert send(signed(served, form, service="secretsmanager")) == MISMATCH
    assert send(signed(served, form, region="ap-south-1")) == MISMATCH


def test_an_unsigned_request_is_refused_over_tcp_and_accepted_on_the_socket(served):
    assert send(unsigned(served)) == (403, "MissingAuthenticationToken")
    assert send(unsigned(served), served.socket) == ACCEPTED


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"Authorization": "Bearer wrong"}, UNKNOWN),
        ({"X-Vault-Token": "wrong"}, UNKNOWN),
        ({"X-Vault-Token": ""}, UNKNOWN),
        ({"X-Amz-Security-Token": "wrong"}, UNKNOWN),
        ({"Authorization": ""}, INCOMPLETE),
        ({"Authorization": "Basic YTpi"}, INCOMPLETE),
        ({"Authorization": "AWS4-HMAC-SHA256 Credential=a"}, INCOMPLETE),
    ],
)
def test_bad_credentials_on_the_socket_never_fall_back_to_the_peer(served, headers, expected):
    assert send(unsigned(served, headers), served.socket) == expected


@both_forms
def test_a_signature_on_the_socket_takes_the_place_of_the_peer(served, form):
    key = served.create_user(f"powerless-{form}")
    assert send(signed(served, form, key), served.socket) == DENIED
    assert send(signed(served, form, (key[0], "wrong")), served.socket) == MISMATCH


@pytest.mark.parametrize(
    ("header", "prefix"), [("X-Vault-Token", ""), ("Authorization", "Bearer ")]
)
def test_a_token_acts_as_its_user_until_it_is_revoked(served, header, prefix):
    token = served.cli_json("user", "token", "admin")
    request = unsigned(served, {header: prefix + token["Token"]})
    assert send(request) == ACCEPTED
    record = served.audit_records()[-1]
    assert record["caller"].endswith(":user/admin")
    assert record["credential"] == token["TokenId"]
    served.cli("user", "revoke", "admin", token["TokenId"])
    assert send(request) == UNKNOWN


def test_a_request_with_two_credentials_is_refused(served):
    token = served.cli_json("user", "token", "admin")["Token"]
    request = unsigned(served, {"X-Vault-Token": token})
    assert send(signed(served, "header", request=request)) == DENIED
