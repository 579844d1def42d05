"""The server's limits, its public listener, and how it stops."""

import http.client
import json
import signal
import socket
from contextlib import ExitStack

import pytest

from harness.devices import Token, health
from harness.errors import refused
from harness.processes import wait_for

BODY_BYTES = 4096
TOO_LARGE = (413, "RequestEntityTooLargeException")


@pytest.fixture(scope="module")
def served(module_scratch):
    agent = Token(module_scratch / "token").agent(
        module_scratch, f"[limits]\nbody_bytes = {BODY_BYTES}", listen='public = "127.0.0.1:0"'
    )
    with agent:
        yield agent.with_administrator()


def connect(agent, listener=None):
    if listener:
        host, port = agent.addresses[listener].split(":")
        return socket.create_connection((host, port), timeout=60)
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(60)
    connection.connect(str(agent.socket))
    return connection


def head(*headers, target="Keyward.ListUsers"):
    lines = ("POST / HTTP/1.1", "Host: localhost", f"X-Amz-Target: {target}", *headers)
    return "".join(f"{line}\r\n" for line in (*lines, "")).encode()


def reply_on(connection):
    """The status and the error code."""
    with http.client.HTTPResponse(connection) as reply:
        reply.begin()
        reply.read()
        return reply.status, reply.getheader("x-amzn-errortype")


def exchange(agent, request, listener=None):
    with connect(agent, listener) as connection:
        connection.sendall(request)
        return reply_on(connection)


def padded(length):
    return b"{}".ljust(length)


def test_a_body_may_reach_the_limit(served):
    request = head(f"Content-Length: {BODY_BYTES}") + padded(BODY_BYTES)
    assert exchange(served, request) == (200, None)


@pytest.mark.parametrize("length", [BODY_BYTES + 1, 2**62])
def test_a_larger_body_is_refused_before_it_is_sent(served, length):
    assert exchange(served, head(f"Content-Length: {length}")) == TOO_LARGE


@pytest.mark.parametrize(("extra", "expected"), [(0, (200, None)), (1, TOO_LARGE)])
def test_a_chunked_body_has_the_same_limit(served, extra, expected):
    body = padded(BODY_BYTES + extra)
    chunks = [body[start : start + 1000] for start in range(0, len(body), 1000)]
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in (*chunks, b""))
    assert exchange(served, head("Transfer-Encoding: chunked") + framed) == expected


def test_a_body_that_is_cut_short_is_not_acted_on(served):
    with connect(served) as connection:
        request = head("Content-Length: 99", target="Keyward.CreateUser")
        connection.sendall(request + b'{"UserName": "half"}')
        connection.shutdown(socket.SHUT_WR)
        assert reply_on(connection) == (400, "IncompleteBody")
    assert "there is no user" in served.cli_error("user", "show", "half")


@pytest.mark.parametrize(
    ("count", "size", "status"), [(1, 30_000, 200), (1, 33_000, 431), (90, 1, 200), (101, 1, 431)]
)
def test_the_head_is_limited_in_size_and_in_lines(served, count, size, status):
    headers = (f"X-Padding-{index}: {'a' * size}" for index in range(count))
    assert exchange(served, head(*headers)) == (status, None)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ('{"a":' + "[" * 32 + "]" * 32 + "}", "nested deeper than 32 levels"),
        ('{"a":' + "[" * 4000, "nested deeper than 32 levels"),
        ('{"MaxResults": 1, "MaxResults": 2}', "not acceptable JSON"),
        ("{} {}", "not acceptable JSON"),
        ("[]", "must be a JSON object"),
    ],
    ids=["deep", "unclosed", "repeated key", "trailing", "array"],
)
def test_deep_or_ambiguous_json_is_refused(served, body, problem):
    status, reply = served.curl("Keyward.ListUsers", body)
    assert (status, reply["__type"]) == (400, "SerializationException")
    assert problem in reply["message"]


def test_what_is_not_http_or_not_an_operation_is_refused(served):
    assert exchange(served, b"\x16\x03\x01 hello\r\n\r\n") == (400, None)
    assert exchange(served, head(target="Keyward.Nothing")) == (400, "InvalidAction")
    assert health(served.url) == 200


def test_at_the_limit_the_connection_that_has_waited_longest_makes_room(scratch):
    agent = Token(scratch / "token").agent(scratch, "[limits]\nconnections = 2")
    with agent, ExitStack() as stack:
        on_socket = stack.enter_context(connect(agent))
        held = [stack.enter_context(connect(agent, "plain")) for _ in range(2)]
        for connection in held:
            connection.sendall(head())
            assert reply_on(connection) == (403, "MissingAuthenticationToken")
        assert health(agent.url) == 200
        assert held[0].recv(1) == b""
        for connection, status in ((held[1], 403), (on_socket, 200)):
            connection.sendall(head())
            assert reply_on(connection)[0] == status


def test_slow_clients_are_dropped(scratch):
    agent = Token(scratch / "token").agent(scratch, "[limits]\nclient_timeout_seconds = 1")
    with agent, ExitStack() as stack:
        silent, in_head, in_body, idle = (stack.enter_context(connect(agent)) for _ in range(4))
        in_head.sendall(head()[:20])
        in_body.sendall(head("Content-Length: 2") + b"{")
        idle.sendall(head())
        assert reply_on(idle) == (200, None)
        assert reply_on(in_body) == (408, "RequestTimeoutException")
        assert [client.recv(1) for client in (silent, in_head, in_body, idle)] == [b""] * 4


def test_the_public_listener_serves_health_crls_and_ca_certificates(served):
    ca = served.cli_json("ca", "create", "Root")["Arn"].rpartition("/")[2]
    for path in ("/health", f"/crl/{ca}.crl", f"/ca/{ca}.cer", f"/ca/{ca}.pem"):
        request = f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        assert exchange(served, request, "public") == (200, None), path


def test_the_public_listener_serves_nothing_else_even_to_an_administrator(served):
    client = served.client("acm-pca", url=f"http://{served.addresses['public']}")
    with refused("404", status=404):
        client.list_certificate_authorities()
    for path in ("/", "/v1/secret/data/a", "/keyward.db", "/ca/../keyward.db", "/crl/none.crl"):
        request = f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        assert exchange(served, request, "public") == (404, None), path


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_stopping_finishes_a_request_under_way_and_takes_no_new_one(scratch, stop):
    body = json.dumps({"UserName": "last"}).encode()
    headers = (f"Content-Length: {len(body)}", "Expect: 100-continue")

    def has_stopped_listening():
        try:
            connect(agent, "plain").close()
        except ConnectionError:
            return True

    with Token(scratch / "token").agent(scratch) as agent:
        with connect(agent) as idle, connect(agent) as busy:
            busy.sendall(head(*headers, target="Keyward.CreateUser"))
            # This answer shows that the agent has taken the request up.
            assert busy.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
            agent.process.send_signal(stop)
            wait_for(has_stopped_listening, "the listener to close")
            assert idle.recv(1) == b""
            busy.sendall(body)
            assert reply_on(busy) == (200, None)
        assert agent.process.wait(60) == 0
        assert not agent.socket.exists()
        assert agent.start().cli_json("user", "show", "last")["UserName"] == "last"
