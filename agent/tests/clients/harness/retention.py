"""Each way of deleting something that the bin can retain, and the rules that retain it."""

from contextlib import closing, suppress
from functools import cache
from uuid import uuid4

from harness import pki
from harness.agent import DAY
from harness.processes import wait_for
from harness.vault import RawClient

HOME, AWAY = "us-east-1", "eu-west-1"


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
