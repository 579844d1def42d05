"""The few places where a caller without rights learns that something exists."""

from uuid import uuid4

from harness.anywhere import Access, allow, create_role
from harness.errors import refused
from harness.pki import Ca, fetch
from roles_anywhere.x509_client import create_session, root


def test_anyone_who_has_a_cas_id_can_tell_that_it_exists(token_agent):
    identifiers = (Ca(token_agent).activate().id, uuid4())
    assert [fetch(token_agent, f"/ca/{one}.pem")[0] for one in identifiers] == [200, 404]


def test_an_untrusted_certificate_learns_whether_an_anchor_exists_but_not_a_profile_or_role(
    token_agent,
):
    access = Access(token_agent, root().pem, create_role(token_agent, allow("kv:read")))
    leaf = root("CN=Stranger").leaf()
    existing = create_session(access, leaf)
    assert existing.status == 403
    arns = {"trustAnchorArn": access.anchor, "profileArn": access.profile, "roleArn": access.role}
    revealed = []
    for member, arn in arns.items():
        missing = create_session(access, leaf, **{member: f"{arn.rpartition('/')[0]}/{uuid4()}"})
        if (missing.status, missing.body) != (existing.status, existing.body):
            revealed.append(member)
    assert revealed == ["trustAnchorArn"]


def test_a_grant_with_six_wildcards_reveals_secrets_with_such_a_name(token_agent):
    grant = allow("secretsmanager:GetSecretValue", "arn:aws:secretsmanager:*:*:secret:app-??????")
    sm = token_agent.client("secretsmanager", token_agent.create_user("app", grant))
    token_agent.cli("secret", "put", "app-exists", input="value")
    prefix = "arn:aws:secretsmanager:us-east-1:123456789012:secret"
    with refused("AccessDeniedException"):
        sm.get_secret_value(SecretId=f"{prefix}:app-exists")
    with refused("ResourceNotFoundException"):
        sm.get_secret_value(SecretId=f"{prefix}:app-absent")
