"""TPMs as they leave a factory, and a host's side of attestation done with tpm2-tools alone."""

import hashlib
import secrets
import struct
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import pki
from harness.devices import Tpm
from harness.processes import run

RSA, P256, P384 = KINDS = ("RSA_2048", "EC_prime256v1", "EC_secp384r1")
ALGORITHMS = {RSA: "rsa", P256: "ecc", P384: "ecc384"}
CERTIFICATE_INDICES = {RSA: "0x1c00002", P256: "0x1c0000a", P384: "0x1c00016"}
BOUND = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth"


class Manufacturer:
    """A local CA of swtpm's, with all of its settings and state under `root`."""

    def __init__(self, root):
        self.root = Path(root)
        self.root.mkdir(parents=True)
        (self.root / "ca.options").touch()
        (self.root / "ca.conf").write_text(
            f"statedir = {self.root}\n"
            f"signingkey = {self.root}/signkey.pem\n"
            f"issuercert = {self.root}/issuercert.pem\n"
            f"certserial = {self.root}/certserial\n"
        )
        (self.root / "setup.conf").write_text(
            "create_certs_tool = swtpm_localca\n"
            f"create_certs_tool_config = {self.root}/ca.conf\n"
            f"create_certs_tool_options = {self.root}/ca.options\n"
        )

    def provision(self, state):
        """Makes a TPM's state, with certificates for its RSA and P-384 endorsement keys."""
        run(
            *("swtpm_setup", "--tpm2", "--tpmstate", state, "--create-ek-cert"),
            *("--config", self.root / "setup.conf"),
        )

    def table(self):
        """Has an agent trust it. The CA exists once it has provisioned a TPM."""
        names = ("swtpm-localca-rootca-cert.pem", "issuercert.pem")
        roots = self.root / "roots.pem"
        roots.write_text("".join((self.root / name).read_text() for name in names))
        return f'[hosts]\nmanufacturer_roots = "{roots}"\n'

    def certify(self, key, like):
        """A certificate for `key`, with the extensions of the certificate `like`. Both are DER."""
        model, now = x509.load_der_x509_certificate(like), datetime.now(UTC)
        builder = x509.CertificateBuilder(
            issuer_name=model.issuer,
            subject_name=x509.Name([]),
            public_key=serialization.load_der_public_key(key.info),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=1),
            not_valid_after=now + timedelta(days=365),
            extensions=list(model.extensions),
        )
        signer = serialization.load_pem_private_key((self.root / "signkey.pem").read_bytes(), None)
        return builder.sign(signer, hashes.SHA256()).public_bytes(Encoding.DER)


@dataclass
class Key:
    context: str
    area: bytes  # TPMT_PUBLIC
    info: bytes  # SubjectPublicKeyInfo

    @property
    def fingerprint(self):
        return hashlib.sha256(self.info).hexdigest()


def sized(content):
    return struct.pack(">H", len(content)) + content


class ToolTpm(Tpm):
    """No code of Keyward's takes part in what these methods do."""

    def __init__(self, root, manufacturer=None):
        super().__init__(root)
        self._endorsement_keys = {}
        if manufacturer:
            manufacturer.provision(self.root)

    def endorsement_key(self, kind=RSA):
        if kind not in self._endorsement_keys:
            self._endorsement_keys[kind] = self._make("createek", "-G", ALGORITHMS[kind])
        return self._endorsement_keys[kind]

    def attestation_key(self):
        parent = self.endorsement_key().context
        return self._make("createak", "-C", parent, "-G", "ecc", "-g", "sha256", "-s", "ecdsa")

    def signing_key(self, attributes=f"{BOUND}|sign"):
        """A new one each time."""
        (self.root / "unique").write_bytes(struct.pack("<H", 32) + secrets.token_bytes(32))
        algorithm = ("-G", "ecc256:ecdsa-sha256:null")
        return self._make("createprimary", "-C", "o", *algorithm, "-a", attributes, "-u", "unique")

    def load_software_key(self, key):
        pem = key.private_bytes(
            Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        (self.root / "software.pem").write_bytes(pem)
        return self._make("loadexternal", "-C", "n", "-G", "ecc", "-r", "software.pem")

    def certificate(self, kind=RSA):
        self.tool("nvread", CERTIFICATE_INDICES[kind], "-C", "o", "-o", "certificate")
        return self._read("certificate")

    def remove_certificate(self, kind):
        self.tool("nvundefine", CERTIFICATE_INDICES[kind], "-C", "p")

    def store_certificate(self, kind, der):
        """With padding after it, as some chips have."""
        padded, index = der + b"\xff" * 20, CERTIFICATE_INDICES[kind]
        (self.root / "certificate").write_bytes(padded)
        attributes = "ppwrite|ppread|ownerread|authread|no_da|platformcreate"
        self.tool("nvdefine", index, "-C", "p", "-s", len(padded), "-a", attributes)
        self.tool("nvwrite", index, "-C", "p", "-i", "certificate")

    def activate(self, attestation_key, blob, seed, kind=RSA):
        """The credential's secret, or None if the TPM does not give it."""
        header = bytes.fromhex("badcc0de00000001")
        (self.root / "credential").write_bytes(header + sized(blob) + sized(seed))
        keys, policy = ("-c", attestation_key.context, "-C", self.endorsement_key(kind).context), ()
        if kind != P384:
            self.tool("startauthsession", "--policy-session", "-S", "session")
            self.tool("policysecret", "-S", "session", "-c", "e")
            policy = ("-P", "session:session")
        result = run(
            *("tpm2_activatecredential", "--tcti", self.tcti, *keys, *policy),
            *("-i", "credential", "-o", "secret"),
            cwd=self.root,
            check=False,
        )
        if policy:
            self.tool("flushcontext", "session")
        self._flush()
        return None if result.returncode else self._read("secret")

    def certify(self, key, attestation_key, nonce):
        """The statement and its signature. By hand, since tpm2_certify 5.4 takes no nonce."""
        for loaded in (key, attestation_key):
            self.tool("readpublic", "-c", loaded.context)
        handles = [int(word, 16) for word in self.tool("getcap", "handles-transient").split()[1::2]]
        passwords = 2 * struct.pack(">IHBH", 0x40000009, 0, 0, 0)
        body = struct.pack(">III", *handles, len(passwords)) + passwords + sized(nonce) + b"\0\x10"
        command = struct.pack(">HII", 0x8002, 10 + len(body), 0x148) + body
        reply = run("tpm2_send", "--tcti", self.tcti, input=command, text=False).stdout
        self._flush()
        assert reply[6:10] == bytes(4), reply.hex()
        length, statement_length = struct.unpack_from(">IH", reply, 10)
        return reply[16 : 16 + statement_length], reply[16 + statement_length : 14 + length]

    def csr(self, key):
        subject = pki.name("ignored").public_bytes()
        content = pki.der(0x30, pki.der(0x02, b"\0"), subject, key.info, pki.der(0xA0))
        (self.root / "content").write_bytes(content)
        self.tool("sign", "-c", key.context, "-g", "sha256", "-f", "plain", "-o", "sig", "content")
        self._flush()
        algorithm = pki.der(0x30, pki.der_oid("1.2.840.10045.4.3.2"))
        return pki.der(0x30, content, algorithm, pki.der(0x03, b"\0", self._read("sig")))

    def _make(self, tool, *arguments):
        context = f"{secrets.token_hex(4)}.ctx"
        self.tool(tool, *arguments, "-c", context)
        self._flush()
        self.tool("readpublic", "-c", context, "-o", "area")
        self.tool("readpublic", "-c", context, "-f", "pem", "-o", "pem")
        self._flush()
        key = serialization.load_pem_public_key(self._read("pem"))
        info = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        return Key(context, self._read("area")[2:], info)

    def _flush(self):
        """There is no resource manager, and the tools leave their objects loaded."""
        self.tool("flushcontext", "--transient-object")

    def _read(self, name):
        return (self.root / name).read_bytes()
