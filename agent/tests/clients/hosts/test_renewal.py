"""A host's life after joining: renewals, the list, the audit log, and revocation."""

import json
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest
from cryptography import x509

from harness import pki
from harness.agent import DevAgent
from harness.anywhere import Access
from harness.devices import Token
from harness.errors import refused
from harness.processes import run, wait_for
from hosts.fleet import (
    KEY_PLACES,
    Relay,
    Site,
    as_session,
    attested,
    key_place,
    read_profile,
    signed_renewal,
    tls_table,
)
from reliability.accidents import AS_ROOT


@pytest.fixture(scope="module")
def site(token_agent):
    return Site(token_agent)


@contextmanager
def site_at(root, offset):
    agent = DevAgent(root)
    agent.advance_clock(offset)
    with agent:
        yield Site(agent)


def identity(host):
    return [(host.dir / name).read_text() for name in ("certificate.pem", "key.pem")]


@pytest.mark.parametrize("kind", KEY_PLACES)
def test_a_renewal_keeps_the_names_the_key_and_the_profile(site, scratch, kind):
    with key_place(kind, scratch) as device:
        terms = attested(device) if kind == "tpm" else ()
        host = site.joined("--dns", "a.example", "--dns", "b.example", *terms, device=device)
        old, before = host.certificate(), host.files()
        renewed = host.renew("--force")
        host.session()
    new, after = host.certificate(), host.files()
    assert renewed == {"Renewed": True, "Serial": f"{new.serial_number:032x}"}
    assert new.serial_number != old.serial_number
    assert (new.subject, new.public_key()) == (old.subject, old.public_key())
    assert list(new.extensions) == list(old.extensions)
    new.verify_directly_issued_by(pki.load(site.ca.certificate()))
    assert [name for name in after if after[name] != before.get(name)] == ["certificate.pem"]
    listed = site.listed(host.name)
    assert (listed["Serial"], listed["Attested"]) == (renewed["Serial"], kind == "tpm")


def test_a_renewal_takes_a_hosts_certificate_and_its_key(site):
    host, other = site.joined(), site.joined()
    certificate, key = identity(host)
    request = ("-new", "-key", host.dir / "key.pem", "-subj", f"/CN={host.name}")
    ordinary = site.ca.issue(run("openssl", "req", *request).stdout)["Certificate"]
    for wrong in ((certificate, identity(other)[1]), (ordinary, key)):
        assert signed_renewal(site.agent, *wrong)[1]["__type"] == "AccessDeniedException"
    assert signed_renewal(site.agent, certificate, key)[1]["Name"] == host.name


def test_nothing_happens_until_it_is_due_and_hosts_fall_due_at_different_times(site):
    shares_left = set()
    for _ in range(8):
        host = site.joined()
        before, certificate = host.files(), host.certificate()
        reply = host.renew()
        assert (reply["Renewed"], host.files()) == (False, before)
        assert len(site.certificates(host.name)) == 1
        assert host.renew() == reply
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        left = end - datetime.fromtimestamp(reply["DueAt"], UTC)
        shares_left.add(round(left / (end - start), 4))
    assert 0.3333 <= min(shares_left) <= max(shares_left) <= 0.5
    # Eight draws from 256.
    assert len(shares_left) >= 3


def test_a_certificate_that_is_due_is_renewed_once(scratch):
    """The host goes by the real time, so the agent issues in the past."""
    with site_at(scratch, -18 * 3600) as site:
        host = site.joined("--validity", "1d")
        site.agent.advance_clock(18 * 3600)
        assert [host.renew()["Renewed"] for _ in range(2)] == [True, False]


def test_an_expired_certificate_is_not_renewed(scratch):
    with site_at(scratch, 0) as site:
        host, diligent = site.joined("--validity", "1h"), site.joined("--validity", "1h")
        before, first = host.files(), identity(diligent)
        site.agent.advance_clock(1800)
        diligent.renew("--force")
        site.agent.advance_clock(1860)
        assert "expired" in host.renew_error()
        assert (host.files(), site.listed(host.name)["Status"]) == (before, "EXPIRED")
        assert "expired" in signed_renewal(site.agent, *first)[1]["message"]
        diligent.renew("--force")


@pytest.mark.parametrize("shown", ["the revoked one", "an older one"])
def test_a_renewal_does_not_undo_the_revocation_of_a_certificate(site, shown):
    host = site.joined()
    older = host.files()["certificate.pem"]
    site.agent.cli("cert", "revoke", host.renew("--force")["Serial"], "--ca", site.ca.arn)
    if shown == "an older one":
        (host.dir / "certificate.pem").write_bytes(older)
    assert "revoked" in host.renew_error()
    assert len(site.certificates(host.name)) == 2


def test_a_renewal_brings_the_roots_that_the_agent_will_move_to(scratch):
    token = Token(scratch / "token")
    old, new = (pki.OutsideCa(pki.name(name)) for name in ("Old root", "New root"))

    def restart(root, *announced):
        (scratch / "trust.pem").write_text("".join(one.pem for one in announced))
        tls = tls_table(scratch, root, relay.url) + f'trust_file = "{scratch}/trust.pem"\n'
        agent.stop()
        agent.configure(token.table() + tls)
        agent.start()

    def bundle():
        return host.files()["ca-bundle.pem"].decode()

    with (
        Relay() as relay,
        token.agent(scratch / "agent", tls_table(scratch, old, relay.url)) as agent,
    ):
        relay.agent = agent
        site = Site(agent.with_administrator())
        host, sleeper = site.joined(), site.joined()
        assert bundle() == old.pem
        restart(old, old, new)
        host.renew("--force")
        assert bundle() == old.pem + new.pem

        restart(new, new)
        host.session()
        host.renew("--force")
        assert bundle() == new.pem
        assert "certificate" in sleeper.renew_error()
        assert len(site.certificates(sleeper.name)) == 1


def test_the_command_runs_after_each_renewal_and_sees_the_new_certificate(site):
    host = site.host()
    seen, other = host.home / "seen", host.home / "other"
    command = f"echo noise; cat {shlex.quote(str(host.dir))}/certificate.pem >> {seen}"
    host.join(site.invite(host.name), "--exec", command)
    host.renew()
    assert not seen.exists()
    host.renew("--force")
    renewed = host.files()["certificate.pem"]
    host.renew()
    assert seen.read_bytes() == renewed

    host.renew("--force", "--exec", f"touch {other}")
    assert (other.exists(), seen.read_bytes()) == (True, renewed)


def test_a_command_that_another_user_has_stored_is_not_run(site):
    host = site.host()
    host.join(site.invite(host.name), "--exec", f"touch {host.home}/ran")
    run(*AS_ROOT, "chown", "54321", host.dir / "enrollment.json")
    assert "belongs to another user" in host.renew_error()
    assert not (host.home / "ran").exists()


def test_a_host_that_has_lost_a_renewal_gets_the_same_one_again(site):
    host = site.joined()
    first = host.files()["certificate.pem"]
    lost = host.renew("--force")["Serial"]
    (host.dir / "certificate.pem").write_bytes(first)
    assert host.renew("--force")["Serial"] == lost
    assert len(site.certificates(host.name)) == 2


def test_of_two_joins_in_one_directory_the_loser_leaves_the_key(site):
    host = site.host()
    invitation = site.invite(host.name)
    with ThreadPoolExecutor() as pool:
        slow_key = ("--key-algorithm", "RSA_3072")
        results = list(pool.map(lambda _: host.try_join(invitation, *slow_key), range(2)))
    assert sorted(result.returncode for result in results) == [0, 1]
    assert host.renew("--force")["Renewed"]


def test_a_command_that_failed_is_tried_again_without_another_renewal(site):
    host = site.host()
    runs, mended = host.home / "runs", host.home / "mended"
    host.join(site.invite(host.name), "--exec", f"echo >> {runs}; test -e {mended}")
    assert "the next run tries it again" in host.renew_error()
    assert site.listed(host.name)["Serial"] == f"{host.certificate().serial_number:032x}"
    assert host.try_renew().returncode == 1
    mended.touch()
    assert [host.renew()["Renewed"] for _ in range(2)] == [False, False]
    assert (runs.read_text(), len(site.certificates(host.name))) == ("\n" * 3, 2)


def test_revoking_a_host_ends_its_certificates_sessions_and_renewals_and_no_others(site):
    host, bystander = site.joined(), site.joined()
    sessions, serials = [host.session()], {host.certificate().serial_number}
    host.renew("--force")
    sessions.append(host.session())
    serials.add(host.certificate().serial_number)
    clients = [as_session(site.agent, one) for one in (*sessions, bystander.session())]
    for client in clients:
        client.get_secret_value(SecretId="mine")

    reply = site.agent.cli_json("host", "revoke", host.name, "--reason", "KEY_COMPROMISE")
    assert {int(serial, 16) for serial in reply["Serials"]} == serials
    for client in clients[:2]:
        with refused("InvalidClientTokenId"):
            client.get_secret_value(SecretId="mine")
    assert "AccessDeniedException" in host.session_error()
    assert "revoked" in host.renew_error()
    assert site.listed(host.name)["Status"] == "REVOKED"

    entries = wait_for(lambda: [e for e in site.ca.crl() if e.serial_number in serials], "the CRL")
    reasons = [pki.extension(entry, x509.CRLReason).value.reason for entry in entries]
    assert reasons == [x509.ReasonFlags.key_compromise] * 2
    clients[2].get_secret_value(SecretId="mine")
    bystander.renew("--force")


def test_the_name_of_a_revoked_host_is_free_but_its_key_and_invitation_stay_refused(site):
    old, new = site.host(), site.host()
    invitation = site.invite(old.name)
    old.join(invitation)
    for _ in range(2):
        site.agent.cli("host", "revoke", old.name)
    assert "revoked" in new.join_error(invitation)
    new.join(site.invite(old.name))
    new.session()
    assert "AccessDeniedException" in old.session_error()
    assert "AccessDeniedException" in old.renew_error()
    assert "no host named" in site.agent.cli_error("host", "revoke", "nobody")


def test_the_list_shows_names_attestation_last_contact_and_expiry(scratch):
    with site_at(scratch, 0) as site, key_place("tpm", scratch) as tpm:
        site.invite("invited")
        host, fingerprint = site.joined("--dns", "a.example"), attested(tpm)
        proven = site.joined(*fingerprint, device=tpm)
        assert site.listed(proven.name)["EndorsementKey"] == fingerprint[1]
        for contact in (host.session, lambda: host.renew("--force")):
            before = site.listed(host.name)["LastContact"]
            site.agent.advance_clock(600)
            contact()
            assert site.listed(host.name)["LastContact"] >= before + 600

        heading, *lines = site.agent.cli("host", "list").stdout.splitlines()
        contact = datetime.fromtimestamp(site.listed(host.name)["LastContact"], UTC)
    assert " ".join(heading.split()) == "NAME STATUS ATTESTED DNS NAMES ROLE LAST CONTACT EXPIRES"
    rows, role = {row[0]: row[1:] for row in map(str.split, lines)}, site.role.rpartition("/")[2]
    times = [f"{t:%Y-%m-%dT%H:%M:%SZ}" for t in (contact, host.certificate().not_valid_after_utc)]
    assert list(rows) == sorted(["invited", host.name, proven.name])
    assert rows[host.name] == ["JOINED", "no", "a.example", role, *times]
    assert rows[proven.name][:2] == ["JOINED", "yes"]
    assert rows["invited"][:5] == ["INVITED", "no", "-", role, "-"]


def test_the_audit_log_names_the_host(site):
    host = site.joined()
    host.renew("--force")
    as_session(site.agent, host.session()).get_secret_value(SecretId="mine")
    site.agent.cli("host", "revoke", host.name)
    host.renew_error()
    host.session_error()

    def story():
        records = (r for r in site.agent.audit_records() if host.name in json.dumps(r))
        told = [r for r in records if r["outcome"] != "started"]
        return told if len(told) >= 8 else None

    account, role = "arn:aws:iam::123456789012", site.role.rpartition("/")[2]
    session = f"arn:aws:sts::123456789012:assumed-role/{role}/{host.name}"
    assert [(r["action"], r["outcome"], r["caller"]) for r in wait_for(story, "the records")] == [
        ("keyward:InviteHost", "success", f"{account}:root"),
        ("keyward:JoinHost", "success", f"{account}:invited-host/{host.name}"),
        ("keyward:RenewHost", "success", f"{account}:host/{host.name}"),
        ("rolesanywhere:CreateSession", "success", f"x509:CN={host.name}"),
        ("secretsmanager:GetSecretValue", "success", session),
        ("keyward:RevokeHost", "success", f"{account}:root"),
        ("keyward:RenewHost", "denied", "anonymous"),
        ("rolesanywhere:CreateSession", "denied", f"x509:CN={host.name}"),
    ]


@pytest.mark.parametrize("given", ["--address", "--endpoint-url", "both"])
def test_the_profile_of_an_enrolment_uses_the_endpoint_that_it_was_given(site, scratch, given):
    agent, workload = site.agent, site.host(Token(scratch / "token"))
    tls, bundle = agent.variables["KEYWARD_TLS_URL"], agent.variables["KEYWARD_CA_BUNDLE"]
    workload.env["KEYWARD_TOKEN"] = agent.variables["VAULT_TOKEN"]
    remote = ("--address", tls, "--ca-bundle", bundle)
    options, endpoint, trusted = {
        "--address": (remote, tls, bundle),
        "--endpoint-url": (
            ("--socket", agent.socket, "--endpoint-url", agent.url),
            agent.url,
            None,
        ),
        "both": ((*remote, "--endpoint-url", agent.url), agent.url, None),
    }[given]
    printed = workload.cli(
        *("cert", "enroll", "web", "--ca", site.ca.arn, "--dir", workload.dir, *options),
        *(*workload.key_flags, *Access(agent, site.ca.arn, site.role).flags()),
    ).stdout
    (workload.dir / "aws-config").write_text(printed)
    profile, flags = read_profile(printed), workload.flags()
    assert (profile["endpoint_url"], profile.get("ca_bundle")) == (endpoint, trusted)
    assert (flags["--endpoint"], flags.get("--ca-bundle")) == (endpoint, trusted)
    workload.session()
