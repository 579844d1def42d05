"""From one invitation to an application that reads its secret."""

import base64
import json
import os
import secrets
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509
from cryptography.x509 import ExtendedKeyUsageOID as Usage

from harness import pki
from harness.agent import BINARY, DAY, DevAgent
from harness.anywhere import Access, allow, create_role
from harness.devices import Token
from harness.processes import run
from harness.raw import Raw
from hosts.fleet import (
    KEY_PLACES,
    Relay,
    Site,
    attested,
    join_request,
    key_place,
    race,
    secret_of,
    tls_table,
)

RIGHTS = (
    *("keyward:InviteHost", "acm-pca:IssueCertificate", "acm-pca:GetCertificate", "iam:PassRole"),
    *("rolesanywhere:CreateTrustAnchor", "rolesanywhere:CreateProfile"),
)


@pytest.fixture(scope="module")
def site(token_agent):
    return Site(token_agent)


@pytest.fixture(scope="module", params=KEY_PLACES)
def device(request, module_scratch):
    with key_place(request.param, module_scratch) as made:
        yield made


@pytest.fixture
def own_site(scratch):
    with DevAgent(scratch) as agent:
        yield Site(agent)


def strictest_terms(device):
    return attested(device) if hasattr(device, "tcti") else ()


def test_boto3_reads_the_one_secret_of_its_role_with_the_profile_alone(site, device):
    host, terms = site.host(device), strictest_terms(device)
    joined = host.join(site.invite(host.name, *terms))
    assert joined == {
        "Name": host.name,
        "Attested": bool(terms),
        "Serial": f"{host.certificate().serial_number:032x}",
        "RoleArn": site.role,
        "Config": str(host.dir / "aws-config"),
    }
    assert host.profile()["endpoint_url"] == site.agent.variables["KEYWARD_TLS_URL"]
    assert host.read_with_boto3("mine", "other") == ["MINE", "AccessDeniedException"]

    in_the_clear = [name for name, data in host.files().items() if b"BEGIN PRIVATE KEY" in data]
    assert in_the_clear == ([] if device else ["key.pem"])
    assert [
        path for path in (host.dir, *host.dir.glob("key.*")) if path.stat().st_mode & 0o77
    ] == []


@pytest.mark.parametrize("dns_names", [[], ["a.example", "b.example"]], ids=["client", "server"])
def test_the_invitation_fixes_the_certificate_whatever_the_request_says(site, dns_names):
    name, key = site.host().name, pki.new_key()
    invitation = site.invite(name, "--validity", "2d", *(f"--dns={dns}" for dns in dns_names))
    wishes = [
        x509.SubjectAlternativeName([x509.DNSName("bank.example")]),
        x509.BasicConstraints(ca=True, path_length=None),
        x509.ExtendedKeyUsage([Usage.CODE_SIGNING]),
    ]
    request = join_request(invitation, pki.make_csr("admin", key, wishes))
    joined = site.call("Keyward.JoinHost", request)

    pki.assert_verifies(joined)
    certificate = pki.load(joined["Certificate"])
    certificate.verify_directly_issued_by(pki.load(site.ca.certificate()))
    assert (certificate.subject, certificate.public_key()) == (pki.name(name), key.public_key())
    extensions = {type(one.value): one.value for one in certificate.extensions}
    assert [one.value for one in extensions.get(x509.SubjectAlternativeName, [])] == dns_names
    assert not extensions[x509.BasicConstraints].ca
    usages = {Usage.CLIENT_AUTH, Usage.SERVER_AUTH} if dns_names else {Usage.CLIENT_AUTH}
    assert set(extensions[x509.ExtendedKeyUsage]) == usages
    lifetime = certificate.not_valid_after_utc.timestamp() - site.listed(name)["JoinedAt"]
    assert lifetime == pytest.approx(2 * DAY, abs=60)
    assert joined["RoleArn"] == site.role


def test_a_request_that_its_key_did_not_sign_does_not_use_the_invitation_up(site):
    host = site.host()
    invitation, csr = site.invite(host.name), pki.pem_to_der(pki.make_csr().decode())
    damaged = join_request(invitation, csr[:-1] + bytes([csr[-1] ^ 1]))
    with Raw(site.agent, site.agent.url) as call:
        assert call.attempt("Keyward.JoinHost", damaged)[0] == 400
    host.join(invitation)


def test_an_invitation_is_used_once_and_a_refused_host_keeps_no_key(site, device):
    first, second = site.host(), site.host(device)
    invitation = site.invite(first.name)
    first.join(invitation)
    keys = device.key_ids() if isinstance(device, Token) else None
    assert "has been used" in second.join_error(invitation)
    assert second.files() == {}
    assert keys is None or device.key_ids() == keys
    assert len(site.certificates(first.name)) == 1


def test_a_host_that_has_joined_is_not_replaced_by_a_slip(site):
    host, other = site.joined(), site.host().name
    before = host.files()
    assert "already" in host.join_error(site.invite(other))
    assert (host.files(), site.listed(other)["Status"]) == (before, "INVITED")
    terms = ("--ca", site.ca.arn, "--role", site.role)
    assert "revoke it first" in site.agent.cli_error("host", "invite", host.name, *terms)
    host.session()


def test_an_invitation_expires_but_a_begun_join_has_a_day_to_finish(own_site):
    site, csr = own_site, pki.make_csr()
    short, usual, late = site.invite("a", "--ttl", "10m"), site.invite("b"), site.invite("c")
    site.agent.advance_clock(11 * 60)
    assert "expired" in site.host().join_error(short)
    assert [site.listed(name)["Status"] for name in "abc"] == ["EXPIRED", "INVITED", "INVITED"]
    first = site.call("Keyward.JoinHost", join_request(usual, csr))

    site.agent.advance_clock(50 * 60)
    assert "expired" in site.host().join_error(late)
    assert site.call("Keyward.JoinHost", join_request(usual, csr)) == first
    site.agent.advance_clock(DAY)
    with Raw(site.agent, site.agent.url) as call:
        assert call.attempt("Keyward.JoinHost", join_request(usual, csr))[0] == 400


def test_the_secret_is_in_no_database_log_or_file(site):
    host, late = site.host(), site.host()
    used, unused = site.invite(host.name), site.invite(late.name)
    results = [host.try_join(used), late.try_join(used), late.try_join(unused[:-20])]
    assert [result.returncode for result in results] == [0, 1, 1]
    texts = [site.agent.log(), json.dumps(site.agent.audit_records())]
    texts += [site.agent.cli("host", "list", "--json").stdout]
    texts += [result.stdout + result.stderr for result in results]
    stored = site.agent.stored.content()
    assert late.name.encode() in stored
    everything = b"".join([stored, *host.files().values(), *(text.encode() for text in texts)])
    for secret in (secret_of(used).encode(), secret_of(unused).encode()):
        assert len(secret) >= 43
        for form in (secret, secret.hex().encode(), base64.b64encode(secret)):
            assert form not in everything


def test_a_replaced_or_withdrawn_invitation_is_refused(site):
    host = site.host()
    replaced, withdrawn = site.invite(host.name), site.invite(host.name)
    assert "replaced or withdrawn" in host.join_error(replaced)
    assert "Withdrew" in site.agent.cli("host", "revoke", host.name).stdout
    assert site.listed(host.name) is None
    assert "replaced or withdrawn" in host.join_error(withdrawn)
    assert host.join(site.invite(host.name))["Name"] == host.name


def test_of_requests_at_the_same_moment_one_wins(site):
    for _ in range(3):
        name = site.host().name
        invitation = site.invite(name)
        outcomes = race([site.agent] * 6, [join_request(invitation) for _ in range(6)])
        assert sorted(status for status, _ in outcomes) == [200, *[400] * 5], outcomes
        assert all("has been used" in r["message"] for status, r in outcomes if status == 400)
        assert len(site.certificates(name)) == 1


def test_of_hosts_that_join_at_once_one_wins_and_the_others_keep_nothing(site):
    hosts = [site.host() for _ in range(4)]
    invitation = site.invite(hosts[0].name)
    with ThreadPoolExecutor(len(hosts)) as pool:
        results = list(pool.map(lambda host: host.try_join(invitation), hosts))
    assert sorted(result.returncode for result in results) == [0, 1, 1, 1]
    [winner] = [host for host in hosts if host.files()]
    winner.session()


def test_a_join_whose_reply_was_lost_is_finished_with_the_same_key(site, device):
    host, terms = site.host(device), strictest_terms(device)
    with Relay(site.agent) as relay:
        invitation = site.invite(host.name, "--url", relay.url, *terms)
        relay.loses_reply = lambda: site.listed(host.name)["Status"] == "JOINED"
        assert "run the same command again" in host.join_error(invitation)
        assert "certificate.pem" not in host.files()
        issued = site.listed(host.name)["Serial"]

        relay.loses_reply = lambda: False
        assert "has been used" in site.host().join_error(invitation)
        joined = host.join(invitation)
        assert (joined["Serial"], joined["Attested"]) == (issued, bool(terms))
        assert len(site.certificates(host.name)) == 1
        host.session()


def test_an_agent_that_the_invitation_does_not_verify_is_sent_nothing(site, own_site):
    host, stranger = site.host(), own_site.agent
    # Not even if the host's own settings trust it.
    bundle = stranger.variables["KEYWARD_CA_BUNDLE"]
    host.env |= dict.fromkeys(("SSL_CERT_FILE", "AWS_CA_BUNDLE", "KEYWARD_CA_BUNDLE"), bundle)
    with Relay(stranger) as relay:
        invitation = site.invite(host.name, "--url", relay.url)
        assert "certificate" in host.join_error(invitation)
        assert [r for r in stranger.audit_records() if r["source"].startswith("tls")] == []
        relay.agent = site.agent
        host.join(invitation)


def invite_as(site, statements, **members):
    """By a new user. Returns the status and the reply."""
    user = f"inviter-{secrets.token_hex(4)}"
    document = json.dumps({"Version": "2012-10-17", "Statement": statements})
    site.call("Keyward.CreateUser", {"UserName": user})
    site.call("Keyward.PutUserPolicy", {"UserName": user, "Policy": document})
    token = site.call("Keyward.CreateToken", {"UserName": user})["Token"]
    terms = {"Name": user, "CertificateAuthorityArn": site.ca.arn, "Role": site.role}
    with Raw(site.agent, site.agent.url, token) as call:
        return call.attempt("Keyward.InviteHost", terms | members)


def assert_lacks(right, outcome):
    status, reply = outcome
    assert (status, reply.get("__type")) == (400, "AccessDeniedException"), right
    assert right in reply["message"]


def test_the_inviter_needs_each_right_and_those_to_create_only_for_what_is_missing(site):
    def records():
        hosts = site.call("Keyward.ListHosts", {"MaxResults": 1000})["Hosts"]
        anchors = site.call("GET /trustanchors")["trustAnchors"]
        return len(hosts), len(anchors), len(site.call("GET /profiles")["profiles"])

    ca, role = pki.Ca(site.agent).activate(), create_role(site.agent, allow("kv:read"))
    new = {"CertificateAuthorityArn": ca.arn, "Role": role}
    before = records()
    for right in RIGHTS:
        assert_lacks(right, invite_as(site, [allow([r for r in RIGHTS if r != right])], **new))
    assert records() == before

    assert invite_as(site, [allow(RIGHTS)], **new)[0] == 200
    assert invite_as(site, [allow(RIGHTS[:4])], **new)[0] == 200
    assert records() == (before[0] + 2, before[1] + 1, before[2] + 1)

    new["Role"] = create_role(site.agent, allow("kv:read"))
    assert_lacks(RIGHTS[5], invite_as(site, [allow(RIGHTS[:5])], **new))
    assert invite_as(site, [allow([*RIGHTS[:4], RIGHTS[5]])], **new)[0] == 200


def test_the_inviter_hands_on_only_its_own_names_ca_role_and_lifetime(site):
    confined = {
        "ForAllValues:StringLike": {"keyward:Names": "*.team.example"},
        "NumericLessThanEquals": {"keyward:LifetimeSeconds": 7 * DAY},
    }
    statements = [
        allow("keyward:InviteHost", "arn:aws:iam::123456789012:host/web*"),
        {**allow("acm-pca:IssueCertificate", site.ca.arn), "Condition": confined},
        allow("iam:PassRole", site.role),
        allow(["acm-pca:GetCertificate", *RIGHTS[4:]]),
    ]
    within = {"Name": "web.team.example", "DnsNames": ["a.team.example"], "ValiditySeconds": DAY}
    for right, beyond in [
        ("keyward:InviteHost", {"Name": "db.team.example"}),
        ("acm-pca:IssueCertificate", {"Name": "web.bank.example"}),
        ("acm-pca:IssueCertificate", {"DnsNames": ["a.team.example", "bank.example"]}),
        ("acm-pca:IssueCertificate", {"ValiditySeconds": 8 * DAY}),
        (
            "acm-pca:IssueCertificate",
            {"CertificateAuthorityArn": pki.Ca(site.agent).activate().arn},
        ),
        ("iam:PassRole", {"Role": create_role(site.agent, allow("*"))}),
    ]:
        assert_lacks(right, invite_as(site, statements, **within | beyond))
    status, reply = invite_as(site, statements, **within)
    assert status == 200, reply
    assert site.host().join(reply["Invitation"])["Name"] == "web.team.example"


def test_the_anchor_and_profile_of_hosts_refuse_an_ordinary_certificate_of_the_ca(site):
    host = site.joined()
    # With the host's own name and key, so that only its origin differs.
    request = ("-new", "-key", host.dir / "key.pem", "-subj", f"/CN={host.name}")
    issued = site.ca.issue(run("openssl", "req", *request).stdout, "EndEntityClientAuthCertificate")
    (host.home / "ordinary.pem").write_text(issued["Certificate"])
    ordinary = {"--certificate": host.home / "ordinary.pem"}
    access = Access(site.agent, site.ca.arn, site.role)
    anchor, profile = {"--trust-anchor-arn": access.anchor}, {"--profile-arn": access.profile}

    assert host.try_session(ordinary | anchor | profile).returncode == 0
    for half in ({}, anchor, profile):
        assert "AccessDeniedException" in host.session_error(ordinary | half)


def test_a_host_gets_no_other_role(site):
    host, neighbour = site.joined(), site.host()
    role = create_role(site.agent, allow("*"))
    terms = ("--ca", site.ca.arn, "--role", role)
    neighbour.join(site.agent.cli("host", "invite", neighbour.name, *terms).stdout)
    access = Access(site.agent, site.ca.arn, role)
    for others in (
        {},
        {"--profile-arn": neighbour.flags()["--profile-arn"]},
        {"--profile-arn": access.profile, "--trust-anchor-arn": access.anchor},
    ):
        assert "AccessDeniedException" in host.session_error({"--role-arn": role, **others})
    neighbour.session()
    host.session()


SAVED = {
    "UTF-16 LE": lambda line: f"\ufeff{line}\r\n".encode("utf-16-le"),
    "UTF-16 BE": lambda line: f"\ufeff{line}\r\n".encode("utf-16-be"),
    "BOM": lambda line: line.encode("utf-8-sig"),
    "CRLF": lambda line: f"\r\n{line}\r\n\r\n",
    "wrapped": lambda line: "\r\n  ".join(textwrap.wrap(line, 60)),
    "in a message": lambda line: f'Hello,\n\nhere it is: "{line}".\n\nRegards\n',
}


@pytest.mark.parametrize("form", SAVED)
def test_an_invitation_is_read_as_people_save_it(site, form):
    host = site.host()
    assert host.join(SAVED[form](site.invite(host.name).strip()))["Name"] == host.name


def test_an_invitation_is_read_from_json_output(site):
    host = site.host()
    printed = site.invite(host.name, "--json")
    assert json.loads(printed)["Invitation"].startswith("kwi1.")
    assert host.join(printed)["Name"] == host.name


def test_what_is_no_whole_invitation_makes_no_key(site):
    host = site.host()
    invitation = site.invite(host.name)
    for text, fault in [("", "not an invitation"), (invitation[:200], "cut short")]:
        assert fault in host.join_error(text)
        assert not host.dir.exists()


@pytest.mark.own_database
def test_a_restored_agent_has_its_hosts_invitations_and_revocations(scratch):
    token = Token(scratch / "token")
    with Relay() as relay:
        tls = tls_table(scratch, pki.OutsideCa(), relay.url)
        with token.agent(scratch / "first", tls) as relay.agent:
            site = Site(relay.agent.with_administrator())
            joined, revoked, invited = site.joined(), site.joined(), site.host()
            invitation = site.invite(invited.name)
            site.agent.cli("host", "revoke", revoked.name)
            listed = site.agent.cli_json("host", "list")
            site.agent.cli("backup", scratch / "backup")

        relay.agent = token.agent(scratch / "restored", tls)
        restore = ("restore", scratch / "backup", "--config", relay.agent.config_file)
        run(BINARY, *restore, env={**os.environ, **token.environment})
        with relay.agent:
            assert relay.agent.cli_json("host", "list") == listed
            assert joined.renew("--force")["Renewed"]
            joined.session()
            assert "revoked" in revoked.renew_error()
            invited.join(invitation)
