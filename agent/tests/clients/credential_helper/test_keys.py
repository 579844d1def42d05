"""Every source of keys, the helper's output, and the ways to reach a server."""

import base64
import binascii
import hashlib
import ipaddress
import json
import os
import pty
import re
import select
import ssl
import subprocess
import termios
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    PrivateFormat,
    PublicFormat,
    load_pem_public_key,
)

from credential_helper.support import (
    ARN_FLAGS,
    ARNS,
    ISSUER,
    ROOT,
    Identity,
    Mock,
    certify,
    environment,
    verify,
)
from harness.anywhere import HELPER, helper
from harness.devices import Token, Tpm
from harness.pki import der, der_oid, load, name
from harness.processes import run, wait_for

KEYS = {
    "RSA": rsa.generate_private_key(65537, 2048),
    "P-256": ec.generate_private_key(ec.SECP256R1()),
    "P-384": ec.generate_private_key(ec.SECP384R1()),
    "P-521": ec.generate_private_key(ec.SECP521R1()),
}
MISMATCH = "the private key does not belong to the certificate"


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("form", ["PKCS8", "TraditionalOpenSSL"])
def test_pem_keys_sign_as_pkcs8_pkcs1_and_sec1(mock, scratch, kind, form):
    identity = Identity(scratch, KEYS[kind], getattr(PrivateFormat, form))
    request = mock.accepted(*identity.flags)
    assert (request.leaf, request.chain) == (identity.certificate, [])


def test_one_file_may_hold_both_and_only_intermediates_make_the_chain(mock, identity, scratch):
    identity.file.write_text(identity.file.read_text() + ISSUER.pem + identity.key_file.read_text())
    assert mock.accepted("--certificate", identity.file).chain == []
    (scratch / "chain").write_text(ISSUER.chain)
    request = mock.accepted("--certificate", identity.file, "--intermediates", scratch / "chain")
    assert request.chain == [load(ISSUER.pem), load(ROOT.pem)]


@pytest.mark.parametrize("kind", ["RSA", "P-256"])
def test_a_key_of_another_certificate_sends_nothing(mock, identity, scratch, kind):
    other = Identity(scratch, KEYS[kind], stem="other")
    assert mock.failure("--certificate", identity.file, "--private-key", other.key_file) == MISMATCH
    assert mock.requests == []


def encrypt(identity, options):
    command = ("openssl", "pkcs8", "-topk8", "-in", identity.key_file, "-passout", "pass:sesame")
    identity.key_file.write_text(run(*command, *options.split()).stdout)


@pytest.mark.parametrize(
    "options",
    [
        "-v2 aes-128-cbc -v2prf hmacWithSHA1",
        "-v2 aes-192-cbc -v2prf hmacWithSHA384",
        "-v2 aes-256-cbc -v2prf hmacWithSHA256",
        "-v2 aes-256-cbc -v2prf hmacWithSHA512",
        "-scrypt -scrypt_N 1024",
    ],
)
def test_encrypted_keys_need_their_password(mock, identity, options):
    encrypt(identity, options)
    mock.accepted(*identity.flags, "--pkcs8-password", "sesame")
    assert "is wrong" in mock.failure(*identity.flags, "--pkcs8-password", "other")
    assert "no terminal" in mock.failure(*identity.flags, input="sesame\n")


def test_a_password_is_asked_for_on_the_terminal_again_if_wrong_and_not_echoed(mock, identity):
    encrypt(identity, "-v2 aes-256-cbc")
    screen, terminal = pty.openpty()
    command = ("setsid", "--ctty", HELPER, "credential-process", *mock.flags, *identity.flags)
    process = subprocess.Popen(
        command, stdin=terminal, stdout=subprocess.PIPE, env=environment(mock.home)
    )
    shown = bytearray()

    def prompts():
        while select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 4096))
        return shown.count(b"Enter the password")

    try:
        for count, typed in enumerate([b"mistyped\n", b"sesame\n"], 1):
            wait_for(lambda count=count: prompts() == count, "the prompt")
            wait_for(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO, "no echo")
            os.write(screen, typed)
        assert json.loads(process.communicate(timeout=60)[0])["AccessKeyId"] == "KEY1"
        assert prompts() == 2
        assert not re.search(b"sesame|mistyped", shown)
    finally:
        process.kill()
        process.wait()
        os.close(screen)
        os.close(terminal)


@pytest.mark.parametrize("kind", ["RSA", "P-384"])
@pytest.mark.parametrize("password", ["", "sesame"])
@pytest.mark.parametrize("options", [(), ("-legacy",)], ids=["modern", "legacy"])
def test_pkcs12_gives_the_key_the_certificate_and_the_chain(mock, scratch, kind, password, options):
    identity, bundle = Identity(scratch, KEYS[kind]), scratch / "bundle.p12"
    (scratch / "chain").write_text(ISSUER.pem)
    run(
        *("openssl", "pkcs12", "-export", *options, "-in", identity.file, "-out", bundle),
        *("-inkey", identity.key_file, "-certfile", scratch / "chain"),
        *("-passout", f"pass:{password}"),
    )
    flags = ("--certificate", bundle)
    request = mock.accepted(*flags, *(["--pkcs8-password", password] if password else []))
    assert (request.leaf, request.chain) == (identity.certificate, [load(ISSUER.pem)])
    if password:
        assert "is wrong" in mock.failure(*flags, "--pkcs8-password", "other")


@pytest.fixture(scope="module")
def token(module_scratch):
    """Holds the issuer, each of KEYS with its certificate, and keys that always want a PIN."""
    token = Token(module_scratch / "token")
    token.identities = {}

    def write(path, kind, label, number, *more):
        run(
            *("pkcs11-tool", "--module", token.module, "--token-label", "test", "--login"),
            *("--pin", token.pin, "--write-object", path, "--type", kind, "--label", label),
            *("--id", f"{number:02x}", *more),
            env=environment(token.root, token.environment),
        )

    for number, label in enumerate([*KEYS, "always-RSA", "always-P-256"], 1):
        identity = Identity(token.root, KEYS[label.removeprefix("always-")], stem=label)
        token.identities[label] = identity
        more = ["--always-auth"] if label.startswith("always") else []
        write(identity.key_file, "privkey", f"{label}-key", number, "--usage-sign", *more)
        write(identity.file, "cert", label, number)
    (token.root / "issuer.pem").write_text(ISSUER.pem)
    write(token.root / "issuer.pem", "cert", "issuer", 99)
    return token


def uri(label, pin=None):
    return f"pkcs11:token=test;object={label}" + (f"?pin-value={pin}" if pin else "")


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("naming", ["one URI", "two URIs", "file and URI"])
def test_keys_in_a_token_sign(mock, token, kind, naming):
    identity, key = token.identities[kind], ("--private-key", uri(f"{kind}-key", token.pin))
    flags, chain = {
        "one URI": ([uri(kind, token.pin)], [load(ISSUER.pem)]),
        "two URIs": ([uri(kind, "overruled"), *key], [load(ISSUER.pem)]),
        "file and URI": ([identity.file, *key], []),
    }[naming]
    flags = ("--pkcs11-lib", token.module, "--certificate", *flags)
    request = mock.accepted(*flags, env=token.environment)
    assert (request.leaf, request.chain) == (identity.certificate, chain)


def test_a_key_that_always_authenticates_needs_a_token_that_hashes(mock, token):
    flags = ("--pkcs11-lib", token.module, "--certificate", uri("always-P-256", token.pin))
    assert "needs CKM_ECDSA_SHA256" in mock.failure(*flags, "--reuse-pin", env=token.environment)


def test_a_key_that_always_authenticates_signs_with_reuse_pin(mock, token):
    flags = ("--pkcs11-lib", token.module, "--certificate", uri("always-RSA", token.pin))
    assert "the PIN of the key is needed" in mock.failure(*flags, env=token.environment)
    mock.accepted(*flags, "--reuse-pin", env=token.environment)


@pytest.mark.parametrize(
    ("certificate", "key", "message"),
    [
        (uri("absent"), "RSA-key", "no certificate"),
        ("pkcs11:token=test", "RSA-key", "several certificates"),
        (uri("RSA"), "absent", "no private key"),
        (uri("P-256"), "P-384-key", MISMATCH),
    ],
)
def test_uris_that_name_no_single_pair_are_refused(mock, token, certificate, key, message):
    flags = ("--certificate", certificate, "--private-key", uri(key, token.pin))
    assert message in mock.failure("--pkcs11-lib", token.module, *flags, env=token.environment)


def test_a_wrong_pin_reaches_the_token_only_once(mock, token, scratch):
    spy = next(
        path for lib in ("lib/*", "lib64") for path in Path("/usr").glob(f"{lib}/pkcs11-spy.so")
    )
    calls = scratch / "calls"
    env = {**token.environment, "PKCS11SPY": token.module, "PKCS11SPY_OUTPUT": str(calls)}
    flags = ("--pkcs11-lib", spy, "--certificate")
    for _ in range(3):
        assert "not-the-pin" not in mock.failure(*flags, uri("RSA", "not-the-pin"), env=env)
    assert len(re.findall(r"\d+: C_Login\b", calls.read_text())) == 1
    mock.accepted(*flags, uri("RSA", token.pin), env=env)


@pytest.fixture
def tpm(scratch):
    with Tpm(scratch / "tpm") as tpm:
        yield tpm


def tpm_key(tool, root, algorithm, password=""):
    """Makes a key at 0x81000002 and in `key.tss`, and certifies it. Returns the first flags."""

    def flushed(*arguments):
        tool(*arguments)
        tool("flushcontext", "--transient-object")

    attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt"
    flushed("createprimary", "-G", "ecc256:aes128cfb", "-a", attributes, "-c", "parent")
    halves = ("-C", "parent", "-u", "public", "-r", "private")
    flushed("create", *halves, "-G", algorithm, "-p", password)
    flushed("load", *halves, "-c", "key")
    flushed("evictcontrol", "-c", "key", "0x81000002")
    tool("readpublic", "-c", "0x81000002", "-f", "pem", "-o", "public.pem")
    content = der(
        0x30,
        der_oid("2.23.133.10.1.3"),
        b"" if password else der(0xA0, der(0x01, b"\x01")),
        der(0x02, bytes.fromhex("40000001")),
        *(der(0x04, (root / half).read_bytes()) for half in ("public", "private")),
    )
    label, text = "TSS2 PRIVATE KEY-----\n", base64.encodebytes(content).decode()
    (root / "key.tss").write_text(f"-----BEGIN {label}{text}-----END {label}")
    certify(load_pem_public_key((root / "public.pem").read_bytes()), root / "leaf.pem")
    return "--certificate", root / "leaf.pem", "--private-key"


@pytest.mark.parametrize("algorithm", ["rsa2048", "ecc256", "ecc384", "ecc384:ecdsa-sha384"])
def test_tpm_keys_sign_from_a_handle_and_from_a_file(mock, tpm, algorithm):
    flags = ("--tpm-device", tpm.tcti, *tpm_key(tpm.tool, tpm.root, algorithm))
    mock.accepted(*flags, "handle:0x81000002", "--no-tpm-key-password")
    mock.accepted(*flags, "handle:81000002", "--no-tpm-key-password")
    mock.accepted(*flags, tpm.root / "key.tss")
    assert tpm.tool("getcap", "handles-transient") == ""


@pytest.mark.parametrize("place", ["handle", "file"])
def test_tpm_keys_need_their_password_and_a_wrong_one_counts_once(mock, tpm, place):
    key = "handle:0x81000002" if place == "handle" else tpm.root / "key.tss"
    flags = ("--tpm-device", tpm.tcti, *tpm_key(tpm.tool, tpm.root, "ecc256", "sesame"), key)
    assert "no terminal" in mock.failure(*flags)
    for message in ("is wrong", "was not sent"):
        assert message in mock.failure(*flags, "--tpm-key-password", "other")
    assert "LOCKOUT_COUNTER: 0x1\n" in tpm.tool("getcap", "properties-variable")
    mock.accepted(*flags, "--tpm-key-password", "sesame")


def test_a_tpm_key_is_refused_with_another_certificate_or_tpm(mock, tpm, identity, scratch):
    flags = (*tpm_key(tpm.tool, tpm.root, "ecc256"), tpm.root / "key.tss")
    assert mock.failure("--tpm-device", tpm.tcti, "--certificate", identity.file, *flags[2:]) == (
        MISMATCH
    )
    with Tpm(scratch / "other") as other:
        assert "another TPM" in mock.failure("--tpm-device", other.tcti, *flags)


def test_tpm_device_may_be_a_unix_socket(mock, scratch):
    socket = scratch / "tpm.sock"
    process = subprocess.Popen(
        [
            *("swtpm", "socket", "--tpm2", "--tpmstate", "dir=.", "--pid", "file=pid"),
            *("--flags", "not-need-init,startup-clear", "--server", f"type=unixio,path={socket}"),
            *("--ctrl", f"type=unixio,path={socket}.ctrl"),
        ],
        cwd=scratch,
        stderr=subprocess.DEVNULL,
    )

    def tool(command, *arguments):
        run(f"tpm2_{command}", "--tcti", f"swtpm:path={socket}", *arguments, cwd=scratch)

    try:
        wait_for((scratch / "pid").exists, "swtpm")
        flags, env = tpm_key(tool, scratch, "ecc256"), {"TPM_DEVICE": str(socket)}
        mock.accepted(*flags, scratch / "key.tss", env=env)
        mock.accepted(*flags, "handle:0x81000002", "--no-tpm-key-password", env=env)
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize(
    ("flags", "digest", "decode"),
    [
        ("", hashes.SHA256, lambda output: bytes.fromhex(json.loads(output))),
        ("--format text --digest SHA384", hashes.SHA384, binascii.unhexlify),
        ("--format=bin --digest=SHA512", hashes.SHA512, bytes),
    ],
    ids=["json", "text", "bin"],
)
def test_sign_string_signs_the_fixed_string(scratch, kind, flags, digest, decode):
    identity, public = Identity(scratch, KEYS[kind]), KEYS[kind].public_key()
    point = (Encoding.X962, PublicFormat.UncompressedPoint)
    raw = public.public_bytes(*((Encoding.DER, PublicFormat.PKCS1) if kind == "RSA" else point))
    message = b"AWS Roles Anywhere Credential Helper Signing Test1"
    message += hashlib.sha256(b"IAM RA" + raw).digest()
    output = helper(scratch, "sign-string", *identity.flags, *flags.split(), text=False).stdout
    verify(public, decode(output), message, digest)


def compact(**members):
    return json.dumps(members, separators=(",", ":"))


@pytest.mark.parametrize(("kind", "key_type"), [("RSA", "RSA"), ("P-384", "EC")])
def test_read_certificate_data_describes_a_file(scratch, kind, key_type):
    identity = Identity(scratch, KEYS[kind])
    shown = helper(scratch, "read-certificate-data", "--certificate", identity.file).stdout
    assert shown == compact(
        keyType=key_type,
        certificateData=base64.b64encode(identity.certificate.public_bytes(Encoding.DER)).decode(),
        serialNumber=str(identity.certificate.serial_number),
        supportedAlgorithms=[f"{key_type}SHA{bits}" for bits in (256, 384, 512)],
    )


def test_read_certificate_data_lists_a_token_with_uris_that_work(mock, token, scratch):
    flags, leaf = ("--pkcs11-lib", token.module, "--certificate"), token.identities["RSA"]

    def listing(text):
        return helper(scratch, "read-certificate-data", *flags, text, env=token.environment).stdout

    assert listing(uri("absent")) == "No matching identities\n"
    head, found = listing(uri("RSA", token.pin)).split("URI: ")
    assert head == (
        "Matching identities\n"
        f"1) Hex Fingerprint: {leaf.certificate.fingerprint(hashes.SHA1()).hex()}\n"
        "Subject: CN=workload\nIssuer: CN=Outside intermediate\n"
        f"Serial Number: {leaf.certificate.serial_number:X}\n"
    )
    assert token.pin not in found
    named = f"{found.strip()}?pin-value={token.pin}"
    assert mock.accepted(*flags, named, env=token.environment).leaf == leaf.certificate


def test_version_is_a_bare_number_and_no_command_prints_help(scratch):
    assert re.fullmatch(r"\d+\.\d+\.\d+\n", helper(scratch, "version").stdout)
    assert "credential-process" in helper(scratch).stdout


def test_the_request_and_the_output_have_the_form_of_aws(mock, identity):
    result = mock.run(*identity.flags, "--debug")
    assert result.stdout == compact(
        Version=1,
        AccessKeyId="KEY1",
        SecretAccessKey="secret1",
        SessionToken="token1",
        Expiration=mock.expiration,
    )
    assert not re.search("secret1|token1", result.stderr)
    [request] = mock.requests
    assert (request.path, request.query, request.region) == ("/sessions", ARNS, "eu-west-2")
    assert request.body == b'{"durationSeconds":3600}'

    more = ("--session-duration=900", "--role-session-name", "job", "--region", "us-west-1")
    request = mock.accepted(*identity.flags, *more)
    assert json.loads(request.body) == {"durationSeconds": 900, "roleSessionName": "job"}
    assert request.region == "us-west-1"


def test_server_errors_are_retried_and_a_refusal_is_printed_as_aws_does(mock, identity):
    mock.statuses, mock.refusal = [503], "Certificate revoked"
    assert mock.failure(*identity.flags) == (
        "operation error RolesAnywhere: CreateSession, https response error StatusCode: 403, "
        "RequestID: request-1, AccessDeniedException: Certificate revoked"
    )
    assert len(mock.requests) == 2


def test_a_reply_without_credentials_is_an_error(mock, identity):
    mock.statuses = [201]
    assert "no usable credentials" in mock.failure(*identity.flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--unknown"], "--unknown"),
        (["--profile-arn", "p"], "not an ARN"),
        (["--profile-arn", ARNS["profileArn"].replace("eu-west-2", "us-west-1")], "regions"),
        (["--private-key", "absent.key"], "cannot read absent.key"),
        (["--pkcs8-password", "sesame"], "not encrypted"),
        (["--tpm-key-password", "sesame", "--no-tpm-key-password"], "tpm-key-password"),
    ],
)
def test_mistakes_give_one_line_and_status_1(mock, identity, flags, message):
    assert message in mock.failure(*identity.flags, *flags, cwd=mock.home)
    assert mock.requests == []


def test_the_endpoint_may_be_a_unix_socket(scratch, identity):
    with Mock(scratch, socket=scratch / "socket") as mock:
        assert mock.accepted(*identity.flags).path == "/sessions"


def test_https_needs_a_trusted_certificate_or_no_verify_ssl(scratch, identity):
    server, context = Identity(scratch, stem="server"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    extensions = [(address, False), (x509.BasicConstraints(ca=False, path_length=None), True)]
    pem = ROOT.sign(name("server"), server.key.public_key(), extensions, without=x509.KeyUsage)
    server.file.write_text(pem)
    context.load_cert_chain(server.file, server.key_file)
    (scratch / "root.pem").write_text(ROOT.pem)
    with Mock(scratch, tls=context) as mock:
        assert "certificate" in mock.failure(*identity.flags)
        assert mock.requests == []
        mock.accepted(*identity.flags, env={"AWS_CA_BUNDLE": str(scratch / "root.pem")})
        mock.accepted(*identity.flags, "--no-verify-ssl")


@pytest.mark.parametrize(
    ("given", "winner"),
    [
        (["AWS_ENDPOINT_URL"], "AWS_ENDPOINT_URL"),
        (["AWS_ENDPOINT_URL", "flag"], "flag"),
        (["flag", "AWS_ENDPOINT_URL_ROLESANYWHERE"], "AWS_ENDPOINT_URL_ROLESANYWHERE"),
    ],
)
def test_endpoints_rank_as_in_aws_and_keep_their_path(mock, identity, given, winner):
    urls = {source: f"{mock.url}/{source}/" for source in given}
    flags = ("--endpoint", urls.pop("flag")) if "flag" in urls else ()
    helper(mock.home, "credential-process", *ARN_FLAGS, *identity.flags, *flags, env=urls)
    assert [request.path for request in mock.requests] == [f"/{winner}/sessions"]
