"""What each way of deleting leaves in the bin, how it comes back, and how it ends."""

import base64
import json
from contextlib import closing, suppress
from functools import cache
from uuid import uuid4

import pytest

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.processes import wait_for
from harness.raw import Raw
from harness.vault import RawClient

HOME, AWAY = "us-east-1", "eu-west-1"
LOCK = {"LockConfiguration": {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}}


@cache
def client_at(url, agent, service, region):
    return agent.client(service, region=region, url=url)


def connect(agent, service, region):
    """Clients are slow to make, and a restarted agent may have another port."""
    return client_at(agent.url, agent, service, region)


def period(days):
    return {"RetentionPeriod": {"RetentionPeriodValue": days, "RetentionPeriodUnit": "DAYS"}}


def add_rule(agent, kind, days=30, region=HOME, **members):
    rule = connect(agent, "rbin", region).create_rule(ResourceType=kind, **period(days), **members)
    return {"Identifier": rule["Identifier"]}


def on_disk(agent, blobs):
    content = agent.stored.content()
    return [blob for blob in blobs if blob[-24:] in content]


def device_objects(agent):
    """The token's files, or the blobs that a TPM's keys consist of."""
    if agent.backend == "softhsm":
        return set(agent.dir.glob("softhsm/tokens/*/*.object"))
    return set(agent.stored.query("SELECT blob FROM device_keys"))


def days_held(item):
    return round((item["ExpiresAt"] - item["DeletedAt"]) / DAY)


class Thing:
    """Holds the value "old", which `delete` takes from its own API."""

    region, version = HOME, None

    def __init__(self, agent, **tags):
        self.agent, self.name, self.tags = agent, uuid4().hex[:16], tags
        self.create()

    def cli(self, *arguments):
        return self.agent.cli_json("--region", self.region, *arguments)

    def items(self):
        items = self.cli("bin", "list", "--type", self.kind)
        return [item for item in items if item["Name"].endswith(self.name)]

    def item(self):
        [item] = wait_for(self.items, "the item", 20)
        return item

    def restore(self, *options):
        self.cli("bin", "restore", self.item()["Id"], *options)

    def restore_error(self, *options):
        return self.agent.cli_error("bin", "restore", self.item()["Id"], *options)


class Secret(Thing):
    kind, first = "SECRET", "0" * 32

    @property
    def sm(self):
        return self.client(self.region)

    def client(self, region):
        return connect(self.agent, "secretsmanager", region)

    def create(self, value="old", region=None, **members):
        tags = [{"Key": key, "Value": text} for key, text in self.tags.items()]
        self.client(region or self.region).create_secret(
            Name=self.name,
            SecretString=value,
            ClientRequestToken=self.first,
            **({"Tags": tags} if tags else {}),
            **members,
        )

    def delete(self):
        self.sm.delete_secret(SecretId=self.name, ForceDeleteWithoutRecovery=True)

    def read(self, name=None):
        sm = self.sm
        with suppress(sm.exceptions.ResourceNotFoundException):
            reply = sm.get_secret_value(SecretId=name or self.name, VersionId=self.first)
            return reply["SecretString"]

    def ciphertext(self):
        select = "SELECT sealed FROM secret_versions JOIN secrets ON secrets.id = secret_id"
        return self.agent.stored.query(
            f"{select} WHERE name = ? AND region = ?", self.name, self.region
        )


class SecretPastItsWindow(Secret):
    def delete(self):
        self.sm.delete_secret(SecretId=self.name, RecoveryWindowInDays=7)
        self.agent.advance_clock(7 * DAY + 1)


class PrunedVersion(Secret):
    version = Secret.first

    def delete(self):
        sm = self.sm
        for _ in range(100):
            sm.put_secret_value(SecretId=self.name, SecretString="new")
        self.agent.advance_clock(DAY + 60)


class RemovedReplica(Secret):
    region = AWAY

    def create(self):
        super().create(region=HOME, AddReplicaRegions=[{"Region": AWAY}])
        wait_for(self.read, "the replica")

    def delete(self):
        self.client(HOME).remove_regions_from_replication(
            SecretId=self.name, RemoveReplicaRegions=[AWAY]
        )


class SecretOverwrittenByReplica(Secret):
    region = AWAY

    def delete(self):
        replicas = {"AddReplicaRegions": [{"Region": AWAY}], "ForceOverwriteReplicaSecret": True}
        self.create("new", HOME, **replicas)


class KvKey(Thing):
    kind, mount = "KV_SECRET", "secret"

    def call(self, method, path, body=None):
        client = RawClient(self.agent.url, self.agent.variables["VAULT_TOKEN"])
        with closing(client.connection):
            return client(method, path, body)

    def on(self, method, section, body=None):
        status, reply = self.call(method, f"{self.mount}/{section}/{self.name}", body)
        assert status < 300, reply
        return reply and reply["data"]

    def create(self, value="old"):
        self.on("POST", "data", {"data": {"value": value}})
        if self.tags:
            self.on("POST", "metadata", {"custom_metadata": self.tags})

    def delete(self):
        self.on("DELETE", "metadata")

    def read(self, name=None, version=1):
        path = (name or f"{self.mount}/{self.name}").replace("/", "/data/", 1)
        status, reply = self.call("GET", f"{path}?version={version}")
        assert status in (200, 404), reply
        return reply["data"]["data"]["value"] if status == 200 else None

    def ciphertext(self):
        select = "SELECT sealed FROM kv_versions JOIN kv_keys ON id = key_id WHERE path = ?"
        return self.agent.stored.query(select, self.name)


class DestroyedKvVersion(KvKey):
    version = "1"

    def delete(self):
        self.on("POST", "destroy", {"versions": [1]})


class PushedOutKvVersion(KvKey):
    version = "1"

    def delete(self):
        for _ in range(10):
            self.create("new")


class KvKeyInRemovedMount(KvKey):
    def create(self):
        self.mount = f"mount-{self.name}"
        assert self.call("POST", f"sys/mounts/{self.mount}", {"type": "kv-v2"})[0] == 204
        super().create()

    def delete(self):
        assert self.call("DELETE", f"sys/mounts/{self.mount}")[0] == 204


class Authority(Thing):
    kind = "CERTIFICATE_AUTHORITY"

    def create(self):
        tags = [{"Key": key, "Value": value} for key, value in self.tags.items()]
        members = pki.with_crl() | ({"Tags": tags} if tags else {})
        self.ca = pki.Ca(self.agent, subject={"CommonName": self.name}, **members).activate()

    def delete(self):
        self.ca.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7)
        self.agent.advance_clock(7 * DAY + 1)

    def read(self):
        with suppress(self.ca.client.exceptions.ResourceNotFoundException):
            return self.ca.describe() and "old"


class WrappingKey(Thing):
    kind = "KEY"

    def create(self):
        tags = [f"--tag={key}={value}" for key, value in self.tags.items()]
        self.id = self.cli("key", "create", self.name, *tags)["KeyId"]

    def delete(self):
        self.agent.cli("key", "delete", self.name)

    def read(self, name=None):
        keys = {key["Alias"]: key["KeyId"] for key in self.cli("key", "list")}
        return "old" if keys.get(f"alias/{name or self.name}") == self.id else None


VALUES = [
    *(Secret, SecretPastItsWindow, PrunedVersion, RemovedReplica, SecretOverwrittenByReplica),
    *(KvKey, DestroyedKvVersion, PushedOutKvVersion, KvKeyInRemovedMount),
]
WHOLE = [Secret, KvKey, Authority, WrappingKey]


def deleted(thing):
    thing.delete()
    wait_for(lambda: thing.read() != "old", "the deletion", 20)
    return thing


@pytest.fixture(scope="module")
def running(module_scratch):
    with DevAgent(module_scratch / "running") as agent:
        yield agent


@pytest.fixture
def shared(running):
    """An agent without rules, whose clock may be moved. Lock no rule on it."""
    yield running
    for region in (HOME, AWAY):
        rbin = connect(running, "rbin", region)
        for path in WHOLE:
            for rule in rbin.list_rules(ResourceType=path.kind)["Rules"]:
                rbin.delete_rule(Identifier=rule["Identifier"])


@pytest.mark.parametrize("path", [*VALUES, Authority, WrappingKey])
def test_a_rule_retains_what_is_deleted_until_it_is_restored(shared, path):
    rule = add_rule(shared, path.kind, region=path.region)
    thing = deleted(path(shared))
    item = thing.item()
    assert (item["RuleId"], days_held(item)) == (rule["Identifier"], 30)
    assert item.get("Version") == path.version
    assert thing.cli("bin", "show", item["Id"]) == item
    if path is SecretOverwrittenByReplica:
        thing.restore("--name", "displaced")
        assert (thing.read("displaced"), thing.read()) == ("old", "new")
    else:
        thing.restore()
        assert thing.read() == "old"
    assert thing.items() == []


def test_without_a_rule_every_deleted_value_leaves_the_disk(shared):
    things = [path(shared) for path in VALUES]
    blobs = {thing: thing.ciphertext() for thing in things}
    for thing in things:
        assert len(on_disk(shared, blobs[thing])) == 1, thing
        thing.delete()
    for thing in things:
        wait_for(lambda thing=thing: not on_disk(shared, blobs[thing]), f"{thing} to go", 20)
        assert thing.read() != "old", thing
        assert thing.items() == [], thing


def test_without_a_rule_a_deleted_ca_or_key_leaves_the_device(own_agent):
    before = device_objects(own_agent)
    things = [Authority(own_agent), WrappingKey(own_agent)]
    assert device_objects(own_agent) > before
    for thing in things:
        deleted(thing)
    wait_for(lambda: device_objects(own_agent) == before, "the keys' destruction", 20)
    assert own_agent.cli_json("bin", "list") == []


def test_tags_and_exclusions_choose_the_rules_and_the_longest_wins(shared):
    def tag(key, **value):
        return {"ResourceTagKey": key, **value}

    cases = [
        ({}, 20),
        ({"env": "prod"}, 40),
        ({"env": "dev"}, 20),
        ({"audit": "anything"}, 40),
        ({"brief": "yes"}, 20),
        ({"scratch": "yes"}, None),
        ({"scratch": "yes", "brief": "yes"}, 10),
    ]
    things = []
    for path in WHOLE:
        either = [tag("env", ResourceTagValue="prod"), tag("audit")]
        add_rule(shared, path.kind, 20, ExcludeResourceTags=[tag("scratch")])
        add_rule(shared, path.kind, 40, ResourceTags=either)
        add_rule(shared, path.kind, 10, ResourceTags=[tag("brief")])
        things += [(path(shared, **tags), days) for tags, days in cases]
    for thing, _ in things:
        if isinstance(thing, Authority):
            thing.ca.update(Status="DISABLED").delete(PermanentDeletionTimeInDays=7)
        else:
            thing.delete()
    shared.advance_clock(7 * DAY + 1)
    for thing, days in things:
        assert (days_held(thing.item()) if days else thing.items()) == (days or []), thing.tags


def test_a_rule_covers_only_its_type_and_region_but_kv_has_no_region(shared):
    for kind, region in [("SECRET", AWAY), ("KV_SECRET", AWAY), ("EBS_SNAPSHOT", HOME)]:
        add_rule(shared, kind, region=region)
    held = [len(deleted(path(shared)).items()) for path in (Secret, WrappingKey, KvKey)]
    assert held == [0, 0, 1]


def test_a_secret_comes_back_with_its_versions_labels_tags_and_policy(shared):
    add_rule(shared, "SECRET")
    secret = Secret(shared, team="a")
    sm, named = secret.sm, {"SecretId": secret.name}
    sm.put_secret_value(**named, SecretBinary=b"\xff", VersionStages=["AWSCURRENT", "blue"])
    sm.update_secret(**named, Description="described")
    denial = {"Effect": "Deny", "Principal": "*", "Action": "secretsmanager:RotateSecret"}
    policy = {"Version": "2012-10-17", "Statement": [denial | {"Resource": "*"}]}
    sm.put_resource_policy(**named, ResourcePolicy=json.dumps(policy))

    def state():
        reads = (sm.get_secret_value, sm.list_secret_version_ids, sm.get_resource_policy)
        ignored = {"ResponseMetadata": None, "LastChangedDate": None}
        return [read(**named) | ignored for read in (*reads, sm.describe_secret)]

    assert secret.read() == "old"
    before = state()
    deleted(secret)
    listed = sm.list_secrets(IncludePlannedDeletion=True)["SecretList"]
    assert secret.name not in [entry["Name"] for entry in listed]
    with refused("ResourceNotFoundException"):
        sm.restore_secret(**named)
    secret.restore()
    assert state() == before


@pytest.mark.parametrize("path", [KvKey, KvKeyInRemovedMount])
def test_a_kv_key_comes_back_with_its_versions_and_metadata(shared, path):
    add_rule(shared, "KV_SECRET")
    key = path(shared, team="a")
    for value in ("hidden", "newest"):
        KvKey.create(key, value)
    key.on("POST", "delete", {"versions": [2]})
    key.on("POST", "metadata", {"max_versions": 5, "cas_required": True})
    before = key.on("GET", "metadata")
    deleted(key).restore()
    assert key.on("GET", "metadata") == before
    key.on("POST", "undelete", {"versions": [2]})
    assert [key.read(version=number) for number in (1, 2, 3)] == ["old", "hidden", "newest"]


@pytest.mark.parametrize(
    ("path", "other"), [(Secret, "other"), (KvKey, "secret/other"), (WrappingKey, "other")]
)
def test_a_retained_name_is_free_and_once_taken_needs_another(shared, path, other):
    add_rule(shared, path.kind)
    thing = deleted(path(shared))
    if path is WrappingKey:
        shared.cli("key", "create", thing.name)
    else:
        thing.create("new")
    assert "is taken; restore under another with --name" in thing.restore_error()
    thing.restore("--name", other)
    assert thing.read(other) == "old"
    assert thing.read() != "old"


@pytest.mark.parametrize(
    ("path", "whole", "other"),
    [(PrunedVersion, Secret, "alone"), (DestroyedKvVersion, KvKey, "secret/alone")],
)
def test_a_version_whose_owner_is_gone_comes_back_under_a_new_name(shared, path, whole, other):
    rule = add_rule(shared, path.kind)
    thing = deleted(path(shared))
    shared.client("rbin").delete_rule(**rule)
    whole.delete(thing)
    assert "on its own with --name" in thing.restore_error()
    thing.restore("--name", other)
    assert thing.read(other) == "old"


def test_restoring_and_renaming_each_need_their_own_permission(shared):
    add_rule(shared, "SECRET")
    secret = deleted(Secret(shared))
    item = secret.item()

    def restore(actions, **members):
        name = uuid4().hex
        statement = {"Effect": "Allow", "Action": actions, "Resource": item["Resource"]}
        shared.create_user(name, statement)
        token = shared.cli_json("user", "token", name)["Token"]
        header = ("-H", f"X-Vault-Token: {token}")
        return shared.curl("Keyward.RestoreRetained", {"Id": item["Id"], **members}, *header)

    assert "keyward:RestoreRetained" in str(restore("secretsmanager:*")[1])
    assert "keyward:RenameRetained" in str(restore("keyward:RestoreRetained", Name="mine")[1])
    assert restore("keyward:RestoreRetained")[0] == 200
    assert secret.read() == "old"


@pytest.mark.parametrize(
    ("path", "action", "folder", "resource"),
    [
        (Secret, "secretsmanager:CreateSecret", "", "arn:aws:secretsmanager:*:*:secret:mine/*"),
        (KvKey, "kv:create", "secret/", "secret/data/mine/*"),
        (DestroyedKvVersion, "kv:create", "secret/", "secret/data/mine/*"),
        (WrappingKey, "keyward:CreateKey", "", "arn:aws:kms:*:*:alias/mine/*"),
    ],
)
def test_a_new_name_needs_the_right_to_create_it(shared, path, action, folder, resource):
    add_rule(shared, path.kind)
    thing = deleted(path(shared))
    item = thing.item()
    shared.create_user(
        thing.name,
        {"Effect": "Allow", "Action": "keyward:Re*Retained", "Resource": item["Resource"]},
        {"Effect": "Allow", "Action": action, "Resource": resource},
    )
    theirs, mine = (f"{folder}{owner}/{thing.name}" for owner in ("theirs", "mine"))
    with Raw(shared, shared.url, shared.cli_json("user", "token", thing.name)["Token"]) as call:
        refusal = call.attempt("Keyward.RestoreRetained", {"Id": item["Id"], "Name": theirs})[1]
        assert f"not authorized to perform: {action}" in refusal["message"]
        call("Keyward.RestoreRetained", {"Id": item["Id"], "Name": mine})
    assert (thing.read(theirs), thing.read(mine)) == (None, "old")


def test_a_secrets_new_name_is_checked_with_its_key(shared):
    add_rule(shared, "SECRET")
    allowed, other = Secret(shared), Secret(shared)
    key = f"alias/{allowed.name}"
    shared.cli("key", "create", allowed.name)
    allowed.sm.update_secret(SecretId=allowed.name, KmsKeyId=key)
    creating = {"Effect": "Allow", "Action": "secretsmanager:CreateSecret", "Resource": "*"}
    shared.create_user(
        allowed.name,
        {"Effect": "Allow", "Action": "keyward:Re*Retained", "Resource": "*"},
        creating | {"Condition": {"StringEquals": {"secretsmanager:KmsKeyId": key}}},
    )
    with Raw(shared, shared.url, shared.cli_json("user", "token", allowed.name)["Token"]) as call:

        def restore(secret):
            secret.delete()
            request = {"Id": secret.item()["Id"], "Name": f"{secret.name}-new"}
            return call.attempt("Keyward.RestoreRetained", request)

        status, reply = restore(allowed)
        assert status == 200, reply
        assert "perform: secretsmanager:CreateSecret" in restore(other)[1]["message"]
    assert [secret.read(f"{secret.name}-new") for secret in (allowed, other)] == ["old", None]


def test_a_restored_kv_version_overwrites_no_other_data(shared):
    class Imported(KvKey):
        def create(self, value="old", oldest=1):
            time = "2020-01-01T00:00:00Z"
            settings = {"max_versions": 0, "delete_version_after": 0}
            settings |= {"cas_required": False, "metadata_cas_required": False}
            metadata = {"settings": settings, "custom": {}, "created_at": time, "updated_at": time}
            metadata |= {"current_version": 2, "oldest_version": oldest, "revision": 0}
            data = base64.b64encode(json.dumps({"value": value}).encode()).decode()
            numbers = range(oldest, 3)
            members = {
                "Mount": "secret",
                "Path": self.name,
                "Metadata": metadata,
                "Versions": [
                    {"number": n, "created_at": time, "destroyed": False} for n in numbers
                ],
                "Values": dict.fromkeys(numbers, data),
            }
            with Raw(self.agent) as call:
                call("Keyward.ImportKvSecret", members)

    add_rule(shared, "KV_SECRET")
    key = Imported(shared)
    key.create(oldest=2)
    key.create("other")
    assert "version 1 is taken" in key.restore_error()
    key.restore("--name", f"secret/{key.name}-old")
    assert (key.read(), key.read(f"secret/{key.name}-old")) == ("other", "old")


def test_a_key_of_every_region_cannot_be_renamed_to_one_regions_alias(own_agent):
    add_rule(own_agent, "KEY")
    KvKey(own_agent).delete()
    own_agent.cli("--region", AWAY, "key", "create", "taken")
    own_agent.cli("key", "delete", "alias/keyward/kv")
    [item] = own_agent.cli_json("bin", "list")
    assert "is taken" in own_agent.cli_error("bin", "restore", item["Id"], "--name", "taken")
    own_agent.cli("bin", "restore", item["Id"])


def test_a_restored_ca_issues_again_and_keeps_its_revocations(own_agent):
    add_rule(own_agent, "CERTIFICATE_AUTHORITY")
    thing = Authority(own_agent, team="a")
    ca = thing.ca
    revoked, root = ca.issue(), pki.load(ca.certificate())
    ca.revoke(revoked)
    deleted(thing).item()
    assert thing.name not in own_agent.cli("ca", "list").stdout
    assert ca.fetch_crl()[0] == 404
    with refused("ResourceNotFoundException"):
        ca.call("restore_certificate_authority")
    own_agent.crash_and_restart()
    assert "cannot be changed" in thing.restore_error("--name", "other")
    thing.restore()
    with refused("InvalidStateException"):
        ca.issue()
    own_agent.cli("ca", "enable", thing.name)
    issued = ca.issue()
    pki.load(issued["Certificate"]).verify_directly_issued_by(root)
    assert ca.call("list_tags")["Tags"] == [{"Key": "team", "Value": "a"}]
    stored = ca.call("get_certificate", CertificateArn=revoked["CertificateArn"])
    assert stored["Certificate"] == revoked["Certificate"]
    ca.revoke(issued)
    wait_for(lambda: ca.fetch_crl()[0] == 200 and len(ca.crl()) == 2, "both revocations", 20)
    assert ca.crl().is_signature_valid(root.public_key())


def test_retained_values_hold_their_key_and_survive_its_rotation_and_a_kill(own_agent):
    for kind in ("SECRET", "KV_SECRET"):
        add_rule(own_agent, kind)
    key, secret, kv = WrappingKey(own_agent), Secret(own_agent), KvKey(own_agent)
    secret.sm.update_secret(SecretId=secret.name, KmsKeyId=key.id)
    for thing, alias in [(secret, key.name), (kv, "keyward/kv")]:
        deleted(thing)
        before = device_objects(own_agent)
        own_agent.cli("key", "rotate", alias)
        wait_for(lambda old=before: old - device_objects(own_agent), "the old key to go", 20)
        assert "in use" in own_agent.cli_error("key", "delete", alias)
    own_agent.crash_and_restart()
    for thing in (secret, kv):
        thing.restore()
        assert thing.read() == "old"


def test_expiry_destroys_ciphertext_data_keys_and_device_keys(own_agent):
    for path in WHOLE:
        add_rule(own_agent, path.kind)
    values = [Secret(own_agent), KvKey(own_agent), DestroyedKvVersion(own_agent)]
    blobs = [blob for thing in values for blob in thing.ciphertext()]
    for table, column, thing in [("secrets", "name", values[0]), ("kv_keys", "path", values[1])]:
        select = f"SELECT wrapped FROM data_keys JOIN {table} ON data_keys.id = data_key_id"
        blobs += own_agent.stored.query(f"{select} WHERE {column} = ?", thing.name)
    before = device_objects(own_agent)
    things = [Authority(own_agent), WrappingKey(own_agent), *values]
    keys = device_objects(own_agent) - before
    ids = [deleted(thing).item()["Id"] for thing in things]

    own_agent.advance_clock(30 * DAY - 3600)
    own_agent.crash_and_restart()
    assert len(own_agent.cli_json("bin", "list")) == len(on_disk(own_agent, blobs)) == 5
    assert len(keys & device_objects(own_agent)) >= 2

    own_agent.advance_clock(3601)
    assert own_agent.cli_json("bin", "list") == []
    for identifier in ids:
        assert "holds nothing" in own_agent.cli_error("bin", "restore", identifier)
    blobs += keys if own_agent.backend == "swtpm" else []
    wait_for(lambda: device_objects(own_agent) == before, "the keys' destruction", 20)
    wait_for(lambda: not on_disk(own_agent, blobs), "the erasure", 20)


@pytest.mark.parametrize("locked_first", [True, False], ids=["locked-before", "locked-after"])
def test_nothing_shortens_what_a_locked_rule_holds(scratch, locked_first):
    with DevAgent(scratch) as agent:
        rbin, paths = agent.client("rbin"), [Authority, Secret, KvKey, WrappingKey]
        rules = [add_rule(agent, path.kind, 90, **LOCK if locked_first else {}) for path in paths]
        things = [deleted(path(agent)) for path in paths]
        ends = [thing.item()["ExpiresAt"] for thing in things]
        for rule in rules:
            if not locked_first:
                rbin.lock_rule(**rule, **LOCK)
            for step in (lambda **_: None, rbin.unlock_rule):
                step(**rule)
                with refused("ConflictException"):
                    rbin.update_rule(**rule, **period(1))
                with refused("ConflictException"):
                    rbin.delete_rule(**rule)
            rbin.lock_rule(**rule, **LOCK)
            rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for rule in rules:
            rbin.update_rule(**rule, **period(1))
            rbin.delete_rule(**rule)
        for thing, end in zip(things, ends, strict=True):
            assert thing.item()["ExpiresAt"] == end, thing
            thing.restore()
            assert deleted(thing).item()["ExpiresAt"] == end, thing


def test_a_locks_hold_follows_a_value_to_its_new_name(scratch):
    with DevAgent(scratch) as agent:
        rbin = agent.client("rbin")
        rules = [add_rule(agent, kind, 90, **LOCK) for kind in ("SECRET", "KV_SECRET")]
        things = [deleted(path(agent)) for path in (Secret, KvKey, DestroyedKvVersion)]
        for rule in rules:
            rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for rule in rules:
            rbin.delete_rule(**rule)
        for thing in things:
            item = thing.item()
            thing.restore("--name", f"{item['Name']}-moved")
            thing.name += "-moved"
            assert deleted(thing).item()["ExpiresAt"] == item["ExpiresAt"], thing


@pytest.mark.parametrize("locked_first", [True, False], ids=["locked-before", "locked-after"])
def test_a_longer_unlocked_rule_does_not_displace_a_locks_hold(scratch, locked_first):
    with DevAgent(scratch) as agent:
        rbin = agent.client("rbin")
        rule = add_rule(agent, "SECRET", 90, **LOCK if locked_first else {})
        longer = add_rule(agent, "SECRET", 91)
        secret = deleted(Secret(agent))
        end = secret.item()["DeletedAt"] + 90 * DAY
        if not locked_first:
            rbin.lock_rule(**rule, **LOCK)
        rbin.unlock_rule(**rule)
        agent.advance_clock(7 * DAY + 1)
        for named in (rule, longer):
            rbin.delete_rule(**named)
        secret.restore()
        ends = [item["ExpiresAt"] for item in deleted(secret).items()]
        assert ends == [pytest.approx(end, abs=1)]


def test_a_rule_that_is_created_locked_holds_what_is_there_already(scratch):
    with DevAgent(scratch) as agent:
        rbin, earlier = agent.client("rbin"), add_rule(agent, "SECRET", 90)
        secret = deleted(Secret(agent))
        end, locked = secret.item()["ExpiresAt"], add_rule(agent, "SECRET", 90, **LOCK)
        rbin.unlock_rule(**locked)
        agent.advance_clock(7 * DAY + 1)
        for rule in (earlier, locked):
            rbin.delete_rule(**rule)
        secret.restore()
        assert [item["ExpiresAt"] for item in deleted(secret).items()] == [end]


def test_rotation_cannot_destroy_the_material_that_a_lock_holds(scratch):
    with DevAgent(scratch) as agent:
        add_rule(agent, "KEY", 90, **LOCK)
        key = deleted(WrappingKey(agent))
        key.restore()
        assert "locked retention rule" in agent.cli_error("key", "rotate", key.name)
        agent.advance_clock(90 * DAY + 1)
        agent.cli("key", "rotate", key.name)
