"""Names, ARNs, metadata, deletion, recovery and pruning."""

import re
import uuid
from datetime import timedelta

import pytest

from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.processes import wait_for


@pytest.fixture
def sm(token_agent):
    return token_agent.client("secretsmanager")


@pytest.fixture
def name():
    return f"app/{uuid.uuid4().hex}"


def rows(agent, table):
    return agent.stored.query(f"SELECT count(*) FROM {table}")[0]


@pytest.mark.parametrize("name", ["plain", "a/_+=.@-z", "ends-AbC123", "n" * 512], ids=len)
def test_a_secret_answers_to_its_name_and_its_full_and_partial_arn(token_agent, sm, name):
    arn = sm.create_secret(Name=name, SecretString="v")["ARN"]
    prefix = r"arn:aws:secretsmanager:us-east-1:\d{12}:secret:"
    assert re.fullmatch(prefix + re.escape(name) + "-[A-Za-z0-9]{6}", arn)
    for secret_id in (name, arn, arn[:-7]):
        assert sm.get_secret_value(SecretId=secret_id)["ARN"] == arn
    elsewhere = (arn.replace("us-east-1", "eu-west-1"), re.sub(r":\d{12}:", ":999999999999:", arn))
    for secret_id in (name.upper(), arn[:-6] + "000000", arn[:-1], *elsewhere):
        with refused("ResourceNotFoundException", "can't find the specified secret"):
            sm.get_secret_value(SecretId=secret_id)
    with refused("ResourceNotFoundException"):
        token_agent.client("secretsmanager", region="eu-west-1").describe_secret(SecretId=name)


def test_descriptions_and_tags_change_without_a_new_version(sm, name):
    tags = [{"Key": key, "Value": "1"} for key in "ab"]
    created = sm.create_secret(Name=name, SecretString="v", Description="old", Tags=tags)
    sm.update_secret(SecretId=name, Description="new")
    sm.tag_resource(SecretId=name, Tags=[{"Key": "b", "Value": "2"}])
    sm.untag_resource(SecretId=name, TagKeys=["a", "absent"])
    described = sm.describe_secret(SecretId=name)
    assert (described["Description"], described["Tags"]) == ("new", [{"Key": "b", "Value": "2"}])
    assert described["VersionIdsToStages"] == {created["VersionId"]: ["AWSCURRENT"]}
    assert not {"KmsKeyId", "DeletedDate", "LastAccessedDate"} & set(described)


def test_a_deleted_secret_gives_the_refusals_that_terraform_matches_until_restored(sm, name):
    sm.create_secret(Name=name, SecretString="v")
    end = sm.delete_secret(SecretId=name)["DeletionDate"]
    assert end - sm.describe_secret(SecretId=name)["DeletedDate"] == timedelta(days=30)
    assert sm.delete_secret(SecretId=name, RecoveryWindowInDays=7)["DeletionDate"] == end
    for call, members in (
        (sm.get_secret_value, {}),
        (sm.get_resource_policy, {}),
        (sm.put_secret_value, {"SecretString": "w"}),
        (sm.update_secret, {"Description": "d"}),
        (sm.untag_resource, {"TagKeys": ["a"]}),
    ):
        with refused("InvalidRequestException", "because it was marked for deletion"):
            call(SecretId=name, **members)
    with refused("InvalidRequestException", "already scheduled for deletion"):
        sm.create_secret(Name=name)
    sm.restore_secret(SecretId=name)
    assert "DeletedDate" not in sm.describe_secret(SecretId=name)
    assert sm.get_secret_value(SecretId=name)["SecretString"] == "v"


def test_a_forced_deletion_frees_the_name_but_not_the_arn(sm, name):
    arn = sm.create_secret(Name=name, SecretString="v")["ARN"]
    sm.delete_secret(SecretId=name)
    for _ in range(2):
        assert sm.delete_secret(SecretId=name, ForceDeleteWithoutRecovery=True)["Name"] == name
    with refused("ResourceNotFoundException"):
        sm.put_secret_value(SecretId=name, SecretString="w")
    assert sm.create_secret(Name=name)["ARN"] != arn
    with refused("ResourceNotFoundException"):
        sm.delete_secret(SecretId=arn)


def test_the_end_of_the_recovery_window_destroys_the_value_and_its_data_key(scratch):
    with DevAgent(scratch) as agent:
        agent.cli("secret", "put", "kept", input="v")
        data_keys = rows(agent, "data_keys")
        agent.cli("secret", "put", "doomed", input="v")
        sm = agent.client("secretsmanager")
        sm.delete_secret(SecretId="doomed", RecoveryWindowInDays=7)
        sm.delete_secret(SecretId="kept", RecoveryWindowInDays=8)
        agent.advance_clock(7 * DAY + 60)
        wait_for(lambda: rows(agent, "secrets") == 1, "the purge")
        assert (rows(agent, "secret_versions"), rows(agent, "data_keys")) == (1, data_keys)
        _, reply = agent.curl("secretsmanager.RestoreSecret", {"SecretId": "doomed"})
        assert reply["__type"] == "ResourceNotFoundException"
        assert agent.curl("secretsmanager.RestoreSecret", {"SecretId": "kept"})[0] == 200
        assert agent.cli("secret", "get", "kept").stdout == "v"


def test_only_unlabelled_day_old_versions_beyond_a_hundred_are_pruned(scratch):
    with DevAgent(scratch) as agent:
        sm, ids = agent.client("secretsmanager"), [f"{n:032}" for n in range(105)]
        sm.create_secret(Name="busy")
        for token in ids:
            stages = ["pinned" if token == ids[0] else "AWSCURRENT"]
            sm.put_secret_value(
                SecretId="busy", SecretString="v", ClientRequestToken=token, VersionStages=stages
            )
        assert rows(agent, "secret_versions") == 105
        agent.advance_clock(DAY + 60)
        wait_for(lambda: rows(agent, "secret_versions") < 105, "the pruning")
        for token in ids[:6]:
            members = {"SecretId": "busy", "VersionId": token}
            status, _ = agent.curl("secretsmanager.GetSecretValue", members)
            assert (status == 200) == (token in (ids[0], ids[5]))


@pytest.mark.parametrize("verb", ["Associate", "Disassociate"])
def test_cross_account_operations_are_refused_with_a_reason(token_agent, verb):
    status, reply = token_agent.curl(f"secretsmanager.{verb}CrossAccountReplica", {"SecretId": "a"})
    assert (status, reply["__type"]) == (400, "InvalidRequestException")
    assert "one account" in str(reply)
