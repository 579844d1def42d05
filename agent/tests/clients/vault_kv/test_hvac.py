"""KV version 2 and the endpoints around it, through hvac."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from uuid import uuid4

import hvac
import pytest
from hvac.exceptions import Forbidden, InvalidPath, InvalidRequest, UnexpectedError

from harness.agent import DevAgent
from harness.vault import MERGE_PATCH, RawClient

HOUR = 3600
WRITERS = 8
CAS_MISMATCH = "check-and-set parameter did not match the current version"
CAS_MISSING = "check-and-set parameter required for this call"


def connect(agent, token=None, **options):
    variables = agent.variables
    return hvac.Client(variables["VAULT_ADDR"], token or variables["VAULT_TOKEN"], **options)


class Mount:
    """hvac's KV methods bound to one mount, and the three endpoints that it has none for."""

    def __init__(self, client, name):
        self.client, self.name = client, name

    @classmethod
    def enable(cls, client, name=None):
        name = name or f"kv-{uuid4()}"
        client.sys.enable_secrets_engine("kv", name, options={"version": "2"})
        return cls(client, name)

    def __getattr__(self, name):
        method = getattr(self.client.secrets.kv.v2, name)
        return lambda *arguments, **options: method(*arguments, mount_point=self.name, **options)

    def write(self, path, data, cas=None):
        return self.create_or_update_secret(path, data, cas)["data"]["version"]

    def read(self, path, version=None):
        return self.read_secret_version(path, version, raise_on_deleted_version=True)["data"][
            "data"
        ]

    def metadata(self, path):
        return self.read_secret_metadata(path)["data"]

    def keys(self, path=""):
        return self.list_secrets(path)["data"]["keys"]

    def subkeys(self, path, **query):
        reply = self.client.adapter.get(f"/v1/{self.name}/subkeys/{path}", params=query)
        return reply["data"]["subkeys"]

    def merge(self, path, content_type=MERGE_PATCH, **body):
        headers = {"Content-Type": content_type}
        return self.client.adapter.request("PATCH", f"/v1/{self.name}/{path}", headers, json=body)

    def set(self, level, **settings):
        """Applies settings to the mount, or to the key named `key`."""
        if level == "mount":
            self.configure(**settings)
        else:
            self.update_metadata("key", **settings)


@pytest.fixture
def client(token_agent):
    return connect(token_agent)


@pytest.fixture
def kv(client):
    return Mount.enable(client)


@pytest.fixture(scope="module")
def clock_agent(module_scratch):
    with DevAgent(module_scratch / "clock") as running:
        yield running


def missing(call, *arguments, **options):
    """Makes a call that must answer 404, and returns the body."""
    with pytest.raises(InvalidPath) as refusal:
        call(*arguments, **options)
    return refusal.value.json


def lifetime(version):
    deleted, created = (
        datetime.fromisoformat(version[n]) for n in ("deletion_time", "created_time")
    )
    return (deleted - created).total_seconds()


def concurrently(agent, kv, work):
    """Runs `work(mount, number)` for all writers at once, each on a connection of its own."""
    barrier = threading.Barrier(WRITERS, timeout=60)

    def writer(number):
        mount = Mount(connect(agent), kv.name)
        barrier.wait()
        return work(mount, number)

    with ThreadPoolExecutor(WRITERS) as pool:
        return list(pool.map(writer, range(WRITERS)))


def test_a_secret_goes_through_all_fifteen_endpoints(agent):
    kv = Mount(connect(agent), "secret")
    kv.configure(max_versions=5, cas_required=False, delete_version_after="3h25m19s")
    config = kv.read_configuration()["data"]
    assert (config["max_versions"], config["delete_version_after"]) == (5, "3h25m19s")

    first = {"user": "app", "tls": {"key": "k", "chain": ["a"]}}
    assert kv.write("app/db", first, cas=0) == 1
    patched = kv.merge("data/app/db", data={"user": None, "tls": {"key": "new"}})
    assert patched["data"]["version"] == 2
    second = {"tls": {"key": "new", "chain": ["a"]}}
    assert (kv.read("app/db", 1), kv.read("app/db")) == (first, second)
    assert kv.subkeys("app/db") == {"tls": {"key": None, "chain": None}}
    assert kv.subkeys("app/db", version=1, depth=1) == {"user": None, "tls": None}

    kv.delete_latest_version_of_secret("app/db")
    missing(kv.read, "app/db")
    assert kv.read("app/db", 1) == first
    kv.delete_secret_versions("app/db", [1])
    missing(kv.read, "app/db", 1)
    kv.destroy_secret_versions("app/db", [1])
    kv.undelete_secret_versions("app/db", [1, 2])
    missing(kv.read, "app/db", 1)
    assert kv.read("app/db") == second

    kv.update_metadata("app/db", max_versions=7, custom_metadata={"owner": "ops", "tier": "1"})
    kv.merge("metadata/app/db", custom_metadata={"tier": None, "site": "north"})
    metadata = kv.metadata("app/db")
    assert (metadata["current_version"], metadata["max_versions"]) == (2, 7)
    assert metadata["custom_metadata"] == {"owner": "ops", "site": "north"}
    assert {n: v["destroyed"] for n, v in metadata["versions"].items()} == {"1": True, "2": False}
    assert (kv.keys(), kv.keys("app")) == (["app/"], ["db"])

    kv.delete_metadata_and_all_versions("app/db")
    for call in (kv.read, kv.metadata, kv.subkeys):
        assert missing(call, "app/db") == {"errors": []}
    missing(kv.keys)
    assert kv.write("app/db", first, cas=0) == 1


def test_the_404_of_a_deleted_or_destroyed_version_carries_its_metadata(kv):
    kv.update_metadata("key", custom_metadata={"owner": "ops"})
    written = kv.create_or_update_secret("key", {"a": 1})["data"]
    kv.delete_latest_version_of_secret("key")
    deleted = kv.read_secret_version("key", raise_on_deleted_version=False)["data"]
    deletion_time = deleted["metadata"]["deletion_time"]
    assert deleted == {"data": None, "metadata": written | {"deletion_time": deletion_time}}
    assert lifetime(deleted["metadata"]) >= 0
    assert missing(kv.read, "key")["data"] == deleted

    kv.undelete_secret_versions("key", [1])
    kv.destroy_secret_versions("key", [1])
    metadata = written | {"destroyed": True}
    assert missing(kv.read, "key")["data"] == {"data": None, "metadata": metadata}
    assert missing(kv.subkeys, "key")["data"] == {"subkeys": None, "metadata": metadata}
    assert missing(kv.read, "key", 2) == {"errors": []}


def test_a_patch_needs_a_live_version_and_the_merge_patch_content_type(kv):
    missing(kv.merge, "data/key", data={"a": 1})
    missing(kv.merge, "metadata/key", max_versions=1)
    kv.write("key", {"a": 1})
    with pytest.raises(UnexpectedError):
        kv.merge("data/key", "application/json", data={"a": 2})
    kv.delete_latest_version_of_secret("key")
    assert missing(kv.merge, "data/key", data={"a": 2})["data"]["deletion_time"]
    assert kv.metadata("key")["current_version"] == 1


@pytest.mark.parametrize("strict_http", [False, True], ids=["LIST", "list=true"])
def test_a_name_is_listed_both_as_key_and_as_folder(token_agent, strict_http):
    kv = Mount.enable(connect(token_agent, strict_http=strict_http))
    for path in ("foo/bar/baz", "foo", "foo/a", "Zed"):
        kv.write(path, {})
    assert (kv.keys(), kv.keys("foo")) == (["Zed", "foo", "foo/"], ["a", "bar/"])
    missing(kv.keys, "Zed")


@pytest.mark.parametrize(
    ("on_mount", "on_key", "kept"), [(0, 0, 10), (3, 0, 3), (0, 2, 2), (2, 4, 4), (4, 2, 4)]
)
def test_the_larger_max_versions_of_mount_and_key_holds(kv, on_mount, on_key, kept):
    kv.configure(max_versions=on_mount)
    kv.update_metadata("key", max_versions=on_key)
    for number in range(1, 13):
        kv.write("key", {"n": number})
    metadata, oldest = kv.metadata("key"), 13 - kept
    assert sorted(map(int, metadata["versions"])) == list(range(oldest, 13))
    assert (metadata["oldest_version"], kv.read("key", oldest)) == (oldest, {"n": oldest})
    assert missing(kv.read, "key", oldest - 1) == {"errors": []}


@pytest.mark.parametrize("level", ["mount", "key"])
def test_cas_required_refuses_writes_and_patches_without_the_current_version(kv, level):
    kv.set(level, cas_required=True)
    assert kv.write("key", {"a": 1}, cas=0) == 1
    for cas, message in [(None, CAS_MISSING), (0, CAS_MISMATCH), (2, CAS_MISMATCH)]:
        with pytest.raises(InvalidRequest, match=message):
            kv.write("key", {"a": 2}, cas)
        with pytest.raises(InvalidRequest, match=message):
            kv.merge("data/key", data={"a": 2}, options={} if cas is None else {"cas": cas})
    kv.merge("data/key", data={"b": 2}, options={"cas": 1})
    assert kv.read("key") == {"a": 1, "b": 2}
    kv.set(level, cas_required=False)
    assert kv.write("key", {}) == 3


def test_cas_required_on_a_key_spares_others_but_no_key_can_waive_the_mounts(kv):
    kv.update_metadata("key", cas_required=True)
    assert kv.write("other", {}) == 1
    kv.configure(cas_required=True)
    kv.update_metadata("other", cas_required=False)
    with pytest.raises(InvalidRequest, match=CAS_MISSING):
        kv.write("other", {})


def test_a_soft_deleted_key_still_counts_for_check_and_set(kv):
    kv.write("key", {})
    kv.delete_latest_version_of_secret("key")
    with pytest.raises(InvalidRequest, match=CAS_MISMATCH):
        kv.write("key", {}, cas=0)
    assert kv.write("key", {}, cas=1) == 2


@pytest.mark.parametrize(
    ("on_mount", "on_key"), [("1h", "0s"), ("0s", HOUR), ("60m", "2h"), ("2h", "3600")]
)
def test_a_version_is_deleted_after_the_shorter_time_of_mount_and_key(
    clock_agent, on_mount, on_key
):
    kv = Mount.enable(connect(clock_agent))
    kv.write("key", {"n": 1})
    kv.configure(delete_version_after=on_mount)
    kv.update_metadata("key", delete_version_after=on_key)
    assert lifetime(kv.create_or_update_secret("key", {"n": 2})["data"]) == HOUR
    clock_agent.advance_clock(HOUR - 600)
    assert kv.read("key") == {"n": 2}
    clock_agent.advance_clock(601)
    assert missing(kv.read, "key")["data"]["metadata"]["destroyed"] is False
    missing(kv.merge, "data/key", data={"n": 3})
    assert kv.read("key", 1) == {"n": 1}, "written before the setting"

    kv.undelete_secret_versions("key", [2])
    assert kv.read("key") == {"n": 2}
    clock_agent.advance_clock(HOUR + 1)
    missing(kv.read, "key")


@pytest.mark.parametrize("level", ["mount", "key"])
@pytest.mark.parametrize("name", ["max_versions", "delete_version_after"])
def test_a_malformed_setting_is_refused(kv, level, name):
    with pytest.raises(InvalidRequest, match=name):
        kv.set(level, **{name: "soon"})


def test_exactly_one_concurrent_check_and_set_wins_each_version(token_agent, kv):
    for current in range(8):

        def attempt(mount, number, cas=current):
            try:
                return mount.write("key", {"writer": number}, cas)
            except InvalidRequest as refusal:
                return refusal.errors

        outcomes = concurrently(token_agent, kv, attempt)
        assert outcomes.count([CAS_MISMATCH]) == WRITERS - 1, outcomes
        assert kv.read("key") == {"writer": outcomes.index(current + 1)}


def test_concurrent_first_writes_each_get_a_version(token_agent, kv):
    versions = concurrently(token_agent, kv, lambda mount, n: mount.write("key", {"writer": n}))
    assert [kv.read("key", version)["writer"] for version in versions] == list(range(WRITERS))


def test_concurrent_merge_patches_all_take_effect(token_agent, kv):
    def patch(mount, number):
        for turn in range(5):
            mount.merge("data/key", data={f"w{number}": {f"t{turn}": turn}})
        mount.merge("metadata/key", custom_metadata={f"w{number}": "done"})

    kv.write("key", {})
    concurrently(token_agent, kv, patch)
    writers, metadata = [f"w{number}" for number in range(WRITERS)], kv.metadata("key")
    assert kv.read("key") == dict.fromkeys(writers, {f"t{turn}": turn for turn in range(5)})
    assert metadata["custom_metadata"] == dict.fromkeys(writers, "done")
    assert metadata["current_version"] == 1 + 5 * WRITERS


def test_numbers_survive_a_write_and_both_kinds_of_patch(kv):
    numbers = [2**53 + 1, -(2**63) - 1, 10**40 + 1, 0.1, 1.0, -0.0, 5e-324, 1.7976931348623157e308]
    kv.write("key", {"written": numbers})
    kv.merge("data/key", data={"merged": numbers})
    with pytest.warns(DeprecationWarning, match="raise_on_deleted_version"):
        kv.patch("key", {"rewritten": numbers})
    stored = {name: repr(value) for name, value in kv.read("key").items()}
    assert stored == dict.fromkeys(["written", "merged", "rewritten"], repr(numbers))


def test_unicode_and_reserved_characters_name_distinct_keys(kv):
    names = ["日本語", "😀", "\u00e9", "e\u0301", "a b", "a+b", "a%20b", "50%", "q?x#y", "a;b&c=d"]
    for name in names:
        kv.write(f"größe/{name}", {name: f"{name}\0\n\u2028"})
    assert (kv.keys(), kv.keys("größe")) == (["größe/"], sorted(names))
    for name in names:
        assert kv.read(f"größe/{name}") == {name: f"{name}\0\n\u2028"}


def test_escaped_spellings_of_a_path_reach_the_same_key(token_agent, kv):
    kv.write("dir/é", {"a": 1})
    call = RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"])
    for spelling in ("dir/%C3%A9", "dir/%c3%a9", "dir%2F%C3%A9", "%64ir/%C3%A9"):
        assert call("GET", f"{kv.name}/data/{spelling}")[1]["data"]["data"] == {"a": 1}
    assert call("GET", f"{kv.name}/data/dir/%25C3%25A9") == (404, {"errors": []})


def test_nested_mounts_are_separate_and_disabling_one_discards_its_keys(client):
    one, two = (Mount.enable(client, name) for name in ("org/team/kv", "org/team/kv2"))
    one.write("key", {"in": 1})
    one.configure(cas_required=True)
    assert two.write("key", {"in": 2}) == 1
    listed = client.sys.list_mounted_secrets_engines()["data"]
    for path in ("secret/", "org/team/kv/", "org/team/kv2/"):
        assert (listed[path]["type"], listed[path]["options"]) == ("kv", {"version": "2"})

    client.sys.disable_secrets_engine(one.name)
    client.sys.disable_secrets_engine(one.name)
    assert "org/team/kv/" not in client.sys.list_mounted_secrets_engines()["data"]
    assert "no handler for route" in missing(one.read, "key")["errors"][0]
    assert two.read("key") == {"in": 2}
    Mount.enable(client, one.name)
    missing(one.keys)
    assert one.write("key", {}) == 1


def test_overlapping_and_reserved_mounts_are_refused(client):
    Mount.enable(client, "outer/kv")
    for path in ("outer/kv", "outer/kv/", "outer/kv/inner", "outer"):
        with pytest.raises(InvalidRequest, match="path is already in use at outer/kv/"):
            Mount.enable(client, path)
    for path in ("sys", "auth/kv"):
        with pytest.raises(InvalidRequest, match="cannot mount"):
            Mount.enable(client, path)


def test_health_and_seal_status_need_no_token(client):
    client.token = None
    assert client.sys.read_health_status().status_code == 200
    assert client.sys.read_health_status(active_code=202, method="GET").status_code == 202
    health = client.sys.read_health_status(method="GET")
    assert (health["initialized"], health["sealed"], health["standby"]) == (True, False, False)
    assert client.sys.read_seal_status()["version"] == health["version"]
    assert (client.sys.is_initialized(), client.sys.is_sealed()) == (True, False)
    with pytest.raises(Forbidden):
        client.sys.list_mounted_secrets_engines()


def test_only_a_live_token_is_authenticated(clock_agent):
    clock_agent.cli("user", "create", "app")
    expiring, revoked = (
        connect(clock_agent, clock_agent.cli_json("user", "token", "app", "--ttl", "1h")["Token"])
        for _ in range(2)
    )
    assert revoked.is_authenticated()
    revoked.auth.token.revoke_self()
    assert (expiring.is_authenticated(), revoked.is_authenticated()) == (True, False)
    clock_agent.advance_clock(HOUR + 1)
    assert not expiring.is_authenticated()
    assert not connect(clock_agent, "unknown").is_authenticated()
    assert connect(clock_agent).is_authenticated()
