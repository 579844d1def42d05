"""The requests that are measured. Each set is first checked for the right replies."""

import base64
import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from load import UNIQUE, Request, Work
from servers import Keyward, OpenBao, Server

SECRETS, HOSTS = 1000, 10_000
VALUE = "v" * 1000
PEM = "BEGIN CERTIFICATE"
KEY = ec.generate_private_key(ec.SECP256R1())
KEY_PEM = KEY.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


@cache
def csrs() -> list[bytes]:
    """Each has its own name, since entries under one name would share their pages in an index."""
    return [
        x509.CertificateSigningRequestBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .sign(KEY, hashes.SHA256())
        .public_bytes(Encoding.PEM)
        for name in (f"web-{number}.example" for number in range(HOSTS))
    ]


def send_all(url: str, requests: Iterable[Request]) -> list[Any]:
    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(lambda request: request.send(url), requests))


def kv_read(server: Server) -> Work:
    values = {f"secret/data/app/{n}": {"value": f"{VALUE}{n}"} for n in range(SECRETS)}
    send_all(
        server.url, (server.vault("POST", path, {"data": data}) for path, data in values.items())
    )
    reads = [server.vault("GET", path) for path in values]
    assert [reply["data"]["data"] for reply in send_all(server.url, reads)] == [*values.values()]
    return Work(server.url, reads, VALUE)


def kv_write(server: Server) -> Work:
    write = server.vault("POST", f"secret/data/new/{UNIQUE}", {"data": {"value": VALUE}})
    return Work(server.url, [write], '"version":1')


def secret_read(server: Keyward) -> Work:
    values = {f"app/{n}": f"{VALUE}{n}" for n in range(SECRETS)}
    members = ({"Name": name, "SecretString": value} for name, value in values.items())
    send_all(server.url, (server.aws("secretsmanager.CreateSecret", each) for each in members))
    reads = [server.aws("secretsmanager.GetSecretValue", {"SecretId": name}) for name in values]
    assert [reply["SecretString"] for reply in send_all(server.url, reads)] == [*values.values()]
    return Work(server.url, reads, VALUE)


def check_issued(certificate: str, issuer: str) -> None:
    leaf, root = (x509.load_pem_x509_certificate(pem.encode()) for pem in (certificate, issuer))
    leaf.verify_directly_issued_by(root)
    assert leaf.public_key() == KEY.public_key()


def bao_issue(server: OpenBao) -> Work:
    requests = [server.vault("POST", "pki/sign/any", {"csr": csr.decode()}) for csr in csrs()]
    reply = requests[0].send(server.url)["data"]
    check_issued(reply["certificate"], reply["issuing_ca"])
    return Work(server.url, requests, PEM)


def issue(server: Keyward, name: str, *options: str, is_signed: bool = True) -> Work:
    members = {
        "CertificateAuthorityArn": server.cli("ca", "create", name, *options)["Arn"],
        "SigningAlgorithm": "SHA256WITHRSA" if "RSA_2048" in options else "SHA256WITHECDSA",
        "Validity": {"Type": "DAYS", "Value": 1},
        "ReturnValues": "CERTIFICATE",
    }
    orders = ({**members, "Csr": base64.b64encode(csr).decode()} for csr in csrs())
    requests = [server.aws("ACMPrivateCA.IssueCertificate", each, is_signed) for each in orders]
    reply = requests[0].send(server.url)
    check_issued(reply["Certificate"], reply["CertificateChain"])
    return Work(server.url, requests, PEM)


def authority_of(work: Work) -> str:
    return str(json.loads(work.requests[0].body)["CertificateAuthorityArn"])
