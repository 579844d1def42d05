"""An agent that invites hosts, the hosts, and the network between them."""

import base64
import configparser
import hashlib
import json
import os
import secrets
import select
import shlex
import socket
import socketserver
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from harness import pki
from harness.agent import BINARY
from harness.anywhere import allow, create_role, helper
from harness.devices import Token, Tpm
from harness.processes import run
from harness.raw import Raw

KEY_PLACES = ("file", "token", "tpm")
READER = """
import json, sys, boto3, botocore.exceptions
client = boto3.client("secretsmanager")
assert client.meta.endpoint_url == sys.argv[1], client.meta.endpoint_url
seen = []
for name in sys.argv[2:]:
    try:
        seen.append(client.get_secret_value(SecretId=name)["SecretString"])
    except botocore.exceptions.ClientError as error:
        seen.append(error.response["Error"]["Code"])
print(json.dumps(seen))
"""


class Site:
    """A CA, and a role that reads the secret `mine` but not `other`."""

    def __init__(self, agent):
        self.agent, self.ca = agent, pki.Ca(agent, **pki.with_crl()).activate()
        mine = "arn:aws:secretsmanager:*:*:secret:mine-*"
        self.role = create_role(agent, allow("secretsmanager:GetSecretValue", mine))
        for name in ("mine", "other"):
            self.call("secretsmanager.CreateSecret", {"Name": name, "SecretString": name.upper()})

    def call(self, route, body=None):
        with Raw(self.agent) as call:
            return call(route, body)

    def invite(self, name, *options):
        terms = ("--ca", self.ca.arn, "--role", self.role)
        return self.agent.cli("host", "invite", name, *terms, *options).stdout

    def host(self, device=None):
        """One with a new name, which is not invited yet."""
        return Host(self.agent.root / f"host-{secrets.token_hex(4)}", device)

    def joined(self, *terms, device=None, options=()):
        host = self.host(device)
        host.join(self.invite(host.name, *terms), *options)
        return host

    def listed(self, name):
        hosts = self.call("Keyward.ListHosts", {"MaxResults": 1000})["Hosts"]
        return next((host for host in hosts if host["Name"] == name), None)

    def certificates(self, name):
        query = {"CertificateAuthorityArn": self.ca.arn, "Name": name}
        return self.call("Keyward.ListCertificates", query)["Certificates"]


class Host:
    """A machine with a directory to join in. Its commands get no socket and no credential."""

    def __init__(self, home, device=None):
        home.mkdir()
        self.home, self.name, self.dir = home, home.name, home / "its files"
        self.variables, self.key_flags = {}, ("--file-key",)
        if isinstance(device, Token):
            self.variables = device.environment
            self.key_flags = ("--token", device.uri, "--pin-file", device.pin_file)
        elif device:
            self.key_flags = ("--tpm", device.tcti)
        own = {"HOME": str(home), "XDG_STATE_HOME": "", "KEYWARD_SOCKET": str(home / "no-socket")}
        self.env = {**os.environ, **own, **self.variables}

    def cli(self, *arguments, **options):
        return run(BINARY, *arguments, env=self.env, **options)

    def try_join(self, invitation, *options):
        command = ("host", "join", "--dir", self.dir, *self.key_flags, "--json", *options)
        content = invitation if isinstance(invitation, bytes) else invitation.encode()
        result = self.cli(*command, input=content, text=False, check=False)
        result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
        return result

    def join(self, invitation, *options):
        return _reply(self.try_join(invitation, *options))

    def join_error(self, invitation):
        return _error(self.try_join(invitation))

    def try_renew(self, *options):
        return self.cli("cert", "renew", "--dir", self.dir, "--json", *options, check=False)

    def renew(self, *options):
        return _reply(self.try_renew(*options))

    def renew_error(self, *options):
        return _error(self.try_renew("--force", *options))

    def certificate(self):
        return pki.load((self.dir / "certificate.pem").read_text())

    def files(self):
        return {path.name: path.read_bytes() for path in self.dir.rglob("*") if path.is_file()}

    def profile(self):
        return read_profile((self.dir / "aws-config").read_text())

    def flags(self):
        """Those that the profile gives the helper."""
        words = shlex.split(self.profile()["credential_process"])[2:]
        return dict(zip(words[::2], words[1::2], strict=True))

    def try_session(self, changed=None):
        flags = [word for pair in (self.flags() | (changed or {})).items() for word in pair]
        return helper(self.home, "credential-process", *flags, env=self.variables, check=False)

    def session(self):
        return _reply(self.try_session())

    def session_error(self, changed=None):
        return _error(self.try_session(changed))

    def read_with_boto3(self, *names):
        """In a program that is given nothing but the profile."""
        endpoint = self.profile()["endpoint_url"]
        assert urlsplit(endpoint).hostname == "localhost"
        env = {name: value for name, value in self.env.items() if "CA_BUNDLE" not in name}
        env["AWS_CONFIG_FILE"] = str(self.dir / "aws-config")
        return json.loads(run(sys.executable, "-c", READER, endpoint, *names, env=env).stdout)


def _reply(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def _error(result):
    assert result.returncode == 1, result.stdout + result.stderr
    return result.stderr


def read_profile(text):
    parser = configparser.RawConfigParser()
    parser.read_string(text)
    [section] = parser.sections()
    return dict(parser[section])


@contextmanager
def key_place(kind, root):
    """The device for a `Host`."""
    if kind == "tpm":
        with Tpm(root / "host-tpm") as tpm:
            yield tpm
    else:
        yield Token(root / "host-token") if kind == "token" else None


def attested(tpm):
    """The terms of an invitation for this TPM alone."""
    return "--ek", run(BINARY, "host", "fingerprint", "--tpm", tpm.tcti).stdout.strip()


def as_session(agent, session):
    key = (session["AccessKeyId"], session["SecretAccessKey"])
    return agent.client("secretsmanager", key, aws_session_token=session["SessionToken"])


def secret_of(invitation):
    return invitation.split(".")[2]


def join_request(invitation, csr=None, **more):
    csr = base64.b64encode(csr or pki.make_csr()).decode()
    return {"Secret": secret_of(invitation), "Csr": csr, **more}


def race(agents, requests):
    """Sends each JoinHost to its agent at the same moment, and returns statuses and replies."""
    barrier = threading.Barrier(len(requests))

    def send(agent, request):
        with Raw(agent, agent.url) as call:
            call.connect()
            barrier.wait(60)
            return call.attempt("Keyward.JoinHost", request)

    with ThreadPoolExecutor(len(requests)) as pool:
        return list(pool.map(send, agents, requests))


def signed_renewal(agent, certificate, key):
    """RenewHost by another client than the product's, with PEM. Returns the status and reply."""
    certificate, now = pki.load(certificate), f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    headers = {
        "host": urlsplit(agent.url).netloc,
        "x-amz-date": now,
        "x-amz-target": "Keyward.RenewHost",
        "x-amz-x509": base64.b64encode(pki.pem_to_der(pki.to_pem(certificate))).decode(),
    }
    algorithm, scope = "AWS4-X509-ECDSA-SHA256", f"{now[:8]}/us-east-1/keyward/aws4_request"
    names, lines = ";".join(headers), "".join(f"{n}:{value}\n" for n, value in headers.items())
    request = f"POST\n/\n\n{lines}\n{names}\n{hashlib.sha256(b'{}').hexdigest()}"
    text = f"{algorithm}\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    signer = serialization.load_pem_private_key(key.encode(), None)
    signature = signer.sign(text.encode(), ec.ECDSA(hashes.SHA256())).hex()
    headers["authorization"] = (
        f"{algorithm} Credential={certificate.serial_number}/{scope}, "
        f"SignedHeaders={names}, Signature={signature}"
    )
    with Raw(agent, agent.url) as call:
        call.request("POST", "/", b"{}", {**headers, "content-type": "application/x-amz-json-1.1"})
        reply = call.getresponse()
        return reply.status, json.load(reply)


def tls_table(folder, root, url):
    """Writes a certificate for localhost under an `OutsideCa`, and returns the listener's table."""
    key = pki.new_key()
    extensions = [
        (x509.BasicConstraints(ca=False, path_length=None), True),
        pki.ca_usage(certificates=False, crls=False),
        (x509.SubjectAlternativeName([x509.DNSName("localhost")]), False),
    ]
    leaf = root.sign(pki.name("localhost"), key.public_key(), extensions)
    (folder / "tls.pem").write_text(leaf + root.pem)
    form = (serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "tls.key").write_bytes(key.private_bytes(serialization.Encoding.PEM, *form))
    return (
        f'[listen.tls]\naddress = "127.0.0.1:0"\nurl = "{url}"\n'
        f'certificate_file = "{folder}/tls.pem"\nkey_file = "{folder}/tls.key"\n'
    )


class Relay(socketserver.ThreadingTCPServer):
    """One address on loopback for whichever `agent` is set. Use it in a `with` block.

    While `loses_reply()` is true, it hangs up instead of passing on what the agent sends.
    """

    daemon_threads = True

    def __init__(self, agent=None):
        super().__init__(("127.0.0.1", 0), None)
        self.agent, self.loses_reply = agent, lambda: False
        self.url = f"https://localhost:{self.server_address[1]}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, host, _):
        served = getattr(self.agent, "addresses", None)
        address = served["tls"] if served else self.agent.variables["KEYWARD_TLS_URL"]
        port = int(address.rpartition(":")[2])
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as agent:
            while True:
                for source in select.select([host, agent], [], [])[0]:
                    data = source.recv(1 << 16)
                    if not data or (source is agent and self.loses_reply()):
                        return
                    (host if source is agent else agent).sendall(data)
