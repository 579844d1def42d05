"""Rights that reach further than their names suggest."""

import json
from uuid import uuid4

import pytest
from cryptography import x509

from harness import pki
from harness.anywhere import Access, allow, create_role, policy, trust
from harness.errors import refused
from harness.raw import Raw
from harness.retention import Secret, add_rule
from roles_anywhere.x509_client import create_session, root

READ = "secretsmanager:GetSecretValue"
PRIZE = ("secretsmanager.GetSecretValue", {"SecretId": "prize"})


@pytest.fixture(scope="module")
def served(token_agent):
    token_agent.cli("secret", "put", "prize", input="value")
    return token_agent


def user_with(agent, *actions):
    """Returns a new user's name, and a connection as that user."""
    name = uuid4().hex
    agent.create_user(name, allow(actions))
    return name, Raw(agent, agent.url, agent.cli_json("user", "token", name)["Token"])


def read_with(agent, key, session_token=None):
    sm = agent.client("secretsmanager", key, aws_session_token=session_token)
    return sm.get_secret_value(SecretId="prize")["SecretString"]


def read_in_session(access, leaf):
    *key, session_token = create_session(access, leaf).keys
    return read_with(access.agent, key, session_token)


def test_the_right_to_issue_covers_any_name_and_a_subordinate_ca(served):
    ca = pki.Ca(served).activate()
    key = served.create_user("issuer", allow("acm-pca:IssueCertificate", ca.arn))
    client = served.client("acm-pca", key)
    names = x509.SubjectAlternativeName([x509.DNSName("*.someone-else.example")])
    leaf = ca.issue(pki.make_csr(extensions=[names]), client=client)
    assert pki.extension(pki.load(leaf["Certificate"]), type(names)).value == names
    child = ca.issue(kind="SubordinateCACertificate_PathLen0", client=client)
    assert pki.extension(pki.load(child["Certificate"]), x509.BasicConstraints).value.ca


def test_whoever_can_set_their_own_policy_can_take_any_right(served):
    name, call = user_with(served, "keyward:PutUserPolicy")
    with call:
        assert call.attempt(*PRIZE)[1]["__type"] == "AccessDeniedException"
        call("Keyward.PutUserPolicy", {"UserName": name, "Policy": policy(allow("*"))})
        assert call(*PRIZE)["SecretString"] == "value"


def test_whoever_can_create_a_users_credential_acts_as_that_user(served):
    _, call = user_with(served, "keyward:CreateToken", "keyward:CreateAccessKey")
    with call:
        assert call.attempt(*PRIZE)[1]["__type"] == "AccessDeniedException"
        bearer = call("Keyward.CreateToken", {"UserName": "dev-admin"})["Token"]
        key = call("Keyward.CreateAccessKey", {"UserName": "dev-admin"})
    with Raw(served, served.url, bearer) as administrator:
        assert administrator(*PRIZE)["SecretString"] == "value"
    assert read_with(served, (key["AccessKeyId"], key["SecretAccessKey"])) == "value"


def test_whoever_can_update_a_role_chooses_its_rights_and_who_gets_them(served):
    ca = root()
    role = create_role(served, allow("kv:list"), trusting=[trust(Effect="Deny")])
    access = Access(served, ca.pem, role)
    assert create_session(access, ca.leaf()).status == 403
    with user_with(served, "keyward:UpdateRole")[1] as call:
        policies = {"TrustPolicy": policy(trust()), "Policy": policy(allow(READ))}
        call("Keyward.UpdateRole", {"Name": role.rpartition("/")[2], **policies})
    assert read_in_session(access, ca.leaf()) == "value"


def test_a_new_anchor_reaches_every_role_whose_trust_policy_names_no_anchor(served):
    access, own = Access(served, root().pem, create_role(served, allow(READ))), root("CN=Own")
    key = served.create_user("anchors", allow("rolesanywhere:CreateTrustAnchor"))
    source = {"sourceType": "CERTIFICATE_BUNDLE", "sourceData": {"x509CertificateData": own.pem}}
    made = served.client("rolesanywhere", key).create_trust_anchor(
        name="own", source=source, enabled=True
    )
    intended, access.anchor = access.anchor, made["trustAnchor"]["trustAnchorArn"]
    assert read_in_session(access, own.leaf()) == "value"

    confined = policy(trust(Condition={"ArnEquals": {"aws:SourceArn": intended}}))
    name = access.role.rpartition("/")[2]
    served.cli("role", "update", name, "--trust-policy", "-", input=confined)
    assert create_session(access, own.leaf()).status == 403


def test_a_locked_rule_does_not_stop_an_administrators_other_changes(served):
    delay = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}
    for kind in ("SECRET", "CERTIFICATE_AUTHORITY", "KEY"):
        add_rule(served, kind, 90, LockConfiguration=delay)
    secret, ca = Secret(served, team="red"), pki.Ca(served, **pki.with_crl()).activate()
    sm, named = secret.sm, {"SecretId": secret.name}
    assert sm.get_secret_value(**named)["SecretString"] == "old"
    sm.put_secret_value(**named, SecretString="new")
    assert sm.get_secret_value(**named)["SecretString"] == "new"
    sm.untag_resource(**named, TagKeys=["team"])
    assert not sm.describe_secret(**named).get("Tags")
    denial = {"Effect": "Deny", "Principal": "*", "Action": READ, "Resource": "*"}
    sm.put_resource_policy(**named, ResourcePolicy=json.dumps({"Statement": [denial]}))
    with refused("AccessDeniedException"):
        sm.get_secret_value(**named)
    ca.revoke(ca.issue())
    assert len(ca.crl()) == 1
    served.cli("key", "create", "never-deleted")
    served.cli("key", "rotate", "never-deleted")
