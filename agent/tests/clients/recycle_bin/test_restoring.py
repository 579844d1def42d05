"""What comes back from the bin, under which name, and for whom."""

import base64
import json
from uuid import uuid4

import pytest

from harness import pki
from harness.errors import refused
from harness.processes import wait_for
from harness.raw import Raw
from harness.retention import (
    AWAY,
    Authority,
    DestroyedKvVersion,
    KvKey,
    KvKeyInRemovedMount,
    PrunedVersion,
    Secret,
    WrappingKey,
    add_rule,
    deleted,
)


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
