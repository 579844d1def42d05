"""A role that certificates can assume, and signed requests for its sessions."""

import base64
import hashlib
import json
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from load import Request
from servers import Keyward
from workloads import KEY

SERVICE = {"Service": "rolesanywhere.amazonaws.com"}
ROOT_NAME = "CN=Root"
ROOT_KEY = ec.generate_private_key(ec.SECP256R1())


def policy(**statement: object) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": {"Effect": "Allow", **statement}})


EVERYTHING = policy(Action="*", Resource="*")


class Admin:
    def __init__(self, server: Keyward) -> None:
        self.server = server
        server.cli("user", "create", "admin", "--policy", "-", given=EVERYTHING)
        self.headers = {"X-Vault-Token": server.cli("user", "token", "admin")["Token"]}

    def request(self, method: str, path: str, body: object = None) -> Request:
        return Request(method, path, self.headers, "" if body is None else json.dumps(body))

    def create_role(self, name: str, ca: str | None = None) -> dict[str, str]:
        """Returns the ARNs that a session is asked with. Without `ca`, it trusts `certify`."""

        def create(path: str, kind: str, **members: object) -> str:
            request = self.request("POST", path, {"name": name, "enabled": True, **members})
            return str(request.send(self.server.url)[kind][f"{kind}Arn"])

        trust = self.server.root / "trust"
        trust.write_text(policy(Principal=SERVICE, Action="sts:*"))
        documents = ("--trust-policy", str(trust), "--policy", "-")
        role = self.server.cli("role", "create", name, *documents, given=EVERYTHING)["Arn"]
        if ca:
            kind, data = "AWS_ACM_PCA", {"acmPcaArn": ca}
        else:
            pem = certify(ROOT_NAME).public_bytes(Encoding.PEM).decode()
            kind, data = "CERTIFICATE_BUNDLE", {"x509CertificateData": pem}
        source = {"sourceType": kind, "sourceData": data}
        return {
            "roleArn": role,
            "trustAnchorArn": create("/trustanchors", "trustAnchor", source=source),
            "profileArn": create("/profiles", "profile", roleArns=[role]),
        }


def certify(subject: str) -> x509.Certificate:
    is_root, now = subject == ROOT_NAME, datetime.now(UTC)
    usage = x509.KeyUsage(True, False, False, False, False, is_root, is_root, False, False)
    return (
        x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(ROOT_NAME),
            subject_name=x509.Name.from_rfc4514_string(subject),
            public_key=(ROOT_KEY if is_root else KEY).public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=1),
            not_valid_after=now + timedelta(days=365),
        )
        .add_extension(x509.BasicConstraints(is_root, None), critical=True)
        .add_extension(usage, critical=True)
        .sign(ROOT_KEY, hashes.SHA256())
    )


def session_request(server: Keyward, arns: dict[str, str], subject: str) -> Request:
    def digest(text: str) -> str:
        return hashlib.sha256(text.encode()).hexdigest()

    leaf, body, now = certify(subject), json.dumps(arns), f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    headers = {
        "content-type": "application/json",
        "host": server.address,
        "x-amz-date": now,
        "x-amz-x509": base64.b64encode(leaf.public_bytes(Encoding.DER)).decode(),
    }
    names, lines = ";".join(headers), (f"{name}:{value}" for name, value in headers.items())
    canonical = "\n".join(["POST", "/sessions", "", *lines, "", names, digest(body)])
    algorithm, scope = "AWS4-X509-ECDSA-SHA256", f"{now[:8]}/us-east-1/rolesanywhere/aws4_request"
    signed = "\n".join([algorithm, now, scope, digest(canonical)])
    signature = KEY.sign(signed.encode(), ec.ECDSA(hashes.SHA256())).hex()
    headers["authorization"] = (
        f"{algorithm} Credential={leaf.serial_number}/{scope}, "
        f"SignedHeaders={names}, Signature={signature}"
    )
    return Request("POST", "/sessions", headers, body)
