"""The OCSP responder, and what OpenSSL, GnuTLS and a TLS peer make of revocations."""

import socket
import ssl
import urllib.request
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509 import ocsp
from pkilint.bin import lint_ocsp_response

from harness import pki
from harness.agent import DevAgent
from harness.pki import Ca
from harness.processes import run

GOOD, REVOKED = ocsp.OCSPCertStatus.GOOD, ocsp.OCSPCertStatus.REVOKED
Status = ocsp.OCSPResponseStatus


def responding(agent, kind="ROOT", **members):
    settings = {
        "OcspConfiguration": {"Enabled": True, **members},
        "CrlConfiguration": {"Enabled": True},
    }
    return Ca(agent, kind, RevocationConfiguration=settings)


@pytest.fixture(scope="module")
def ca(token_agent):
    return responding(token_agent).activate()


def question(ca, issued, algorithm=hashes.SHA1, nonce=None):
    pair = pki.load(issued["Certificate"]), pki.load(ca.certificate())
    builder = ocsp.OCSPRequestBuilder().add_certificate(*pair, algorithm())
    if nonce:
        builder = builder.add_extension(x509.OCSPNonce(nonce), critical=False)
    return builder.build().public_bytes(Encoding.DER)


def together(*questions):
    def item(request):
        return pki.der_children(pki.der_children(pki.der_children(request)[0])[0])[0]

    return pki.der(0x30, pki.der(0x30, pki.der(0x30, *map(item, questions))))


def post(agent, request, path="/ocsp"):
    message = urllib.request.Request(
        agent.url + path, request, {"Content-Type": "application/ocsp-request"}
    )
    with urllib.request.urlopen(message, timeout=60) as response:
        assert response.headers["Content-Type"] == "application/ocsp-response"
        return response.read()


def get(agent, request, path="/ocsp", safe=""):
    status, body = pki.fetch(agent, f"{path.rstrip('/')}/{quote(b64encode(request), safe)}")
    assert status == 200, body
    return body


def get_unescaped(agent, request, path="/ocsp"):
    return get(agent, request, path, safe="/+=")


def verified(ca, body):
    response = ocsp.load_der_ocsp_response(body)
    assert response.response_status == Status.SUCCESSFUL
    key = pki.load(ca.certificate()).public_key()
    key.verify(response.signature, response.tbs_response_bytes, ec.ECDSA(hashes.SHA256()))
    return response


def refusal(body):
    return ocsp.load_der_ocsp_response(body).response_status


def responder_url(issued):
    access = pki.extension(pki.load(issued["Certificate"]), x509.AuthorityInformationAccess)
    (description,) = access.value
    return description.access_location.value


def assert_lints(body, folder):
    (path := folder / "response.der").write_bytes(body)
    assert lint_ocsp_response.main(["lint", "--severity", "ERROR", str(path)]) == 0


@pytest.mark.parametrize("send", [post, get, get_unescaped])
@pytest.mark.parametrize("algorithm", [hashes.SHA1, hashes.SHA256])
@pytest.mark.parametrize("nonce", [None, b"\xff" * 32], ids=["cached", "nonce"])
def test_a_revocation_changes_the_very_next_answer(ca, tmp_path, send, algorithm, nonce):
    def ask():
        body = send(ca.agent, question(ca, issued, algorithm, nonce))
        assert_lints(body, tmp_path)
        response = verified(ca, body)
        assert response.serial_number == int(pki.serial(issued), 16)
        assert isinstance(response.hash_algorithm, algorithm)
        assert [one.value.nonce for one in response.extensions] == ([nonce] if nonce else [])
        assert response.this_update_utc <= response.produced_at_utc < response.next_update_utc
        return response.certificate_status, response.revocation_reason

    issued = ca.issue()
    assert ask() == (GOOD, None)
    ca.revoke(issued, "SUPERSEDED")
    assert ask() == (REVOKED, x509.ReasonFlags.superseded)


def test_several_certificates_are_answered_for_in_order(ca, tmp_path):
    batch = [ca.issue() for _ in range(3)]
    ca.revoke(batch[1], "UNSPECIFIED")
    algorithms = [hashes.SHA1, hashes.SHA256, hashes.SHA512]
    body = post(ca.agent, together(*map(question, [ca] * 3, batch, algorithms)))
    assert_lints(body, tmp_path)
    answers = list(verified(ca, body).responses)
    assert [f"{one.serial_number:032x}" for one in answers] == list(map(pki.serial, batch))
    assert [one.certificate_status for one in answers] == [GOOD, REVOKED, GOOD]


def test_many_requests_without_a_nonce_share_one_signature(ca):
    request = question(ca, ca.issue())
    with ThreadPoolExecutor(8) as pool:
        (body,) = set(pool.map(lambda send: send(ca.agent, request), [get, post] * 50))
    assert verified(ca, body).certificate_status == GOOD


def test_a_cached_answer_is_renewed_before_it_runs_out(scratch):
    with DevAgent(scratch) as agent:
        ca = responding(agent).activate()
        request = question(ca, ca.issue())
        first = verified(ca, post(agent, request))
        agent.advance_clock(31 * 60)
        second = verified(ca, post(agent, request))
    assert first.produced_at_utc < second.produced_at_utc < first.next_update_utc


def test_an_unknown_serial_or_issuer_is_unauthorized(ca):
    issued, other, silent = ca.issue(), responding(ca.agent).activate(), Ca(ca.agent).activate()
    known = question(ca, issued)
    unknown = known[:-1] + bytes([known[-1] ^ 1])
    for case, request in {
        "serial": unknown,
        "issuer with the same name": question(other, issued),
        "foreign certificate": question(ca, {"Certificate": pki.OutsideCa().pem}),
        "one of two": together(known, unknown),
        "two issuers": together(known, question(other, other.issue())),
        "CA without OCSP": question(silent, silent.issue()),
    }.items():
        assert refusal(post(ca.agent, request)) == Status.UNAUTHORIZED, case


@pytest.mark.parametrize("send", [post, get])
def test_a_malformed_request_is_called_so(ca, send):
    issued = ca.issue()
    request = question(ca, issued)
    for case, broken in {
        "empty": b"",
        "text": b"is it revoked?",
        "truncated": request[:-1],
        "trailing byte": request + b"\0",
        "no certificates": together(),
        "too many certificates": together(*[request] * 11),
        "long nonce": question(ca, issued, nonce=bytes(129)),
    }.items():
        assert refusal(send(ca.agent, broken)) == Status.MALFORMED_REQUEST, case


@pytest.mark.parametrize("path", ["", "/status/Main"])
def test_a_custom_name_is_in_certificates_and_its_path_is_served(token_agent, path):
    ca = responding(token_agent, OcspCustomCname=f"ocsp.example{path}").activate()
    issued = ca.issue()
    assert responder_url(issued) == f"http://ocsp.example{path}"
    for send in post, get, get_unescaped:
        body = send(token_agent, question(ca, issued), path or "/")
        assert verified(ca, body).certificate_status == GOOD


def test_earlier_certificates_are_answered_for_after_ocsp_and_the_ca_are_disabled(token_agent):
    ca = responding(token_agent).activate()
    issued = ca.issue()
    ca.update(RevocationConfiguration={"OcspConfiguration": {"Enabled": False}}, Status="DISABLED")
    ca.revoke(issued)
    assert verified(ca, post(token_agent, question(ca, issued))).certificate_status == REVOKED


def test_openssl_and_gnutls_accept_the_chain_and_then_see_the_revocation(agent, tmp_path):
    root = responding(agent).activate()
    ca = responding(agent, "SUBORDINATE").activate(root)
    issued = ca.issue()
    url = responder_url(issued)
    assert url == agent.url + "/ocsp"
    files = {
        "root": root.certificate(),
        "ca": ca.certificate(),
        "leaf": issued["Certificate"],
        "chain": issued["Certificate"].strip() + "\n" + ca.certificate(),
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)

    def assert_reported(*verdicts):
        (tmp_path / "crl").write_text(pki.to_pem(ca.crl()))
        commands = [
            "openssl verify -CAfile root -untrusted ca -CRLfile crl -crl_check leaf",
            f"openssl ocsp -CAfile root -issuer ca -verify_other ca -cert leaf -url {url}",
            "certtool --verify --load-ca-certificate cas --load-crl crl --infile leaf",
            f"ocsptool --ask={url} --nonce --load-issuer ca --load-signer ca --load-cert leaf",
        ]
        for command, phrases in zip(commands, verdicts, strict=True):
            result = run(*command.split(), cwd=tmp_path, check=False)
            for phrase in phrases:
                assert phrase in result.stdout + result.stderr, result

    (tmp_path / "cas").write_text(issued["CertificateChain"])
    run("certtool", "--verify", "--load-ca-certificate", "root", "--infile", "chain", cwd=tmp_path)
    openssl_signed, gnutls_signed = "Response verify OK", "Verifying OCSP Response: Success"
    assert_reported(
        ["leaf: OK"],
        [openssl_signed, "leaf: good"],
        ["Chain verification output: Verified."],
        [gnutls_signed, "Certificate Status: good"],
    )
    ca.revoke(issued)
    assert_reported(
        ["certificate revoked"],
        [openssl_signed, "leaf: revoked"],
        ["Chain verification output: Not verified.", "revoked"],
        [gnutls_signed, "Certificate Status: revoked"],
    )


def test_mutual_tls_succeeds_until_the_client_is_revoked(token_agent, tmp_path):
    root = Ca(token_agent).activate()
    ca = responding(token_agent, "SUBORDINATE").activate(root)

    def peer(protocol, role):
        key, host = pki.new_key(), f"{role.lower()}.example"
        csr = pki.make_csr(host, key, [x509.SubjectAlternativeName([x509.DNSName(host)])])
        issued = ca.issue(csr, f"EndEntity{role}AuthCertificate")
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
        (tmp_path / role).write_text("\n".join([secret, issued["Certificate"], ca.certificate()]))
        context = ssl.SSLContext(protocol)
        context.load_cert_chain(tmp_path / role)
        context.load_verify_locations(cadata=root.certificate())
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context, issued

    client, issued = peer(ssl.PROTOCOL_TLS_CLIENT, "Client")

    def handshake():
        server, _ = peer(ssl.PROTOCOL_TLS_SERVER, "Server")
        (tmp_path / "crl").write_text(pki.to_pem(ca.crl()))
        server.load_verify_locations(tmp_path / "crl")
        server.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF

        def serve():
            with server.wrap_socket(listener.accept()[0], server_side=True) as stream:
                return stream.getpeercert()["subjectAltName"]

        with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
            connection = socket.create_connection(listener.getsockname(), timeout=60)
            served = pool.submit(serve)
            with client.wrap_socket(connection, server_hostname="server.example"):
                return served.result()

    assert handshake() == (("DNS", "client.example"),)
    ca.revoke(issued)
    with pytest.raises(ssl.SSLCertVerificationError, match="certificate revoked"):
        handshake()
