"""Revocation, and the CRLs that publish it."""

from datetime import timedelta

import pytest
from cryptography import x509

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.pki import Ca
from harness.processes import wait_for

REASONS = {
    "UNSPECIFIED": None,
    "KEY_COMPROMISE": "key_compromise",
    "CERTIFICATE_AUTHORITY_COMPROMISE": "ca_compromise",
    "AFFILIATION_CHANGED": "affiliation_changed",
    "SUPERSEDED": "superseded",
    "CESSATION_OF_OPERATION": "cessation_of_operation",
    "PRIVILEGE_WITHDRAWN": "privilege_withdrawn",
    "A_A_COMPROMISE": "aa_compromise",
}


def publishing(agent, **members):
    return Ca(agent, **pki.with_crl(S3BucketName="crls", **members)).activate()


@pytest.fixture
def ca(token_agent):
    return publishing(token_agent)


def in_bucket(ca, folder="crl"):
    path = ca.agent.dir / f"buckets/crls/{folder}/{ca.id}.crl"
    return x509.load_der_x509_crl(path.read_bytes())


def number(crl):
    return pki.extension(crl, x509.CRLNumber).value.crl_number


def serials(crl):
    return {f"{entry.serial_number:032x}" for entry in crl}


def urls(issued):
    found = [one.value for one in pki.load(issued["Certificate"]).extensions]
    points = [one for one in found if isinstance(one, x509.CRLDistributionPoints)]
    return [name.value for one in points for point in one for name in point.full_name]


def test_a_crl_exists_from_activation_and_has_no_empty_list(ca):
    crl, own = ca.crl(), pki.load(ca.certificate())
    assert crl == in_bucket(ca)
    assert crl.is_signature_valid(own.public_key())
    assert crl.next_update_utc - crl.last_update_utc == timedelta(days=7, hours=1)
    identifier = pki.extension(crl, x509.AuthorityKeyIdentifier).value.key_identifier
    assert identifier == pki.extension(own, x509.SubjectKeyIdentifier).value.digest
    # Version, algorithm, issuer, two times, and then at once the extensions.
    tags = [field[0] for field in pki.der_children(crl.tbs_certlist_bytes)]
    assert tags == [0x02, 0x30, 0x30, 0x17, 0x17, 0xA0]


@pytest.mark.parametrize("folder", ["crl", "pki/lists"])
def test_the_crl_is_at_the_url_in_certificates_and_in_the_bucket(token_agent, folder):
    ca = publishing(token_agent, **({} if folder == "crl" else {"CustomPath": folder}))
    path = f"/{folder}/{ca.id}.crl"
    assert urls(ca.issue()) == [token_agent.url + path]
    assert pki.fetch(token_agent, path) == (200, ca.fetch_crl()[1])
    assert in_bucket(ca, folder) == ca.crl()


def test_the_url_can_name_another_host_or_be_left_out(token_agent):
    named = publishing(token_agent, CustomCname="crl.example")
    assert urls(named.issue()) == [f"http://crl.example/crl/{named.id}.crl"]
    omit = {"CrlDistributionPointExtensionConfiguration": {"OmitExtension": True}}
    silent = publishing(token_agent, **omit)
    assert urls(silent.issue()) == []
    assert serials(silent.crl()) == set()


def test_each_revocation_shows_on_the_next_fetch_with_its_reason_and_a_higher_number(ca):
    kept, last = ca.issue(), number(ca.crl())
    for reason, flag in REASONS.items():
        issued = ca.issue()
        ca.revoke(issued, reason)
        crl = ca.crl()
        entry = crl.get_revoked_certificate_by_serial_number(int(pki.serial(issued), 16))
        assert [one.value.reason.name for one in entry.extensions] == ([flag] if flag else [])
        assert number(crl) > last
        last = number(crl)
    assert len(crl) == len(REASONS)
    pki.assert_verifies(kept, crl)
    verdict = pki.openssl_verify(issued["Certificate"], ca.certificate(), crl, check=False)
    assert "certificate revoked" in verdict


def test_a_revocation_reaches_the_bucket_without_a_fetch(ca):
    issued = ca.issue()
    ca.revoke(issued)
    assert wait_for(lambda: serials(in_bucket(ca)), "the new CRL") == {pki.serial(issued)}


@pytest.mark.parametrize(
    "spell",
    [str.upper, lambda text: bytes.fromhex(text).hex(":"), "00{}".format, "0{}".format],
    ids=["upper case", "colons", "sign byte", "odd length"],
)
def test_a_serial_is_compared_as_a_number(ca, spell):
    issued = ca.issue()
    spelled = spell(pki.serial(issued))
    ca.call("revoke_certificate", CertificateSerial=spelled, RevocationReason="SUPERSEDED")
    assert serials(ca.crl()) == {pki.serial(issued)}
    with refused("RequestAlreadyProcessedException"):
        ca.revoke(issued)


def test_a_ca_revokes_neither_its_own_root_nor_anothers_certificate(ca, token_agent):
    with refused("InvalidRequestException", "Self-signed certificate can not be revoked"):
        ca.revoke(ca.issue(ca.csr(), pki.ROOT_TEMPLATE))
    with refused("ResourceNotFoundException"):
        ca.revoke(Ca(token_agent).activate().issue())
    assert serials(ca.crl()) == set()


def test_a_crl_enabled_late_is_complete_and_is_served_from_then_on(token_agent):
    ca = Ca(token_agent).activate()
    early = ca.issue()
    ca.revoke(early)
    assert (ca.fetch_crl()[0], urls(early)) == (404, [])
    later = ca.update(**pki.with_crl()).issue()
    assert serials(ca.crl()) == {pki.serial(early)}
    ca.update(**pki.with_crl(Enabled=False)).revoke(later)
    assert serials(ca.crl()) == {pki.serial(early), pki.serial(later)}
    assert urls(ca.issue()) == []


def test_the_timer_renews_the_crl_and_drops_an_entry_one_crl_after_expiry(own_agent):
    def renewed():
        last = number(in_bucket(ca))
        own_agent.advance_clock(2 * DAY + 60)
        wait_for(lambda: number(in_bucket(ca)) > last, "the renewal")
        return serials(in_bucket(ca))

    ca = publishing(own_agent, ExpirationInDays=4)
    brief, lasting, unrevoked = (ca.issue(Validity=pki.days(count)) for count in (1, 30, 1))
    ca.revoke(brief)
    ca.revoke(lasting)
    wait_for(lambda: len(in_bucket(ca)) == 2, "the revocations")
    assert renewed() == {pki.serial(brief), pki.serial(lasting)}
    assert renewed() == {pki.serial(lasting)}
    with refused("InvalidRequestException", "expired"):
        ca.revoke(unrevoked)


def test_an_entry_stays_until_a_crl_is_dated_after_its_expiry(own_agent):
    ca = publishing(own_agent)
    brief, *others = (ca.issue(Validity=pki.days(count)) for count in (1, 30, 30, 30))
    ca.revoke(brief)
    own_agent.advance_clock(DAY + 60)
    for other in others:
        ca.revoke(other)
        crl = ca.crl()
        assert crl.last_update_utc < pki.load(brief["Certificate"]).not_valid_after_utc
        assert pki.serial(brief) in serials(crl)


def test_numbers_rise_across_a_crash_and_a_clock_that_steps_back(scratch):
    with DevAgent(scratch) as agent:
        ca = publishing(agent)
        agent.advance_clock(5 * DAY)
        ahead = ca.crl()
        agent.advance_clock(-5 * DAY)
        agent.crash_and_restart()
        assert number(ca.crl()) > number(ahead)
        pki.assert_verifies(ca.issue(), ca.crl())


def test_the_bucket_stays_current_for_earlier_certificates_after_crls_are_disabled(ca):
    issued = ca.issue()
    ca.update(RevocationConfiguration={"CrlConfiguration": {"Enabled": False}}).revoke(issued)
    wait_for(lambda: pki.serial(issued) in serials(in_bucket(ca)), "the revocation")


def test_a_crl_from_a_clock_that_was_ahead_is_replaced(scratch):
    with DevAgent(scratch) as agent:
        ca = publishing(agent)
        soon = in_bucket(ca).last_update_utc + timedelta(days=1)
        agent.advance_clock(365 * DAY)
        wait_for(lambda: in_bucket(ca).last_update_utc > soon, "a CRL from the future")
        agent.advance_clock(-365 * DAY)
        wait_for(lambda: in_bucket(ca).last_update_utc < soon, "a CRL from the present")


def test_a_custom_path_that_the_agent_could_not_serve_is_refused(token_agent):
    with refused("InvalidArgsException", "/v1/"):
        publishing(token_agent, CustomPath="v1/crl")
