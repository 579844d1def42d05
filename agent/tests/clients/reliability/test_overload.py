"""Each flood runs against an agent capped at 256 MB, while another caller must be served."""

import json
import re
import resource
import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness.agent import DevAgent
from harness.anywhere import allow
from harness.devices import Token
from harness.processes import wait_for
from harness.raw import GONE, Raw

CAP = 256_000_000
MIB = 1 << 20


@pytest.fixture
def agent(scratch):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Threads' stacks count towards the limit, so their number must not depend on the machine.
    with DevAgent(scratch, environment={"TOKIO_WORKER_THREADS": "2"}) as running:
        resource.prlimit(running.process.pid, resource.RLIMIT_DATA, (CAP, CAP))
        with Raw(running) as call:
            call("POST /v1/secret/data/calm", {"data": {"a": "b"}})
        yield running
        assert running.process.poll() is None, running.log()
        status = Path(f"/proc/{running.process.pid}/status").read_text()
        peak = int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024
        print(f"peak resident memory: {peak / 1e6:.0f} MB")
        assert peak < CAP


def token_for(agent, name, *statements):
    agent.create_user(name, *statements or [allow("*")])
    return agent.cli_json("user", "token", name)["Token"]


@contextmanager
def another_caller_is_served(agent):
    served, stop = [], threading.Event()

    def call_on():
        while not stop.wait(0.02):
            with Raw(agent, agent.url, agent.variables["VAULT_TOKEN"]) as call:
                served.append(call("GET /v1/secret/data/calm"))

    with ThreadPoolExecutor() as pool:
        caller = pool.submit(call_on)
        try:
            yield
            before = len(served)
            wait_for(lambda: len(served) > before + 2 or caller.done(), "the other caller")
        finally:
            stop.set()
        caller.result()


def open_many(stack, agent, count, sent, source="127.0.0.1"):
    address = urlsplit(agent.url)
    for _ in range(count):
        connection = stack.enter_context(socket.socket())
        connection.settimeout(60)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.bind((source, 0))
        connection.connect((address.hostname, address.port))
        with suppress(ConnectionError):
            connection.sendall(sent)


def flood(agent, token, route, body, clients, calls=1):
    """Counts the statuses. A refusal that comes before the body is sent may show as a reset."""

    def client(_):
        with Raw(agent, agent.url, token) as call:
            try:
                return [call.attempt(route, body)[0] for _ in range(calls)]
            except GONE:
                return ["reset"]

    with ThreadPoolExecutor(clients) as pool:
        return Counter(status for part in pool.map(client, range(clients)) for status in part)


@pytest.mark.parametrize(
    "sent",
    [
        b"",
        b"POST / HTTP/1.1\r\nX-Padding: " + b"a" * 30_000,
        b"POST / HTTP/1.1\r\nContent-Length: 3000000\r\n\r\n" + b"a" * 300_000,
    ],
    ids=["idle", "half a head", "half a body"],
)
def test_connections_that_never_finish(agent, sent):
    with ExitStack() as stack, another_caller_is_served(agent):
        open_many(stack, agent, 1200, sent)


def test_stalled_bodies_leave_memory_for_other_hosts(agent):
    with ExitStack() as stack:
        for size in (2 * MIB, MIB, MIB // 4, MIB // 16):
            head = b"POST / HTTP/1.1\r\nContent-Length: 3000000\r\n\r\n"
            open_many(stack, agent, 30, head + b"a" * (size + 1), "127.0.0.2")
        with Raw(agent, agent.url, agent.variables["VAULT_TOKEN"]) as call:
            call("POST /v1/secret/data/large", {"data": {"a": "x" * 2 * MIB}})
            assert len(call("GET /v1/secret/data/large")["data"]["data"]["a"]) == 2 * MIB


def test_anonymous_requests_do_not_keep_a_connections_place(scratch):
    with (
        Token(scratch / "token").agent(scratch, "[limits]\nconnections = 2") as agent,
        Raw(agent, agent.url) as oldest,
        Raw(agent, agent.url) as younger,
        Raw(agent, agent.url) as newcomer,
    ):
        for call in (oldest, younger, oldest, newcomer, younger):
            call("GET /health")
        with pytest.raises(GONE):
            oldest("GET /health")


def test_clients_that_never_read_large_replies(agent):
    token = token_for(agent, "hoarder")
    with Raw(agent) as call:
        call("POST /v1/secret/data/large", {"data": {"a": "x" * (3 * MIB - 100)}})
    request = f"GET /v1/secret/data/large HTTP/1.1\r\nX-Vault-Token: {token}\r\n\r\n".encode()
    with ExitStack() as stack, another_caller_is_served(agent):
        open_many(stack, agent, 150, request * 3)
        wait_for(
            lambda: any(
                line.get("error") == "ThrottlingException" for line in agent.audit_records()
            ),
            "a refusal",
        )


def test_a_flood_of_writes_from_one_caller(agent):
    token, write = token_for(agent, "busy"), {"data": {"a": "b"}}
    with another_caller_is_served(agent):
        statuses = flood(agent, token, "POST /v1/secret/data/hot", write, clients=400, calls=5)
    assert statuses[200] > 0
    assert set(statuses) <= {200, 429}


def many_objects(count):
    return json.dumps({"data": {str(number): {"a": 0} for number in range(count)}}).encode()


@pytest.mark.parametrize(
    ("route", "body", "expected"),
    [
        ("POST /v1/secret/data/a", b" " * (4 * MIB), {413}),
        ("POST /v1/secret/data/a", b'{"a":' * 100_000, {400}),
        ("POST /v1/secret/data/a", many_objects(100_000), {400}),
        ("POST /v1/secret/data/a", many_objects(19_000), {200}),
        ("POST /v1/auth/aws/login", many_objects(19_000), {400}),
        ("POST /profiles", b'{"a":[' + b'{"":0},' * 400_000 + b"0]}", {400}),
        ("secretsmanager.CreateSecret", b'{"a":' + b"[" * (2 * MIB), {400}),
        ("POST /?Action=GetCallerIdentity", b"a=b&" * 700_000, {400}),
    ],
    ids=["oversized", "deep", "too wide", "wide", "login", "REST", "AWS JSON", "form"],
)
def test_bodies_that_would_take_much_memory(agent, route, body, expected):
    token = token_for(agent, "heavy")
    with another_caller_is_served(agent):
        statuses = flood(agent, token, route, body, clients=48)
    assert set(statuses) <= expected | {429, "reset"}
    assert expected == {413} or expected <= set(statuses)


def test_pathological_wildcards_are_refused_and_cannot_disarm_a_deny(agent):
    costly = [f"*{'a' * 1900}{number}" for number in range(10)]
    deny = {"Effect": "Deny", "Action": "*", "Resource": [*costly, "secret/data/a*"]}
    token = token_for(agent, "wild", allow("*"), deny)
    with another_caller_is_served(agent):
        statuses = flood(agent, token, f"GET /v1/secret/data/{'a' * 4000}", None, clients=6)
    assert statuses == {403: 6}
    reasons = {line["reason"] for line in agent.audit_records() if line["outcome"] == "denied"}
    assert reasons == {"kv:read: a policy's wildcards take too long to match this request"}
    with Raw(agent, agent.url, token) as call:
        assert call("GET /v1/secret/data/calm")["data"]["data"] == {"a": "b"}


def test_anonymous_traffic_is_summed_up_in_the_audit_log(agent):
    def lines(**members):
        return [line for line in agent.audit_records() if members.items() <= line.items()]

    known = token_for(agent, "known", allow("kv:list"))
    assert flood(agent, None, "GET /v1/secret/data/calm", None, clients=2, calls=1000) == {
        403: 2000
    }
    assert flood(agent, known, "GET /v1/secret/data/calm", None, clients=1, calls=50) == {403: 50}
    written = len(lines(caller="anonymous"))
    assert 1000 <= written < 1050
    assert len(lines(caller="arn:aws:iam::123456789012:user/known")) == 50

    agent.advance_clock(60)
    [summary] = wait_for(lambda: lines(action="keyward:OmittedRefusals"), "the summary")
    assert summary["details"]["sources"] == f"tcp 127.0.0.1: {2000 - written}"
    agent.cli("audit", "verify")
