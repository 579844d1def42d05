"""The same object means the same in every form that people bring it in."""

import base64
import json
import re
import textwrap
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from harness import pki
from harness.anywhere import allow, helper, policy
from harness.devices import Token
from harness.errors import refused
from harness.pki import Ca, OutsideCa
from harness.processes import run

BLOCK = re.compile(r"(?<=-\n)[\w+/=\n]+(?=\n-----END)")


def ders(pem):
    return b"".join(map(base64.b64decode, BLOCK.findall(pem)))


def width(columns):
    return lambda pem: BLOCK.sub(lambda body: textwrap.fill("".join(body[0].split()), columns), pem)


def windows(encoding, mark="\ufeff"):
    return lambda text: (mark + text.replace("\n", "\r\n")).encode(encoding)


def bundle(encoding):
    return lambda pem: pkcs7.serialize_certificates(
        x509.load_pem_x509_certificates(pem.encode()), encoding
    )


def trusted(pem):
    command = ("openssl", "x509", "-trustout", "-addtrust", "serverAuth", "-setalias", "old")
    certificates = x509.load_pem_x509_certificates(pem.encode())
    return "".join(run(*command, input=pki.to_pem(one)).stdout for one in certificates)


EDITORS = {
    "CRLF": windows("utf-8", ""),
    **{f"{name} BOM": windows(name) for name in ("utf-8", "utf-16-le", "utf-16-be")},
    **{f"{name} BOM": windows(name) for name in ("utf-32-le", "utf-32-be")},
    **{name: windows(name, "") for name in ("utf-16-le", "utf-16-be")},
}
FORMS = EDITORS | {
    "DER": ders,
    "DER and a line break": lambda pem: ders(pem) + b"\r\n",
    "bare base64": lambda pem: base64.encodebytes(ders(pem)),
    **{f"width {columns}": width(columns) for columns in (1, 76, 9999)},
    "CR": lambda pem: pem.replace("\n", "\r"),
    "one line": lambda pem: pem.replace("\n", " "),
    "JSON string": json.dumps,
    "indented": lambda pem: textwrap.indent(pem, "\t  "),
    "mail-quoted": lambda pem: textwrap.indent(pem, "> > "),
    "amid text": lambda pem: f"0 s:CN=Grüße\n{pem}-- \nRegards\n",
    "amid Latin-1": lambda pem: f"Grüße\n{pem}Tschüß".encode("latin-1"),
    "amid UTF-16": lambda pem: f"Grüße 証明書\n{pem}".encode("utf-16"),
}
CSR_FORMS = FORMS | {"NEW": lambda pem: pem.replace("CERTIFICATE REQ", "NEW CERTIFICATE REQ")}
CERTIFICATE_FORMS = FORMS | {
    "PKCS#7 DER": bundle(Encoding.DER),
    "PKCS#7 PEM": lambda pem: bundle(Encoding.PEM)(pem).decode(),
    "TRUSTED": trusted,
    "X509": lambda pem: pem.replace(" CERTIFICATE-", " X509 CERTIFICATE-"),
}
ROOT = OutsideCa()
MIDDLE = OutsideCa(parent=ROOT)
CSR = pki.make_csr(extensions=[x509.SubjectAlternativeName([x509.DNSName("a.example")])]).decode()


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def saved(folder, content):
    (folder / "input").write_bytes(as_bytes(content))
    return folder / "input"


def essence(issued):
    certificate = pki.load(issued["Certificate"])
    return certificate.subject, certificate.public_key(), list(certificate.extensions)


def anchor(client, text):
    source = {"sourceType": "CERTIFICATE_BUNDLE", "sourceData": {"x509CertificateData": text}}
    return client.create_trust_anchor(name="anchor", source=source)["trustAnchor"]["trustAnchorArn"]


@pytest.fixture(scope="module")
def ca(token_agent):
    return Ca(token_agent).activate()


@pytest.fixture(scope="module")
def anywhere(token_agent):
    return token_agent.client("rolesanywhere")


@pytest.fixture(scope="module")
def crl():
    now = datetime.now(UTC)
    builder = x509.CertificateRevocationListBuilder(ROOT.subject, now, now + timedelta(days=1))
    entry = x509.RevokedCertificateBuilder(pki.load(MIDDLE.pem).serial_number, now).build()
    return pki.to_pem(builder.add_revoked_certificate(entry).sign(ROOT.key, hashes.SHA256()))


@pytest.mark.parametrize("form", CSR_FORMS)
def test_a_csr_gives_the_same_certificate_in_the_api_and_the_cli(ca, scratch, form):
    content = CSR_FORMS[form](CSR)
    by_cli = ca.agent.cli_json("cert", "issue", "--ca", ca.id, "--csr", saved(scratch, content))
    assert essence(by_cli) == essence(ca.issue(content)) == essence(ca.issue(CSR))


@pytest.fixture(scope="module")
def child(token_agent):
    return Ca(token_agent, "SUBORDINATE")


@pytest.mark.parametrize("form", CERTIFICATE_FORMS)
def test_an_imported_certificate_and_chain_come_back_unchanged(child, form):
    own, convert = MIDDLE.certify(child), CERTIFICATE_FORMS[form]
    child.install(convert(own), convert(MIDDLE.chain))
    kept = child.call("get_certificate_authority_certificate")
    assert ders(kept["Certificate"]) == ders(own)
    assert ders(kept["CertificateChain"]) == ders(MIDDLE.chain)


@pytest.mark.parametrize("form", CERTIFICATE_FORMS)
def test_the_helper_reads_the_same_certificate(scratch, form):
    file = saved(scratch, CERTIFICATE_FORMS[form](MIDDLE.pem))
    shown = json.loads(helper(scratch, "read-certificate-data", "--certificate", file).stdout)
    assert base64.b64decode(shown["certificateData"]) == ders(MIDDLE.pem)


@pytest.mark.parametrize("form", FORMS)
def test_an_imported_crl_is_read(anywhere, crl, form):
    content, arn = as_bytes(FORMS[form](crl)), anchor(anywhere, ROOT.pem)
    made = anywhere.import_crl(name="crl", crlData=content, trustAnchorArn=arn)["crl"]
    assert anywhere.get_crl(crlId=made["crlId"])["crl"]["crlData"] == content


def test_an_anchor_in_any_text_form_recognises_its_crl(anywhere, crl):
    for convert in CERTIFICATE_FORMS.values():
        if isinstance(text := convert(ROOT.pem), str):
            anywhere.import_crl(name="crl", crlData=crl, trustAnchorArn=anchor(anywhere, text))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (CSR * 2, "2 CERTIFICATE REQUEST blocks"),
        (CSR[:-40], "no END line"),
        (CSR.replace("\nM", "\n!", 1), "not valid base64"),
        (ROOT.pem, "a CERTIFICATE block"),
        (ders(CSR)[:-1], "neither DER nor PEM"),
    ],
    ids=["two", "cut PEM", "damaged", "a certificate", "cut DER"],
)
def test_what_is_not_one_csr_is_refused_with_the_reason(ca, content, reason):
    with refused("MalformedCSRException", reason):
        ca.request(content)


@pytest.fixture(scope="module")
def token(module_scratch):
    return Token(module_scratch / "token")


@pytest.mark.parametrize("form", EDITORS)
def test_configuration_and_policy_files_from_windows_editors_work(token, scratch, form):
    agent, save = token.agent(scratch, top="# Grüße"), EDITORS[form]
    agent.config_file.write_bytes(save(agent.config_file.read_text()))
    text = json.dumps(json.loads(policy(allow("acm-pca:List*"))), indent=2)
    with agent:
        agent.cli("user", "create", "reader", "--policy", saved(scratch, save(text)))
        key = agent.cli_json("user", "access-key", "reader")
        client = agent.client("acm-pca", (key["AccessKeyId"], key["SecretAccessKey"]))
        assert client.list_certificate_authorities()["CertificateAuthorities"] == []
