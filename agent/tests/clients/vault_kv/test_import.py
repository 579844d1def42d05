"""`keyward kv import`, from a real OpenBao."""

import json
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote
from uuid import uuid4

import pytest

from harness.vault import OpenBao, RawClient


class Mount:
    """One mount of either server."""

    def __init__(self, call, name):
        self.call, self.name = call, name

    def change(self, method, path, body=None):
        status, reply = self.call(method, quote(f"{self.name}/{path}"), body)
        assert status in (200, 204), reply

    def put(self, path, *values):
        for value in values:
            self.change("POST", f"data/{path}", {"data": {"value": value}})

    def read(self, path, query=""):
        return (self.call("GET", quote(f"{self.name}/{path}") + query)[1] or {}).get("data")

    def value(self, path, version=0):
        return self.read(f"data/{path}", f"?version={version}")["data"]["value"]

    def contents(self, folder=""):
        """By key, its metadata and what a read of each version gives."""
        found = {}
        for name in (self.read(f"metadata/{folder}", "?list=true") or {"keys": []})["keys"]:
            path = folder + name
            if name.endswith("/"):
                found |= self.contents(path)
                continue
            metadata = self.read(f"metadata/{path}")
            reads = [self.read(f"data/{path}", f"?version={n}") for n in metadata["versions"]]
            found[path] = metadata, reads
        return found


@pytest.fixture(scope="module")
def openbao(module_scratch):
    with OpenBao(module_scratch) as running:
        yield running


@pytest.fixture
def source(openbao):
    name = f"kv-{uuid4().hex[:8]}"
    openbao.enable(name)
    return Mount(openbao.call, name)


@pytest.fixture
def target(token_agent, source):
    return Mount(RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"]), source.name)


@pytest.fixture
def token(openbao, source):
    """With no more rights than the documentation asks for."""
    rights = {"config": ["read"], "data/*": ["read"], "metadata/*": ["read", "list"]}
    rules = {f"{source.name}/{path}": {"capabilities": each} for path, each in rights.items()}
    openbao.call("PUT", f"sys/policies/acl/{source.name}", {"policy": json.dumps({"path": rules})})
    reply = openbao.call("POST", "auth/token/create", {"policies": [source.name]})[1]
    return reply["auth"]["client_token"]


@pytest.fixture
def run_import(token_agent, openbao, source, token):
    """Runs the command, and checks its status and that the token shows nowhere."""

    def run(*options, status=0, url=openbao.url, mount=source.name, token=token):
        arguments = ("--from", url, "--mount", mount, "--token-file", "-", *options)
        result = token_agent.cli("kv", "import", *arguments, input=f"{token}\n", check=False)
        assert result.returncode == status, result.stdout + result.stderr
        written = result.stdout + result.stderr + token_agent.log()
        assert token.split()[0] not in written + json.dumps(token_agent.audit_records())
        return result

    return run


def counts(result):
    summary = json.loads(result.stdout)
    return summary["Copied"], summary["UpToDate"]


@contextmanager
def failing_relay(openbao, last_path):
    """Passes reads on to OpenBao, but hangs up on those that end with `last_path`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path.endswith(last_path):
                return
            call = RawClient(openbao.url, self.headers["X-Vault-Token"])
            status, reply = call("GET", self.path.removeprefix("/v1/"))
            body = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_versions_times_and_metadata_arrive_as_they_were(source, target, run_import):
    source.put("history", "one", "two", "three", {"nested": [1, 2.5, None, True, "ü\n"]})
    source.change("POST", "delete/history", {"versions": [2]})
    source.change("POST", "destroy/history", {"versions": [3]})
    source.change("POST", "metadata/history", {"custom_metadata": {"équipe": "données"}})
    source.change("POST", "metadata/trimmed", {"max_versions": 2, "delete_version_after": "90h"})
    source.put("trimmed", *range(13))
    source.change("POST", "metadata/bare", {"cas_required": True})
    settings = {"max_versions": 7, "cas_required": True, "delete_version_after": "100h"}
    source.change("POST", "config", settings)
    before = source.contents()

    summary = json.loads(run_import("--json").stdout)
    assert summary == {"Copied": 3, "UpToDate": 0, "WithoutData": {"history": [2]}, "Skipped": {}}
    assert target.contents() == before == source.contents()
    assert target.read("config") == source.read("config")
    assert target.read("data/trimmed")["metadata"]["deletion_time"]
    path = f"{target.name}/data/history"
    assert target.call("POST", path, {"data": {}})[0] == 400
    assert target.call("POST", path, {"data": {}, "options": {"cas": 4}})[1]["data"]["version"] == 5


def test_nested_folders_and_unusual_names_arrive(source, target, run_import):
    names = ["a", "a/b", "a/b/c/d", "密码/ключ 🔑", "é", "e\u0301", "100%", "%2e%2e/x", "q?x=1#y+z"]
    for name in names:
        source.put(name, name)
    run_import()
    assert set(target.contents()) == set(names)
    assert [target.value(name) for name in names] == names


def test_a_history_larger_than_one_request_arrives(source, target, run_import):
    source.put("large", *(letter * 300_000 for letter in 'ab"\\ef'))
    run_import()
    assert target.contents() == source.contents()


def test_to_names_the_mount_here(source, target, run_import):
    source.put("key", "one")
    run_import("--to", f"/moved/{source.name}/")
    assert Mount(target.call, f"moved/{source.name}").contents() == source.contents()
    assert f"{source.name}/" not in target.call("GET", "sys/mounts")[1]["data"]


def test_progress_goes_to_standard_error_and_no_value_is_printed(source, run_import):
    for name in "abc":
        source.put(name, "hunter2")
    result = run_import()
    assert result.stdout == "Copied 3 keys; 0 were up to date\n"
    assert "Listing folders: " in result.stderr
    assert "Copying keys: 0 of 3" in result.stderr
    assert "hunter2" not in result.stderr


def test_a_second_run_changes_nothing(source, target, run_import):
    source.put("key", "one", "two", "three")
    source.change("POST", "delete/key", {"versions": [1]})
    source.change("POST", "destroy/key", {"versions": [2]})
    source.change("POST", "metadata/bare", {"max_versions": 4})
    assert counts(run_import("--json")) == (2, 0)
    before = target.contents()
    assert counts(run_import("--json")) == (0, 2)
    assert target.contents() == before


def test_a_later_run_follows_the_source_but_removes_no_key(source, target, run_import):
    for name in ("grown", "destroyed", "deleted", "undeleted", "labelled", "same", "removed"):
        source.put(name, "one", "two")
    source.change("DELETE", "data/undeleted")
    assert "undeleted: versions [2] are deleted on the source" in run_import().stdout
    removed = target.contents()["removed"]

    source.put("grown", *range(9))
    source.put("new", "one")
    source.change("POST", "destroy/destroyed", {"versions": [1]})
    source.change("DELETE", "data/deleted")
    source.change("POST", "undelete/undeleted", {"versions": [2]})
    source.change("POST", "metadata/labelled", {"custom_metadata": {"owner": "ops"}})
    source.change("DELETE", "metadata/removed")
    assert counts(run_import("--json")) == (6, 1)
    assert target.contents() == source.contents() | {"removed": removed}


def test_a_key_changed_here_is_left_and_reported(source, target, run_import):
    changed = ["written", "destroyed", "deleted", "labelled", "remade"]
    for name in (*changed, "untouched"):
        source.put(name, "one")
    run_import()
    target.put("written", "local")
    target.put("own", "local")
    target.change("POST", "destroy/destroyed", {"versions": [1]})
    target.change("DELETE", "data/deleted")
    target.change("POST", "metadata/labelled", {"custom_metadata": {"owner": "us"}})
    source.change("DELETE", "metadata/remade")
    for name in (*changed, "own", "untouched"):
        source.put(name, "two", "three")
    before = target.contents()

    result = run_import(status=1)
    for name in (*changed, "own"):
        [line] = (line for line in result.stdout.splitlines() if line.startswith(f"{name}: "))
        assert "left as it is" in line
    assert result.stderr.endswith("keyward: 6 keys were not copied\n")
    assert target.contents() == before | {"untouched": source.contents()["untouched"]}


def test_a_config_set_here_is_left_and_reported(source, target, run_import):
    source.change("POST", "config", {"max_versions": 5})
    run_import()
    target.change("POST", "config", {"max_versions": 6})
    assert "config differs" in run_import().stderr
    assert target.read("config")["max_versions"] == 6


def test_an_import_cut_off_within_a_key_resumes(openbao, source, target, run_import):
    source.put("a", "one")
    source.put("b", *(letter * 300_000 for letter in "wxyz"))
    source.put("c", "one")
    with failing_relay(openbao, "/data/b?version=1") as url:
        assert "stopped at b; run the command again" in run_import(url=url, status=1).stderr
    assert set(target.contents()) == {"a", "b"}
    assert target.value("b") == "z" * 300_000
    assert target.read("data/b", "?version=1")["data"] is None
    assert counts(run_import("--json")) == (2, 1)
    assert target.contents() == source.contents()


def test_a_source_that_cannot_be_used_is_one_clear_line(openbao, target, run_import):
    assert openbao.call("POST", "sys/mounts/old", {"type": "kv"})[0] == 204
    mounts = target.call("GET", "sys/mounts")[1]["data"]
    root = openbao.call("POST", "auth/token/create", {})[1]["auth"]["client_token"]
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        for options, problem in [
            ({"token": "s.not-the-token"}, "permission denied"),
            ({"token": "s.first-line\nsecond"}, "one line"),
            ({"mount": "secret"}, "403"),
            ({"mount": "absent", "token": root}, "absent"),
            ({"mount": "secret/folder", "token": root}, "not the path of a KV mount"),
            ({"mount": "old", "token": root}, "version 2"),
            ({"url": f"http://{address}"}, address),
            ({"url": f"ftp://{address}"}, "--from"),
        ]:
            result = run_import(status=1, **options)
            [line] = (result.stdout + result.stderr).splitlines()
            assert line.startswith("keyward: ")
            assert problem in line
    assert target.call("GET", "sys/mounts")[1]["data"] == mounts


def test_a_key_that_the_source_refuses_does_not_stop_the_others(
    openbao, source, target, run_import
):
    source.put("a", "hidden")
    source.put("b", "<" * 500_000 + r"\u003c")
    rules = {f"{source.name}/*": {"capabilities": ["read", "list"]}}
    rules[f"{source.name}/data/a"] = {"capabilities": ["deny"]}
    openbao.call("PUT", f"sys/policies/acl/{source.name}", {"policy": json.dumps({"path": rules})})
    assert list(json.loads(run_import("--json", status=1).stdout)["Skipped"]) == ["a"]
    assert target.value("b") == source.value("b")


def test_an_undelete_here_that_finds_no_data_does_not_block_the_next_run(
    source, target, run_import
):
    source.put("key", "one")
    source.change("DELETE", "data/key")
    run_import()
    for side in (target, source):
        side.change("POST", "undelete/key", {"versions": [1]})
    run_import()
    assert target.value("key") == "one"
