"""The TLS listener, and how its certificate is replaced."""

import socket
import ssl
from urllib.parse import urlsplit

import pytest

from harness.agent import DAY, DevAgent
from harness.devices import Token
from harness.processes import run, wait_for

TLS = '[listen.tls]\naddress = "127.0.0.1:0"\n'
FROM_FILES = TLS + 'certificate_file = "tls.pem"\nkey_file = "tls.key"\n'


def self_signed(folder, name):
    """Writes NAME.pem and NAME.key, and returns the certificate's DER."""
    run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"),
        *("-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"),
    )
    return ssl.PEM_cert_to_DER_cert((folder / f"{name}.pem").read_text())


def presented(address):
    host, port = address.split(":")
    return ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate((host, int(port)), timeout=60))


def test_a_certificate_from_files_is_served_and_replaced_once_its_key_fits(scratch):
    first, second = self_signed(scratch, "tls"), self_signed(scratch, "next")
    with Token(scratch / "token").agent(scratch, FROM_FILES) as agent:
        address = agent.with_administrator().addresses["tls"]
        client = agent.client("acm-pca", url=f"https://{address}", verify=str(scratch / "tls.pem"))
        assert client.list_certificate_authorities()["CertificateAuthorities"] == []
        assert agent.audit_records()[-1]["source"].startswith("tls 127.0.0.1:")

        (scratch / "next.pem").replace(scratch / "tls.pem")
        wait_for(lambda: "does not fit" in agent.log(), "the mismatch to be noticed")
        assert presented(address) == first
        (scratch / "next.key").replace(scratch / "tls.key")
        wait_for(lambda: presented(address) == second, "the new certificate")


def test_unusable_files_stop_the_agent_from_starting(scratch):
    agent = Token(scratch / "token").agent(scratch, FROM_FILES)
    assert f"TLS certificate {scratch}/tls.pem" in agent.start_failure()
    self_signed(scratch, "tls")
    self_signed(scratch, "other")
    (scratch / "other.key").replace(scratch / "tls.key")
    assert "the TLS key does not fit its certificate" in agent.start_failure()
    (scratch / "tls.key").write_text("not a key")
    assert "holds no unencrypted PEM private key" in agent.start_failure()


def test_a_ca_of_the_agent_certifies_the_configured_names_only(scratch):
    token = Token(scratch / "token")
    with token.agent(scratch) as agent:
        arn = agent.cli_json("ca", "create", "Root")["Arn"]
        members = {"CertificateAuthorityArn": arn}
        _, root = agent.curl("ACMPrivateCA.GetCertificateAuthorityCertificate", members)
    context = ssl.create_default_context(cadata=root["Certificate"])

    def handshake(name):
        with (
            socket.create_connection(tuple(agent.addresses["tls"].split(":")), 60) as plain,
            context.wrap_socket(plain, server_hostname=name) as secured,
        ):
            return set(secured.getpeercert()["subjectAltName"])

    with token.agent(scratch, TLS + f'ca = "{arn}"\nnames = ["kw.test", "127.0.0.1"]') as agent:
        assert handshake("kw.test") == {("DNS", "kw.test"), ("IP Address", "127.0.0.1")}
        with pytest.raises(ssl.SSLCertVerificationError, match="Hostname mismatch"):
            handshake("other.test")


def test_a_certificate_from_a_ca_is_renewed_before_it_expires(scratch):
    with DevAgent(scratch) as agent:
        address = f"127.0.0.1:{urlsplit(agent.variables['KEYWARD_TLS_URL']).port}"
        first = presented(address)
        agent.advance_clock(25 * DAY)
        wait_for(lambda: presented(address) != first, "the renewal")
        renewed = ssl.DER_cert_to_PEM_cert(presented(address))
        # By then the first certificate, made for 30 days, has expired.
        later = int(agent.log_file.stat().st_mtime) + 40 * DAY
        verdict = run(
            *("openssl", "verify", "-attime", later, "-purpose", "sslserver"),
            *("-verify_hostname", "localhost", "-CAfile", agent.variables["KEYWARD_CA_BUNDLE"]),
            input=renewed,
        )
        assert verdict.stdout == "stdin: OK\n"
