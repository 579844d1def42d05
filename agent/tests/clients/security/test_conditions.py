"""AWS's global condition keys, and the warning about keys that the agent never supplies."""

import secrets
from datetime import UTC, datetime, timedelta

import hvac
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from harness.anywhere import Access, allow, create_role, policy, trust
from harness.pki import Ca
from roles_anywhere.x509_client import create_session, root

ROOT = root()
UNSUPPLIED = {"StringEquals": {"aws:SourceVpc": "vpc-1"}}


def deny(condition, **more):
    return {**allow("*"), "Effect": "Deny", "Condition": condition, **more}


def is_allowed(client):
    try:
        return "SecretList" in client.list_secrets()
    except ClientError as error:
        code = error.response["Error"]["Code"]
    assert code == "AccessDeniedException"
    return False


def as_user(agent, condition, **options):
    keys = agent.create_user(f"user-{secrets.token_hex(4)}", allow("*"), deny(condition))
    return agent.client("secretsmanager", keys, **options)


def session_keys(agent, condition):
    access = Access(agent, ROOT.pem, create_role(agent, allow("*"), deny(condition)))
    return create_session(access, ROOT.leaf()).keys


def as_session(agent, condition):
    *key, token = session_keys(agent, condition)
    return agent.client("secretsmanager", key, aws_session_token=token)


@pytest.mark.parametrize("key", ["ViaAWSService", "ViaAWSMCPService", "PrincipalIsAWSService"])
@pytest.mark.parametrize("caller", [as_user, as_session])
def test_a_deny_by_address_that_spares_aws_services_denies(token_agent, caller, key):
    for addresses, expected in [("192.0.2.0/24", False), ("127.0.0.0/8", True)]:
        condition = {"NotIpAddress": {"aws:SourceIp": addresses}, "Bool": {f"aws:{key}": "false"}}
        assert is_allowed(caller(token_agent, condition)) == expected


def test_sessions_issued_before_a_time_can_be_denied_with_their_vault_tokens(token_agent):
    def issued_before(minutes):
        time = datetime.now(UTC) + timedelta(minutes=minutes)
        return {"DateLessThan": {"aws:TokenIssueTime": time.isoformat()}}

    assert is_allowed(as_session(token_agent, issued_before(-5)))
    assert not is_allowed(as_session(token_agent, issued_before(5)))
    assert is_allowed(as_user(token_agent, issued_before(5)))

    role = create_role(token_agent, allow("*"))
    vault = hvac.Client(token_agent.url, token="")
    vault.auth.aws.iam_login(*create_session(Access(token_agent, ROOT.pem, role), ROOT.leaf()).keys)
    revoked = policy(allow("*"), deny(issued_before(5)))
    token_agent.cli("role", "update", role.rpartition("/")[2], "--policy", "-", input=revoked)
    assert not vault.is_authenticated()


def test_only_a_session_says_that_it_has_no_second_factor(token_agent):
    condition = {"Bool": {"aws:MultiFactorAuthPresent": "false"}}
    assert not is_allowed(as_session(token_agent, condition))
    assert is_allowed(as_user(token_agent, condition))


def test_the_user_agent_and_the_referer_come_from_their_headers(token_agent):
    condition = {"StringLike": {"aws:UserAgent": "old-tool*"}}
    assert is_allowed(as_user(token_agent, condition))
    assert not is_allowed(as_user(token_agent, condition, config=Config(user_agent="old-tool/1")))

    client = as_user(token_agent, {"StringEquals": {"aws:Referer": "https://a.example/"}})
    assert is_allowed(client)
    referer = {"Referer": "https://a.example/"}
    client.meta.events.register("before-send", lambda request, **_: request.headers.update(referer))
    assert not is_allowed(client)


def test_a_trust_policy_sees_roles_anywhere_as_a_service(token_agent):
    condition = {
        "Bool": {"aws:PrincipalIsAWSService": "true", "aws:ViaAWSService": "false"},
        "StringEquals": {"aws:PrincipalServiceName": "rolesanywhere.amazonaws.com"},
    }
    role = create_role(token_agent, allow("*"), trusting=[trust(Condition=condition)])
    assert create_session(Access(token_agent, ROOT.pem, role), ROOT.leaf()).status == 201


def test_each_command_that_writes_a_policy_warns_of_a_key_that_is_never_supplied(token_agent):
    role = create_role(token_agent, allow("*")).rpartition("/")[2]
    for command, statement in [
        (("user", "create", "warned", "--policy"), deny(UNSUPPLIED)),
        (("user", "set-policy", "warned"), deny(UNSUPPLIED)),
        (("policy", "put", "warned"), deny(UNSUPPLIED)),
        (("role", "update", role, "--policy"), deny(UNSUPPLIED)),
        (("role", "update", role, "--trust-policy"), trust(Condition=UNSUPPLIED)),
    ]:
        warning = token_agent.cli(*command, "-", input=policy(statement)).stderr
        assert warning.startswith("keyward: warning:"), command
        assert warning.endswith("keep a Deny from applying: aws:SourceVpc\n")
        assert "aws:SourceVpc" in token_agent.audit_records()[-1]["details"]["warning"]
    quiet = policy(deny({"Bool": {"aws:viaawsservice": "false"}}))
    assert token_agent.cli("policy", "put", "quiet", "-", input=quiet).stderr == ""


def test_aws_operations_that_write_a_policy_warn_in_a_header(token_agent):
    client, ca = token_agent.client("secretsmanager"), Ca(token_agent)
    client.create_secret(Name="warned")
    text = policy(deny({"StringEquals": {"aws:Sourcé\nVpc": "a"}}, Principal="*"))
    for reply in [
        client.put_resource_policy(SecretId="warned", ResourcePolicy=text),
        client.validate_resource_policy(ResourcePolicy=text),
        ca.client.put_policy(ResourceArn=ca.arn, Policy=text),
    ]:
        warning = reply["ResponseMetadata"]["HTTPHeaders"]["x-keyward-warning"]
        assert warning.endswith(": aws:Sourc%C3%A9%0AVpc")
    profile = token_agent.client("rolesanywhere").create_profile(
        name="warned", roleArns=[], sessionPolicy=policy(deny(UNSUPPLIED))
    )
    assert "aws:SourceVpc" in profile["ResponseMetadata"]["HTTPHeaders"]["x-keyward-warning"]
