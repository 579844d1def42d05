"""Every route refuses three kinds of caller, alike whether or not its resource exists."""

import base64
import json
import re
import uuid

import pytest

from harness.agent import REPOSITORY
from harness.anywhere import Access, allow, create_role, helper, policy
from harness.pki import ECDSA, Ca, creation, days, make_csr, with_crl
from harness.processes import run
from harness.raw import Raw

TAGS = [{"Key": "a", "Value": "b"}]
LOWER_TAGS = [{"key": "a", "value": "b"}]
POLICY = policy(allow("kv:read"))
OPEN_POLICY = policy({**allow("*"), "Principal": {"AWS": "123456789012"}})
BLOB = base64.b64encode(make_csr()).decode()
RETENTION = {"RetentionPeriodValue": 1, "RetentionPeriodUnit": "DAYS"}
LOCK = {"UnlockDelay": {"UnlockDelayValue": 7, "UnlockDelayUnit": "DAYS"}}
METADATA = {
    "settings": {
        "max_versions": 0,
        "cas_required": False,
        "metadata_cas_required": False,
        "delete_version_after": 0,
    },
    "custom": {},
    **dict.fromkeys(("created_at", "updated_at"), "2026-01-01T00:00:00Z"),
    **dict.fromkeys(("current_version", "oldest_version", "revision"), 0),
}
BUNDLE = {"sourceType": "AWS_ACM_PCA", "sourceData": {"acmPcaArn": "<ca>"}}


def targets(prefix, names, **members):
    return {f"{prefix}.{name}": members for name in names.split()}


def ca(names, **members):
    return targets("ACMPrivateCA", names, CertificateAuthorityArn="<ca>", **members)


def secret(names, **members):
    return targets("secretsmanager", names, SecretId="<secret>", **members)


def each(methods, *paths, body=None):
    return {f"{method} {path}": body for method in methods.split() for path in paths}


HOST = {"Name": "<host>", "CertificateAuthorityArn": "<ca>", "Role": "<role>"}
# They take an invitation, a TPM's proof or a host's certificate, and no usual credential.
OF_HOSTS = {
    "Keyward.ChallengeHost": {"EndorsementKeys": [{"PublicArea": BLOB}], "AttestationKey": BLOB},
    "Keyward.JoinHost": {"Secret": "<host>", "Csr": BLOB},
    "Keyward.RenewHost": {},
}
# <name> stands for a resource: once one that exists, and once one that does not.
ROUTES = {
    **targets("ACMPrivateCA", "CreateCertificateAuthority", **creation()),
    **targets("ACMPrivateCA", "ListCertificateAuthorities"),
    **ca("DescribeCertificateAuthority DeleteCertificateAuthority RestoreCertificateAuthority"),
    **ca("GetCertificateAuthorityCsr GetCertificateAuthorityCertificate ListTags ListPermissions"),
    **ca("UpdateCertificateAuthority", Status="DISABLED"),
    **ca("ImportCertificateAuthorityCertificate", Certificate=BLOB),
    **ca("IssueCertificate", Csr=BLOB, SigningAlgorithm=ECDSA, Validity=days(1)),
    **ca("GetCertificate", CertificateArn="<ca>/certificate/<serial>"),
    **ca("RevokeCertificate", CertificateSerial="<serial>", RevocationReason="UNSPECIFIED"),
    **ca(
        "CreateCertificateAuthorityAuditReport", S3BucketName="abc", AuditReportResponseFormat="CSV"
    ),
    **ca("DescribeCertificateAuthorityAuditReport", AuditReportId="<report>"),
    **ca("TagCertificateAuthority UntagCertificateAuthority", Tags=TAGS),
    **ca("CreatePermission", Principal="acm.amazonaws.com", Actions=["GetCertificate"]),
    **ca("DeletePermission", Principal="acm.amazonaws.com"),
    **ca("CreateCertificateAuthorityReplica BatchCreateCertificateAuthorityReplica"),
    **ca("ListCertificateAuthorityReplicas CreateCertificateAuthorityAssociation"),
    **ca("DeleteCertificateAuthorityAssociation ListCertificateAuthorityAssociations"),
    **targets("ACMPrivateCA", "GetPolicy DeletePolicy", ResourceArn="<ca>"),
    **targets("ACMPrivateCA", "PutPolicy", ResourceArn="<ca>", Policy=OPEN_POLICY),
    **targets("secretsmanager", "CreateSecret", Name="<secret>"),
    **targets("secretsmanager", "ListSecrets GetRandomPassword"),
    **targets("secretsmanager", "BatchGetSecretValue", SecretIdList=["<secret>"]),
    **secret("DescribeSecret DeleteSecret RestoreSecret GetSecretValue ListSecretVersionIds"),
    **secret("GetResourcePolicy DeleteResourcePolicy ListResourcePolicies"),
    **secret("RotateSecret CancelRotateSecret StopReplicationToReplica"),
    **secret("AssociateCrossAccountReplica DisassociateCrossAccountReplica"),
    **secret("UpdateSecret", KmsKeyId="alias/<key>"),
    **secret("PutSecretValue", SecretString="value"),
    **secret("UpdateSecretVersionStage", VersionStage="A", MoveToVersionId="a" * 32),
    **secret("TagResource", Tags=TAGS),
    **secret("UntagResource", TagKeys=["a"]),
    **secret("PutResourcePolicy ValidateResourcePolicy", ResourcePolicy=OPEN_POLICY),
    **secret("ReplicateSecretToRegions", AddReplicaRegions=[{"Region": "eu-west-1"}]),
    **secret("RemoveRegionsFromReplication", RemoveReplicaRegions=["eu-west-1"]),
    **targets("Keyward", "ListUsers ListRoles ListPolicies ListKeys ListRetained ListAuditKeys"),
    **targets("Keyward", "VerifyAuditLog AcceptAuditLoss GetStatus CreateBackup"),
    **targets("Keyward", "ReadAuditLog", Limit=1),
    **targets("Keyward", "CreateUser GetUser DeleteUser DeleteUserPolicy", UserName="<user>"),
    **targets("Keyward", "CreateAccessKey CreateToken", UserName="<user>"),
    **targets("Keyward", "PutUserPolicy UpdateUser", UserName="<user>", Policy=POLICY),
    **targets("Keyward", "DeleteCredential", UserName="<user>", CredentialId="<credential>"),
    **targets("Keyward", "CreateRole UpdateRole", Name="<role>", Policy=POLICY),
    **targets("Keyward", "GetRole DeleteRole", Name="<role>"),
    **targets("Keyward", "PutPolicy", Name="<policy>", Policy=POLICY),
    **targets("Keyward", "GetPolicy DeletePolicy", Name="<policy>"),
    **targets("Keyward", "CreateKey", Name="<key>"),
    **targets("Keyward", "DescribeKey RotateKey DisableKey EnableKey DeleteKey", KeyId="<key>"),
    **targets("Keyward", "MoveKeys", Device="<device>"),
    **targets("Keyward", "DescribeRetained RestoreRetained", Id="<item>"),
    **targets("Keyward", "ReadBackup", Id="<backup>", Part=0, Offset=0),
    **targets("Keyward", "DeleteBackup", Id="<backup>"),
    **targets("Keyward", "ListCertificates", CertificateAuthorityArn="<ca>"),
    **targets("Keyward", "AdoptCertificateAuthority", Key="pkcs11:object=a", Certificate=BLOB),
    **targets("Keyward", "DeleteReplica", Link="link", Name="<secret>"),
    **targets("Keyward", "InviteHost RegisterHost", **HOST, EndorsementKey="ab" * 32),
    **targets("Keyward", "ListHosts"),
    **targets("Keyward", "RevokeHost", Name="<host>"),
    **OF_HOSTS,
    "Keyward.PutReplica": {
        **{"Link": "link", "Name": "<secret>", "Suffix": "abcdef", "PrimaryRegion": "eu-west-1"},
        **{"Revision": 1, "Tags": [], "Stages": {}, "Versions": [], "Values": []},
    },
    "Keyward.ImportKvSecret": {
        "Mount": "secret",
        "Path": "<kv>",
        "Metadata": METADATA,
        "Versions": [],
    },
    **each("GET", "/trustanchors", "/profiles", "/crls", "/subjects", "/subject/<subject>"),
    **each("GET DELETE", "/trustanchor/<anchor>", "/profile/<profile>", "/crl/<crl>"),
    **each(
        "PATCH", "/trustanchor/<anchor>", "/profile/<profile>", "/crl/<crl>", body={"name": "a"}
    ),
    **each("POST", "/trustanchor/<anchor>/enable", "/trustanchor/<anchor>/disable"),
    **each("POST", "/profile/<profile>/enable", "/profile/<profile>/disable"),
    **each("POST", "/crl/<crl>/enable", "/crl/<crl>/disable"),
    "POST /trustanchors": {"name": "a", "source": BUNDLE},
    "POST /profiles": {"name": "a", "roleArns": ["arn:aws:iam::123456789012:role/<role>"]},
    "POST /crls": {"name": "a", "crlData": BLOB, "trustAnchorArn": "<anchors>/<anchor>"},
    "PATCH /put-notifications-settings": {"trustAnchorId": "<anchor>", "notificationSettings": []},
    "PATCH /reset-notifications-settings": {
        "trustAnchorId": "<anchor>",
        "notificationSettingKeys": [],
    },
    "PUT /profiles/<profile>/mappings": {"certificateField": "x509Subject", "mappingRules": []},
    "DELETE /profiles/<profile>/mappings?certificateField=x509Subject": None,
    "POST /TagResource": {"resourceArn": "<anchors>/<anchor>", "tags": LOWER_TAGS},
    "POST /UntagResource": {"resourceArn": "<anchors>/<anchor>", "tagKeys": ["a"]},
    "GET /ListTagsForResource?resourceArn=<anchors>/<anchor>": None,
    "POST /sessions": {"trustAnchorArn": "<anchors>/<anchor>"},
    "POST /rules": {"ResourceType": "SECRET", "RetentionPeriod": RETENTION},
    "POST /list-rules": {"ResourceType": "SECRET"},
    **each("GET PATCH DELETE", "/rules/<rule>"),
    "PATCH /rules/<rule>/lock": {"LockConfiguration": LOCK},
    "PATCH /rules/<rule>/unlock": None,
    "GET /tags/<rules>%2F<rule>": None,
    "POST /tags/<rules>%2F<rule>": {"Tags": TAGS},
    "DELETE /tags/<rules>%2F<rule>?tagKeys=a": None,
    "GET /metrics": None,
    **each(
        "GET LIST POST PUT PATCH DELETE",
        *(f"/v1/secret/{part}/<kv>" for part in ("data", "metadata", "subkeys")),
        *(f"/v1/secret/{part}/<kv>" for part in ("delete", "undelete", "destroy")),
        *(
            "/v1/<mount>/config",
            "/v1/<mount>/data/a",
            "/v1/<mount>/metadata",
            "/v1/auth/token/create",
        ),
        *("/v1/sys/mounts", "/v1/sys/mounts/<mount>", "/v1/sys/mounts/<mount>/tune"),
    ),
    "GET /v1/sys/internal/ui/mounts/<mount>": None,
}

# They tell a known caller only about itself. The last one ends its token.
ABOUT_ONESELF = {
    "POST /?Action=GetCallerIdentity": None,
    "GET /v1/sys/internal/ui/mounts": None,
    "POST /v1/sys/capabilities-self": {"path": "<mount>/data/<kv>"},
    **each("GET POST", "/v1/auth/token/lookup-self"),
    "POST /v1/auth/token/renew-self": None,
    "POST /v1/auth/token/revoke-self": None,
}
# Its caller is whoever signed the request that it encloses.
LOGIN = "POST /v1/auth/aws/login"
PUBLIC = (
    *("GET /health", "GET /crl/<ca_id>.crl", "GET /ca/<ca_id>.cer", "GET /ca/<ca_id>.pem"),
    *("POST /ocsp", "GET /v1/sys/health", "GET /v1/sys/seal-status", "GET /v1/sys/init"),
    "GET /v1/sys/leader",
)
DENIALS = r"AccessDenied|MissingAuth|permission denied|not authorized|no credentials|preflight"


def make_resources(agent, name):
    call, authority = Raw(agent), Ca(agent, **with_crl()).activate()
    role = create_role(agent, allow("kv:read"))
    access, leaf = Access(agent, authority.arn, role), authority.issue()
    report = {"S3BucketName": "reports", "AuditReportResponseFormat": "CSV"}
    terms = {"RetentionPeriod": RETENTION, "ResourceTags": [{"ResourceTagKey": name}]}
    rule = call("POST /rules", {"ResourceType": "SECRET", **terms})["Identifier"]
    call(
        "secretsmanager.CreateSecret",
        {"Name": f"{name}-gone", "Tags": [{"Key": name, "Value": ""}]},
    )
    call(
        "secretsmanager.DeleteSecret",
        {"SecretId": f"{name}-gone", "ForceDeleteWithoutRecovery": True},
    )
    call("secretsmanager.CreateSecret", {"Name": name, "SecretString": "value"})
    call("Keyward.CreateKey", {"Name": name})
    call("Keyward.PutPolicy", {"Name": name, "Policy": POLICY})
    agent.cli("host", "invite", name, "--ca", authority.arn, "--role", role)
    call(f"POST /v1/sys/mounts/{name}", {"type": "kv-v2"})
    call(f"POST /v1/secret/data/{name}", {"data": {"a": "b"}})
    crl = base64.b64encode(authority.fetch_crl()[1]).decode()
    imported = call("POST /crls", {"name": name, "crlData": crl, "trustAnchorArn": access.anchor})
    return {
        **dict.fromkeys(("secret", "key", "policy", "mount", "kv", "user", "host"), name),
        "credential": agent.create_user(name)[0],
        "ca": authority.arn,
        "ca_id": authority.id,
        "serial": leaf["CertificateArn"].rpartition("/")[2],
        "report": authority.call("create_certificate_authority_audit_report", **report)[
            "AuditReportId"
        ],
        "role": role.rpartition("/")[2],
        "anchor": access.anchor.rpartition("/")[2],
        "profile": access.profile.rpartition("/")[2],
        "crl": imported["crl"]["crlId"],
        "subject": make_subject(agent, call, access),
        "rule": rule,
        "item": next(i["Id"] for i in agent.cli_json("bin", "list") if i["Name"].startswith(name)),
        "backup": call("Keyward.CreateBackup")["Id"],
        "device": agent.backend,
    }


def make_subject(agent, call, access):
    """A refused attempt makes one too."""
    key, certificate = agent.root / "subject.key", agent.root / "subject.pem"
    run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", "/CN=subject", "-keyout", key, "-out", certificate),
    )
    identity = ("--certificate", certificate, "--private-key", key, "--endpoint", agent.url)
    helper(agent.root, "credential-process", *identity, *access.flags(), check=False)
    return call("GET /subjects")["subjects"][0]["subjectId"]


def without(present):
    """Names of the same forms, which nothing has."""
    fresh = str(uuid.uuid4())
    absent = {kind: "7" * len(name) for kind, name in present.items()}
    absent |= {kind: fresh for kind, name in present.items() if len(name) == len(fresh)}
    return absent | {"ca": present["ca"].replace(present["ca_id"], fresh)}


@pytest.fixture(scope="module")
def world(token_agent):
    present, other = (make_resources(token_agent, name) for name in ("present", "unrelated"))
    arns = [f"arn:*{name}*" for kind, name in other.items() if name != present[kind]]
    token_agent.create_user("nobody")
    token_agent.create_user("neighbour", allow("*", [*arns, "secret/*/unrelated", "unrelated/*"]))
    tokens = {
        name: token_agent.cli_json("user", "token", name)["Token"]
        for name in ("nobody", "neighbour")
    }
    return {"present": present, "other": other, "tokens": tokens}


def answer(call, route, body, names):
    """With the names put in, and taken out of the reply again."""
    prefixes = {
        "anchors": "arn:aws:rolesanywhere:us-east-1:123456789012:trust-anchor",
        "rules": "arn:aws:rbin:us-east-1:123456789012:rule",
    }
    request = re.sub(
        r"<(\w+)>", lambda kind: (prefixes | names)[kind[1]], json.dumps([route, body])
    )
    status, reply = call.attempt(*json.loads(request))
    text = re.sub(r"'request_id': '[^']*'|<RequestId>[^<]*", "", str(reply))
    for name in sorted({*names.values(), names["ca_id"]}, key=len, reverse=True):
        text = text.replace(name, "NAME")
    # A refusal to create something names the id that it would have had.
    return status, re.sub(r"[-0-9a-f]{36}", "NEW", text)


@pytest.mark.parametrize("caller", ["anonymous", "nobody", "neighbour"])
def test_every_route_refuses_and_reveals_nothing(token_agent, world, caller):
    present, faults = world["present"], []
    routes = ROUTES | ABOUT_ONESELF if caller == "anonymous" else ROUTES
    with Raw(token_agent, token_agent.url, world["tokens"].get(caller)) as call:
        for route, body in routes.items():
            status, text = found = answer(call, route, body, present)
            missing = answer(call, route, body, without(present))
            if status not in (400, 403) or not re.search(DENIALS, text) or found != missing:
                faults.append((route, found, missing))
        assert call.attempt(LOGIN, {})[0] == 400
    assert not faults, "\n".join(map(str, faults))


def test_the_neighbour_does_reach_its_own_resources(token_agent, world):
    routes = ("secretsmanager.GetSecretValue", "ACMPrivateCA.GetCertificate", "GET /rules/<rule>")
    with Raw(token_agent, token_agent.url, world["tokens"]["neighbour"]) as call:
        for route in (*routes, "GET /v1/secret/data/<kv>", "GET /profile/<profile>"):
            assert answer(call, route, ROUTES[route], world["other"])[0] == 200, route


def test_not_even_an_administrator_passes_for_a_host(token_agent, world):
    token = token_agent.variables["VAULT_TOKEN"]
    with Raw(token_agent) as local, Raw(token_agent, token_agent.url, token) as remote:
        for call in (local, remote):
            for route, body in OF_HOSTS.items():
                assert "AccessDenied" in answer(call, route, body, world["present"])[1], route


def test_what_is_open_says_nothing_of_other_resources(token_agent, world):
    with Raw(token_agent, token_agent.url) as anonymous:
        assert {answer(anonymous, route, None, world["present"])[0] for route in PUBLIC} == {200}
    token = token_agent.cli_json("user", "token", "nobody")["Token"]
    with Raw(token_agent, token_agent.url, token) as call:
        for route, body in ABOUT_ONESELF.items():
            text = answer(call, route, body, world["present"])[1]
            assert "deny" in text if body else "NAME" not in text, route


def test_every_route_that_is_served_is_listed():
    """A Rust test keeps the table in the manual equal to the agent's own."""
    served = re.findall(
        r"^\| `(.*?)` \|", (REPOSITORY / "docs/actions.md").read_text(), re.MULTILINE
    )
    listed = [*ROUTES, *ABOUT_ONESELF, LOGIN, *PUBLIC]

    def is_listed(route):
        pattern = re.sub(r"\\{\w+\\}", "[^/?]+", re.escape(route)) + r"(\?.*)?"
        return any(re.fullmatch(pattern, one) for one in listed)

    assert len(served) > 150
    assert [route for route in served if not is_listed(route)] == []
