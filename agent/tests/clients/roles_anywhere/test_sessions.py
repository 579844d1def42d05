"""CreateSession: who gets credentials, who is refused and why, and what the credentials can do."""

import json
import secrets
from datetime import UTC, datetime

import hvac
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from iam_rolesanywhere_session import IAMRolesAnywhereSession

from harness import pki
from harness.anywhere import TRUST_ACTIONS, Access, allow, create_role, policy, trust
from harness.errors import refused
from harness.vault import RawClient, bao, login_fields
from roles_anywhere.x509_client import Holder, alternative_names, create_session, root

ROOT = root("CN=Root,O=Acme")
MIDDLE = ROOT.ca()
LEAF = ROOT.leaf()
KEYS = {
    "rsa": rsa.generate_private_key(65537, 2048),
    "p256": ec.generate_private_key(ec.SECP256R1()),
    "p384": ec.generate_private_key(ec.SECP384R1()),
}
UNTRUSTED = "Untrusted signing certificate"
INSUFFICIENT = "Untrusted certificate. Insufficient certificate"
NO_ANCHOR = "Specified Trust Anchor wasn't found."
NO_PROFILE = "Invalid or empty profile provided."
REVOKED = "Certificate revoked"


@pytest.fixture(scope="module")
def role(token_agent):
    return create_role(token_agent, allow("*"), options=("--max-session-duration", "2h"))


@pytest.fixture
def access(token_agent, role):
    return Access(token_agent, ROOT.pem, role)


def assert_refused(access, reply, message, reason):
    """The caller learns only `message`, and the audit log has `reason`."""
    assert (reply.status, reply.body.get("message")) == (403, message)
    assert set(reply.body.values()) <= {message, "AccessDeniedException"}
    assert reply.headers["X-Amzn-ErrorType"] == "AccessDeniedException"
    request_id = reply.headers["X-Amzn-RequestId"]
    *_, line = (one for one in access.agent.audit_records() if one.get("request_id") == request_id)
    assert (line["action"], line["outcome"]) == ("rolesanywhere:CreateSession", "denied")
    assert reason in line["reason"]


def assert_cannot_assume(access, reply, reason):
    assert_refused(access, reply, f"Unable to assume role for {access.role}.", reason)


def client(agent, reply, service):
    *key, token = reply.keys
    return agent.client(service, key, aws_session_token=token)


def identity(agent, reply):
    return client(agent, reply, "sts").get_caller_identity()


def assert_ended(agent, reply):
    with refused("InvalidClientTokenId"):
        client(agent, reply, "secretsmanager").list_secrets()


def rights(agent, reply):
    """Which of three harmless calls the session may make."""
    calls = {
        "secrets": client(agent, reply, "secretsmanager").list_secrets,
        "cas": client(agent, reply, "acm-pca").list_certificate_authorities,
        "crls": client(agent, reply, "rolesanywhere").list_crls,
    }
    allowed = set()
    for name, call in calls.items():
        try:
            call()
            allowed.add(name)
        except call.__self__.exceptions.ClientError as error:
            if error.response["Error"]["Code"] != "AccessDeniedException":
                raise
    return allowed


def name_of(arn):
    return arn.rpartition("/")[2]


def own_leaf(ca):
    key = pki.new_key()
    issued = ca.issue(pki.make_csr("web", key))
    return Holder(key, pki.load(issued["Certificate"])), issued


@pytest.mark.parametrize("in_query", [False, True])
@pytest.mark.parametrize("kind", KEYS)
def test_each_kind_of_key_gets_a_session_that_sts_names(token_agent, access, kind, in_query):
    leaf = ROOT.leaf(key=KEYS[kind])
    reply = create_session(access, leaf, in_query=in_query)
    account, user = access.role.split(":")[4], reply.session["assumedRoleUser"]
    assert (
        user["arn"] == f"arn:aws:sts::{account}:assumed-role/{name_of(access.role)}/{leaf.serial}"
    )
    assert (reply.session["roleArn"], reply.session["packedPolicySize"]) == (access.role, 0)
    caller = identity(token_agent, reply)
    assert (caller["Arn"], caller["Account"]) == (user["arn"], account)
    assert caller["UserId"] == user["assumedRoleId"]


@pytest.mark.parametrize(
    ("kind", "digest"), [("rsa", hashes.SHA256), ("p256", hashes.SHA256), ("p384", hashes.SHA384)]
)
def test_the_independent_client_gets_a_session_over_tls(token_agent, access, kind, digest):
    leaf, url = (
        MIDDLE.leaf(key=KEYS[kind], digest=digest()),
        token_agent.variables["KEYWARD_TLS_URL"],
    )
    session = IAMRolesAnywhereSession(
        profile_arn=access.profile,
        role_arn=access.role,
        trust_anchor_arn=access.anchor,
        certificate=leaf.pem.encode(),
        certificate_chain=MIDDLE.pem.encode(),
        private_key=leaf.key_pem,
        endpoint=url.removeprefix("https://"),
        verify=token_agent.variables["KEYWARD_CA_BUNDLE"],
    ).get_session()
    assert (
        name_of(session.client("sts", endpoint_url=url).get_caller_identity()["Arn"]) == leaf.serial
    )


def test_the_chain_is_a_pool_in_any_order_with_repeats_and_strangers(access):
    lower = MIDDLE.ca("CN=Lower")
    leaf, namesake = lower.leaf(), ROOT.ca("CN=Lower")
    for chain in ([lower, MIDDLE], [MIDDLE, lower], [leaf, ROOT, namesake, MIDDLE, lower, MIDDLE]):
        assert create_session(access, leaf, chain).status == 201
    assert_refused(access, create_session(access, leaf, [lower]), UNTRUSTED, "no path leads")
    crowd = [lower, MIDDLE, *(root() for _ in range(4))]
    assert_refused(access, create_session(access, leaf, crowd), "Invalid signature", "more than 5")


def test_a_bundle_trusts_both_its_cas_and_nothing_above_them(token_agent, role):
    other = root("CN=Other")
    access = Access(token_agent, MIDDLE.pem + other.pem, role)
    assert [create_session(access, ca.leaf()).status for ca in (MIDDLE, other)] == [201, 201]
    assert_refused(access, create_session(access, LEAF, [ROOT]), UNTRUSTED, "no path leads")


def under(*cas, extensions=()):
    return cas[-1].leaf("CN=web", *extensions), cas


def dns(name):
    return [alternative_names(x509.DNSName(name))]


UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")
LAST_CA = ROOT.ca("CN=Last", pki.ca_constraints(0))
TEAM = ROOT.ca("CN=Team", (x509.NameConstraints([x509.DNSName("team.example")], None), True))
IMPOSTOR = root("CN=Root,O=Acme")
BAD_PATHS = {
    "expired leaf": (ROOT.leaf(days=(-2, -1)), [], '"CN=web" cannot be used: it expired at'),
    "future leaf": (ROOT.leaf(days=(1, 2)), [], '"CN=web" cannot be used: it is not valid before'),
    "expired CA": (*under(ROOT.ca("CN=Old", days=(-2, -1))), '"CN=Old" cannot be used: it expired'),
    "CA of the same name": (*under(IMPOSTOR), "it was not signed by the key of"),
    "leaf as issuer": (*under(ROOT.leaf("CN=db")), "its basic constraints do not make it a CA"),
    "CA without keyCertSign": (*under(ROOT.ca("CN=A", pki.ca_usage(False))), "lacks keyCertSign"),
    "path length": (*under(LAST_CA, LAST_CA.ca()), "its path length does not allow the CAs below"),
    "name constraints": (*under(TEAM, extensions=dns("other.example")), "other.example"),
    "critical in leaf": (ROOT.leaf("CN=web", (UNKNOWN, True)), [], "1.2.3.4 must not be critical"),
    "critical in CA": (*under(ROOT.ca("CN=A", (UNKNOWN, True))), "1.2.3.4 must not be critical"),
}


@pytest.mark.parametrize("case", BAD_PATHS)
def test_a_broken_path_is_refused(access, case):
    leaf, chain, reason = BAD_PATHS[case]
    assert_refused(access, create_session(access, leaf, chain), UNTRUSTED, reason)


def test_a_path_within_its_limits_is_accepted(access):
    within = under(TEAM, extensions=dns("web.team.example"))
    for path in (within, under(LAST_CA), under(MIDDLE, extensions=[(UNKNOWN, False)])):
        assert create_session(access, *path).status == 201


def test_a_certificate_unfit_for_a_client_is_refused(access):
    enciphering = x509.KeyUsage(False, False, True, *[False] * 6), True
    for leaf, reason in [
        (MIDDLE, "it is a CA's"),
        (ROOT.leaf("CN=web", enciphering), "its key usage lacks digitalSignature"),
        (ROOT.leaf("", *dns("web.example")), "it has no subject"),
    ]:
        assert_refused(access, create_session(access, leaf), INSUFFICIENT, reason)


BAD_SIGNATURES = {
    "another's key": (Holder(KEYS["p256"], LEAF.certificate), {}, "the signature does not match"),
    "another kind of key": (Holder(KEYS["rsa"], LEAF.certificate), {}, "algorithm does not fit"),
    "changed body": (LEAF, {"in_query": True, "sent": b'{"durationSeconds":900}'}, "not match"),
    "stale date": (LEAF, {"skew": -10}, "the request was signed at"),
    "future date": (LEAF, {"skew": 10}, "the request was signed at"),
}


@pytest.mark.parametrize("case", BAD_SIGNATURES)
def test_a_bad_signature_is_refused(access, case):
    leaf, options, reason = BAD_SIGNATURES[case]
    assert_refused(access, create_session(access, leaf, **options), "Invalid signature", reason)


@pytest.mark.parametrize(
    ("kind", "member", "message"),
    [("trust_anchor", "trustAnchorId", NO_ANCHOR), ("profile", "profileId", NO_PROFILE)],
)
def test_a_disabled_or_deleted_resource_refuses_only_new_sessions(access, kind, member, message):
    def then_ask(verb):
        arn = access.profile if kind == "profile" else access.anchor
        getattr(access.client, f"{verb}_{kind}")(**{member: name_of(arn)})
        return create_session(access, LEAF)

    words = kind.replace("_", " ")
    assert_refused(access, then_ask("disable"), message, f"the {words} is disabled")
    earlier = then_ask("enable")
    assert_refused(access, then_ask("delete"), message, f"there is no such {words}")
    assert identity(access.agent, earlier)


def test_an_anchor_serves_only_its_own_region(access):
    reply = create_session(access, LEAF, region="eu-west-1")
    assert_refused(access, reply, NO_ANCHOR, "no such trust anchor in the signature's region")


def test_a_role_outside_the_profile_is_refused(token_agent, access):
    reply = create_session(access, LEAF, roleArn=create_role(token_agent, allow("*")))
    message = "Requested Role isn't one of those listed in the Profile."
    assert_refused(access, reply, message, "the profile does not list the role")


@pytest.mark.parametrize("missing", TRUST_ACTIONS)
def test_the_trust_policy_must_allow_all_three_actions(token_agent, missing):
    others = trust(Action=[action for action in TRUST_ACTIONS if action != missing])
    access = Access(token_agent, ROOT.pem, create_role(token_agent, allow("*"), trusting=[others]))
    assert_cannot_assume(access, create_session(access, LEAF), missing)
    access = trusting(token_agent, others, trust(Action=missing))
    assert create_session(access, LEAF).status == 201


def trusting(agent, *statements):
    return Access(agent, ROOT.pem, create_role(agent, allow("*"), trusting=statements))


def tags(operator, values):
    return {operator: {f"aws:PrincipalTag/{key}": value for key, value in values.items()}}


def test_a_failed_trust_condition_is_refused(token_agent):
    condition = {"StringEquals": {"sts:SourceIdentity": "CN=web"}}
    access = trusting(token_agent, trust(Condition=condition))
    assert create_session(access, LEAF).status == 201
    assert_cannot_assume(access, create_session(access, ROOT.leaf("CN=db")), "trust policy")


def test_a_trust_policy_can_name_its_anchor(token_agent, access):
    named = {"aws:SourceArn": access.anchor, "aws:SourceAccount": access.anchor.split(":")[4]}
    other = trusting(token_agent, trust(Condition={"StringEquals": named}))
    assert create_session(other, LEAF, trustAnchorArn=access.anchor).status == 201
    assert_cannot_assume(other, create_session(other, LEAF), "trust policy")


def test_certificate_fields_become_tags_in_trust_and_role_policies(token_agent):
    names = alternative_names(
        x509.DNSName("first.example"),
        x509.DNSName("second.example"),
        x509.UniformResourceIdentifier("spiffe://acme/web"),
        x509.DirectoryName(pki.name("alias")),
    )
    leaf = ROOT.leaf(r"CN=web,OU=b,OU=a,O=Acme\, Inc", names)
    expected = {
        "x509Subject/CN": "web",
        "x509Subject/OU": "a/b",
        "x509Issuer/O": "Acme",
        "x509SAN/DNS": "first.example",
        "x509SAN/URI": "spiffe://acme/web",
        "x509SAN/Name/CN": "alias",
    }
    condition = tags("StringEquals", expected) | tags("Null", {"x509Subject/O": "true"})
    statements = [
        allow("secretsmanager:*") | {"Condition": condition},
        allow("acm-pca:*") | {"Condition": tags("StringEquals", {"x509Subject/CN": "db"})},
        allow("rolesanywhere:*")
        | {"Condition": {"StringEquals": {"aws:SourceIdentity": "CN=web"}}},
    ]
    role = create_role(token_agent, *statements, trusting=[trust(Condition=condition)])
    reply = create_session(Access(token_agent, ROOT.pem, role), leaf)
    assert rights(token_agent, reply) == {"secrets", "crls"}


def test_only_mapped_attributes_become_tags(token_agent):
    access = trusting(token_agent, trust(Condition=tags("StringEquals", {"x509Subject/CN": "web"})))
    field = {"profileId": name_of(access.profile), "certificateField": "x509Subject"}
    for specifier, status in [("OU", 403), ("CN", 201)]:
        access.client.put_attribute_mapping(**field, mappingRules=[{"specifier": specifier}])
        assert create_session(access, LEAF).status == status
    access.client.delete_attribute_mapping(**field, specifiers=["CN"])
    assert_cannot_assume(access, create_session(access, LEAF), "trust policy")


def test_the_source_identity_is_the_common_name_or_else_the_serial(access):
    longest, longer = "CN=" + "a" * 61, "CN=" + "a" * 62
    for subject, expected in [(longest, longest), (longer, "a" * 62), ("O=Acme", "ID=0100")]:
        reply = create_session(access, ROOT.leaf(subject, serial=256))
        assert reply.session["sourceIdentity"] == expected


def test_a_session_name_needs_the_profiles_consent(access):
    reply = create_session(access, LEAF, roleSessionName="job")
    message = "Not authorized to set roleSessionName."
    assert_refused(access, reply, message, "the profile does not accept a session name")
    access.client.update_profile(profileId=name_of(access.profile), acceptRoleSessionName=True)
    for members, expected in [({"roleSessionName": "job=1@a"}, "job=1@a"), ({}, LEAF.serial)]:
        reply = create_session(access, LEAF, **members)
        assert name_of(identity(access.agent, reply)["Arn"]) == expected


def test_malformed_members_are_validation_errors(access):
    for member, values in {
        "durationSeconds": [899, 43201, "long"],
        "roleSessionName": ["a", "a" * 65, "a/b"],
        "roleArn": [None, ""],
    }.items():
        for value in values:
            reply = create_session(access, LEAF, **{member: value})
            assert (reply.status, reply.headers["X-Amzn-ErrorType"]) == (400, "ValidationException")


@pytest.mark.parametrize(
    ("limit", "asked", "expected"),
    [(None, None, 3600), (None, 7200, 3600), (7200, None, 7200), (43200, 900, 900)],
)
def test_the_shorter_duration_wins(token_agent, role, limit, asked, expected):
    access = Access(token_agent, ROOT.pem, role, **({"durationSeconds": limit} if limit else {}))
    before = datetime.now(UTC).timestamp()
    reply = create_session(access, LEAF, **({"durationSeconds": asked} if asked else {}))
    end = datetime.strptime(reply.session["credentials"]["expiration"], "%Y-%m-%dT%H:%M:%S%z")
    assert before - 1 <= end.timestamp() - expected <= datetime.now(UTC).timestamp()


def test_a_duration_beyond_the_roles_is_refused_and_not_shortened(token_agent, role):
    access = Access(token_agent, ROOT.pem, role, durationSeconds=7201)
    message = "The requested DurationSeconds exceeds the MaxSessionDuration set for this role."
    assert_refused(access, create_session(access, LEAF), message, "the role allows 7200")


def import_crl(access, data):
    made = access.client.import_crl(name="crl", crlData=data, trustAnchorArn=access.anchor)
    return {"crlId": made["crl"]["crlId"]}


BELOW = MIDDLE.leaf()
CRLS = {
    "root lists leaf": (ROOT.crl(LEAF), LEAF, LEAF),
    "in DER": (ROOT.crl(LEAF, encoding=Encoding.DER), LEAF, LEAF),
    "stale": (ROOT.crl(LEAF, days=(-9, -2)), LEAF, LEAF),
    "root lists intermediate": (ROOT.crl(MIDDLE), BELOW, MIDDLE),
    "intermediate lists leaf": (MIDDLE.crl(BELOW), BELOW, BELOW),
}


@pytest.mark.parametrize("case", CRLS)
def test_an_imported_crl_refuses_new_sessions_of_those_it_lists(access, case):
    data, leaf, listed = CRLS[case]
    earlier, crl = create_session(access, leaf, [MIDDLE]), import_crl(access, data)
    subject = listed.certificate.subject.rfc4514_string()
    reason = f'{listed.serial} of "{subject}" is on the imported CRL {crl["crlId"]}'
    assert_refused(access, create_session(access, leaf, [MIDDLE]), REVOKED, reason)
    assert create_session(access, ROOT.leaf()).status == 201
    assert identity(access.agent, earlier)


def test_a_crl_applies_only_while_it_is_enabled_and_lists_the_leaf(access):
    crl, api = import_crl(access, ROOT.crl(LEAF)), access.client
    for change, members, status in [
        (api.disable_crl, {}, 201),
        (api.enable_crl, {}, 403),
        (api.update_crl, {"crlData": ROOT.crl()}, 201),
        (api.update_crl, {"crlData": ROOT.crl(LEAF)}, 403),
        (api.delete_crl, {}, 201),
    ]:
        change(**crl, **members)
        assert create_session(access, LEAF).status == status


def test_a_crl_from_anyone_but_the_issuer_revokes_nothing(access):
    with refused("ValidationException", "not made by the trust anchor's key"):
        import_crl(access, IMPOSTOR.crl(LEAF))
    import_crl(access, IMPOSTOR.ca().crl(BELOW))
    import_crl(access, ROOT.crl(BELOW))
    assert create_session(access, BELOW, [MIDDLE]).status == 201


def test_revoking_a_leaf_of_an_own_ca_refuses_it_and_ends_its_sessions(agent):
    ca = pki.Ca(agent).activate()
    access = Access(agent, ca.arn, create_role(agent, allow("*")))
    (leaf, issued), (sibling, _) = own_leaf(ca), own_leaf(ca)
    doomed, spared = create_session(access, leaf), create_session(access, sibling)
    vault = log_in(agent, doomed)
    ca.revoke(issued)
    reason = f'{leaf.serial} of "CN=web" was revoked by a CA of this agent'
    assert_refused(access, create_session(access, leaf), REVOKED, reason)
    assert_ended(agent, doomed)
    assert not vault.is_authenticated()
    assert identity(agent, spared)


@pytest.mark.parametrize("anchor", ["root", "intermediate", "root as PEM", "intermediate as PEM"])
def test_revoking_an_own_intermediate_refuses_its_leaves_and_ends_sessions(
    token_agent, role, anchor
):
    top = pki.Ca(token_agent).activate()
    middle = pki.Ca(token_agent, "SUBORDINATE").activate(top)
    ca = top if anchor.startswith("root") else middle
    access = Access(token_agent, ca.certificate() if "PEM" in anchor else ca.arn, role)
    (leaf, _), link = own_leaf(middle), Holder(None, pki.load(middle.certificate()))
    earlier = create_session(access, leaf, [link])
    top.revoke({"CertificateArn": f"/{link.serial}"})
    reason = f'{link.serial} of "CN=Test SUBORDINATE" was revoked by a CA of this agent'
    assert_refused(access, create_session(access, leaf, [link]), REVOKED, reason)
    assert_ended(token_agent, earlier)


def test_an_intermediate_in_the_anchor_is_still_under_its_roots_crl(token_agent, role):
    access = Access(token_agent, MIDDLE.pem + ROOT.pem, role)
    import_crl(access, ROOT.crl(MIDDLE))
    assert_refused(access, create_session(access, BELOW), REVOKED, MIDDLE.serial)


def test_revoking_an_own_ca_above_an_anchor_given_as_pem_refuses_its_leaves(token_agent, role):
    token_agent.cli("ca", "create", "Top")
    token_agent.cli("ca", "create", "Mid", "--parent", "Top", "--path-length", "1")
    token_agent.cli("ca", "create", "Low", "--parent", "Mid")
    low, mid = (token_agent.cli("ca", "show", name, "--pem").stdout for name in ("Low", "Mid"))
    key, access = pki.new_key(), Access(token_agent, low, role)
    csr = pki.make_csr("web", key)
    issued = token_agent.cli("cert", "issue", "--ca", "Low", "--csr", "-", input=csr, text=False)
    leaf = Holder(key, x509.load_pem_x509_certificate(issued.stdout))
    earlier = create_session(access, leaf)
    token_agent.cli("cert", "revoke", f"{pki.load(mid).serial_number:x}")
    assert_refused(access, create_session(access, leaf), REVOKED, "CN=Mid")
    assert_ended(token_agent, earlier)


def put_policy(agent, *statements, name=None):
    name = name or f"policy-{secrets.token_hex(4)}"
    return agent.cli_json("policy", "put", name, "-", input=policy(*statements))["Arn"]


SECRETS, CAS, LISTS = allow("secretsmanager:*"), allow("acm-pca:*"), allow("rolesanywhere:*")


@pytest.mark.parametrize(
    ("inline", "named", "expected"),
    [
        ([], [], {"secrets", "cas"}),
        ([allow("*")], [], {"secrets", "cas"}),
        ([SECRETS, LISTS], [], {"secrets"}),
        ([], [CAS, LISTS], {"cas"}),
        ([SECRETS], [CAS], {"secrets", "cas"}),
        ([allow("*")], [CAS | {"Effect": "Deny"}], {"secrets"}),
    ],
)
def test_a_profiles_policies_only_narrow_the_role(token_agent, inline, named, expected):
    profile = {"sessionPolicy": policy(*inline)} if inline else {}
    profile["managedPolicyArns"] = [put_policy(token_agent, statement) for statement in named]
    access = Access(token_agent, ROOT.pem, create_role(token_agent, SECRETS, CAS), **profile)
    assert rights(token_agent, create_session(access, LEAF)) == expected


def test_sessions_follow_a_named_policy_and_end_with_it(token_agent, role):
    arn = put_policy(token_agent, SECRETS)
    access = Access(token_agent, ROOT.pem, role, managedPolicyArns=[arn])
    reply = create_session(access, LEAF)
    assert rights(token_agent, reply) == {"secrets"}
    put_policy(token_agent, CAS, name=name_of(arn))
    assert rights(token_agent, reply) == {"cas"}
    token_agent.cli("policy", "delete", name_of(arn))
    assert_ended(token_agent, reply)
    assert_cannot_assume(access, create_session(access, LEAF), f"{arn} does not exist")


def test_sessions_follow_their_role_and_end_with_it(token_agent):
    access = Access(token_agent, ROOT.pem, create_role(token_agent, SECRETS))
    name, reply = name_of(access.role), create_session(access, LEAF)
    assert rights(token_agent, reply) == {"secrets"}
    token_agent.cli("role", "update", name, "--policy", "-", input=policy(CAS))
    token_agent.cli(
        "role", "update", name, "--trust-policy", "-", input=policy(trust(Effect="Deny"))
    )
    assert rights(token_agent, reply) == {"cas"}
    assert_cannot_assume(access, create_session(access, LEAF), "trust policy")
    token_agent.cli("role", "delete", name)
    assert_ended(token_agent, reply)
    assert_cannot_assume(access, create_session(access, LEAF), "there is no such role")


def test_a_sessions_key_is_useless_without_its_own_token(token_agent, access):
    *key, _ = create_session(access, LEAF).keys
    for token in (None, create_session(access, LEAF).keys[2]):
        with refused("InvalidClientTokenId"):
            token_agent.client("secretsmanager", key, aws_session_token=token).list_secrets()


def log_in(agent, reply, **options):
    vault = hvac.Client(agent.url, token="")
    vault.auth.aws.iam_login(*reply.keys, **options)
    assert vault.is_authenticated()
    return vault


def test_credentials_and_their_vault_token_survive_a_crash_and_expire_together(own_agent):
    access = Access(own_agent, ROOT.pem, create_role(own_agent, allow("*")))
    reply = create_session(access, LEAF, durationSeconds=900)
    token = log_in(own_agent, reply).token
    own_agent.crash_and_restart()
    own_agent.advance_clock(600)
    assert rights(own_agent, reply) == {"secrets", "cas", "crls"}
    assert identity(own_agent, reply)["Arn"] == reply.session["assumedRoleUser"]["arn"]
    vault = hvac.Client(own_agent.url, token=token)
    assert vault.auth.token.renew_self("10h")["auth"]["lease_duration"] <= 300
    own_agent.advance_clock(301)
    assert_ended(own_agent, reply)
    assert not vault.is_authenticated()


def test_a_vault_token_has_the_rights_of_its_session(token_agent, role):
    full = create_session(Access(token_agent, ROOT.pem, role), LEAF)
    kv = log_in(token_agent, full, role=name_of(role)).secrets.kv.v2
    kv.create_or_update_secret("app", {"a": "b"})
    assert kv.read_secret_version("app", raise_on_deleted_version=True)["data"]["data"] == {
        "a": "b"
    }
    narrow = create_session(Access(token_agent, ROOT.pem, role, sessionPolicy=policy(CAS)), LEAF)
    with pytest.raises(hvac.exceptions.Forbidden):
        log_in(token_agent, narrow).secrets.kv.v2.read_secret_metadata("app")


def test_bao_logs_in_by_writing_the_signed_request(token_agent, access):
    """`bao login` has no AWS method."""
    fields = json.dumps(login_fields(create_session(access, LEAF).keys))
    login = bao(token_agent.url, None, "write", "-field=token", "auth/aws/login", "-", input=fields)
    bao(token_agent.url, login.stdout, "kv", "put", "secret/from-bao", "a=b")


def test_a_bad_vault_login_gets_no_token(token_agent, access):
    key, secret, token = keys = create_session(access, LEAF).keys
    for fields, expected, text in [
        (login_fields((key, secret[::-1], token)), 403, "permission denied"),
        (login_fields((key, secret, None)), 403, "permission denied"),
        (login_fields(keys, service="secretsmanager"), 403, "permission denied"),
        (login_fields(keys) | {"role": "other"}, 400, "does not belong to the role"),
        (login_fields(keys, "AssumeRole"), 400, "POST of GetCallerIdentity"),
        ({"pkcs7": "AAAA"}, 400, "only the IAM method"),
    ]:
        status, reply = RawClient(token_agent.url, None)("POST", "auth/aws/login", fields)
        assert (status, list(reply)) == (expected, ["errors"])
        assert text in reply["errors"][0]
