"""Resource policies decide who gets in, and are analysed before they are stored."""

import json
import uuid

import pytest

from harness.errors import refused

GET = "secretsmanager:GetSecretValue"


@pytest.fixture
def sm(token_agent):
    return token_agent.client("secretsmanager")


@pytest.fixture
def name():
    return f"app/{uuid.uuid4().hex}"


@pytest.fixture
def account(sm, name):
    """Also makes the secret."""
    return sm.create_secret(Name=name, SecretString="v")["ARN"].split(":")[4]


def statement(effect="Allow", **members):
    return {"Effect": effect, "Action": GET, "Resource": "*", **members}


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def user(agent, account, *statements):
    name = uuid.uuid4().hex
    client = agent.client("secretsmanager", agent.create_user(name, *statements))
    return client, {"AWS": f"arn:aws:iam::{account}:user/{name}"}


def assert_denied(client, name):
    with refused("AccessDeniedException"):
        client.get_secret_value(SecretId=name)


def test_a_grant_admits_one_user_to_one_action_until_it_is_deleted(token_agent, sm, name, account):
    (reader, principal), (other, _) = user(token_agent, account), user(token_agent, account)
    assert set(sm.get_resource_policy(SecretId=name)) == {"ARN", "Name", "ResponseMetadata"}
    document = policy(statement(Principal=principal))
    sm.put_resource_policy(SecretId=name, ResourcePolicy=document, BlockPublicPolicy=True)
    assert sm.get_resource_policy(SecretId=name)["ResourcePolicy"] == document
    listing = ("secretsmanager.ListResourcePolicies", {"SecretId": name})
    assert token_agent.curl(*listing) == (200, {"ResourcePolicies": [{"PolicyName": "default"}]})
    assert reader.get_secret_value(SecretId=name)["SecretString"] == "v"
    assert_denied(other, name)
    with refused("AccessDeniedException"):
        reader.put_secret_value(SecretId=name, SecretString="w")
    sm.delete_resource_policy(SecretId=name)
    assert_denied(reader, name)
    assert token_agent.curl(*listing) == (200, {"ResourcePolicies": []})


def test_a_denial_beats_the_users_own_policy(token_agent, sm, name, account):
    reader, principal = user(token_agent, account, statement())
    document = policy(statement("Deny", Principal=principal))
    sm.put_resource_policy(SecretId=name, ResourcePolicy=document)
    assert_denied(reader, name)
    assert sm.get_secret_value(SecretId=name)["SecretString"] == "v"


def test_naming_the_account_grants_nothing_by_itself(token_agent, sm, name, account):
    for root in (account, f"arn:aws:iam::{account}:root"):
        document = policy(statement(Principal={"AWS": root}))
        sm.put_resource_policy(SecretId=name, ResourcePolicy=document)
        assert_denied(user(token_agent, account)[0], name)


@pytest.mark.parametrize("prefix", ["aws", "secretsmanager"])
def test_a_tag_condition_follows_the_tags(token_agent, sm, name, account, prefix):
    reader, principal = user(token_agent, account)
    condition = {"StringEquals": {f"{prefix}:ResourceTag/team": "web"}}
    document = policy(statement(Principal=principal, Condition=condition))
    sm.put_resource_policy(SecretId=name, ResourcePolicy=document)
    assert_denied(reader, name)
    sm.tag_resource(SecretId=name, Tags=[{"Key": "team", "Value": "web"}])
    assert reader.get_secret_value(SecretId=name)["SecretString"] == "v"


def test_a_stranger_cannot_tell_whether_a_secret_exists(token_agent, sm, name, account):
    stranger, _ = user(token_agent, account)

    def answers():
        for call in (stranger.get_secret_value, stranger.describe_secret, stranger.delete_secret):
            with pytest.raises(sm.exceptions.ClientError, match="AccessDeniedException") as caught:
                call(SecretId=name)
            yield caught.value.response["Error"]

    existing = list(answers())
    sm.delete_secret(SecretId=name, ForceDeleteWithoutRecovery=True)
    assert list(answers()) == existing


@pytest.mark.parametrize(
    ("members", "is_public"),
    [
        ({"Principal": "*"}, True),
        ({"Principal": {"AWS": "*"}}, True),
        ({"Principal": "*", "Condition": {"Bool": {"aws:SecureTransport": "true"}}}, True),
        ({"Principal": "*", "Condition": {"StringLike": {"aws:PrincipalArn": "*"}}}, True),
        (
            {"Principal": "*", "Condition": {"StringEquals": {"aws:PrincipalAccount": "1" * 12}}},
            False,
        ),
        ({"Principal": "*", "Effect": "Deny"}, False),
    ],
)
@pytest.mark.usefixtures("account")
def test_blocking_and_validation_agree_on_what_is_public(sm, name, members, is_public):
    request = {"SecretId": name, "ResourcePolicy": policy(statement(**members))}
    verdict = sm.validate_resource_policy(**request)
    checks = [error["CheckName"] for error in verdict["ValidationErrors"]]
    assert checks == (["BlockPublicPolicyCheck"] if is_public else [])
    assert verdict["PolicyValidationPassed"] != is_public
    if is_public:
        with refused("PublicPolicyException", "statement 1"):
            sm.put_resource_policy(**request, BlockPublicPolicy=True)
        assert "ResourcePolicy" not in sm.get_resource_policy(SecretId=name)
    assert sm.put_resource_policy(**request, BlockPublicPolicy=not is_public)["Name"] == name


@pytest.mark.usefixtures("account")
def test_validation_reports_a_lockout_and_refuses_malformed_policies(sm, name):
    lockout = policy(statement("Deny", Principal="*", Action="secretsmanager:*"))
    verdict = sm.validate_resource_policy(SecretId=name, ResourcePolicy=lockout)
    assert [error["CheckName"] for error in verdict["ValidationErrors"]] == ["LockoutCheck"]
    for document in ("{", "[]", policy(statement()), policy(statement("Maybe", Principal="*"))):
        for call in (sm.validate_resource_policy, sm.put_resource_policy):
            with refused("MalformedPolicyDocumentException"):
                call(SecretId=name, ResourcePolicy=document)
