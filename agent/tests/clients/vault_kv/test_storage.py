"""What KV leaves on disk, and the key that protects it."""

import base64
import http.client
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from uuid import uuid4

from harness.processes import wait_for
from harness.vault import RawClient

WRAPPING_KEY = "keyward/kv"


def connect(agent):
    return RawClient(agent.url, agent.variables["VAULT_TOKEN"])


def put(call, path, *values, mount="secret"):
    for value in values:
        assert call("POST", f"{mount}/data/{path}", {"data": {"value": value}})[0] == 200


def get(call, path, version=0):
    status, reply = call("GET", f"secret/data/{path}?version={version}")
    assert status == 200, reply
    return reply["data"]["data"]["value"]


def sealed_versions(agent, path):
    select = "SELECT sealed FROM kv_versions JOIN kv_keys ON id = key_id WHERE path = ?"
    return agent.stored.query(f"{select} ORDER BY number", path)


def data_keys(agent, path):
    select = "SELECT wrapped FROM data_keys JOIN kv_keys ON data_keys.id = data_key_id"
    return agent.stored.query(f"{select} WHERE path = ?", path)


def on_disk(agent, blobs):
    """The blobs of which any piece is in the database or its log. A long one spans pages."""
    content = agent.stored.content()
    return [
        blob
        for blob in blobs
        if any(blob[end - 24 : end] in content for end in range(len(blob), 23, -500))
    ]


def test_no_file_holds_a_value_or_the_name_of_a_field(own_agent):
    call, words = connect(own_agent), [uuid4().hex for _ in range(3)]
    field, value, patched = words
    assert call("POST", "secret/data/key", {"data": {field: value * 500}})[0] == 200
    assert call("PATCH", "secret/data/key", {"data": {"more": patched}})[0] == 200
    assert call("GET", "secret/data/key")[1]["data"]["data"][field] == value * 500
    own_agent.kill()
    files = [path for path in own_agent.root.rglob("*") if path.is_file()]
    contents = {path: path.read_bytes() for path in files}
    contents["database"] = own_agent.stored.content()
    assert b"secret/" in contents["database"]
    for (path, content), word in itertools.product(contents.items(), map(str.encode, words)):
        encoded = [base64.b64encode(word[shift:])[:36] for shift in range(3)]
        assert not any(form in content for form in (word, word.hex().encode(), *encoded)), path


def test_removed_data_is_gone_from_the_database_and_its_log(own_agent):
    call, values = connect(own_agent), ("short", "long" * 5000, "latest")
    assert call("POST", "sys/mounts/other", {"type": "kv-v2"})[0] == 204
    assert call("POST", "secret/metadata/pushed", {"max_versions": 3})[0] == 204
    assert call("POST", "secret/config", {"max_versions": 3})[0] == 204
    for path in ("destroyed", "deleted", "pushed", "kept"):
        put(call, path, *values)
    put(call, "unmounted", *values, mount="other")
    assert call("DELETE", "secret/data/kept")[0] == 204

    everything = []
    for key, count, request in [
        ("destroyed", 2, ("POST", "secret/destroy/destroyed", {"versions": [1, 2]})),
        ("deleted", 4, ("DELETE", "secret/metadata/deleted")),
        ("unmounted", 4, ("DELETE", "sys/mounts/other")),
    ]:
        blobs = sealed_versions(own_agent, key) + data_keys(own_agent, key)
        assert len(on_disk(own_agent, blobs)) == 4
        assert call(*request)[0] == 204
        assert on_disk(own_agent, blobs) == blobs[count:], key
        everything += blobs[:count]

    blobs = sealed_versions(own_agent, "pushed")
    assert len(on_disk(own_agent, blobs)) == 3
    put(call, "pushed", "fourth", "fifth")
    wait_for(lambda: on_disk(own_agent, blobs) == blobs[2:], "the old versions to go", 20)

    own_agent.crash_and_restart()
    assert not on_disk(own_agent, everything + blobs[:2])
    call = connect(own_agent)
    assert call("POST", "secret/undelete/kept", {"versions": [3]})[0] == 204
    assert [get(call, path, 3) for path in ("destroyed", "pushed", "kept")] == ["latest"] * 3
    assert call("POST", "sys/mounts/other", {"type": "kv-v2"})[0] == 204
    assert call("GET", "other/data/unmounted")[0] == 404


def test_acknowledged_writes_survive_a_kill(own_agent):
    acknowledged = []

    def write(writer):
        call = connect(own_agent)
        with suppress(OSError, http.client.HTTPException):
            for count in itertools.count():
                path, value = f"{writer}/{count // 5}", uuid4().hex
                reply = call("POST", f"secret/data/{path}", {"data": {"value": value}})[1]
                acknowledged.append((path, reply["data"]["version"], value))

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, writer) for writer in range(4)]
        try:
            wait_for(lambda: len(acknowledged) >= 100, "some writes")
        finally:
            own_agent.kill()
    for writer in writers:
        writer.result()
    call = connect(own_agent.start())
    for path, version, value in acknowledged:
        assert get(call, path, version) == value


def test_rotation_rewraps_data_keys_and_leaves_values_as_they_are(own_agent):
    put(connect(own_agent), "key", "first", "second")
    sealed, wrapped = sealed_versions(own_agent, "key"), data_keys(own_agent, "key")
    own_agent.cli("key", "rotate", WRAPPING_KEY)
    assert data_keys(own_agent, "key") != wrapped
    assert sealed_versions(own_agent, "key") == sealed
    own_agent.cli_error("key", "delete", WRAPPING_KEY)
    own_agent.crash_and_restart()
    call = connect(own_agent)
    put(call, "key", "third")
    assert [get(call, "key", version) for version in (1, 2, 3)] == ["first", "second", "third"]


def test_a_disabled_key_stops_reads_and_writes_until_it_is_enabled(own_agent):
    call, body = connect(own_agent), {"data": {"value": "refused"}}
    put(call, "key", "first")
    assert get(call, "key") == "first"
    own_agent.cli("key", "disable", WRAPPING_KEY)
    for request in [
        ("GET", "secret/data/key"),
        ("GET", "secret/subkeys/key"),
        ("POST", "secret/data/key", body),
        ("PATCH", "secret/data/key", body),
        ("POST", "secret/data/new", body),
    ]:
        assert call(*request) == (400, {"errors": [f"the key alias/{WRAPPING_KEY} is disabled"]})
    assert call("LIST", "secret/metadata")[1]["data"]["keys"] == ["key"]
    own_agent.cli("key", "enable", WRAPPING_KEY)
    assert get(call, "key") == "first"
    put(call, "new", "accepted")


def test_a_ciphertext_opens_only_as_its_own_key_and_version(own_agent):
    call = connect(own_agent)
    put(call, "source", "moved", "replaced")
    put(call, "target", "replaced")
    sealed, wrapped = sealed_versions(own_agent, "source")[0], data_keys(own_agent, "source")[0]
    own_agent.stop()
    own_agent.stored.change("UPDATE kv_versions SET sealed = ?", sealed)
    # The data key goes along, so that only the binding to the key can object.
    update = "UPDATE data_keys SET wrapped = ? WHERE id IN (SELECT data_key_id FROM kv_keys)"
    own_agent.stored.change(update, wrapped)
    call = connect(own_agent.start())
    assert get(call, "source", 1) == "moved"
    for path in ("source", "target"):
        for request in [
            ("GET", f"secret/data/{path}"),
            ("GET", f"secret/subkeys/{path}"),
            ("PATCH", f"secret/data/{path}", {"data": {"more": 1}}),
        ]:
            status, reply = call(*request)
            assert status >= 400
            assert reply["errors"]
            assert "moved" not in str(reply)
