"""The client commands over TLS: what they prove themselves with, and whom they trust."""

import json
import os
import shlex
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from urllib.error import HTTPError
from urllib.request import Request, urlopen
from uuid import uuid4

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from harness import pki
from harness.agent import BINARY, ServedAgent
from harness.anywhere import allow, create_role, policy, trust
from harness.devices import Token
from harness.processes import run, wait_for
from harness.retention import add_rule
from harness.vault import OpenBao

USER = "arn:aws:iam::123456789012:user/"
AWAY = "eu-west-1"
CANARY = "canary-4f1d7c"


class Laptop:
    """Has these variables and no others, an empty home, and no socket."""

    def __init__(self, home, **variables):
        self.home, self.variables = home, variables

    def having(self, **variables):
        return Laptop(self.home, **self.variables | variables)

    def __call__(self, *arguments, **options):
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": self.home,
            "KEYWARD_SOCKET": self.home / "no-socket",
            "AWS_EC2_METADATA_DISABLED": "true",
            **self.variables,
        }
        environment = {name: str(value) for name, value in environment.items() if value is not None}
        return run(BINARY, *arguments, env=environment, cwd=self.home, **options)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def error(self, *arguments, **options):
        result = self(*arguments, check=False, **options)
        assert (result.returncode, result.stdout) == (1, ""), result.stderr
        return result.stderr

    def whoami(self):
        return self("whoami").stdout.strip().removeprefix(USER)

    def save(self, name, text, encoding="utf-8"):
        path = self.home / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    def script(self, name, text):
        path = self.save(name, f"#!/bin/sh\n{text}\n")
        path.chmod(0o700)
        return path


def as_variables(key):
    return dict(zip(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), key, strict=True))


def as_settings(key):
    return "aws_access_key_id = {}\naws_secret_access_key = {}\n".format(*key)


def as_printed(key, **more):
    return json.dumps({"Version": 1, "AccessKeyId": key[0], "SecretAccessKey": key[1], **more})


@pytest.fixture(scope="module")
def keys(token_agent):
    return {name: token_agent.create_user(name, allow("*")) for name in ("alice", "bob", "carol")}


@pytest.fixture(scope="module")
def token(token_agent, keys):
    return token_agent.cli_json("user", "token", "alice")["Token"]


@pytest.fixture(scope="module")
def hosts_ca(token_agent):
    return token_agent.cli_json("ca", "create", "Hosts")


@pytest.fixture(scope="module")
def role(token_agent):
    return create_role(token_agent, allow("secretsmanager:ListSecrets"))


@pytest.fixture
def laptop(token_agent, scratch):
    """Knows where the agent is and what verifies it, and has no credentials."""
    return Laptop(
        scratch,
        KEYWARD_ADDRESS=token_agent.variables["KEYWARD_TLS_URL"],
        KEYWARD_CA_BUNDLE=token_agent.variables["KEYWARD_CA_BUNDLE"],
    )


@pytest.fixture(params=["token", "access-key"])
def alice(request, laptop, keys, token):
    if request.param == "token":
        return laptop.having(KEYWARD_TOKEN=token)
    return laptop.having(**as_variables(keys["alice"]))


@pytest.fixture
def name():
    return f"n{uuid4().hex[:12]}"


def test_whoami_names_the_caller_and_the_agent(token_agent, alice):
    address, bundle = (alice.variables[f"KEYWARD_{name}"] for name in ("ADDRESS", "CA_BUNDLE"))
    by_options = alice.having(KEYWARD_ADDRESS=None, KEYWARD_CA_BUNDLE=None)
    shown = by_options.json("--address", f"{address}/", "whoami", "--ca-bundle", bundle)
    assert (shown["Arn"], shown["Agent"]) == (f"{USER}alice", address)
    assert token_agent.cli("whoami").stdout == "arn:aws:iam::123456789012:root\n"


def test_status_backup_and_audit(alice):
    assert alice.json("status")["Account"] == "123456789012"
    alice("backup", "backup")
    written = (alice.home / "backup").stat()
    assert written.st_size > 0
    assert written.st_mode & 0o777 == 0o600
    [record] = alice.json("audit", "tail", "-n", 1, "--action", "CreateBackup")
    assert record["caller"] == f"{USER}alice"
    assert record["source"].startswith("tls 127.0.0.1:")
    assert alice.json("audit", "verify")["LostLines"] == 0
    assert alice("audit", "keys").stdout


def test_ca_and_cert(alice, name):
    made = alice.json("ca", "create", name)
    assert name in alice("ca", "list").stdout
    alice("ca", "disable", name)
    assert alice.json("ca", "show", name)["Status"] == "DISABLED"
    alice("ca", "enable", name)
    issued = alice("cert", "issue", "--ca", name, "--csr", pki.openssl_csr(alice.home)).stdout
    pki.load(issued).verify_directly_issued_by(pki.load(made["Certificate"]))
    serial = f"{pki.load(issued).serial_number:032x}"
    assert alice("cert", "show", serial).stdout == issued
    alice("cert", "revoke", serial)
    assert len(alice.json("cert", "list", "--ca", name, "--state", "REVOKED")) == 1


def test_key_secret_and_bin(token_agent, alice, name):
    alice("key", "create", name)
    alice("secret", "put", name, "--key", name, input='{"password": "pä ss"}')
    alice("key", "rotate", name)
    assert name in alice("key", "list").stdout
    assert [secret["Name"] for secret in alice.json("secret", "list", name)] == [name]
    add_rule(token_agent, "SECRET")
    alice("secret", "delete", name, "--force")
    [item] = wait_for(
        lambda: [item for item in alice.json("bin", "list") if item["Name"] == name], "the item"
    )
    assert name in alice("bin", "show", item["Id"]).stdout
    alice("bin", "restore", item["Id"])
    assert alice("secret", "get", name, "--field", "password").stdout == "pä ss"


@pytest.mark.parametrize("key", ["plain", "a b/ü+~%2F?x=1&y#z"])
def test_kv(alice, name, key):
    alice("kv", "put", f"secret/{name}/{key}", input='{"a": "1"}')
    assert alice.json("kv", "get", f"secret/{name}/{key}", "--version", 1) == {"a": "1"}
    folder, _, last = f"secret/{name}/{key}".rpartition("/")
    assert alice.json("kv", "list", folder) == [last]


@pytest.fixture(scope="module")
def openbao(module_scratch):
    with OpenBao(module_scratch) as running:
        for value in ("old", "new"):
            assert running.call("POST", "secret/data/a%20b/c", {"data": {"v": value}})[0] == 200
        yield running


def test_kv_import(alice, openbao, name):
    source = ("--from", openbao.url, "--token-file", "-")
    alice("kv", "import", *source, "--to", name, input=openbao.token)
    assert alice.json("kv", "get", f"{name}/a b/c") == {"v": "new"}
    assert alice.json("kv", "get", f"{name}/a b/c", "--version", 1) == {"v": "old"}


def test_user_role_and_policy(alice, name):
    rights = alice.save("rights.json", policy(allow("secretsmanager:ListSecrets")))
    alice("user", "create", name)
    alice("user", "update", name, "--policy", rights)
    theirs = alice.having(KEYWARD_TOKEN=alice.json("user", "token", name)["Token"])
    theirs("secret", "list")
    assert "AccessDenied" in theirs.error("user", "list")
    alice("role", "create", name, "--trust-policy", "-", "--policy", rights, input=policy(trust()))
    alice("policy", "put", name, rights)
    for kind in ("user", "role", "policy"):
        assert "secretsmanager:ListSecrets" in alice(kind, "show", name).stdout
        assert name in alice(kind, "list").stdout
        alice(kind, "delete", name)
        assert name not in alice(kind, "list").stdout


def test_host(alice, hosts_ca, role, name):
    terms = ("--ca", "Hosts", "--role", role)
    invitation = alice("host", "invite", name, *terms).stdout
    Laptop(alice.home)("host", "join", "--dir", "host", "--file-key", input=invitation)
    alice("host", "register", f"{name}-2", "--ek", uuid4().hex * 2, *terms)
    hosts = {host["Name"]: host for host in alice.json("host", "list")}
    assert (hosts[name]["Status"], hosts[name]["InvitedBy"]) == ("JOINED", f"{USER}alice")
    assert f"{name}-2" in hosts
    # Neither her credentials nor her trust take the place of the host's.
    as_host = alice.having(KEYWARD_HOST_DIR="host", KEYWARD_CA_BUNDLE="missing.pem")
    assert as_host.whoami().endswith(f"/{name}")
    alice("host", "revoke", name)
    assert "credential_process" in as_host.error("whoami")


@pytest.mark.parametrize(
    ("start", "separator", "end", "encoding"),
    [
        ("# rack 1\n\n", " ", "\n", "utf-8"),
        ("Name,Fingerprint,DNS\r\n", ",", "\r\n", "utf-8-sig"),
        ("sep=;\r\n", ";", ";;\r\n", "utf-8"),
        ("", "\t", "\r\n", "utf-16"),
    ],
)
def test_a_list_of_hosts_is_read_as_it_was_saved(
    laptop, token, hosts_ca, role, name, start, separator, end, encoding
):
    rows = [(f"{name}-a", uuid4().hex * 2, "a.example"), (f"{name}-b", uuid4().hex.upper() * 2)]
    listed = laptop.save("hosts", start + "".join(separator.join(r) + end for r in rows), encoding)
    alice = laptop.having(KEYWARD_TOKEN=token)
    alice("host", "register", "--from", listed, "--ca", "Hosts", "--role", role)
    hosts = {h["Name"]: h["DnsNames"] for h in alice.json("host", "list") if name in h["Name"]}
    assert hosts == {f"{name}-a": ["a.example"], f"{name}-b": []}


def test_a_column_of_remarks_does_not_become_dns_names(laptop, token, hosts_ca, role, name):
    text = f"name,fingerprint,dns,remarks\n{name},{uuid4().hex * 2},a.example,checked\n"
    alice = laptop.having(KEYWARD_TOKEN=token)
    terms = ("--ca", "Hosts", "--role", role)
    result = alice("host", "register", "--from", "-", *terms, input=text, check=False)
    names = [host["DnsNames"] for host in alice.json("host", "list") if host["Name"] == name]
    assert names == ([] if result.returncode else [["a.example"]])


def test_the_region_is_the_options_or_the_arns(alice, name):
    alice("--region", AWAY, "secret", "put", name, input="away")
    [secret] = alice.having(KEYWARD_REGION=AWAY).json("secret", "list", name)
    assert f":{AWAY}:" in secret["ARN"]
    assert "ResourceNotFoundException" in alice.error("secret", "get", name)
    assert alice("secret", "get", secret["ARN"]).stdout == "away"
    elsewhere = alice.having(AWS_REGION="ap-south-1")
    assert elsewhere("secret", "get", name, "--region", AWAY).stdout == "away"


def test_an_access_key_works_in_the_region_of_its_aws_settings(token_agent, laptop, keys, name):
    token_agent.cli("--region", AWAY, "secret", "put", name, input="away")
    alice = laptop.having(**as_variables(keys["alice"]))
    for variable in ("AWS_REGION", "AWS_DEFAULT_REGION"):
        assert alice.having(**{variable: AWAY})("secret", "get", name).stdout == "away"
    alice.save(".aws/config", f"[default]\nregion = {AWAY}\n")
    assert alice("secret", "get", name).stdout == "away"


def test_a_token_comes_before_variables_and_those_before_the_profile(laptop, keys, token):
    assert "there are no credentials; set KEYWARD_TOKEN" in laptop.error("whoami")
    laptop.save(".aws/credentials", "[default]\n" + as_settings(keys["carol"]))
    assert laptop.whoami() == "carol"
    bob = laptop.having(**as_variables(keys["bob"]), KEYWARD_TOKEN="")
    assert bob.whoami() == "bob"
    assert bob.having(KEYWARD_TOKEN=f"{token}\r\n", AWS_PROFILE="missing").whoami() == "alice"
    assert "only one is set" in bob.having(AWS_SECRET_ACCESS_KEY=None).error("whoami")


@pytest.mark.parametrize("command", [("whoami",), ("secret", "list"), ("kv", "list", "secret")])
def test_wrong_credentials_are_refused_and_not_repeated(laptop, keys, command):
    key_id, _ = keys["alice"]
    for variables in (
        {"KEYWARD_TOKEN": CANARY},
        {"KEYWARD_TOKEN": f"{CANARY}\nmore"},
        as_variables((key_id, CANARY)),
        as_variables(keys["alice"]) | {"AWS_SESSION_TOKEN": CANARY},
        as_variables(keys["alice"]) | {"AWS_SESSION_TOKEN": f"{CANARY}\nmore"},
    ):
        assert CANARY not in laptop.having(**variables).error(*command)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_profile_files_are_read_as_editors_save_them(laptop, keys, encoding, line_end):
    bundle = laptop.variables["KEYWARD_CA_BUNDLE"]
    config = f"[profile work]\nca_bundle = {bundle}\n; café\n[default]\nca_bundle = missing\n"
    credentials = f"[work]\n{as_settings(keys['bob'])}[default]\n{as_settings(keys['carol'])}"
    for file, text in (("config", config), ("credentials", credentials)):
        laptop.save(f".aws/{file}", text.replace("\n", line_end), encoding)
    assert laptop.having(AWS_PROFILE="work", KEYWARD_CA_BUNDLE=None).whoami() == "bob"


def test_aws_variables_name_the_files_the_profile_and_the_bundle(laptop, keys):
    moved = laptop.having(
        AWS_CONFIG_FILE=laptop.save("one", "[profile a]\n" + as_settings(keys["alice"])),
        AWS_SHARED_CREDENTIALS_FILE=laptop.save("two", "[b]\n" + as_settings(keys["bob"])),
        AWS_CA_BUNDLE=laptop.variables["KEYWARD_CA_BUNDLE"],
        KEYWARD_CA_BUNDLE=None,
    )
    assert moved.having(AWS_PROFILE="a").whoami() == "alice"
    assert moved.having(AWS_PROFILE="b").whoami() == "bob"
    assert 'no AWS profile named "c"' in moved.having(AWS_PROFILE="c").error("whoami")


def test_a_session_works_from_variables_and_from_a_profile(token_agent, laptop, hosts_ca, role):
    invitation = token_agent.cli("host", "invite", "session", "--ca", "Hosts", "--role", role)
    Laptop(laptop.home)("host", "join", "--dir", "host", "--file-key", input=invitation.stdout)
    config = laptop.home / "host/aws-config"
    arn = laptop.having(AWS_CONFIG_FILE=config, KEYWARD_CA_BUNDLE=None).whoami()
    assert ":assumed-role/" in arn
    [line] = (line for line in config.read_text().splitlines() if "credential_process" in line)
    session = json.loads(run(*shlex.split(line.partition("=")[2])).stdout)
    key, proof = (session["AccessKeyId"], session["SecretAccessKey"]), session["SessionToken"]
    assert laptop.having(**as_variables(key), AWS_SESSION_TOKEN=proof).whoami() == arn
    assert "InvalidClientTokenId" in laptop.having(**as_variables(key)).error("whoami")
    laptop.save(".aws/credentials", f"[default]\n{as_settings(key)}aws_session_token={proof}\n")
    assert laptop.whoami() == arn


def test_a_credential_process_gets_its_words_as_quoted_and_runs_once(laptop, keys, name):
    printed = as_printed(keys["bob"], Expiration="2999-01-01T00:00:00Z")
    script = laptop.script("my tools/get", f"printf '%s|' \"$@\" >> words; cat; echo '{printed}'")
    words = r"""'a b' "c 'd'" e\ f $HOME ; --g=h#i"""
    laptop.save(".aws/config", f'[default]\ncredential_process = "{script}" {words}\n')
    # Two calls, with a value on standard input that the process must not get.
    laptop("secret", "put", name, input="value")
    assert (laptop.home / "words").read_text() == "a b|c 'd'|e f|$HOME|;|--g=h#i|"
    assert laptop("secret", "get", name).stdout == "value"


def test_credentials_that_are_about_to_expire_are_fetched_again(laptop, keys, name):
    printed = as_printed(keys["bob"], Expiration="2001-01-01T00:00:00+00:00")
    script = laptop.script("get", f"echo >> runs; echo '{printed}'")
    laptop.save(".aws/config", f"[default]\ncredential_process = {script}\n")
    laptop("secret", "put", name, input="value")
    assert (laptop.home / "runs").read_text() == "\n\n"


@pytest.mark.parametrize(
    ("script", "line", "problem"),
    [
        (f"echo '{as_printed(('id', CANARY))}'; exit 3", "./get", "exit status: 3"),
        ("echo log in first >&2; exit 1", "./get", "log in first"),
        (f"echo {CANARY}", "./get", "printed no credentials"),
        (f"echo '\"{CANARY}\"'", "./get", "printed no credentials"),
        (f"echo '{as_printed(('id', 'a'), Expiration=CANARY)}'", "./get", "printed no credentials"),
        (r"printf '\377\000'", "./get", "printed no credentials"),
        ("true", f"./get --pin {CANARY}", "printed no credentials"),
        ("true", f"./missing --pin {CANARY}", "cannot run ./missing"),
        ("true", f"./get --pin '{CANARY}", "quotes do not match"),
    ],
)
def test_a_faulty_credential_process_is_reported_without_secrets(laptop, script, line, problem):
    laptop.script("get", script)
    laptop.save(".aws/config", f"[default]\ncredential_process = {line}\n")
    error = laptop.error("whoami")
    assert "credential_process" in error
    assert problem in error
    assert CANARY not in error


@contextmanager
def listener(context=None):
    """Yields a port on loopback, and the list of what each connection to it has sent."""
    received = []

    def serve():
        with suppress(OSError):
            while True:
                connection, _ = server.accept()
                received.append(b"")
                with suppress(OSError):
                    if context:
                        connection = context.wrap_socket(connection, server_side=True)
                    received[-1] = connection.recv(65536)
                connection.close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield server.getsockname()[1], received
        finally:
            server.shutdown(socket.SHUT_RDWR)
            thread.join()


@pytest.fixture
def stranger(scratch):
    """The TLS settings of a server whose certificate is for 127.0.0.1, from stranger-ca.pem."""
    new = ("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
    run(*new, "-nodes", "-subj", "/CN=CA", "-keyout", "k", "-out", "stranger-ca.pem", cwd=scratch)
    run(
        *(*new, "-nodes", "-subj", "/CN=server", "-CA", "stranger-ca.pem", "-CAkey", "k"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"),
        *("-keyout", "server.key", "-out", "server.pem"),
        cwd=scratch,
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(scratch / "server.pem", scratch / "server.key")
    return context


@pytest.mark.parametrize("command", [("whoami",), ("kv", "list", "secret")])
def test_nothing_is_sent_to_a_server_that_is_not_verified(alice, stranger, command):
    with listener(stranger) as (port, received):
        astray = alice.having(KEYWARD_ADDRESS=f"https://127.0.0.1:{port}")
        trusting = astray.having(KEYWARD_CA_BUNDLE="stranger-ca.pem")
        for caller, problem in [
            (astray, "UnknownIssuer"),
            (astray.having(KEYWARD_CA_BUNDLE=None), "certificate"),
            (trusting.having(KEYWARD_ADDRESS=f"https://localhost:{port}"), "not valid for name"),
        ]:
            assert problem in caller.error(*command)
        assert set(received) == {b""}
        # The listener does hear a client that trusts it.
        trusting.error(*command)
    assert received[-1].startswith(b"GET /")


def test_an_address_without_tls_is_never_dialled(alice):
    with listener() as (port, received):
        for address in (f"http://127.0.0.1:{port}", f"127.0.0.1:{port}"):
            assert "must be https://" in alice.error("--address", address, "whoami")
        error = alice.error("--address", f"https://me:{CANARY}@127.0.0.1:{port}", "whoami")
        assert CANARY not in error
    assert received == []


def test_an_unusable_bundle_is_named(laptop, token):
    for bundle in (laptop.home / "missing.pem", laptop.save("empty.pem", "")):
        caller = laptop.having(KEYWARD_TOKEN=token, KEYWARD_CA_BUNDLE=bundle)
        assert str(bundle) in caller.error("whoami")


@pytest.mark.parametrize("service", ["keyward", "secretsmanager", "sts", "kv", "s3", "Keyward"])
def test_the_vault_api_takes_a_signature_for_keyward_only(token_agent, keys, name, service):
    token_agent.cli("kv", "put", f"secret/{name}", input='{"a": "1"}')
    request = AWSRequest("GET", f"{token_agent.url}/v1/secret/data/{name}")
    SigV4Auth(Credentials(*keys["alice"]), service, "us-east-1").add_auth(request)
    try:
        reply = urlopen(Request(request.url, headers=dict(request.headers)), timeout=60)
    except HTTPError as refusal:
        reply = refusal
    with reply:
        assert reply.status == (200 if service == "keyward" else 403)


def test_init_sets_up_tls_that_starts_with_its_ca_and_stays_with_it(scratch):
    device = Token(scratch / "token")
    agent = ServedAgent(scratch / "agent", "", environment=device.environment)
    agent.config_file.unlink()
    advice = Laptop(scratch, **device.environment)(
        *("init", "--config", agent.config_file, "--data-dir", agent.dir, "--socket", agent.socket),
        *("--module", device.module, "--pin-file", device.pin_file, "--listen", "127.0.0.1:0"),
        *("--tls", "127.0.0.1:0", "--tls-ca", "Our CA"),
        *("--tls-name", "kw.test", "--tls-name", "127.0.0.1"),
    )
    assert "keyward ca create 'Our CA'" in advice.stdout

    def trusting(ca):
        (scratch / ca["Id"]).write_text(ca["Certificate"])
        address = f"https://{agent.addresses['tls']}"
        key = as_variables(agent.credentials)
        return Laptop(scratch, KEYWARD_ADDRESS=address, KEYWARD_CA_BUNDLE=ca["Id"], **key)

    def assert_only_the_first_verifies():
        wait_for(lambda: trusting(first)("whoami", check=False).returncode == 0, "TLS")
        assert "invalid peer certificate" in trusting(second).error("whoami")

    with agent:
        agent.with_administrator()
        assert 'waits for a CA named "Our CA"' in agent.cli("status", check=False).stdout
        first = agent.cli_json("ca", "create", "Our CA")
        namesake = pki.Ca(agent, subject={"CommonName": "Our CA"})
        namesake.activate()
        second = agent.cli_json("ca", "show", namesake.arn)
        assert_only_the_first_verifies()
        assert "waits for a CA" not in trusting(first)("status").stdout
        assert "reloaded" not in agent.log()
    # A start looks the name up again.
    with agent:
        assert_only_the_first_verifies()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (("--tls", "127.0.0.1:0"), "--tls-ca"),
        (("--tls-ca", "Root"), "--tls"),
        (("--tls", "127.0.0.1:0", "--tls-ca", "Root", "--tls-name", "https://a"), "--tls-name"),
    ],
)
def test_init_writes_nothing_if_the_tls_options_are_wrong(scratch, options, problem):
    device = Token(scratch / "token")
    result = Laptop(scratch, **device.environment)(
        *("init", "--config", scratch / "new.toml", "--data-dir", scratch / "data", *options),
        *("--module", device.module, "--pin-file", device.pin_file),
        check=False,
    )
    assert result.returncode != 0
    assert problem in result.stderr
    assert not (scratch / "new.toml").exists()
