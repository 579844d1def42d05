"""CSRs built byte by byte, for what libraries refuse to write."""

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import pki
from harness.pki import der, der_oid

KEY = pki.new_key()
STANDARD = "1.2.840.113549.1.9.14"


def part(value, tag=0x0C, oid="2.5.4.3"):
    return der(0x30, der_oid(oid), der(tag, value))


def subject(*parts):
    return der(0x30, *(der(0x31, one) for one in parts))


def names(*values, critical=b""):
    return der(0x30, der_oid("2.5.29.17"), critical, der(0x04, der(0x30, *values)))


def asking(*extensions, oid=STANDARD):
    return der(0x30, der_oid(oid), der(0x31, der(0x30, *extensions)))


def build(name=None, attributes=(), version=b"\0", signer=KEY):
    key = KEY.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    tail = b"" if attributes is None else der(0xA0, *attributes)
    content = der(0x30, der(0x02, version), name or subject(part(b"odd")), key, tail)
    return pki.der_signed(content, signer)
