"""`keyward ca adopt`, of keys that other tools have put in a device."""

import os
import re
import secrets
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from harness import pki
from harness.agent import DAY, DevAgent, ServedAgent
from harness.devices import Token, Tpm, assert_signs
from harness.pki import OutsideCa
from harness.processes import run, wait_for

EC = ("ec", "-pkeyopt", "ec_paramgen_curve:P-256")
SIGNING = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign"
HANDLES = {"root": "0x81000010", "password": "0x81000011", "spare": "0x81000012"}


class OldCa:
    """A CA made with openssl. Its key goes into the token under `label`."""

    def __init__(self, token, newkey=EC, parent=None, extractable=False, options=()):
        self.label = secrets.token_hex(4)
        self.uri, self.root = f"pkcs11:object={self.label}", parent.root if parent else self
        self.key, self.file = (token.root / f"{self.label}.{end}" for end in ("key", "pem"))
        run(
            *("openssl", "req", "-x509", "-newkey", *newkey, "-nodes", "-days", "900"),
            *(
                "-subj",
                f"/DC=example/O=Old/CN={self.label}",
                "-keyout",
                self.key,
                "-out",
                self.file,
            ),
            *("-addext", "keyUsage=critical,keyCertSign,cRLSign"),
            *options,
            *(("-CA", parent.file, "-CAkey", parent.key) if parent else ()),
        )
        if extractable:
            tool = ("pkcs11-tool", "--module", token.module, "--login", "--type", "privkey")
            tool += ("--extractable", "--sensitive", "--usage-sign", "--write-object")
        else:
            tool = ("softhsm2-util", "--token", token.label, "--import")
        naming = ("--pin", token.pin, "--label", self.label, "--id", self.label)
        run(*tool, self.key, *naming, env=os.environ | token.environment)


def adoption(key, certificate, *more):
    return "ca", "adopt", "--key", key, "--certificate", certificate, *more


def assert_issues(agent, ca, root):
    csr = pki.make_csr().decode()
    issued = agent.cli_json("cert", "issue", "--ca", ca["Id"], "--csr", "-", input=csr)
    crl = x509.load_der_x509_crl(pki.fetch(agent, f"/crl/{ca['Id']}.crl")[1])
    chain = issued["CertificateChain"] + "\n" + root.read_text()
    assert pki.openssl_verify(issued["Certificate"], chain, crl) == "stdin: OK\n"


@pytest.fixture(scope="module")
def token(module_scratch):
    token = Token(module_scratch / "token")
    token.label = "test"
    return token


@pytest.fixture(scope="module")
def served(token, module_scratch):
    with token.agent(module_scratch / "served") as agent:
        yield agent


@pytest.mark.parametrize("newkey", [EC, ("rsa:2048",)], ids=["EC", "RSA"])
def test_a_root_and_a_subordinate_in_a_token_issue_under_the_old_root(token, served, newkey):
    root = OldCa(token, newkey)
    child = OldCa(token, newkey, root)
    by_id = "pkcs11:id=%" + bytes.fromhex(child.label).hex("%")
    cas = [
        served.cli_json(*adoption(root.uri, root.file)),
        served.cli_json(*adoption(by_id, child.file, "--chain", root.file)),
    ]
    assert [ca["Type"] for ca in cas] == ["ROOT", "SUBORDINATE"]
    assert pki.load(cas[0]["Certificate"]) == pki.load(root.file.read_text())
    for _ in range(2):
        for ca in cas:
            assert_issues(served, ca, root.file)
        served.crash_and_restart()


def test_an_unfit_key_is_refused_and_left_in_the_token(token, served):
    used, other, loose = OldCa(token), OldCa(token), OldCa(token, extractable=True)
    child = OldCa(token, parent=other)
    ca = served.cli_json(*adoption(used.uri, used.file))
    count, listed = token.private_key_count(), served.cli_json("ca", "list")
    for key, certificate, reason in [
        (used.uri, other.file, "does not belong to the certificate"),
        (used.uri, used.file, "already uses that key"),
        (loose.uri, loose.file, "not extractable"),
        ("pkcs11:object=absent", other.file, "does not hold that key"),
        ("pkcs11:token=test", other.file, "id= or object="),
        ("handle:0x81000010", other.file, "pkcs11: URI"),
        (other.key, other.file, "no software keys"),
        (child.uri, child.file, "root"),
    ]:
        assert reason in served.cli_error(*adoption(key, certificate))
    assert served.cli_json("ca", "list") == listed
    served.crash_and_restart()
    assert_issues(served, ca, used.file)
    assert token.private_key_count() == count


def test_a_key_in_use_cannot_be_adopted_again_in_another_encoding(token, served, scratch):
    used, key, again = OldCa(token), scratch / "compressed.key", scratch / "again.pem"
    served.cli(*adoption(used.uri, used.file))
    run("openssl", "ec", "-in", used.key, "-conv_form", "compressed", "-out", key)
    run("openssl", "req", "-x509", "-key", key, "-subj", "/CN=Again", "-out", again)
    assert "uncompressed point" in served.cli_error(*adoption(used.uri, again))


def test_an_adopted_root_renews_itself_under_its_own_key_identifier(token, served):
    own = ("-addext", "subjectKeyIdentifier=01020304", "-addext", "authorityKeyIdentifier=none")
    client, old = served.with_administrator().client("acm-pca"), OldCa(token, options=own)
    ca = served.cli_json(*adoption(old.uri, old.file))
    named = {"CertificateAuthorityArn": ca["Arn"]}
    issued = client.issue_certificate(
        **named,
        Csr=client.get_certificate_authority_csr(**named)["Csr"],
        SigningAlgorithm=pki.ECDSA,
        TemplateArn=pki.template(pki.ROOT_TEMPLATE),
        Validity=pki.days(2000),
    )
    renewed = client.get_certificate(**named, CertificateArn=issued["CertificateArn"])[
        "Certificate"
    ]
    client.import_certificate_authority_certificate(**named, Certificate=renewed)
    assert (
        pki.extension(pki.load(renewed), x509.SubjectKeyIdentifier).value.digest.hex() == "01020304"
    )
    assert_issues(served, ca, old.file)


def test_a_key_outlives_its_purged_ca_and_can_be_adopted_again(scratch):
    def recorded_keys():
        return agent.stored.query("SELECT count(*) FROM device_keys")

    with DevAgent(scratch) as agent:
        folder = agent.dir / "softhsm"
        environment = {"SOFTHSM2_CONF": str(folder / "softhsm2.conf")}
        slots = run("softhsm2-util", "--show-slots", env=os.environ | environment).stdout
        own = SimpleNamespace(
            root=scratch,
            label=re.search(r"Label: +(\S+)", slots)[1],
            pin=(folder / "pin").read_text().strip(),
            environment=environment,
        )
        old, before = OldCa(own), recorded_keys()
        named = {"CertificateAuthorityArn": agent.cli_json(*adoption(old.uri, old.file))["Arn"]}
        client = agent.client("acm-pca")
        client.update_certificate_authority(**named, Status="DISABLED")
        client.delete_certificate_authority(**named, PermanentDeletionTimeInDays=7)
        assert "already uses" in agent.cli_error(*adoption(old.uri, old.file))
        agent.advance_clock(7 * DAY + 1)
        wait_for(lambda: recorded_keys() == before, "the purge", seconds=20)
        agent.crash_and_restart()
        ca = agent.cli_json(*adoption(old.uri, old.file))
        csr = pki.make_csr().decode()
        issued = agent.cli_json("cert", "issue", "--ca", ca["Id"], "--csr", "-", input=csr)
        pki.load(issued["Certificate"]).verify_directly_issued_by(pki.load(old.file.read_text()))


def subordinate(file, public_key):
    """Writes a certificate for the key, and its root, to `file`."""
    root = OutsideCa()
    file.write_text(root.sign(pki.name(file.stem), public_key, lifetime=900) + root.pem)
    return file


def self_signed(tpm, public_key):
    def sign(content, _):
        (tpm.root / "content").write_bytes(content)
        tpm.tool("sign", "-c", HANDLES["root"], "-f", "plain", "-o", "signature", "content")
        return (tpm.root / "signature").read_bytes()

    draft = OutsideCa()
    pem = draft.sign(draft.subject, public_key, without=x509.AuthorityKeyIdentifier, lifetime=900)
    der = pki.der_signed(pki.load(pem).tbs_certificate_bytes, SimpleNamespace(sign=sign))
    return pki.to_pem(x509.load_der_x509_certificate(der))


@pytest.fixture
def tpm(scratch):
    """Holds a key at each of `HANDLES`, whose certificate is NAME.pem."""
    with Tpm(scratch / "tpm") as tpm:
        for name, handle in HANDLES.items():
            password = ("-p", "secret") if name == "password" else ()
            tpm.tool("createprimary", "-G", "ecc", "-c", "parent")
            tpm.tool("create", "-C", "parent", "-G", "ecc", "-a", SIGNING, "-c", "key", *password)
            tpm.tool("flushcontext", "-t")
            tpm.tool("evictcontrol", "-c", "key", handle)
            tpm.tool("flushcontext", "-t")
            tpm.tool("readpublic", "-c", handle, "-f", "pem", "-o", "public")
            key, file = load_pem_public_key((tpm.root / "public").read_bytes()), f"{name}.pem"
            if name == "root":
                (tpm.root / file).write_text(self_signed(tpm, key))
            else:
                subordinate(tpm.root / file, key)
        yield tpm


def at_handle(tpm, name, certificate=None):
    return adoption(f"handle:{HANDLES[name]}", tpm.root / f"{certificate or name}.pem")


def test_tpm_keys_issue_after_a_restart_and_after_a_reset(tpm, scratch, served):
    issuer = served.cli_json("ca", "create", "Enrolling")
    prefix = f"arn:aws:rolesanywhere:us-east-1:{issuer['Arn'].split(':')[4]}"
    adoptions = [at_handle(tpm, "root"), at_handle(tpm, "spare")]
    for algorithm in ("EC_prime256v1", "RSA_2048"):
        folder = scratch / algorithm
        served.cli(
            *("cert", "enroll", "old", "--ca", issuer["Id"], "--dir", folder, "--tpm", tpm.tcti),
            *("--key-algorithm", algorithm, "--endpoint-url", served.url),
            *("--trust-anchor-arn", f"{prefix}:trust-anchor/{issuer['Id']}"),
            *("--profile-arn", f"{prefix}:profile/{issuer['Id']}"),
            *("--role-arn", "arn:aws:iam::111122223333:role/unused"),
        )
        texts = {path: path.read_text() for path in folder.rglob("*") if path.is_file()}
        key, leaf = (
            next(path for path, text in texts.items() if f"BEGIN {label}" in text)
            for label in ("TSS2", "CERTIFICATE")
        )
        file = subordinate(folder / "ca.pem", pki.load(texts[leaf]).public_key())
        adoptions.append(adoption(key, file))
    with ServedAgent(scratch / "agent", tpm.table()) as agent:
        cas = [(agent.cli_json(*command), command[-1]) for command in adoptions]
        assert [ca["Type"] for ca, _ in cas] == ["ROOT"] + ["SUBORDINATE"] * 3
        for event in (lambda: None, agent.crash_and_restart, tpm.reset):
            event()
            for ca, root in cas:
                assert_issues(agent, ca, root)


def test_an_unfit_tpm_key_is_refused_and_the_device_keeps_working(tpm, scratch):
    with ServedAgent(scratch / "agent", tpm.table()) as agent:
        agent.cli("ca", "create", "Own")
        ca = agent.cli_json(*at_handle(tpm, "root"))
        for command, reason in [
            (at_handle(tpm, "spare", "password"), "does not belong to the certificate"),
            (at_handle(tpm, "root"), "already uses that key"),
            (adoption("handle:0x81000099", tpm.root / "spare.pem"), "Key: "),
            (adoption("pkcs11:object=root", tpm.root / "spare.pem"), "handle:HEX"),
            # More tries than the TPM allows before it locks.
            *[(at_handle(tpm, "password"), "password")] * 5,
        ]:
            assert reason in agent.cli_error(*command)
            assert_signs(agent, "Own")
            assert_issues(agent, ca, tpm.root / "root.pem")
    assert all(handle in tpm.tool("getcap", "handles-persistent") for handle in HANDLES.values())
