"""No client holds up a reload, and the TLS listener needs none for its CA's new chain."""

import socket
import subprocess

import pytest
from cryptography import x509

from harness import pki
from harness.agent import BINARY
from harness.devices import Token, health
from harness.processes import run, wait_for
from harness.raw import Raw
from reliability.accidents import read, store

# Longer than any wait here, so that only the agent's own choice ends a connection.
PATIENT = "[limits]\nclient_timeout_seconds = 600\n"
TLS = '[listen.tls]\naddress = "127.0.0.1:0"\nca = "{}"\nnames = ["kw.test"]\n'
HEAD = b"POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n%s\r\n"
TARGET = b"X-Amz-Target: secretsmanager.ListSecrets\r\nContent-Type: application/x-amz-json-1.1\r\n"
UNFINISHED = {
    "nothing": b"",
    "half a head": b"GET /health HTTP/1.1\r\nHo",
    "half a body": HEAD % (b"/", TARGET) + b"{",
    "half a login": HEAD % (b"/v1/auth/aws/login", b"") + b"{",
    "half a session": HEAD % (b"/sessions", b"") + b"{",
    "half an OCSP request": HEAD % (b"/ocsp", b"Content-Type: application/ocsp-request\r\n") + b"0",
    "half a body for no route": HEAD % (b"/nowhere", b"") + b"{",
    "an answered request": b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n",
}


@pytest.fixture(scope="module")
def token(module_scratch):
    return Token(module_scratch / "token")


@pytest.fixture(scope="module")
def served(module_scratch, token):
    with token.agent(module_scratch, PATIENT) as agent:
        arn = agent.cli_json("ca", "create", "Root", "--ocsp")["Arn"]
        store(agent, "one")
        agent.stop()
        agent.configure(token.table() + PATIENT + TLS.format(arn))
        yield agent.start()


def connect(agent, listener):
    if listener == "socket":
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(15)
        connection.connect(str(agent.socket))
        return connection
    return socket.create_connection(tuple(agent.addresses[listener].split(":")), 15)


def assert_reloads(agent):
    """The stalled client is still there, and the agent would wait ten minutes for it."""
    assert health(agent.url) == 200
    agent.reload()
    assert health(agent.url) == 200
    assert read(agent, "one") == "value"


@pytest.mark.parametrize("sent", UNFINISHED)
def test_a_reload_ends_before_a_stalled_client_does(served, sent):
    with connect(served, "plain") as stranger, connect(served, "socket") as local:
        for connection in (stranger, local):
            connection.sendall(UNFINISHED[sent])
        assert_reloads(served)


def test_a_reload_ends_before_half_a_handshake_does(served):
    with connect(served, "tls") as stranger:
        stranger.sendall(b"\x16\x03\x01\x02\x00\x01")
        assert_reloads(served)


def test_a_reload_ends_before_a_client_reads_its_replies(served):
    with connect(served, "socket") as local:
        local.sendall(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
        assert_reloads(served)


def test_a_change_that_a_reload_cuts_short_is_refused_and_not_made(served):
    body = b'{"Name": "cut", "SecretString": "value"}'.ljust(100)
    head = HEAD % (b"/", TARGET.replace(b"ListSecrets", b"CreateSecret"))
    with connect(served, "socket") as local:
        local.sendall(head + body[:50])
        assert_reloads(served)
        assert local.recv(4096).startswith(b"HTTP/1.1 503")
    with Raw(served) as call:
        assert call.attempt("secretsmanager.DescribeSecret", {"SecretId": "cut"})[0] == 400


def test_a_follower_neither_holds_up_a_reload_nor_ends_with_it(served, scratch):
    command = (BINARY, "--socket", served.socket, "audit", "tail", "-f")
    output = scratch / "followed"
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as follower:
        try:
            wait_for(output.read_text, "the first lines")
            for _ in range(3):
                assert_reloads(served)
            store(served, "after-the-reload")
            wait_for(lambda: "after-the-reload" in output.read_text(), "the new line", 15)
        finally:
            follower.kill()


def test_the_tls_listener_takes_its_cas_new_chain(scratch):
    def presented():
        shown = run("openssl", "s_client", "-showcerts", "-connect", address, input="").stdout
        return x509.load_pem_x509_certificates(shown.encode())

    token = Token(scratch / "token")
    with token.agent(scratch) as agent:
        agent.with_administrator()
        first, second = (pki.Ca(agent, subject={"CommonName": name}) for name in "AB")
        issuing = pki.Ca(agent, "SUBORDINATE").activate(first.activate())
        agent.stop()
        agent.configure(token.table() + TLS.format(issuing.arn))
        address = agent.start().addresses["tls"]
        assert presented()[1] == pki.load(issuing.certificate())
        renewed = pki.load(issuing.activate(second.activate()).certificate())
        wait_for(lambda: presented()[1] == renewed, "the new chain", 15)
        leaf, *_ = presented()
        chain = pki.to_pem(renewed) + second.certificate()
        assert pki.openssl_verify(pki.to_pem(leaf), chain) == "stdin: OK\n"
        assert "reloaded" not in agent.log()
