"""Requests as real tools write them, and those that must be refused."""

import base64
import textwrap

import pytest
from cryptography import x509

from harness import pki
from harness.errors import refused
from harness.pki import Ca, der, der_oid
from harness.processes import run
from harness.requests import KEY, asking, build, names, part, subject

MICROSOFT = "1.3.6.1.4.1.311.2.1.14"
UUID_OID = f"2.25.{2**127 + 12345}"
DNS = der(0x82, b"odd.example")
PRINCIPAL = der(0xA0, der_oid("1.3.6.1.4.1.311.20.2.3"), der(0xA0, der(0x0C, b"a@odd.example")))
PASSWORD = der(0x30, der_oid("1.2.840.113549.1.9.7"), der(0x31, der(0x0C, b"x")))


def armour(label="CERTIFICATE REQUEST", width=64):
    body = textwrap.fill(base64.b64encode(build()).decode(), width)
    return f"-----BEGIN {label}-----\n{body}\n-----END {label}-----\n"


@pytest.fixture(scope="module")
def ca(token_agent):
    return Ca(token_agent).activate()


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=list(table))


@cases(
    {
        "DER": build(),
        "old label": armour("NEW CERTIFICATE REQUEST"),
        "wide lines": armour(width=76),
        "one line": armour(width=9999),
        "indented": textwrap.indent(armour(), "    "),
        "CRLF": armour().replace("\n", "\r\n"),
        "amid text": f"Request follows\n{armour()}Regards\n",
        "UTF-16": armour().encode("utf-16"),
        "empty version": build(version=b""),
        "version 2": build(version=b"\2"),
        "no attributes": build(attributes=None),
        "extension with a UUID": build(
            attributes=[asking(der(0x30, der_oid(UUID_OID), der(0x04, b"\5\0")))]
        ),
    }
)
def test_an_odd_but_honest_request_is_signed(ca, case):
    issued = ca.issue(case)
    assert pki.load(issued["Certificate"]).public_key() == KEY.public_key()
    pki.assert_verifies(issued)


@cases(
    {
        "printable": subject(part(b"odd", 0x13)),
        "teletex": subject(part(b"caf\xe9", 0x14)),
        "BMP": subject(part("café".encode("utf-16-be"), 0x1E)),
        "country last": subject(part(b"odd"), part(b"DE", 0x13, "2.5.4.6")),
        "unsorted set": subject(part(b"a longer value", oid="2.5.4.10") + part(b"odd")),
        "UUID attribute": subject(part(b"odd", oid=UUID_OID)),
    }
)
def test_the_subject_is_copied_byte_for_byte(ca, case):
    issued = ca.issue(build(case))
    assert case in pki.pem_to_der(issued["Certificate"])
    pki.assert_verifies(issued)


@cases(
    {
        "spelled-out default": [asking(names(DNS, PRINCIPAL, critical=b"\1\1\0"))],
        "unsorted attributes": [asking(names(DNS, PRINCIPAL)), PASSWORD],
        "Microsoft's attribute": [asking(names(DNS, PRINCIPAL), oid=MICROSOFT)],
        "both attributes": [
            asking(names(der(0x82, b"loses.example")), oid=MICROSOFT),
            asking(names(DNS, PRINCIPAL)),
        ],
    }
)
def test_alternative_names_arrive_as_clean_der(ca, case):
    assert names(DNS, PRINCIPAL) in pki.pem_to_der(ca.issue(build(attributes=case))["Certificate"])


def test_alternative_names_are_critical_when_there_is_no_subject(ca):
    issued = ca.issue(build(subject(), [asking(names(DNS))]))
    assert pki.extension(pki.load(issued["Certificate"]), x509.SubjectAlternativeName).critical
    pki.assert_verifies(issued)


@cases(
    {
        "another's signature": (build(signer=pki.new_key()), "signature does not match"),
        "changed subject": (build().replace(b"odd", b"own"), "signature does not match"),
        "unknown version": (build(version=b"\7"), "version"),
        "no name": (build(subject()), "neither a subject nor"),
        "long name": (build(subject(part(b"a" * 65))), "longer than 64"),
        "repeated extension": (build(attributes=[asking(names(DNS), names(DNS))]), "twice"),
        "two requests": (armour() + armour(), "2 CERTIFICATE REQUEST blocks"),
        "wrong label": (armour("PRIVATE KEY"), "PRIVATE KEY block"),
        "cut short": (build()[:-1], "neither DER nor PEM"),
        "trailing bytes": (build() + b"\0", "neither DER nor PEM"),
    }
)
def test_a_forged_or_broken_request_is_refused(ca, case):
    with refused("MalformedCSRException", case[1]):
        ca.request(case[0])


def by_openssl(folder, options):
    command = ("openssl", "req", "-new", "-nodes", "-subj", "/CN=a", "-keyout", folder / "key")
    return run(*command, "-newkey", *options.split()).stdout


@pytest.mark.parametrize(
    "options",
    [
        "ed25519",
        "ec -pkeyopt ec_paramgen_curve:P-521 -sha512",
        "rsa:2048 -sha1",
        "rsa:2048 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest",
    ],
)
def test_other_keys_and_signatures_from_openssl_are_accepted(ca, scratch, options):
    pki.assert_verifies(ca.issue(by_openssl(scratch, options)))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("rsa:1024", "too weak"),
        ("rsa:2047", "too weak"),
        ("rsa:2048 -md5", "not supported"),
        ("ec -pkeyopt ec_paramgen_curve:P-192", "not supported"),
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "not supported"),
        ("ec -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit", "name its curve"),
    ],
)
def test_weak_keys_and_digests_are_refused(ca, scratch, options, text):
    with refused("MalformedCSRException", text):
        ca.request(by_openssl(scratch, options))


@pytest.mark.parametrize("y", [1, 2**255 + 1, 2**255 - 18], ids=["plain", "signed", "unreduced"])
def test_an_ed25519_key_that_anyone_can_sign_for_is_refused(ca, y):
    algorithm = der(0x30, der_oid("1.3.101.112"))
    key = der(0x30, algorithm, der(0x03, b"\0", y.to_bytes(32, "little")))
    content = der(0x30, der(0x02, b"\0"), subject(part(b"odd")), key, der(0xA0))
    with refused("MalformedCSRException", "anyone can sign"):
        ca.request(der(0x30, content, algorithm, der(0x03, b"\0\1" + bytes(63))))


def test_a_dns_name_with_a_nul_is_refused(ca):
    # RFC 5280 forbids it, and a C client would read only the part before it.
    with refused("MalformedCSRException"):
        ca.request(build(attributes=[asking(names(der(0x82, b"bank.example\0.odd.example")))]))
