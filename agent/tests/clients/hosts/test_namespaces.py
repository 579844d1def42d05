"""An agent and two hosts, each in a network namespace, from the invitation to the revocation."""

import json
import os
import secrets
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from harness import pki
from harness.agent import BINARY
from harness.anywhere import allow, create_role
from harness.devices import Token
from harness.processes import run, wait_for
from hosts.tpms import Manufacturer
from reliability.accidents import AS_ROOT, conditions

# The namespaces are linked only to each other, so fixed addresses and ports collide with nothing.
AGENT = "192.0.2.1"
URL = f"https://{AGENT}:8443"
TLS = f'[listen.tls]\naddress = "{AGENT}:8443"\nca = "fleet"\nnames = ["{AGENT}"]\n'
TCTI = "swtpm:host=127.0.0.1,port=2321"

# It keeps its session, and reads each secret that is named on its input.
APPLICATION = """
import sys, boto3, botocore.exceptions
client = boto3.client("secretsmanager", endpoint_url=sys.argv[1])
for name in sys.stdin:
    try:
        print(client.get_secret_value(SecretId=name.strip())["SecretString"], flush=True)
    except botocore.exceptions.ClientError as error:
        print(error.response["Error"]["Code"], flush=True)
"""


class Namespace:
    def __init__(self, purpose):
        self.name = f"kw-{purpose}-{secrets.token_hex(4)}"

    def __enter__(self):
        run(*AS_ROOT, "ip", "netns", "add", self.name)
        return self

    def __exit__(self, *_):
        # Only this test has started anything in it.
        if pids := run(*AS_ROOT, "ip", "netns", "pids", self.name).stdout.split():
            run(*AS_ROOT, "sh", "-c", f"kill -KILL {' '.join(pids)}", check=False)
        run(*AS_ROOT, "ip", "netns", "delete", self.name)

    def ip(self, words):
        run(*AS_ROOT, "ip", "-n", self.name, *words.split())

    def bring_up(self, link, address):
        self.ip(f"address add {address}/24 dev {link}")
        self.ip(f"link set {link} up")
        self.ip("link set lo up")

    def launcher(self, **variables):
        """What goes before a command that is to run inside, as the test's own user."""
        variables = {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true", **variables}
        return (
            *(*AS_ROOT, "ip", "netns", "exec", self.name),
            *("setpriv", f"--reuid={os.geteuid()}", f"--regid={os.getegid()}", "--clear-groups"),
            *("env", "-i", *(f"{name}={value}" for name, value in variables.items())),
        )


class Host:
    def __init__(self, name, root, namespace):
        self.name, self.root, self.dir = name, root, root / "keyward"
        self.launcher = namespace.launcher(HOME=root, AWS_CONFIG_FILE=self.dir / "aws-config")

    @contextmanager
    def tpm(self, manufacturer):
        state = self.root / "tpm"
        state.mkdir(parents=True)
        manufacturer.provision(state)
        command = (
            *(*self.launcher, "swtpm", "socket", "--tpm2", "--tpmstate", f"dir={state}"),
            *("--pid", f"file={state}/pid", "--flags", "not-need-init,startup-clear"),
            *("--server", "type=tcp,bindaddr=127.0.0.1,port=2321"),
            *("--ctrl", "type=tcp,bindaddr=127.0.0.1,port=2322"),
        )
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
            try:
                wait_for(lambda: (state / "pid").exists() or process.poll() is not None, "swtpm")
                assert process.poll() is None
                yield
            finally:
                process.terminate()

    def cli(self, *arguments, **options):
        return run(*self.launcher, BINARY, *arguments, **options)

    def renew(self, **options):
        return self.cli("cert", "renew", "--dir", self.dir, "--force", **options)

    def certificate(self):
        return pki.load((self.dir / "certificate.pem").read_text())

    @contextmanager
    def application(self):
        """Yields a function that has boto3 read a secret."""
        command = (*self.launcher, sys.executable, "-c", APPLICATION, URL)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:

            def read(name):
                print(name, file=process.stdin, flush=True)
                return process.stdout.readline().strip()

            yield read


@pytest.fixture
def fleet(scratch):
    with ExitStack() as stack:
        centre = stack.enter_context(Namespace("agent"))
        centre.ip("link add name switch type bridge")
        centre.bring_up("switch", AGENT)
        manufacturer, hosts = Manufacturer(scratch / "manufacturer"), []
        for number, name in enumerate(("web", "db"), 2):
            namespace = stack.enter_context(Namespace(name))
            centre.ip(f"link add name to-{name} type veth peer name eth0 netns {namespace.name}")
            centre.ip(f"link set to-{name} master switch up")
            namespace.bring_up("eth0", f"192.0.2.{number}")
            hosts.append(Host(name, scratch / name, namespace))
            stack.enter_context(hosts[-1].tpm(manufacturer))
        token = Token(scratch / "token")
        agent = token.agent(scratch / "agent", TLS + manufacturer.table())
        agent.launcher = (*centre.launcher(**token.environment), BINARY)
        stack.enter_context(agent)
        agent.cli("ca", "create", "fleet")
        wait_for(lambda: not conditions(agent, "tls_certificate_missing"), "the TLS certificate")
        yield agent, *hosts


def listed(agent, member):
    return {host["Name"]: host[member] for host in agent.cli_json("host", "list")}


# The default database listens on a loopback that the agent's namespace does not have.
@pytest.mark.own_database
def test_two_hosts_join_read_their_own_secrets_renew_and_one_is_revoked(fleet):
    agent, web, db = fleet
    for host in (web, db):
        secret = agent.cli_json("secret", "put", host.name, input=f"password of {host.name}")
        role = create_role(agent, allow("secretsmanager:GetSecretValue", secret["ARN"]))
        invited = agent.cli("host", "invite", host.name, "--ca=fleet", "--role", role, "--attested")
        joined = host.cli("host", "join", "--dir", host.dir, "--tpm", TCTI, input=invited.stdout)
        assert "proven to be in the TPM" in joined.stdout
        assert not any("BEGIN PRIVATE KEY" in path.read_text() for path in host.dir.iterdir())

    assert listed(agent, "Attested") == {"web": True, "db": True}
    fingerprints = {
        host.name: host.cli("host", "fingerprint", "--tpm", TCTI).stdout.strip()
        for host in (web, db)
    }
    assert listed(agent, "EndorsementKey") == fingerprints
    assert fingerprints["web"] != fingerprints["db"]

    with web.application() as web_reads, db.application() as db_reads:
        assert (web_reads("web"), web_reads("db")) == ("password of web", "AccessDeniedException")
        assert (db_reads("db"), db_reads("web")) == ("password of db", "AccessDeniedException")

        first = web.certificate()
        web.renew()
        second = web.certificate()
        assert second.serial_number != first.serial_number
        assert (second.subject, second.public_key()) == (first.subject, first.public_key())

        with web.application() as restarted_reads:
            assert restarted_reads("web") == "password of web"
            revoked = agent.cli_json("host", "revoke", "web")
            assert len(revoked["Serials"]) == 2
            assert web_reads("web") == restarted_reads("web") == "InvalidClientTokenId"

        assert "revoked" in web.renew(check=False).stderr
        assert web.certificate() == second
        new_session = web.cli("--host-dir", web.dir, "secret", "get", "web", check=False)
        assert (new_session.returncode, new_session.stdout) == (1, "")

        db.renew()
        assert db_reads("db") == "password of db"
    assert listed(agent, "Status") == {"web": "REVOKED", "db": "JOINED"}

    succeeded = [one for one in agent.audit_records() if one["outcome"] == "success"]
    joins = [one for one in succeeded if one["action"] == "keyward:JoinHost"]
    for record, name, address in zip(joins, ("web", "db"), ("192.0.2.2", "192.0.2.3"), strict=True):
        assert record["caller"].endswith(f"/{name}")
        assert address in json.dumps(record)
