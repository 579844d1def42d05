"""Certificates made to order, and a CreateSession client that shares nothing with the agent."""

import base64
import hashlib
import http.client
import json
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from harness import pki

SIGNING_ONLY = x509.KeyUsage(True, *[False] * 8), True


@dataclass
class Holder:
    """A certificate with its key."""

    key: object
    certificate: x509.Certificate

    @property
    def pem(self):
        return pki.to_pem(self.certificate)

    @property
    def key_pem(self):
        return self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    @property
    def encoded(self):
        return base64.b64encode(self.certificate.public_bytes(Encoding.DER)).decode()

    @property
    def serial(self):
        digits = f"{self.certificate.serial_number:x}"
        return "0" * (len(digits) % 2) + digits

    def leaf(self, subject="CN=web", *extensions, **options):
        return certify(subject, self, [SIGNING_ONLY, *extensions], **options)

    def ca(self, subject="CN=Intermediate", *extensions, **options):
        return certify(
            subject, self, [pki.ca_constraints(), pki.ca_usage(), *extensions], **options
        )

    def crl(self, *revoked, encoding=Encoding.PEM, days=(-1, 7)):
        start, end = _period(days)
        builder = x509.CertificateRevocationListBuilder(self.certificate.subject, start, end)
        for holder in revoked:
            entry = x509.RevokedCertificateBuilder(holder.certificate.serial_number, start)
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key, hashes.SHA256()).public_bytes(encoding)


def root(subject="CN=Root", *extensions, **options):
    return certify(subject, None, [pki.ca_constraints(), pki.ca_usage(), *extensions], **options)


def certify(subject, issuer, extensions, key=None, days=(-1, 365), serial=None, digest=None):
    """Extensions are pairs of a value and its criticality; a later one replaces an earlier."""
    key, name = key or pki.new_key(), x509.Name.from_rfc4514_string(subject)
    start, end = _period(days)
    builder = x509.CertificateBuilder(
        issuer_name=issuer.certificate.subject if issuer else name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=serial or x509.random_serial_number(),
        not_valid_before=start,
        not_valid_after=end,
    )
    for value, critical in {pair[0].oid: pair for pair in extensions}.values():
        builder = builder.add_extension(value, critical)
    return Holder(key, builder.sign(issuer.key if issuer else key, digest or hashes.SHA256()))


def alternative_names(*names):
    return x509.SubjectAlternativeName(names), False


def _period(days):
    return [datetime.now(UTC) + timedelta(days=count) for count in days]


@dataclass
class Reply:
    status: int
    headers: object
    body: dict

    @property
    def session(self):
        assert self.status == 201, self.body
        return self.body["credentialSet"][0]

    @property
    def keys(self):
        made = self.session["credentials"]
        return made["accessKeyId"], made["secretAccessKey"], made["sessionToken"]


def create_session(
    access, leaf, chain=(), *, in_query=False, skew=0, region="us-east-1", sent=None, **members
):
    """`skew` moves the signing time by minutes, and `sent` replaces the body after signing."""
    arns = {"profileArn": access.profile, "roleArn": access.role, "trustAnchorArn": access.anchor}
    query = "&".join(f"{name}={quote(arn, safe='')}" for name, arn in arns.items() if in_query)
    body = json.dumps(members if in_query else arns | members).encode()
    host = urlsplit(access.agent.url).netloc
    time = (datetime.now(UTC) + timedelta(minutes=skew)).strftime("%Y%m%dT%H%M%SZ")
    headers = {"content-type": "application/json", "host": host, "x-amz-date": time}
    headers["x-amz-x509"] = leaf.encoded
    if chain:
        headers["x-amz-x509-chain"] = ",".join(holder.encoded for holder in chain)

    names, lines = ";".join(headers), [f"{name}:{value}" for name, value in headers.items()]
    canonical = "\n".join(["POST", "/sessions", query, *lines, "", names, _digest(body)])
    if isinstance(leaf.key, rsa.RSAPrivateKey):
        algorithm, scheme = "AWS4-X509-RSA-SHA256", (padding.PKCS1v15(), hashes.SHA256())
    else:
        algorithm, scheme = "AWS4-X509-ECDSA-SHA256", (ec.ECDSA(hashes.SHA256()),)
    scope = f"{time[:8]}/{region}/rolesanywhere/aws4_request"
    text = "\n".join([algorithm, time, scope, _digest(canonical.encode())])
    headers["authorization"] = (
        f"{algorithm} Credential={leaf.certificate.serial_number}/{scope}, "
        f"SignedHeaders={names}, Signature={leaf.key.sign(text.encode(), *scheme).hex()}"
    )

    connection = http.client.HTTPConnection(host, timeout=60)
    try:
        connection.request("POST", f"/sessions?{query}".rstrip("?"), sent or body, headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, json.loads(response.read()))
    finally:
        connection.close()


def _digest(content):
    return hashlib.sha256(content).hexdigest()
