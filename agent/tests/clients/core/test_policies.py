"""Policies as an SDK meets them."""

import json
import uuid

import pytest
from botocore.exceptions import ClientError

from harness.errors import refused

DENIED = "AccessDeniedException"


def allow(action="*", resource="*", **members):
    return {"Effect": "Allow", "Action": action, "Resource": resource, **members}


def deny(action="*", resource="*", **members):
    return allow(action, resource, **members) | {"Effect": "Deny"}


def document(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


@pytest.fixture(scope="module")
def cas(token_agent):
    """The ARNs of two CAs, each tagged with its team."""
    return {
        team: token_agent.cli_json("ca", "create", team, "--tag", f"team={team}")["Arn"]
        for team in ("red", "blue")
    }


@pytest.fixture
def client_with(token_agent):
    def create(*statements, name=None, options=(), **client_options):
        key = token_agent.create_user(name or uuid.uuid4().hex, *statements, options=options)
        return token_agent.client("acm-pca", key, **client_options)

    return create


def is_allowed(operation, **members):
    try:
        operation(**members)
    except ClientError as error:
        if error.response["Error"]["Code"] != DENIED:
            raise
        return False
    return True


def visible(client, cas):
    describe = client.describe_certificate_authority
    return {team for team, arn in cas.items() if is_allowed(describe, CertificateAuthorityArn=arn)}


def test_a_user_without_a_policy_can_do_nothing(token_agent, client_with, cas):
    client = client_with(name="nobody")
    with refused(DENIED, "user/nobody is not authorized to perform: acm-pca:ListCert", 400):
        client.list_certificate_authorities()
    assert visible(client, cas) == set()
    bearer = "Authorization: Bearer " + token_agent.cli_json("user", "token", "nobody")["Token"]
    for operation, members in [
        ("CreateUser", {"UserName": "friend"}),
        ("PutUserPolicy", {"UserName": "nobody", "Policy": document(allow())}),
        ("CreateAccessKey", {"UserName": "dev-admin"}),
        ("CreateToken", {"UserName": "dev-admin"}),
        ("DeleteCredential", {"UserName": "dev-admin", "CredentialId": token_agent.credentials[0]}),
        ("DeleteUserPolicy", {"UserName": "dev-admin"}),
        ("DeleteUser", {"UserName": "dev-admin"}),
        ("GetUser", {"UserName": "dev-admin"}),
        ("ListUsers", {}),
        ("VerifyAuditLog", {}),
    ]:
        status, reply = token_agent.curl(f"Keyward.{operation}", members, "-H", bearer)
        assert (status, reply["__type"]) == (400, DENIED), operation


@pytest.mark.parametrize(
    "grant", [{"Policy": document(allow())}, {"UnixUid": 61020}], ids=["policy", "uid"]
)
def test_the_right_to_create_users_is_not_a_right_to_empower_them(token_agent, grant):
    name = uuid.uuid4().hex
    token_agent.create_user(name, allow("keyward:CreateUser"))
    bearer = ("-H", "X-Vault-Token: " + token_agent.cli_json("user", "token", name)["Token"])
    members = {"UserName": f"{name}-made"}
    status, reply = token_agent.curl("Keyward.CreateUser", members | grant, *bearer)
    assert (status, reply.get("__type")) == (400, DENIED)
    assert token_agent.curl("Keyward.CreateUser", members, *bearer)[0] == 200


def test_a_statement_covers_only_its_actions_and_resources(client_with, cas):
    client = client_with(allow("ACM-PCA:describe*", cas["red"]))
    assert visible(client, cas) == {"red"}
    assert not is_allowed(client.list_tags, CertificateAuthorityArn=cas["red"])


def test_not_action_and_not_resource_cover_everything_else(client_with, cas):
    client = client_with(
        {"Effect": "Allow", "NotAction": "acm-pca:List*", "NotResource": cas["red"]}
    )
    assert visible(client, cas) == {"blue"}
    assert not is_allowed(client.list_tags, CertificateAuthorityArn=cas["blue"])


def test_an_explicit_deny_wins_in_either_order(client_with, cas):
    statements = [allow(), deny(resource=cas["red"])]
    assert visible(client_with(*statements), cas) == {"blue"}
    assert visible(client_with(*reversed(statements)), cas) == {"blue"}


def test_variables_stand_for_the_callers_name_and_tags(client_with, cas):
    def own(variable):
        return allow(Condition={"StringEquals": {"aws:ResourceTag/team": variable}})

    assert visible(client_with(own("${aws:username}"), name="red"), cas) == {"red"}
    by_tag = own("${aws:PrincipalTag/team}")
    assert visible(client_with(by_tag, options=("--tag", "team=blue")), cas) == {"blue"}
    assert visible(client_with(by_tag), cas) == set()


@pytest.mark.parametrize(
    ("operator", "key", "value", "expected"),
    [
        ("StringEquals", "aws:ResourceTag/team", "red", {"red"}),
        ("StringNotEquals", "aws:ResourceTag/team", "red", {"blue"}),
        ("StringLike", "aws:ResourceTag/team", ["b?u*", "green"], {"blue"}),
        ("StringEquals", "aws:ResourceTag/absent", "x", set()),
        ("StringEqualsIfExists", "aws:ResourceTag/absent", "x", {"red", "blue"}),
        ("Null", "aws:ResourceTag/team", "true", set()),
        ("StringEquals", "aws:RequestedRegion", "eu-west-1", set()),
        ("ArnLike", "aws:PrincipalArn", "arn:aws:iam::*:user/*", {"red", "blue"}),
        ("NumericLessThan", "aws:EpochTime", 1000, set()),
        ("DateGreaterThan", "aws:CurrentTime", "2020-01-01T00:00:00Z", {"red", "blue"}),
        ("DateLessThan", "aws:CurrentTime", "2020-01-01T00:00:00Z", set()),
    ],
)
def test_a_condition_narrows_its_statement(client_with, cas, operator, key, value, expected):
    assert visible(client_with(allow(Condition={operator: {key: value}})), cas) == expected


def test_a_policy_can_require_tls(token_agent, client_with):
    statement = allow(Condition={"Bool": {"aws:SecureTransport": "true"}})
    variables = token_agent.variables
    tls = {"url": variables["KEYWARD_TLS_URL"], "verify": variables["KEYWARD_CA_BUNDLE"]}
    assert is_allowed(client_with(statement, **tls).list_certificate_authorities)
    assert not is_allowed(client_with(statement).list_certificate_authorities)


@pytest.mark.parametrize(
    ("condition", "good", "bad"),
    [
        ({"StringEquals": {"aws:RequestTag/a": "1"}}, {"a": "1"}, {"a": "2"}),
        ({"ForAllValues:StringEquals": {"aws:TagKeys": "a"}}, {"a": "1"}, {"a": "1", "b": "1"}),
        ({"ForAnyValue:StringEquals": {"aws:TagKeys": "a"}}, {"a": "1", "b": "1"}, {"b": "1"}),
    ],
)
def test_conditions_see_the_tags_in_a_request(client_with, cas, condition, good, bad):
    tag = client_with(allow(Condition=condition)).tag_certificate_authority
    for tags, expected in ((good, True), (bad, False)):
        members = [{"Key": key, "Value": value} for key, value in tags.items()]
        assert is_allowed(tag, CertificateAuthorityArn=cas["red"], Tags=members) == expected


def test_a_denial_does_not_reveal_whether_the_resource_exists(client_with, cas):
    red = {"StringEquals": {"aws:ResourceTag/team": "red"}}
    client = client_with(deny(Condition=red))
    missing = f"{cas['red'].rpartition('/')[0]}/{uuid.uuid4()}"
    messages = set()
    for arn in (*cas.values(), missing):
        with pytest.raises(client.exceptions.ClientError, match=DENIED) as caught:
            client.describe_certificate_authority(CertificateAuthorityArn=arn)
        messages.add(str(caught.value).replace(arn, "ARN"))
    assert len(messages) == 1
    with refused("ResourceNotFoundException"):
        client_with(allow()).describe_certificate_authority(CertificateAuthorityArn=missing)


@pytest.mark.parametrize(
    ("policy", "problem"),
    [
        ("{", "not valid JSON"),
        (document(), "Statement is an empty list"),
        (document(allow() | {"Effect": "allow"}), "Effect must be"),
        (document(allow(NotAction="a:b")), "exactly one of Action and NotAction"),
        (document(allow(Conditions={})), 'cannot have "Conditions"'),
        (document(allow(Condition={"StringEqual": {"a": "b"}})), "unknown condition operator"),
        (document(allow(Condition={"DateLessThan": {"aws:CurrentTime": "soon"}})), "DateLessThan"),
        (document(deny()).replace('"Action"', '"Effect": "Allow", "Action"'), "not valid JSON"),
    ],
)
def test_a_bad_policy_is_refused_and_the_old_one_stays(token_agent, policy, problem):
    name = uuid.uuid4().hex
    token_agent.cli("user", "create", name, "--policy", "-", input=document(allow()))
    status, reply = token_agent.curl("Keyward.PutUserPolicy", {"UserName": name, "Policy": policy})
    assert (status, reply["__type"]) == (400, "MalformedPolicyDocumentException")
    assert problem in reply["message"]
    assert token_agent.cli_json("user", "show", name)["Policy"] == document(allow())


def test_a_changed_policy_holds_at_the_next_request(token_agent, client_with, cas):
    client = client_with(allow(resource=cas["red"]), name="mover")
    assert visible(client, cas) == {"red"}
    token_agent.cli("user", "set-policy", "mover", "-", input=document(allow("*", cas["blue"])))
    assert visible(client, cas) == {"blue"}
    token_agent.cli("user", "clear-policy", "mover")
    assert visible(client, cas) == set()


def test_a_removed_key_fails_at_the_next_request_and_its_sibling_does_not(token_agent, cas):
    first = token_agent.create_user("two-keys", allow())
    key = token_agent.cli_json("user", "access-key", "two-keys")
    removed = token_agent.client("acm-pca", first)
    kept = token_agent.client("acm-pca", (key["AccessKeyId"], key["SecretAccessKey"]))
    assert visible(removed, cas) == set(cas)
    token_agent.cli("user", "revoke", "two-keys", first[0])
    with refused("InvalidClientTokenId", status=403):
        removed.list_certificate_authorities()
    assert visible(kept, cas) == set(cas)


def test_a_new_user_of_the_same_name_does_not_revive_old_keys(token_agent, client_with, cas):
    client = client_with(allow(), name="reborn")
    assert visible(client, cas) == set(cas)
    token_agent.cli("user", "delete", "reborn")
    token_agent.create_user("reborn", allow())
    with refused("InvalidClientTokenId", status=403):
        client.list_certificate_authorities()
