"""`keyward ca` and `keyward cert`."""

from datetime import timedelta

import pytest
from cryptography import x509

from harness import pki


@pytest.fixture(scope="module")
def csr(module_scratch):
    return pki.openssl_csr(module_scratch)


@pytest.fixture(scope="module")
def root(token_agent):
    return token_agent.cli_json("ca", "create", "Root")


def test_three_commands_give_a_certificate_and_work_after_a_crash(own_agent, csr, scratch):
    own_agent.cli("ca", "create", "Root")
    own_agent.cli("ca", "create", "Issuing", "--parent", "Root")
    trusted, out = own_agent.cli("ca", "show", "Root", "--pem").stdout, scratch / "app.pem"
    own_agent.cli("cert", "issue", "--ca", "Issuing", "--csr", csr, "--out", out)
    first = out.read_text()
    own_agent.crash_and_restart()
    second = own_agent.cli("cert", "issue", "--ca", "Issuing", "--csr", "-", input=csr.read_text())
    for bundle in (first, second.stdout):
        leaf, *chain = map(pki.to_pem, x509.load_pem_x509_certificates(bundle.encode()))
        assert chain[-1].strip() == trusted.strip()
        assert pki.openssl_verify(leaf, "".join(chain)) == "stdin: OK\n"


def test_options_reach_the_new_ca(token_agent, root):
    options = "--key-algorithm p-384 --path-length 1 --validity 90d --no-crl --tag team=a"
    options += " --organization Org --country DE --parent Root"
    ca = token_agent.cli_json("ca", "create", "Options", *options.split())
    own = pki.load(ca["Certificate"])
    assert (ca["Type"], ca["Status"]) == ("SUBORDINATE", "ACTIVE")
    assert ca["CertificateChain"] == root["Certificate"]
    assert ca["Tags"] == [{"Key": "team", "Value": "a"}]
    assert own.subject.rfc4514_string() == "CN=Options,O=Org,C=DE"
    assert own.public_key().key_size == 384
    assert pki.extension(own, x509.BasicConstraints).value.path_length == 1
    assert own.not_valid_after_utc - own.not_valid_before_utc == timedelta(days=90, hours=1)
    assert pki.fetch(token_agent, f"/crl/{ca['Id']}.crl")[0] == 404


def test_a_ca_is_listed_and_found_by_name_id_or_arn(token_agent, root):
    for wanted in ("Root", root["Id"], root["Arn"]):
        assert token_agent.cli_json("ca", "show", wanted) == root
    assert root["Arn"] in token_agent.cli("ca", "show", "Root").stdout
    assert root["Arn"] in [ca["Arn"] for ca in token_agent.cli_json("ca", "list")]
    header, *rows = (line.split() for line in token_agent.cli("ca", "list").stdout.splitlines())
    assert header == ["ID", "NAME", "TYPE", "STATUS", "KEY", "EXPIRES"]
    assert [root["Id"], "Root", "ROOT", "ACTIVE", "EC_prime256v1"] in [row[:5] for row in rows]


def test_a_revocation_shows_in_the_list_and_the_crl(token_agent, root, csr):
    issued = token_agent.cli_json("cert", "issue", "--ca", "Root", "--csr", csr)
    serial = issued["Serial"]

    def listed():
        rows = map(str.split, token_agent.cli("cert", "list", "--ca", "Root").stdout.splitlines())
        return [(row[1], row[-2]) for row in rows if row[0] == serial]

    assert listed() == [("VALID", "CN=app.example")]
    assert token_agent.cli_json("cert", "show", serial)["Certificate"] == issued["Certificate"]
    token_agent.cli("cert", "revoke", f"serial={serial.upper()}", "--reason", "key-compromise")
    assert listed() == [("REVOKED", "CN=app.example")]
    (entry,) = x509.load_der_x509_crl(pki.fetch(token_agent, f"/crl/{root['Id']}.crl")[1])
    assert entry.serial_number == int(serial, 16)
    assert pki.extension(entry, x509.CRLReason).value.reason.name == "key_compromise"
    assert "already revoked" in token_agent.cli_error("cert", "revoke", issued["CertificateArn"])


def test_a_ca_that_cannot_be_certified_does_not_keep_its_name(token_agent, root):
    command = ("ca", "create", "Late", "--parent", root["Id"])
    assert "was deleted" in token_agent.cli_error(*command, "--validity", "20y")
    assert token_agent.cli_json(*command)["Status"] == "ACTIVE"


def test_issuing_never_overwrites_a_key(token_agent, root, csr):
    key = csr.with_suffix(".key")
    before = key.read_bytes(), token_agent.cli_json("cert", "list")
    error = token_agent.cli_error("cert", "issue", "--ca", root["Id"], "--csr", csr, "--out", key)
    assert "something other than certificates" in error
    assert (key.read_bytes(), token_agent.cli_json("cert", "list")) == before


def test_a_subject_cannot_send_escapes_to_the_terminal(token_agent, root):
    csr = pki.make_csr("red\x1b[31m").decode()
    token_agent.cli("cert", "issue", "--ca", root["Id"], "--csr", "-", input=csr)
    table = token_agent.cli("cert", "list").stdout
    assert "CN=red" in table
    assert "\x1b" not in table


@pytest.mark.usefixtures("root")
@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("ca create Root", "already exists"),
        ("ca create Orphan --parent Absent", "no CA has the name"),
        ("ca create Elsewhere --device absent", "absent"),
        ("ca show Absent", "no CA has the name"),
        ("cert issue --ca Root --csr absent.csr", "cannot read absent.csr"),
        ("cert revoke 0123", "no CA has issued"),
    ],
)
def test_a_mistake_is_explained_in_one_line(token_agent, command, text):
    assert text in token_agent.cli_error(*command.split())
