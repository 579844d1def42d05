"""Hosts that prove their TPM, with the command or with single calls."""

import base64
import http.client
import json
import secrets
import ssl
from contextlib import closing
from urllib.parse import urlsplit

from harness import pki
from harness.agent import BINARY
from harness.anywhere import allow, create_role
from harness.processes import run
from hosts.tpms import RSA

TLS = '[listen.tls]\naddress = "127.0.0.1:0"\nca = "fleet"\nnames = ["127.0.0.1"]\n'


def new_name():
    return f"host-{secrets.token_hex(4)}"


def encoded(content):
    return base64.b64encode(content).decode()


class Fleet:
    """An agent that has the CA `fleet`, and a role that may do nothing."""

    def __init__(self, agent):
        self.agent, self.role = agent, create_role(agent, allow("sts:GetCallerIdentity"))

    def invite(self, *options, name=None, role=None, command="invite"):
        name, terms = name or new_name(), ("--ca", "fleet", "--role", role or self.role)
        return Invited(self, name, self.agent.cli("host", command, name, *terms, *options).stdout)

    def register(self, fingerprint):
        return self.invite("--ek", fingerprint, command="register")

    def hosts(self):
        return {host["Name"]: host for host in self.agent.cli_json("host", "list")}


class Invited:
    """A host that joins with the command, or with single calls."""

    def __init__(self, fleet, name, invitation):
        self.fleet, self.name, self.invitation = fleet, name, invitation
        self.dir = fleet.agent.root / f"joined-{secrets.token_hex(4)}"
        _, url, secret, *roots, _ = invitation.strip().split(".")
        self.url, self.secret = base64.urlsafe_b64decode(url + "==").decode(), secret or None
        self.roots = "".join(
            ssl.DER_cert_to_PEM_cert(base64.urlsafe_b64decode(root + "==")) for root in roots
        )

    def join(self, tpm, *options, check=True):
        """With a key in a file, if there is no TPM."""
        device = ("--tpm", tpm.tcti) if tpm else ("--file-key",)
        invitation = "" if "--registered" in options else self.invitation
        command = (BINARY, "host", "join", "--dir", self.dir, *device, *options)
        return run(*command, input=invitation, check=check)

    def join_error(self, tpm, *options):
        result = self.join(tpm, *options, check=False)
        assert result.returncode == 1, result.stdout
        assert not list(self.dir.glob("*"))
        self.assert_waiting()
        return result.stderr

    def assert_waiting(self):
        assert self.fleet.hosts()[self.name]["Status"] == "INVITED"

    def assert_joined(self, attested_by):
        listed = self.fleet.hosts()[self.name]
        assert (listed["Status"], listed["Attested"]) == ("JOINED", bool(attested_by))
        assert listed.get("EndorsementKey") == (attested_by and attested_by.fingerprint)

    def attempt(self, operation, members):
        context = ssl.create_default_context(cadata=self.roots)
        headers = {
            "X-Amz-Target": f"Keyward.{operation}",
            "Content-Type": "application/x-amz-json-1.1",
        }
        address = urlsplit(self.url).netloc
        with closing(http.client.HTTPSConnection(address, context=context, timeout=60)) as link:
            link.request("POST", "/", json.dumps({"Secret": self.secret, **members}), headers)
            reply = link.getresponse()
            return reply.status, json.load(reply)

    def call(self, operation, members):
        status, reply = self.attempt(operation, members)
        assert status == 200, reply
        return reply

    def refusal(self, operation, members, code="AccessDeniedException"):
        status, reply = self.attempt(operation, members)
        assert 400 <= status < 500, reply
        assert reply["__type"] == code, reply
        return reply.get("Message") or reply["message"]

    def assert_refused(self, operation, members, reason):
        assert reason in self.refusal(operation, members)
        self.assert_waiting()


class Prover:
    """Writes an honest host's requests with tpm2-tools. Each refusal changes one thing in them."""

    def __init__(self, tpm):
        self.tpm, self.signer, self.key = tpm, tpm.attestation_key(), tpm.signing_key()
        self.csr = tpm.csr(self.key)

    def offer(self, kind=RSA, certificate=None, signer=None):
        endorsement = {
            "PublicArea": encoded(self.tpm.endorsement_key(kind).area),
            "Certificate": certificate and encoded(certificate),
        }
        signer = signer or self.signer
        return {"EndorsementKeys": [endorsement], "AttestationKey": encoded(signer.area)}

    def activate(self, challenge, kind=RSA):
        parts = (base64.b64decode(challenge[name]) for name in ("CredentialBlob", "EncryptedSeed"))
        return self.tpm.activate(self.signer, *parts, kind)

    def answer(self, challenge, kind=RSA, key=None, csr=None, secret=None):
        key, nonce = key or self.key, base64.b64decode(challenge["Nonce"])
        statement, signature = self.tpm.certify(key, self.signer, nonce)
        attestation = {
            "ChallengeId": challenge["ChallengeId"],
            "Secret": encoded(secret or self.activate(challenge, kind)),
            "PublicArea": encoded(key.area),
            "Statement": encoded(statement),
            "Signature": encoded(signature),
        }
        return {"Csr": encoded(csr or self.csr), "Attestation": attestation}


def software_csr(key=None):
    return pki.pem_to_der(pki.make_csr(key=key).decode())
