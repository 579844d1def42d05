"""Templates, validity periods and ReturnValues."""

import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID as Purpose

from harness import pki
from harness.agent import DAY, DevAgent
from harness.errors import refused
from harness.pki import Ca

KEYS = {"ec": pki.new_key(), "rsa": rsa.generate_private_key(65537, 2048)}
NAMES = x509.SubjectAlternativeName([x509.DNSName("a.example")])
END_ENTITIES = {
    None: [Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH],
    "EndEntityCertificate": [Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH],
    "EndEntityServerAuthCertificate": [Purpose.SERVER_AUTH],
    "EndEntityClientAuthCertificate": [Purpose.CLIENT_AUTH],
    "CodeSigningCertificate": [Purpose.CODE_SIGNING],
    "OCSPSigningCertificate": [Purpose.OCSP_SIGNING],
}
HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def ca(token_agent):
    return Ca(token_agent).activate(lifetime=100 * 365)


def extensions(pem):
    return {(found.value, found.critical) for found in pki.load(pem).extensions}


def identifiers(ca, key):
    issuer = pki.load(ca.certificate()).public_key()
    return {
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer), False),
    }


def absolute(seconds):
    return {"Type": "ABSOLUTE", "Value": int(seconds)}


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("kind", END_ENTITIES)
def test_an_end_entity_gets_its_templates_extensions_and_not_those_it_asks_for(ca, kind, key):
    greedy = [NAMES, pki.ca_constraints()[0], pki.ca_usage()[0], x509.OCSPNoCheck()]
    issued = ca.issue(pki.make_csr(key=KEYS[key], extensions=greedy), kind)
    signs = "Signing" in (kind or "")
    enciphers = key == "rsa" and not signs
    assert extensions(issued["Certificate"]) == identifiers(ca, KEYS[key]) | {
        (NAMES, False),
        (x509.BasicConstraints(False, None), False),
        (x509.KeyUsage(True, False, enciphers, *[False] * 6), True),
        (x509.ExtendedKeyUsage(END_ENTITIES[kind]), signs),
    }
    pki.assert_verifies(issued)


@pytest.mark.parametrize("length", range(4))
def test_a_subordinate_template_sets_its_path_length(ca, length):
    issued = ca.issue(pki.make_csr(key=KEYS["ec"]), f"SubordinateCACertificate_PathLen{length}")
    expected = identifiers(ca, KEYS["ec"]) | {pki.ca_constraints(length), pki.ca_usage()}
    assert extensions(issued["Certificate"]) == expected


def test_a_root_names_neither_an_issuers_key_nor_a_crl(token_agent):
    own = Ca(token_agent, **pki.with_crl()).activate().certificate()
    identifier = x509.SubjectKeyIdentifier.from_public_key(pki.load(own).public_key())
    assert extensions(own) == {pki.ca_constraints(), pki.ca_usage(), (identifier, False)}


def test_the_root_template_signs_only_a_roots_own_request(ca, token_agent):
    with refused("InvalidArgsException", "own CSR"):
        ca.issue(kind=pki.ROOT_TEMPLATE)
    subordinate = Ca(token_agent, "SUBORDINATE").activate(ca)
    with refused("InvalidArgsException", "only a ROOT CA"):
        subordinate.issue(subordinate.csr(), pki.ROOT_TEMPLATE)


def test_a_base_template_ignores_api_passthrough(ca):
    issued = ca.issue(ApiPassthrough={"Subject": {"CommonName": "other"}})
    assert pki.load(issued["Certificate"]).subject == pki.name("leaf.example")


def test_serials_are_distinct_positive_and_end_the_arn(ca):
    issued = [ca.issue() for _ in range(20)]
    assert len({pki.serial(one) for one in issued}) == 20
    for one in issued:
        assert re.fullmatch(f"{ca.arn}/certificate/[0-7][0-9a-f]{{31}}", one["CertificateArn"])
        assert pki.load(one["Certificate"]).serial_number == int(pki.serial(one), 16)


def test_a_certificate_is_found_only_through_its_issuer(ca, token_agent):
    other, issued = Ca(token_agent).activate(), ca.issue()
    for arn in (issued["CertificateArn"], f"{other.arn}/certificate/{pki.serial(issued)}"):
        with refused("ResourceNotFoundException"):
            other.call("get_certificate", CertificateArn=arn)


def test_relative_lifetimes_follow_the_calendar_and_start_an_hour_early(scratch):
    with DevAgent(scratch) as agent:
        agent.advance_clock(datetime(2096, 1, 31, 12, 1, tzinfo=UTC).timestamp() - time.time())
        ca = Ca(agent).activate()
        for kind, value, end in [
            ("DAYS", 30, (2096, 3, 1)),
            ("MONTHS", 1, (2096, 2, 29)),
            ("MONTHS", 13, (2097, 2, 28)),
            ("YEARS", 2, (2098, 1, 31)),
        ]:
            issued = pki.load(ca.issue(Validity={"Type": kind, "Value": value})["Certificate"])
            now = issued.not_valid_before_utc + HOUR
            assert now.timetuple()[:4] == (2096, 1, 31, 12)
            assert issued.not_valid_after_utc == datetime.combine(datetime(*end), now.timetz())


@pytest.mark.parametrize(
    ("kind", "value", "encoded"),
    [
        ("END_DATE", 491231235959, b"\x17\x0d491231235959Z"),
        ("END_DATE", 20491231235959, b"\x17\x0d491231235959Z"),
        ("END_DATE", 20500101000000, b"\x18\x0f20500101000000Z"),
        ("ABSOLUTE", 2524608000, b"\x18\x0f20500101000000Z"),
    ],
)
def test_a_fixed_end_is_exact_and_changes_encoding_in_2050(ca, kind, value, encoded):
    issued = ca.issue(Validity={"Type": kind, "Value": value})
    assert encoded in pki.pem_to_der(issued["Certificate"])
    pki.assert_verifies(issued)


def test_a_chosen_start_does_not_move_the_end(ca):
    now = int(time.time())
    issued = pki.load(ca.issue(ValidityNotBefore=absolute(now + DAY))["Certificate"])
    assert issued.not_valid_before_utc.timestamp() == now + DAY
    assert now <= issued.not_valid_after_utc.timestamp() - 30 * DAY <= time.time()


def test_nothing_outlives_its_issuer_and_a_ca_ends_before_it(ca):
    end = ca.describe()["NotAfter"].timestamp()
    pki.assert_verifies(ca.issue(Validity=absolute(end)))
    with refused("ValidationException", "exceeds the certificate authority validity"):
        ca.issue(Validity=absolute(end + 1))
    with refused("ValidationException", "exceeds the certificate authority validity"):
        ca.issue(kind="SubordinateCACertificate_PathLen0", Validity=absolute(end))


def test_a_short_lived_ca_issues_for_at_most_seven_days(token_agent):
    ca = Ca(token_agent, UsageMode="SHORT_LIVED_CERTIFICATE").activate()
    pki.assert_verifies(ca.issue(Validity=pki.days(7)))
    with refused("InvalidArgsException", "at most 7 days"):
        ca.issue(Validity=pki.days(8))


def test_return_values_brings_the_certificate_with_the_arn(ca):
    assert list(ca.request()) == list(ca.request(ReturnValues="ARN")) == ["CertificateArn"]
    reply = ca.request(ReturnValues="CERTIFICATE")
    named = {"CertificateArn": reply["CertificateArn"]}
    assert reply == named | ca.call("get_certificate", **named)


def test_return_values_needs_the_right_to_get_certificates(ca, token_agent):
    def client(user, *actions):
        statement = {"Effect": "Allow", "Action": actions, "Resource": ca.arn}
        return token_agent.client("acm-pca", token_agent.create_user(user, statement))

    issuer = client("issuer", "acm-pca:IssueCertificate")
    reader = client("reader", "acm-pca:IssueCertificate", "acm-pca:GetCertificate")
    before = token_agent.cli_json("cert", "list", "--ca", ca.arn)
    with refused("AccessDeniedException", "acm-pca:GetCertificate"):
        ca.request(client=issuer, ReturnValues="CERTIFICATE")
    assert token_agent.cli_json("cert", "list", "--ca", ca.arn) == before
    assert list(ca.request(client=issuer)) == ["CertificateArn"]
    pki.assert_verifies(ca.request(client=reader, ReturnValues="CERTIFICATE"))
