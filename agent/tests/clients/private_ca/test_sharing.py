"""A CA's permissions and resource policy, and the kinds of sharing that cannot exist here."""

import json
import secrets

import pytest

from harness import pki
from harness.anywhere import allow, policy
from harness.errors import refused
from harness.pki import Ca

ACM = "acm.amazonaws.com"
ACTIONS = ["IssueCertificate", "GetCertificate", "ListPermissions"]
DENIED = "AccessDeniedException"
ISSUE = "acm-pca:IssueCertificate"


@pytest.fixture
def ca(token_agent):
    return Ca(token_agent).activate()


def user(agent, *statements):
    """A new user's ARN and client."""
    key = agent.create_user(f"user-{secrets.token_hex(4)}", *statements)
    return agent.client("sts", key).get_caller_identity()["Arn"], agent.client("acm-pca", key)


def statement(effect, principal, action, **more):
    return allow(action) | {"Effect": effect, "Principal": {"AWS": principal}, **more}


def put(ca, *statements, client=None):
    (client or ca.client).put_policy(ResourceArn=ca.arn, Policy=policy(*statements))


def test_a_permission_is_kept_listed_and_deleted(ca):
    assert ca.call("list_permissions") == {"Permissions": []}
    ca.call("create_permission", Principal=ACM, Actions=ACTIONS)
    with refused("PermissionAlreadyExistsException"):
        ca.call("create_permission", Principal=ACM, Actions=ACTIONS[:1])
    with refused("ResourceNotFoundException"):
        ca.call("delete_permission", Principal="other.amazonaws.com")
    (listed,) = ca.call("list_permissions")["Permissions"]
    assert (listed["CertificateAuthorityArn"], listed["Principal"]) == (ca.arn, ACM)
    assert (listed["Actions"], listed["SourceAccount"]) == (ACTIONS, ca.arn.split(":")[4])
    assert json.loads(listed["Policy"])["Statement"][0]["Resource"] == ca.arn
    ca.call("delete_permission", Principal=ACM, SourceAccount=listed["SourceAccount"])
    assert ca.call("list_permissions") == {"Permissions": []}


@pytest.mark.parametrize(
    ("members", "code"),
    [
        ({"Principal": "other.amazonaws.com"}, "InvalidRequestException"),
        ({"SourceAccount": "999999999999"}, "InvalidRequestException"),
        ({"Actions": []}, "ValidationException"),
        ({"Actions": ["RevokeCertificate"]}, "ValidationException"),
    ],
)
def test_a_permission_that_aws_would_not_take_is_refused(ca, members, code):
    with refused(code):
        ca.call("create_permission", **{"Principal": ACM, "Actions": ACTIONS, **members})


def test_a_policy_comes_back_as_written_and_sharing_survives_a_crash(ca):
    arn, client = user(ca.agent)
    text = json.dumps(json.loads(policy(statement("Allow", arn, "acm-pca:GetPolicy"))), indent=3)
    ca.client.put_policy(ResourceArn=ca.arn, Policy=text)
    ca.call("create_permission", Principal=ACM, Actions=ACTIONS)
    assert client.get_policy(ResourceArn=ca.arn)["Policy"] == text
    ca.update(Status="DISABLED").agent.crash_and_restart()
    assert ca.client.get_policy(ResourceArn=ca.arn)["Policy"] == text
    assert len(ca.call("list_permissions")["Permissions"]) == 1
    ca.client.delete_policy(ResourceArn=ca.arn)
    with refused("ResourceNotFoundException"):
        ca.client.get_policy(ResourceArn=ca.arn)


@pytest.mark.parametrize(
    "text", ["{", "[]", policy(allow("*")), policy(statement("May", "*", "*"))]
)
def test_a_broken_policy_is_refused(ca, text):
    with refused("InvalidPolicyException"):
        ca.client.put_policy(ResourceArn=ca.arn, Policy=text)


def test_an_allow_grants_one_user_one_action_on_one_ca_until_it_is_deleted(ca):
    (arn, client), (_, stranger) = user(ca.agent), user(ca.agent)
    server = "EndEntityServerAuthCertificate"
    only_servers = {"StringEquals": {"acm-pca:TemplateArn": pki.template(server)}}
    put(ca, statement("Allow", arn, ISSUE, Condition=only_servers))
    ca.request(kind=server, client=client)
    for attempt in (
        lambda: ca.request(client=client),
        lambda: ca.request(kind=server, client=stranger),
        lambda: Ca(ca.agent).activate().request(kind=server, client=client),
        lambda: ca.call("list_tags", client),
        lambda: put(ca, statement("Allow", arn, "*"), client=client),
    ):
        with refused(DENIED):
            attempt()
    ca.client.delete_policy(ResourceArn=ca.arn)
    with refused(DENIED):
        ca.request(kind=server, client=client)


def test_a_deny_in_either_policy_wins(ca):
    allowed, first = user(ca.agent, allow("*"))
    denied, second = user(ca.agent, allow(ISSUE) | {"Effect": "Deny"})
    put(ca, statement("Deny", allowed, ISSUE), statement("Allow", denied, "acm-pca:*"))
    for client in (first, second):
        ca.call("describe_certificate_authority", client)
        with refused(DENIED):
            ca.request(client=client)


def test_nobody_can_lock_themselves_out(ca):
    arn, client = user(ca.agent)
    grant = statement("Allow", arn, "acm-pca:PutPolicy")
    put(ca, grant)
    for caller, locking in [
        (ca.client, statement("Deny", "*", "acm-pca:*")),
        (client, statement("Allow", arn, ISSUE)),
    ]:
        with refused("LockoutPreventedException"):
            put(ca, locking, client=caller)
    assert ca.client.get_policy(ResourceArn=ca.arn)["Policy"] == policy(grant)


def test_an_administrator_on_the_socket_can_undo_a_lockout(ca):
    named = {"ResourceArn": ca.arn}
    locking = {"Policy": policy(statement("Deny", "*", "*"))}
    assert ca.agent.curl("ACMPrivateCA.PutPolicy", named | locking)[0] == 200
    with refused(DENIED):
        ca.describe()
    assert ca.agent.curl("ACMPrivateCA.DeletePolicy", named)[0] == 200
    assert ca.status() == "ACTIVE"


def test_a_deleted_ca_cannot_be_shared(ca):
    ca.update(Status="DISABLED").delete()
    with refused("InvalidStateException"):
        put(ca, statement("Allow", "*", ISSUE))
    with refused("InvalidStateException"):
        ca.call("create_permission", Principal=ACM, Actions=ACTIONS)


def test_replicas_and_associations_are_refused_with_the_reason(ca):
    region, other = {"ReplicaRegion": "eu-west-1"}, {"AssociatedResourceArn": ca.arn}
    for operation, members, reason in [
        ("create_certificate_authority_replica", region, "no replicas"),
        ("batch_create_certificate_authority_replica", {"Replicas": [region]}, "no replicas"),
        ("list_certificate_authority_replicas", {}, "no replicas"),
        ("create_certificate_authority_association", other, "no associations"),
        ("delete_certificate_authority_association", other, "no associations"),
        ("list_certificate_authority_associations", {}, "no associations"),
    ]:
        with refused("InvalidArgsException", reason, status=400):
            ca.call(operation, **members)
