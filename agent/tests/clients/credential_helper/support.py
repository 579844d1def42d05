"""A CreateSession server that shares no code with the agent, and ways to run the helper."""

import base64
import hashlib
import json
import os
import re
import socketserver
import subprocess
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from harness.anywhere import HELPER, helper
from harness.pki import OutsideCa, name, new_key
from harness.processes import wait_for

ARNS = {
    "profileArn": "arn:aws:rolesanywhere:eu-west-2:111122223333:profile/p",
    "roleArn": "arn:aws:iam::111122223333:role/team/web+a=b",
    "trustAnchorArn": "arn:aws:rolesanywhere:eu-west-2:111122223333:trust-anchor/t",
}
ARN_FLAGS = (
    *("--profile-arn", ARNS["profileArn"], "--role-arn", ARNS["roleArn"]),
    *("--trust-anchor-arn", ARNS["trustAnchorArn"]),
)
ROOT = OutsideCa()
ISSUER = OutsideCa(parent=ROOT)


def certify(public_key, path):
    """Writes a new certificate for the key, and returns it."""
    leaf = [(x509.BasicConstraints(ca=False, path_length=None), True)]
    path.write_text(ISSUER.sign(name("workload"), public_key, leaf, without=x509.KeyUsage))
    return x509.load_pem_x509_certificate(path.read_bytes())


class Identity:
    """A key and its certificate, in PEM files."""

    def __init__(self, folder, key=None, form=PrivateFormat.PKCS8, stem="leaf"):
        self.key = key or new_key()
        self.key_file, self.file = folder / f"{stem}.key", folder / f"{stem}.pem"
        self.key_file.write_bytes(self.key.private_bytes(Encoding.PEM, form, NoEncryption()))
        self.flags = ("--certificate", self.file, "--private-key", self.key_file)
        self.renew()

    def renew(self):
        self.certificate = certify(self.key.public_key(), self.file)


def verify(public_key, signature, message, digest=hashes.SHA256):
    if isinstance(public_key, rsa.RSAPublicKey):
        public_key.verify(signature, message, padding.PKCS1v15(), digest())
    else:
        public_key.verify(signature, message, ec.ECDSA(digest()))


def _decode(text):
    return x509.load_der_x509_certificate(base64.b64decode(text, validate=True))


def _authenticate(target, headers, body):
    path, _, query = target.partition("?")
    form = r"(\S+) Credential=(\d+)/(\S+), SignedHeaders=(\S+), Signature=([0-9a-f]+)"
    algorithm, serial, scope, names, signature = re.fullmatch(
        form, headers["Authorization"]
    ).groups()
    leaf, date, signed = _decode(headers["X-Amz-X509"]), headers["X-Amz-Date"], names.split(";")
    chain = [_decode(part) for part in headers.get("X-Amz-X509-Chain", "").split(",") if part]
    kind = "RSA" if isinstance(leaf.public_key(), rsa.RSAPublicKey) else "ECDSA"
    assert algorithm == f"AWS4-X509-{kind}-SHA256"
    assert int(serial) == leaf.serial_number
    assert {"host", "x-amz-date", "x-amz-x509"} <= set(signed)
    assert ("x-amz-x509-chain" in signed) == bool(chain)
    region = re.fullmatch(rf"{date[:8]}/([^/]+)/rolesanywhere/aws4_request", scope)[1]
    assert abs(datetime.strptime(date, "%Y%m%dT%H%M%S%z") - datetime.now(UTC)) < timedelta(hours=1)
    pairs = sorted(parse_qsl(query))
    canonical = [
        "POST",
        "/sessions",
        "&".join(f"{key}={quote(value, safe='')}" for key, value in pairs),
        *(f"{header}:{' '.join(headers[header].split())}" for header in sorted(signed)),
        "",
        names,
        hashlib.sha256(body).hexdigest(),
    ]
    digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
    to_sign = "\n".join([algorithm, date, scope, digest])
    verify(leaf.public_key(), bytes.fromhex(signature), to_sign.encode())
    return SimpleNamespace(
        path=path, query=dict(pairs), body=body, leaf=leaf, chain=chain, region=region
    )


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            request = _authenticate(self.path, self.headers, body)
        except Exception as error:
            status, reply = 403, {"message": f"Invalid signature: {error!r}"}
        else:
            status, reply = self.server.mock.answer(request)
        content = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(content))
        self.send_header("X-Amzn-RequestId", "request-1")
        if status == 403:
            self.send_header("X-Amzn-ErrorType", "AccessDeniedException")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


class Mock:
    """Gives the nth well-signed request the key `KEYn`. Use it in a `with` block."""

    def __init__(self, home, socket=None, tls=None):
        self.home, self.requests, self.lock = home, [], threading.Lock()
        self.lifetime, self.refusal, self.expiration = 3600, None, None
        self.statuses = []
        self.gate = threading.Event()
        self.gate.set()
        if socket:
            self.server = socketserver.ThreadingUnixStreamServer(str(socket), _Handler)
            self.url = f"unix://{socket}"
        else:
            self.server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Handler)
            self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server.server_address[1]}"
        if tls:
            self.server.socket = tls.wrap_socket(self.server.socket, server_side=True)
        self.server.mock = self
        self.flags = (*ARN_FLAGS, "--endpoint", self.url)

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.005,)).start()
        return self

    def __exit__(self, *_):
        self.gate.set()
        self.server.shutdown()
        self.server.server_close()

    def answer(self, request):
        with self.lock:
            self.requests.append(request)
            number = len(self.requests)
        self.gate.wait(60)
        if self.statuses:
            return self.statuses.pop(0), {}
        if self.refusal:
            return 403, {"message": self.refusal}
        end = datetime.now(UTC) + timedelta(seconds=self.lifetime)
        self.expiration = f"{end:%Y-%m-%dT%H:%M:%SZ}"
        credentials = {
            "accessKeyId": f"KEY{number}",
            "secretAccessKey": f"secret{number}",
            "sessionToken": f"token{number}",
            "expiration": self.expiration,
        }
        return 201, {"credentialSet": [{"credentials": credentials}]}

    def run(self, *flags, command="credential-process", **options):
        return helper(self.home, command, *self.flags, *flags, **options)

    def key_id(self, *flags, **options):
        return json.loads(self.run(*flags, **options).stdout)["AccessKeyId"]

    def accepted(self, *flags, **options):
        """Runs credential-process, and returns the request that got it its credentials."""
        assert self.key_id(*flags, **options) == f"KEY{len(self.requests)}"
        return self.requests[-1]

    def failure(self, *flags, **options):
        """The helper must fail with one line in the form of Go's logger. Returns its message."""
        result = self.run(*flags, check=False, **options)
        assert (result.returncode, result.stdout) == (1, ""), result.stderr
        line = re.fullmatch(r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d (.+)\n", result.stderr)
        assert line, result.stderr
        return line[1]


def environment(home, more=None):
    return {**os.environ, "HOME": str(home), "XDG_STATE_HOME": "", **(more or {})}


@contextmanager
def running(home, *arguments, until, env=None):
    """Keeps the helper running. Yields the match of `until` in its log."""
    log = home / "helper.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            [str(word) for word in (HELPER, *arguments)],
            stdin=subprocess.DEVNULL,
            stderr=output,
            env=environment(home, env),
            start_new_session=True,
        )
    try:
        wait_for(lambda: re.search(until, log.read_text()) or process.poll() is not None, until)
        assert process.poll() is None, log.read_text()
        yield re.search(until, log.read_text())
    finally:
        process.kill()
        process.wait()


@contextmanager
def serving(home, *flags, env=None):
    """Yields the port of `serve`."""
    hint = r"export AWS_EC2_METADATA_SERVICE_ENDPOINT=http://127\.0\.0\.1:(\d+)/\n"
    with running(home, "serve", "--port", 0, *flags, until=hint, env=env) as found:
        yield int(found[1])
