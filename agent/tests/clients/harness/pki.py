"""CSRs, CAs inside and outside the agent, and openssl as the independent checker."""

import base64
import tempfile
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from harness.processes import run

ECDSA = "SHA256WITHECDSA"
ROOT_TEMPLATE = "RootCACertificate"


def template(name):
    return f"arn:aws:acm-pca:::template/{name}/V1"


def days(count):
    return {"Type": "DAYS", "Value": count}


def with_crl(**members):
    return {"RevocationConfiguration": {"CrlConfiguration": {"Enabled": True, **members}}}


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


def name(common_name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])


def make_csr(common_name="leaf.example", key=None, extensions=()):
    builder = x509.CertificateSigningRequestBuilder().subject_name(name(common_name))
    for value in extensions:
        builder = builder.add_extension(value, critical=False)
    return builder.sign(key or new_key(), hashes.SHA256()).public_bytes(Encoding.PEM)


def openssl_csr(folder):
    """The path of a request for app.example."""
    run(
        *("openssl", "req", "-new", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", "/CN=app.example", "-addext", "subjectAltName=DNS:app.example"),
        *("-keyout", folder / "app.key", "-out", folder / "app.csr"),
    )
    return folder / "app.csr"


def load(pem):
    return x509.load_pem_x509_certificate(pem.encode())


def to_pem(document):
    return document.public_bytes(Encoding.PEM).decode()


def pem_to_der(pem):
    return base64.b64decode("".join(pem.strip().splitlines()[1:-1]))


def extension(document, kind):
    return document.extensions.get_extension_for_class(kind)


def der(tag, *parts):
    """One element, with no opinion on its content, for what libraries refuse to write."""
    content = b"".join(parts)
    if len(content) < 128:
        return bytes([tag, len(content)]) + content
    length = len(content).to_bytes((len(content).bit_length() + 7) // 8, "big")
    return bytes([tag, 0x80 | len(length)]) + length + content


def der_children(element):
    def bounds(data):
        if data[1] < 128:
            return 2, 2 + data[1]
        start = 2 + (data[1] & 0x7F)
        return start, start + int.from_bytes(data[2:start], "big")

    rest, children = element[slice(*bounds(element))], []
    while rest:
        end = bounds(rest)[1]
        children.append(rest[:end])
        rest = rest[end:]
    return children


def der_oid(dotted):
    first, second, *rest = map(int, dotted.split("."))
    content = []
    for arc in (40 * first + second, *rest):
        shifts = range((max(arc.bit_length(), 1) - 1) // 7 * 7, -1, -7)
        content += [(arc >> shift) & 0x7F | (0x80 if shift else 0) for shift in shifts]
    return der(0x06, bytes(content))


def der_signed(content, key):
    """Wraps a request's or certificate's content with its ECDSA signature."""
    signature = key.sign(content, ec.ECDSA(hashes.SHA256()))
    algorithm = der(0x30, der_oid("1.2.840.10045.4.3.2"))
    return der(0x30, content, algorithm, der(0x03, b"\0", signature))


def openssl_verify(certificate, chain, crl=None, check=True):
    """Verifies against the last certificate of `chain`, and returns what openssl printed."""
    *between, root = map(to_pem, x509.load_pem_x509_certificates(chain.encode()))
    files = {"-CAfile": root, "-untrusted": "".join(between), "-CRLfile": crl and to_pem(crl)}
    command = ["openssl", "verify", "-no-CApath", "-no-CAstore", "-check_ss_sig", "-x509_strict"]
    with tempfile.TemporaryDirectory() as folder:
        for option, content in files.items():
            if content:
                Path(folder, option).write_text(content)
                command += [option, Path(folder, option)]
        result = run(*command, *(["-crl_check"] if crl else []), input=certificate, check=check)
    return result.stdout + result.stderr


def assert_verifies(issued, crl=None):
    assert openssl_verify(issued["Certificate"], issued["CertificateChain"], crl) == "stdin: OK\n"


def fetch(agent, path):
    """The status and body of an anonymous GET."""
    try:
        with urllib.request.urlopen(agent.url + path, timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def creation(kind="ROOT", key="EC_prime256v1", signing=ECDSA, subject=None, **members):
    """The members of a CreateCertificateAuthority request."""
    return {
        "CertificateAuthorityType": kind,
        "CertificateAuthorityConfiguration": {
            "KeyAlgorithm": key,
            "SigningAlgorithm": signing,
            "Subject": {"CommonName": f"Test {kind}"} if subject is None else subject,
        },
        **members,
    }


class Ca:
    """A new CA in the agent, which waits for its certificate."""

    def __init__(self, agent, kind="ROOT", region="us-east-1", signing=ECDSA, **members):
        self.agent, self.region, self.signing = agent, region, signing
        self._client = None
        created = self.client.create_certificate_authority(
            **creation(kind, signing=signing, **members)
        )
        self.arn = created["CertificateAuthorityArn"]
        self.id = self.arn.rpartition("/")[2]

    @property
    def client(self):
        # A restarted agent may have another port.
        if self._client is None or self._client.meta.endpoint_url != self.agent.url:
            self._client = self.agent.client("acm-pca", region=self.region)
        return self._client

    def call(self, operation, client=None, **members):
        reply = getattr(client or self.client, operation)(
            **{"CertificateAuthorityArn": self.arn, **members}
        )
        del reply["ResponseMetadata"]
        return reply

    def activate(self, parent=None, lifetime=None, path_length=0):
        kind = f"SubordinateCACertificate_PathLen{path_length}" if parent else ROOT_TEMPLATE
        validity = days(lifetime or (1000 if parent else 3650))
        issued = (parent or self).issue(self.csr(), kind, Validity=validity)
        return self.install(issued["Certificate"], issued.get("CertificateChain"))

    def install(self, certificate, chain=None):
        members = {"CertificateChain": chain} if chain else {}
        self.call("import_certificate_authority_certificate", Certificate=certificate, **members)
        return self

    def describe(self):
        return self.call("describe_certificate_authority")["CertificateAuthority"]

    def status(self):
        return self.describe()["Status"]

    def csr(self):
        return self.call("get_certificate_authority_csr")["Csr"]

    def certificate(self):
        return self.call("get_certificate_authority_certificate")["Certificate"]

    def request(self, csr=None, kind=None, **members):
        """IssueCertificate alone."""
        defaults = {"SigningAlgorithm": self.signing, "Validity": days(30)}
        if kind:
            defaults["TemplateArn"] = template(kind)
        return self.call("issue_certificate", Csr=csr or make_csr(), **{**defaults, **members})

    def issue(self, csr=None, kind=None, **members):
        """The certificate with its ARN and chain."""
        named = {"CertificateArn": self.request(csr, kind, **members)["CertificateArn"]}
        return named | self.call("get_certificate", **named)

    def revoke(self, issued, reason="KEY_COMPROMISE"):
        self.call("revoke_certificate", CertificateSerial=serial(issued), RevocationReason=reason)

    def update(self, **members):
        self.call("update_certificate_authority", **members)
        return self

    def delete(self, **members):
        self.call("delete_certificate_authority", **members)
        return self

    def fetch_crl(self):
        return fetch(self.agent, f"/crl/{self.id}.crl")

    def crl(self):
        status, body = self.fetch_crl()
        assert status == 200, body
        return x509.load_der_x509_crl(body)


def serial(issued):
    return issued["CertificateArn"].rpartition("/")[2]


def ca_constraints(path_length=None):
    return x509.BasicConstraints(ca=True, path_length=path_length), True


def ca_usage(certificates=True, crls=True):
    return x509.KeyUsage(True, False, False, False, False, certificates, crls, False, False), True


class OutsideCa:
    """A CA that the agent has never seen. Extensions are pairs of a value and its criticality."""

    def __init__(self, subject=None, parent=None, extensions=()):
        self.key = new_key()
        self.subject = subject or name("Outside intermediate" if parent else "Outside root")
        self.pem = (parent or self).sign(self.subject, self.key.public_key(), extensions)
        self.chain = self.pem + (parent.chain if parent else "")

    def certify(self, ca, extensions=(), subject=None, **options):
        csr = x509.load_pem_x509_csr(ca.csr().encode())
        return self.sign(subject or csr.subject, csr.public_key(), extensions, **options)

    def sign(self, subject, key, extensions=(), without=None, lifetime=365, start=None):
        """`extensions` add to or replace those of an ordinary CA certificate."""
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            issuer_name=self.subject,
            subject_name=subject,
            public_key=key,
            serial_number=x509.random_serial_number(),
            not_valid_before=start or now - timedelta(days=10),
            not_valid_after=now + timedelta(days=lifetime),
        )
        ordinary = [
            ca_constraints(),
            ca_usage(),
            # Not the usual hash, so that copying it can be told from computing it.
            (x509.SubjectKeyIdentifier(_identifier(key)), False),
            (x509.AuthorityKeyIdentifier(_identifier(self.key.public_key()), None, None), False),
        ]
        chosen = {value.oid: (value, critical) for value, critical in [*ordinary, *extensions]}
        for value, critical in chosen.values():
            if type(value) is not without:
                builder = builder.add_extension(value, critical)
        return to_pem(builder.sign(self.key, hashes.SHA256()))


def _identifier(key):
    return x509.SubjectKeyIdentifier.from_public_key(key).digest[:8]
