"""From nothing to a certificate that openssl accepts, on each device and with each algorithm."""

import base64

import pytest
from cryptography import x509

from harness import pki
from harness.agent import DevAgent
from harness.errors import refused
from harness.pki import Ca
from harness.processes import run

HASHES = ("SHA256", "SHA384", "SHA512")
RSA = [f"{digest}WITHRSA{padding}" for padding in ("", "_PSS") for digest in HASHES]
ECDSA = [f"{digest}WITHECDSA" for digest in HASHES]
KEYS = {
    "RSA_2048": (2048, RSA),
    "RSA_3072": (3072, RSA),
    "EC_prime256v1": (256, ECDSA),
    "EC_secp384r1": (384, ECDSA),
    "EC_secp521r1": (521, ECDSA),
}


def test_a_hierarchy_issues_and_revokes_before_and_after_a_crash(own_agent, scratch):
    root = Ca(own_agent).activate()
    ca = Ca(own_agent, "SUBORDINATE", **pki.with_crl()).activate(root)
    csr = pki.openssl_csr(scratch).read_bytes()
    kept, revoked = ca.issue(csr, IdempotencyToken="once"), ca.issue(csr)
    assert kept["CertificateChain"] == ca.certificate() + root.certificate()
    pki.assert_verifies(revoked, ca.crl())
    described = ca.describe()
    ca.revoke(revoked)

    own_agent.crash_and_restart()

    assert ca.describe() == described
    assert ca.issue(csr, IdempotencyToken="once") == kept
    pki.assert_verifies(kept, ca.crl())
    pki.assert_verifies(ca.issue(csr), ca.crl())
    pki.assert_verifies(root.issue(csr))
    verdict = pki.openssl_verify(revoked["Certificate"], kept["CertificateChain"], ca.crl(), False)
    assert "certificate revoked" in verdict


def test_curl_on_the_socket_makes_a_root_and_issues_across_a_crash(own_agent, scratch):
    def call(operation, **members):
        status, reply = own_agent.curl(f"ACMPrivateCA.{operation}", members)
        assert status == 200, reply
        return reply

    def blob(text):
        return base64.b64encode(text.encode()).decode()

    def issue(csr, **members):
        members |= {"Csr": blob(csr), "SigningAlgorithm": pki.ECDSA, "ReturnValues": "CERTIFICATE"}
        return call("IssueCertificate", **ca, **members)

    ca = call("CreateCertificateAuthority", **pki.creation())
    own_csr = call("GetCertificateAuthorityCsr", **ca)["Csr"]
    own = issue(own_csr, TemplateArn=pki.template(pki.ROOT_TEMPLATE), Validity=pki.days(100))
    call("ImportCertificateAuthorityCertificate", **ca, Certificate=blob(own["Certificate"]))
    csr = pki.openssl_csr(scratch).read_text()
    pki.assert_verifies(issue(csr, Validity=pki.days(1)))
    own_agent.crash_and_restart()
    pki.assert_verifies(issue(csr, Validity=pki.days(1)))


def check_every_signature(agent, key, bits, algorithms):
    ca = Ca(agent, key=key, signing=algorithms[-1], **pki.with_crl()).activate()
    assert "verify OK" in run("openssl", "req", "-verify", "-noout", input=ca.csr()).stderr
    assert pki.load(ca.certificate()).public_key().key_size == bits
    for algorithm in algorithms:
        issued = ca.issue(SigningAlgorithm=algorithm)
        pki.assert_verifies(issued, ca.crl())
        certificate = pki.load(issued["Certificate"])
        assert certificate.signature_hash_algorithm.name == algorithm[:6].lower()
        is_pss = certificate.signature_algorithm_oid == x509.SignatureAlgorithmOID.RSASSA_PSS
        assert is_pss == algorithm.endswith("_PSS")
    with refused("InvalidArgsException", "cannot sign with"):
        ca.issue(SigningAlgorithm=ECDSA[0] if algorithms is RSA else RSA[0])


@pytest.mark.parametrize("key", KEYS)
def test_openssl_accepts_every_signature_that_a_key_can_make(agent, key):
    check_every_signature(agent, key, *KEYS[key])


def test_softhsm_signs_with_rsa_4096(token_agent):
    check_every_signature(token_agent, "RSA_4096", 4096, RSA)


def test_swtpm_refuses_rsa_4096_and_leaves_no_ca(scratch):
    with DevAgent(scratch, "swtpm") as agent:
        before = agent.cli_json("ca", "list")
        with refused("InvalidArgsException", "RSA_4096"):
            Ca(agent, key="RSA_4096", signing=RSA[0])
        assert agent.cli_json("ca", "list") == before
        pki.assert_verifies(Ca(agent).activate().issue())
