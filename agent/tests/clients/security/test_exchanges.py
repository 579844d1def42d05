"""Wherever one credential yields another, the new one has no more rights and no more time."""

import os
import secrets
from datetime import datetime

import hvac
import pytest

from harness.agent import DAY, DevAgent
from harness.anywhere import Access, allow, create_role
from harness.devices import Token
from harness.errors import refused
from harness.raw import Raw
from harness.retention import add_rule
from roles_anywhere.x509_client import create_session, root
from secrets_manager.rotation_puppet import PuppetAgent, Rotated

AWAY, MINUTE = "eu-west-1", 60 / DAY
INVOKE = allow("lambda:InvokeFunction", "arn:aws:lambda:*:*:function:puppet")


def user(agent, *statements):
    name = f"user-{secrets.token_hex(4)}"
    return name, agent.create_user(name, *statements)


@pytest.mark.parametrize("shortest", ["leaf", "intermediate", "anchor"])
def test_a_session_ends_no_later_than_any_certificate_on_its_path(token_agent, shortest):
    def life(which):
        return {"days": (-1, 20 * MINUTE if which == shortest else 1)}

    path = {"anchor": root(**life("anchor"))}
    path["intermediate"] = path["anchor"].ca(**life("intermediate"))
    path["leaf"] = path["intermediate"].leaf(**life("leaf"))
    access = Access(token_agent, path["anchor"].pem, create_role(token_agent, allow("*")))
    session = create_session(access, path["leaf"], [path["intermediate"]]).session
    ends = datetime.fromisoformat(session["credentials"]["expiration"])
    assert ends == path[shortest].certificate.not_valid_after_utc


def test_an_access_keys_login_has_its_rights_and_ends_with_it_or_after_a_day(scratch):
    with DevAgent(scratch) as agent:
        name, keys = user(agent, allow("kv:*", "secret/data/mine"))

        def log_in():
            vault = hvac.Client(agent.url, token="")
            vault.auth.aws.iam_login(*keys)
            return vault

        vault = log_in()
        vault.secrets.kv.v2.create_or_update_secret("mine", {"a": "b"})
        with pytest.raises(hvac.exceptions.Forbidden):
            vault.secrets.kv.v2.create_or_update_secret("other", {"a": "b"})
        assert vault.auth.token.renew_self("100h")["auth"]["lease_duration"] <= DAY
        agent.advance_clock(DAY + 1)
        assert not vault.is_authenticated()

        vault = log_in()
        agent.cli("user", "revoke", name, keys[0])
        assert not vault.is_authenticated()


@pytest.fixture
def rotating(scratch):
    with PuppetAgent(scratch) as agent:
        yield agent


def put_replica(agent, may_invoke, **rotation):
    """What a peer's agent sends, or whoever has its bearer token."""
    name, _ = user(agent, allow("keyward:PutReplica"), *[INVOKE] * may_invoke)
    message = {"Link": "l", "Name": "db", "Suffix": "abcdef", "PrimaryRegion": AWAY, "Revision": 1}
    message |= {"Tags": [], "Stages": {}, "Versions": [], "Values": []}
    message["Rotation"] = {"enabled": True, "function": "puppet", **rotation}
    with Raw(agent, agent.url, agent.cli_json("user", "token", name)["Token"]) as call:
        call("Keyward.PutReplica", message)
    return agent.audit_records()[-1]


def is_rotating(agent):
    return agent.client("secretsmanager").describe_secret(SecretId="db")["RotationEnabled"]


@pytest.mark.parametrize("sender_may", [False, True])
@pytest.mark.parametrize("promoter_may", [False, True])
def test_a_promoted_replica_rotates_only_if_sender_and_promoter_may_invoke(
    rotating, sender_may, promoter_may
):
    record = put_replica(rotating, sender_may)
    assert ("lambda:InvokeFunction" in str(record)) != sender_may
    _, keys = user(rotating, allow("secretsmanager:*"), *[INVOKE] * promoter_may)
    reply = rotating.client("secretsmanager", keys).stop_replication_to_replica(SecretId="db")
    warning = reply["ResponseMetadata"]["HTTPHeaders"].get("x-keyward-warning", "")
    assert ("rotation is turned off" in warning) == (sender_may and not promoter_may)
    assert is_rotating(rotating) == (sender_may and promoter_may)


def test_a_replica_follows_its_senders_right_and_takes_no_run_from_it(rotating):
    run = {"kind": "requested", "version": "v" * 32, "step": "setSecret", "failures": 0}
    run |= {"is_halfway": True, "due_at": "1970-01-01T00:00:00Z"}
    for may_invoke in (True, False, True):
        put_replica(rotating, may_invoke, run=run)
        assert is_rotating(rotating) == may_invoke
    rotating.client("secretsmanager").stop_replication_to_replica(SecretId="db")
    assert rotating.stored.query("SELECT rotation_due_at FROM secrets") == [None]


def test_restoring_a_rotating_secret_under_a_new_name_needs_the_right_to_invoke(rotating):
    add_rule(rotating, "SECRET")
    secret = Rotated(rotating)
    secret.rotate()
    secret.complete()
    secret.call("delete_secret", ForceDeleteWithoutRecovery=True)
    [item] = rotating.cli_json("bin", "list")
    for more, expected in [((), 400), ((INVOKE,), 200)]:
        name, _ = user(rotating, allow(["keyward:*", "secretsmanager:*"]), *more)
        token = rotating.cli_json("user", "token", name)["Token"]
        with Raw(rotating, rotating.url, token) as call:
            status, reply = call.attempt("Keyward.RestoreRetained", {"Id": item["Id"], "Name": "b"})
        assert status == expected
        assert ("lambda:InvokeFunction" in str(reply)) == (not more)


def test_a_rotation_functions_credentials_cannot_log_in(rotating):
    secret = Rotated(rotating)
    secret.rotate()
    step = secret.step("createSecret")
    keys = (*step.key, step.environment["AWS_SESSION_TOKEN"])
    with pytest.raises(hvac.exceptions.Forbidden):
        hvac.Client(rotating.url, token="").auth.aws.iam_login(*keys)
    with refused("AccessDeniedException"):
        step.client().list_secrets()


@pytest.mark.own_database
def test_a_restored_backup_has_the_credentials_and_expiries_of_its_time(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch / "first") as agent:
        name, keys = user(agent, allow("kv:read"))
        agent.cli("user", "token", name, "--ttl", "1h")
        then = agent.cli_json("user", "show", name)
        agent.cli("backup", scratch / "backup")
        agent.cli("user", "revoke", name, keys[0])
    restored, environment = token.agent(scratch / "second"), os.environ | token.environment
    restored.cli("restore", scratch / "backup", "--config", restored.config_file, env=environment)
    with restored:
        assert restored.cli_json("user", "show", name) == then
        assert restored.client("sts", keys).get_caller_identity()["Arn"] == then["Arn"]


@pytest.mark.parametrize("by", ["ARN", "tag"])
def test_a_replica_is_checked_as_it_is_stored_whatever_the_message_says(token_agent, by):
    name = f"replica-{by}"
    message = {"Link": name, "Name": name, "Suffix": "abcdef", "PrimaryRegion": AWAY, "Revision": 1}
    message |= {
        "Tags": [{"Key": "held", "Value": "yes"}],
        "Stages": {},
        "Versions": [],
        "Values": [],
    }
    Raw(token_agent)("Keyward.PutReplica", message)
    denial = {"Effect": "Deny", "Action": "keyward:*", "Resource": "*"} | {
        "ARN": {"Resource": f"arn:aws:secretsmanager:*:*:secret:{name}-abcdef"},
        "tag": {"Condition": {"StringEquals": {"aws:ResourceTag/held": "yes"}}},
    }[by]
    peer, _ = user(token_agent, allow(["keyward:PutReplica", "keyward:DeleteReplica"]), denial)
    token = token_agent.cli_json("user", "token", peer)["Token"]
    changed = message | {"Suffix": "zzzzzz", "Revision": 2, "Tags": [], "Description": "changed"}
    with Raw(token_agent, token_agent.url, token) as call:
        assert "not authorized" in str(call.attempt("Keyward.PutReplica", changed))
        removal = {"Link": name, "Name": name}
        assert "not authorized" in str(call.attempt("Keyward.DeleteReplica", removal))
        call("Keyward.PutReplica", changed | {"Link": f"{name}-2", "Name": f"{name}-2"})
    assert "Description" not in token_agent.client("secretsmanager").describe_secret(SecretId=name)
