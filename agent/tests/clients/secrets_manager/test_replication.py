"""Replicas in another region of one agent, and on a peer agent with another kind of device."""

import base64
import json
import secrets
from contextlib import contextmanager

import pytest

from harness.agent import DevAgent, ServedAgent
from harness.devices import Token, Tpm
from harness.errors import refused
from harness.pki import OutsideCa
from harness.processes import wait_for

HOME, AWAY = "us-east-1", "eu-west-1"
TO_REPLICATE = ("secretsmanager:ReplicateSecretToRegions", "secretsmanager:CreateSecret")
READ_ONLY = ("InvalidRequestException", "not permitted on a replica secret")


class Pair:
    """A primary's agent and a replica's, which may be the same."""

    def __init__(self, primary, replica):
        self.primary, self.replica = primary, replica
        self.connect()

    def connect(self):
        self.home = self.primary.client("secretsmanager")
        self.away = self.replica.client("secretsmanager", region=AWAY)

    def create(self, value="one", **replica):
        name = secrets.token_hex(8)
        regions = [{"Region": AWAY, **replica}]
        self.home.create_secret(Name=name, SecretString=value, AddReplicaRegions=regions)
        return name

    def status(self, name):
        return self.home.describe_secret(SecretId=name).get("ReplicationStatus", [])

    def reaches(self, name, state):
        found = wait_for(lambda: [s for s in self.status(name) if s["Status"] == state], state)
        return found[0]

    def copy(self, name, **which):
        """What the replica has as soon as the primary says that it is in sync."""
        self.reaches(name, "InSync")
        reply = self.away.get_secret_value(SecretId=name, **which)
        return reply.get("SecretString") or reply["SecretBinary"]

    def remove(self, name):
        self.home.remove_regions_from_replication(SecretId=name, RemoveReplicaRegions=[AWAY])

    def assert_removed(self, name):
        wait_for(lambda: not self.status(name), "the removal")
        with refused("ResourceNotFoundException"):
            self.away.describe_secret(SecretId=name)


def allow(*actions):
    return {"Effect": "Allow", "Action": actions, "Resource": "*"}


def peer_table(url, ca_file):
    return f'[peers.{AWAY}]\nurl = "{url}"\nca_file = "{ca_file}"\ntoken_file = "peer-token"\n'


def give_token(primary, token):
    (primary.root / "peer-token").write_text(token)
    (primary.root / "peer-token").chmod(0o600)


@contextmanager
def peers(root, primary_device="softhsm", ca_file=None):
    other = "swtpm" if primary_device == "softhsm" else "softhsm"
    with DevAgent(root / "replica", other) as replica, Tpm(root / "tpm") as tpm:
        replica.create_user("peer", allow("keyward:*Replica", "secretsmanager:DeleteSecret"))
        variables = replica.variables
        table = peer_table(variables["KEYWARD_TLS_URL"], ca_file or variables["KEYWARD_CA_BUNDLE"])
        if primary_device == "softhsm":
            primary = Token(root / "token").agent(root / "primary", table)
        else:
            primary = ServedAgent(root / "primary", tpm.table() + table)
        give_token(primary, replica.cli_json("user", "token", "peer")["Token"])
        with primary:
            yield Pair(primary.with_administrator(), replica)


@pytest.fixture(scope="module", params=["region", "softhsm-to-swtpm", "swtpm-to-softhsm"])
def pair(request, module_scratch):
    root = module_scratch / request.param
    if request.param == "region":
        with DevAgent(root) as agent:
            yield Pair(agent, agent)
    else:
        with peers(root, request.param.partition("-")[0]) as running:
            yield running


@pytest.fixture
def own_pair(scratch):
    with peers(scratch) as running:
        yield running


def test_values_labels_and_metadata_follow_the_primary(pair):
    name = pair.create()
    named = {"SecretId": name}
    assert pair.copy(name) == "one"
    binary = bytes(range(256)) * 256
    version = pair.home.put_secret_value(**named, SecretBinary=binary)["VersionId"]
    assert (pair.copy(name), pair.copy(name, VersionStage="AWSPREVIOUS")) == (binary, "one")

    statement = {**allow("secretsmanager:GetSecretValue"), "Effect": "Deny", "Principal": "*"}
    statement["Condition"] = {"StringEquals": {"aws:username": "intern"}}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    pair.home.update_secret_version_stage(**named, VersionStage="blue", MoveToVersionId=version)
    pair.home.update_secret(**named, Description="described")
    pair.home.tag_resource(**named, Tags=[{"Key": "team", "Value": "a"}])
    pair.home.put_resource_policy(**named, ResourcePolicy=policy)
    pair.reaches(name, "InSync")
    original, copy = pair.home.describe_secret(**named), pair.away.describe_secret(**named)
    assert (copy["ARN"], copy["PrimaryRegion"]) == (original["ARN"].replace(HOME, AWAY), HOME)
    for member in ("Description", "Tags", "VersionIdsToStages"):
        assert copy[member] == original[member]
    assert pair.away.get_resource_policy(**named)["ResourcePolicy"] == policy

    pair.home.untag_resource(**named, TagKeys=["team"])
    pair.home.delete_resource_policy(**named)
    pair.reaches(name, "InSync")
    assert not pair.away.describe_secret(**named).get("Tags")
    assert "ResourcePolicy" not in pair.away.get_resource_policy(**named)


def test_more_versions_than_fit_one_message_are_all_copied(pair):
    pair.home.create_secret(Name="many")
    values = [f"{number:02}" * 32768 for number in range(35)]
    ids = [pair.home.put_secret_value(SecretId="many", SecretString=v)["VersionId"] for v in values]
    pair.home.replicate_secret_to_regions(SecretId="many", AddReplicaRegions=[{"Region": AWAY}])
    assert [pair.copy("many", VersionId=version) for version in ids] == values


def test_a_replica_is_read_only_until_promoted_and_then_goes_its_own_way(pair):
    name = pair.create()
    pair.reaches(name, "InSync")
    for operation, members in [
        ("put_secret_value", {"SecretString": "x"}),
        ("update_secret", {"Description": "x"}),
        ("tag_resource", {"Tags": [{"Key": "a", "Value": "b"}]}),
        ("delete_resource_policy", {}),
        ("rotate_secret", {}),
        ("delete_secret", {}),
    ]:
        with refused(*READ_ONLY):
            getattr(pair.away, operation)(SecretId=name, **members)
    with refused("InvalidRequestException", "not a replica"):
        pair.home.stop_replication_to_replica(SecretId=name)

    pair.away.stop_replication_to_replica(SecretId=name)
    pair.away.put_secret_value(SecretId=name, SecretString="promoted")
    # A peer's promotion comes to light with the next delivery.
    pair.home.put_secret_value(SecretId=name, SecretString="two")
    wait_for(lambda: not pair.status(name), "the primary to learn of the promotion")
    assert pair.away.get_secret_value(SecretId=name)["SecretString"] == "promoted"
    assert "PrimaryRegion" not in pair.away.describe_secret(SecretId=name)


def test_a_replica_is_wrapped_by_its_own_key(pair):
    pair.replica.cli("--region", AWAY, "key", "create", "far")
    name = pair.create(KmsKeyId="alias/far")
    assert (pair.copy(name), pair.status(name)[0]["KmsKeyId"]) == ("one", "alias/far")
    pair.replica.cli("--region", AWAY, "key", "disable", "far")
    with refused("DecryptionFailure"):
        pair.away.get_secret_value(SecretId=name)
    assert pair.home.get_secret_value(SecretId=name)["SecretString"] == "one"
    assert "absent" in pair.reaches(pair.create(KmsKeyId="alias/absent"), "Failed")["StatusMessage"]


def test_a_name_in_use_is_overwritten_only_by_force_and_with_the_right_to_delete(pair):
    pair.away.create_secret(Name="taken", SecretString="theirs")
    pair.home.create_secret(Name="taken", SecretString="ours")
    request = {"SecretId": "taken", "AddReplicaRegions": [{"Region": AWAY}]}
    key = pair.primary.create_user("copier", allow(*TO_REPLICATE))
    copier = pair.primary.client("secretsmanager", key)
    copier.replicate_secret_to_regions(**request)
    assert "already exists" in pair.reaches("taken", "Failed")["StatusMessage"]
    with refused("AccessDeniedException", "secretsmanager:DeleteSecret"):
        copier.replicate_secret_to_regions(**request, ForceOverwriteReplicaSecret=True)
    pair.remove("taken")
    wait_for(lambda: not pair.status("taken"), "the removal")
    assert pair.away.get_secret_value(SecretId="taken")["SecretString"] == "theirs"
    pair.home.replicate_secret_to_regions(**request, ForceOverwriteReplicaSecret=True)
    assert pair.copy("taken") == "ours"


def test_a_forced_overwrite_destroys_nothing_until_the_value_has_arrived(pair):
    pair.away.create_secret(Name="victim", SecretString="theirs")
    pair.primary.cli("key", "create", "near")
    pair.home.create_secret(Name="victim", SecretString="ours", KmsKeyId="alias/near")
    pair.primary.cli("key", "disable", "near")
    pair.home.replicate_secret_to_regions(
        SecretId="victim", AddReplicaRegions=[{"Region": AWAY}], ForceOverwriteReplicaSecret=True
    )
    pair.reaches("victim", "Failed")
    assert pair.away.get_secret_value(SecretId="victim")["SecretString"] == "theirs"
    pair.primary.cli("key", "enable", "near")
    assert pair.copy("victim") == "ours"


def test_force_does_not_reach_a_secret_made_after_the_request(pair):
    pair.home.create_secret(
        Name="later",
        SecretString="ours",
        AddReplicaRegions=[{"Region": AWAY, "KmsKeyId": "alias/later"}],
        ForceOverwriteReplicaSecret=True,
    )
    pair.reaches("later", "Failed")
    pair.away.create_secret(Name="later", SecretString="theirs")
    pair.replica.cli("--region", AWAY, "key", "create", "later")
    wait_for(lambda: "exists" in pair.status("later")[0]["StatusMessage"], "the refusal")
    assert pair.away.get_secret_value(SecretId="later")["SecretString"] == "theirs"


def test_a_promoted_and_deleted_replica_does_not_come_back(pair):
    name = pair.create()
    pair.reaches(name, "InSync")
    pair.away.stop_replication_to_replica(SecretId=name)
    pair.away.delete_secret(SecretId=name, ForceDeleteWithoutRecovery=True)
    pair.home.put_secret_value(SecretId=name, SecretString="two")
    pair.assert_removed(name)


def test_a_denial_in_the_other_region_stops_replication_to_it(pair):
    name = secrets.token_hex(8)
    pair.home.create_secret(Name=name, SecretString="one")
    stay_home = {**allow("*"), "Effect": "Deny"}
    stay_home["Condition"] = {"StringNotEquals": {"aws:RequestedRegion": HOME}}
    key = pair.primary.create_user("homebody", allow(*TO_REPLICATE), stay_home)
    with refused("AccessDeniedException", "secretsmanager:CreateSecret"):
        pair.primary.client("secretsmanager", key).replicate_secret_to_regions(
            SecretId=name, AddReplicaRegions=[{"Region": AWAY}]
        )
    assert pair.status(name) == []


def test_a_primary_can_be_deleted_only_after_its_replica_is_removed(pair):
    name = pair.create()
    pair.reaches(name, "InSync")
    with refused("InvalidParameterException", f"still has replica regions [{AWAY}]"):
        pair.home.delete_secret(SecretId=name)
    pair.remove(name)
    pair.assert_removed(name)
    assert pair.home.delete_secret(SecretId=name)["Name"] == name


def test_no_value_is_in_either_agents_database_or_logs(pair):
    value = secrets.token_hex(24)
    name = pair.create(value)
    assert pair.copy(name) == value
    for agent in (pair.primary, pair.replica):
        stored = agent.stored.content()
        assert name.encode() in stored
        stored += (agent.log() + json.dumps(agent.audit_records())).encode()
        assert value.encode() not in stored
        assert base64.b64encode(value.encode()) not in stored


@pytest.mark.parametrize("primary_crashes", [False, True])
def test_changes_and_removals_catch_up_after_an_outage(own_pair, primary_crashes):
    pair = own_pair
    name, removed = pair.create(), pair.create()
    assert pair.copy(name) == pair.copy(removed) == "one"
    pair.replica.kill()
    for value in ("two", "three"):
        pair.home.put_secret_value(SecretId=name, SecretString=value)
        assert pair.status(name)[0]["Status"] != "InSync"
    pair.remove(removed)
    assert "Replication failed" in pair.reaches(name, "Failed")["StatusMessage"]
    assert "Removal failed" in pair.reaches(removed, "Failed")["StatusMessage"]
    if primary_crashes:
        pair.primary.crash_and_restart()
        pair.connect()
        assert pair.status(name)[0]["Status"] == "Failed"
    pair.replica.start()
    pair.connect()
    assert (pair.copy(name), pair.copy(name, VersionStage="AWSPREVIOUS")) == ("three", "two")
    pair.assert_removed(removed)


def test_the_peer_refuses_a_wrong_token_and_an_overwrite_beyond_its_users_rights(own_pair):
    pair = own_pair
    give_token(pair.primary, "not-a-token")
    name = pair.create()
    assert "InvalidClientTokenId" in pair.reaches(name, "Failed")["StatusMessage"]
    assert pair.away.list_secrets()["SecretList"] == []

    pair.replica.create_user("modest", allow("keyward:PutReplica"))
    give_token(pair.primary, pair.replica.cli_json("user", "token", "modest")["Token"])
    assert pair.copy(name) == "one"
    pair.away.create_secret(Name="taken", SecretString="theirs")
    pair.home.create_secret(
        Name="taken",
        SecretString="ours",
        AddReplicaRegions=[{"Region": AWAY}],
        ForceOverwriteReplicaSecret=True,
    )
    assert "secretsmanager:DeleteSecret" in pair.reaches("taken", "Failed")["StatusMessage"]
    assert pair.away.get_secret_value(SecretId="taken")["SecretString"] == "theirs"


def test_nothing_goes_to_a_peer_with_an_untrusted_certificate(scratch):
    (scratch / "other.pem").write_text(OutsideCa().pem)
    with peers(scratch, ca_file=scratch / "other.pem") as pair:
        assert "certificate" in pair.reaches(pair.create(), "Failed")["StatusMessage"]
        assert pair.away.list_secrets()["SecretList"] == []


def test_a_peer_without_tls_stops_the_agent_from_starting(scratch, token_agent):
    table = peer_table(token_agent.url, token_agent.variables["KEYWARD_CA_BUNDLE"])
    agent = Token(scratch / "token").agent(scratch, table)
    give_token(agent, "unused")
    assert f"peers.{AWAY}.url: must start with https://" in agent.start_failure()
