"""Where the agent differs from OpenBao on purpose, as docs/compatibility.md lists.

Each test checks both servers, so that it fails once a difference is gone.
"""

from decimal import Decimal

import pytest

from harness.vault import OpenBao, RawClient


@pytest.fixture(scope="module")
def openbao(module_scratch):
    with OpenBao(module_scratch) as running:
        yield running.call


@pytest.fixture
def keyward(token_agent):
    return RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"])


def send(server, method, path, body=None):
    """Makes a call that must succeed, and returns the reply's data."""
    status, reply = server(method, f"secret/{path}", body)
    assert status in (200, 204), reply
    return reply and reply["data"]


@pytest.mark.parametrize(
    ("number", "rounded"),
    [
        ("9007199254740993", "9007199254740992"),
        ("0.1234567890123456789012", "0.12345678901234568"),
        ("1.50", "1.5"),
    ],
)
def test_numbers_are_kept_digit_for_digit(keyward, openbao, number, rounded):
    def stored(server):
        send(server, "POST", "data/number", f'{{"data": {{"n": {number}}}}}')
        return Decimal(send(server, "GET", "data/number")["data"]["n"])

    assert (str(stored(keyward)), str(stored(openbao))) == (number, rounded)


def test_a_merge_patch_keeps_nulls_in_objects_inside_arrays(keyward, openbao):
    def patched(server):
        send(server, "POST", "data/nulls", {"data": {"list": [], "gone": 1}})
        send(server, "PATCH", "data/nulls", {"data": {"list": [{"a": None, "b": 1}], "gone": None}})
        return send(server, "GET", "data/nulls")["data"]

    assert patched(keyward) == {"list": [{"a": None, "b": 1}]}
    assert patched(openbao) == {"list": [{"b": 1}]}


def test_patching_delete_version_after_to_zero_turns_deletion_off(keyward, openbao):
    def setting_and_whether_it_deletes(server):
        send(server, "POST", "metadata/expiring", {"delete_version_after": "1h"})
        send(server, "PATCH", "metadata/expiring", {"delete_version_after": "0s"})
        deletion_time = send(server, "POST", "data/expiring", {"data": {}})["deletion_time"]
        return send(server, "GET", "metadata/expiring")["delete_version_after"], bool(deletion_time)

    assert setting_and_whether_it_deletes(keyward) == ("0s", False)
    assert setting_and_whether_it_deletes(openbao) == ("1h0m0s", True)


@pytest.mark.parametrize("path", ["config", "metadata/versions"])
def test_max_versions_beyond_32_bits_is_refused_rather_than_wrapped(keyward, openbao, path):
    largest, too_large = 2**32 - 1, {"max_versions": 2**32 + 1}
    for server in (keyward, openbao):
        send(server, "POST", path, {"max_versions": largest})
        assert send(server, "GET", path)["max_versions"] == largest
    refusal = (400, {"errors": ["max_versions is too large"]})
    assert keyward("POST", f"secret/{path}", too_large) == refusal
    assert send(keyward, "GET", path)["max_versions"] == largest
    send(openbao, "POST", path, too_large)
    assert send(openbao, "GET", path)["max_versions"] == 1


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("GET", "data/odd/key/", None),
        ("GET", "data/odd%2F%2Fkey", None),
        ("PATCH", "data/odd/null", {"data": {"a": 1}}),
        ("PATCH", "metadata/odd/key", {"custom_metadata": {"n": 1}}),
    ],
)
def test_calls_that_are_internal_errors_in_openbao_work(keyward, openbao, method, path, body):
    for server in (keyward, openbao):
        send(server, "POST", "data/odd/key", {"data": {"a": 1}})
        send(server, "POST", "data/odd/null", {"data": None})
    send(keyward, method, path, body)
    assert openbao(method, f"secret/{path}", body)[0] == 500
