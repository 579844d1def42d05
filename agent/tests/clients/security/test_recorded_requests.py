"""What can be done with a request that someone else has made."""

import http.client
import json
from urllib.parse import urlsplit

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from harness.raw import Raw


def signed(agent, service, method, path, body=b"", headers=None):
    request = AWSRequest(method, agent.url + path, headers, body)
    SigV4Auth(Credentials(*agent.credentials), service, "us-east-1").add_auth(request)
    return request


def send(request, method=None, path=None):
    url = urlsplit(request.url)
    connection = http.client.HTTPConnection(url.netloc, timeout=60)
    try:
        headers = dict(request.headers)
        connection.request(method or request.method, path or url.path, request.data, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply)
    finally:
        connection.close()


def test_a_repeated_read_gets_the_current_value(token_agent):
    target = {"X-Amz-Target": "secretsmanager.GetSecretValue"}
    request = signed(token_agent, "secretsmanager", "POST", "/", b'{"SecretId": "prize"}', target)
    for value in ("first", "second"):
        token_agent.cli("secret", "put", "prize", input=value)
        assert send(request)[1]["SecretString"] == value


def test_a_signed_rest_request_cannot_get_another_method_or_path(token_agent):
    period = {"RetentionPeriodValue": 1, "RetentionPeriodUnit": "DAYS"}
    with Raw(token_agent) as call:
        rule = {"ResourceType": "SECRET", "RetentionPeriod": period}
        own, other = (f"/rules/{call('POST /rules', rule)['Identifier']}" for _ in range(2))
    request = signed(token_agent, "rbin", "GET", own)
    for status, reply in (send(request, method="DELETE"), send(request, path=other)):
        assert status == 403
        assert "signature" in str(reply)
    assert send(request)[0] == 200
