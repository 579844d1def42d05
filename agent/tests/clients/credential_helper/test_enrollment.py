"""From `keyward cert enroll` to a secret, with the workload's key in a token or a TPM."""

import json
import secrets
import shlex
import sys
from types import SimpleNamespace

import pytest
from cryptography import x509

from credential_helper.support import ARN_FLAGS, environment, serving
from harness.agent import DAY, DevAgent
from harness.anywhere import Access, allow, create_role, helper
from harness.devices import Token, Tpm
from harness.pki import der_children, extension, load, pem_to_der
from harness.processes import run

READER = """
import json, sys, boto3, botocore.exceptions
session = boto3.Session(region_name="us-east-1")
client = session.client("secretsmanager", endpoint_url=sys.argv[1])
seen = [session.get_credentials().method]
for name in sys.argv[2:]:
    try:
        seen.append(client.get_secret_value(SecretId=name)["SecretString"])
    except botocore.exceptions.ClientError as error:
        seen.append(error.response["Error"]["Code"])
print(json.dumps(seen))
"""


class Workload:
    """A device apart from the agent's, and a directory to enroll into."""

    def __init__(self, home, device):
        self.home, self.device, self.dir = home, device, home / "my workload"
        self.is_token = isinstance(device, Token)
        if self.is_token:
            self.variables = device.environment
            self.device_flags = ("--token", device.uri, "--pin-file", device.pin_file)
        else:
            self.variables, self.device_flags = {}, ("--tpm", device.tcti)
        self.env = environment(home, self.variables)

    def enrolling(self, site, *more):
        return (
            *("cert", "enroll", "web", "--ca", site.ca, "--dir", self.dir, *self.device_flags),
            *(*site.flags, "--endpoint-url", site.agent.url, *more),
        )

    def enroll(self, site, *more):
        self.agent = site.agent
        self.config = self.agent.cli(*self.enrolling(site, *more), env=self.env).stdout
        settings = dict(line.split(" = ", 1) for line in self.config.splitlines()[1:])
        self.flags = shlex.split(settings["credential_process"])[2:]

    def renew(self, *more):
        return self.agent.cli_json("cert", "renew", "--dir", self.dir, *more, env=self.env)

    def credential_process(self, **options):
        return helper(self.home, "credential-process", *self.flags, env=self.variables, **options)

    def read_secrets(self, **variables):
        command = (sys.executable, "-c", READER, self.agent.url, "mine", "other")
        return json.loads(run(*command, env=self.env | variables).stdout)

    def certificate(self):
        return load((self.dir / "certificate.pem").read_text())

    def files(self):
        return {path: path.read_bytes() for path in self.dir.rglob("*") if path.is_file()}

    def key_count(self):
        if self.is_token:
            return self.device.private_key_count()
        assert self.device.tool("getcap", "handles-transient") == ""
        return len(list(self.dir.glob("*.tss")))


@pytest.fixture(params=["softhsm", "swtpm"])
def workload(request, scratch):
    if request.param == "softhsm":
        yield Workload(scratch, Token(scratch / "token"))
    else:
        with Tpm(scratch / "tpm") as tpm:
            yield Workload(scratch, tpm)


@pytest.fixture(scope="module")
def site(token_agent):
    """A root as the anchor, an issuing CA below it, and a role for one of two secrets."""
    root = token_agent.cli_json("ca", "create", "Root")["Arn"]
    token_agent.cli("ca", "create", "Issuing", "--parent", root)
    client, value = token_agent.client("secretsmanager"), secrets.token_hex(8)
    mine = client.create_secret(Name="mine", SecretString=value)["ARN"]
    client.create_secret(Name="other", SecretString="not for the workload")
    role = create_role(token_agent, allow("secretsmanager:GetSecretValue", mine))
    flags = Access(token_agent, root, role).flags()
    return SimpleNamespace(agent=token_agent, ca="Issuing", flags=flags, value=value)


@pytest.mark.parametrize("algorithm", ["EC_prime256v1", "RSA_2048"])
def test_boto3_reads_only_its_secret_with_the_printed_config(site, workload, algorithm):
    workload.enroll(site, "--key-algorithm", algorithm)
    config = workload.home / "config"
    config.write_text(workload.config)
    seen = workload.read_secrets(AWS_CONFIG_FILE=str(config), AWS_PROFILE="web")
    assert seen == ["custom-process", site.value, "AccessDeniedException"]


def test_boto3_reads_only_its_secret_through_the_metadata_endpoint(site, workload):
    workload.enroll(site)
    with serving(workload.home, *workload.flags, env=workload.variables) as port:
        seen = workload.read_secrets(
            AWS_EC2_METADATA_SERVICE_ENDPOINT=f"http://127.0.0.1:{port}/",
            AWS_EC2_METADATA_DISABLED="false",
            AWS_METADATA_SERVICE_TIMEOUT="60",
        )
    assert seen == ["iam-role", site.value, "AccessDeniedException"]


def test_the_key_cannot_leave_its_device(site, workload):
    workload.enroll(site)
    device, written = workload.device, b"".join(workload.files().values()).decode()
    if workload.is_token:
        listing = run(
            *("pkcs11-tool", "--module", device.module, "--token-label", "test", "--login"),
            *("--pin", device.pin, "--list-objects", "--type", "privkey"),
            env=workload.env,
        ).stdout
        assert "sensitive, always sensitive, never extractable, local" in listing
        assert "PRIVATE KEY" not in written
        assert device.pin not in written + workload.config
    else:
        key_file = workload.dir / "key.tss"
        assert key_file.stat().st_mode & 0o777 == 0o600
        public = der_children(pem_to_der(key_file.read_text()))[-2]
        assert public[1] < 128
        (device.root / "public").write_bytes(public[2:])
        shown = run("tpm2_print", "--type", "TPM2B_PUBLIC", device.root / "public").stdout
        assert "fixedtpm|fixedparent|sensitivedataorigin" in shown


def test_renewal_waits_until_forced_and_keeps_the_key_and_names(site, workload):
    workload.enroll(site, "--ou", "shop", "--dns", "web.example", "--uri", "spiffe://example/web")
    old, files = workload.certificate(), workload.files()
    assert workload.renew()["Renewed"] is False
    assert workload.files() == files

    renewed, new = workload.renew("--force"), workload.certificate()
    assert int(renewed["Serial"], 16) == new.serial_number != old.serial_number
    assert new.public_key() == old.public_key()
    assert new.subject.rfc4514_string() == "CN=web,OU=shop"
    names = extension(new, x509.SubjectAlternativeName).value
    assert [name.value for name in names] == ["web.example", "spiffe://example/web"]
    workload.credential_process()


def test_a_certificate_in_the_last_third_of_its_life_is_renewed_once(workload):
    agent = DevAgent(workload.home / "agent")
    agent.advance_clock(-21 * DAY)
    with agent:
        agent.cli("ca", "create", "Root")
        workload.enroll(SimpleNamespace(agent=agent, ca="Root", flags=ARN_FLAGS))
        old = workload.certificate()
        agent.advance_clock(21 * DAY)
        assert [workload.renew()["Renewed"] for _ in range(2)] == [True, False]
    assert (workload.certificate().not_valid_after_utc - old.not_valid_after_utc).days in (20, 21)


def test_a_revoked_certificate_gets_neither_a_renewal_nor_credentials(site, workload):
    workload.enroll(site)
    files = workload.files()
    site.agent.cli("cert", "revoke", workload.renew()["Serial"])
    renewing = ("cert", "renew", "--dir", workload.dir, "--force")
    assert "revoked" in site.agent.cli_error(*renewing, env=workload.env)
    assert workload.files() == files
    assert "Certificate revoked" in workload.credential_process(check=False).stderr


def test_a_failed_enrollment_leaves_no_key_and_can_be_repeated(site, workload):
    outliving_its_ca = workload.enrolling(site, "--validity", "20y")
    assert "valid" in site.agent.cli_error(*outliving_its_ca, env=workload.env).lower()
    assert (workload.key_count(), workload.files()) == (0, {})
    workload.enroll(site)
    assert workload.key_count() == 1


def test_an_enrolled_directory_is_not_overwritten(site, workload):
    workload.enroll(site)
    files = workload.files()
    assert "exists" in site.agent.cli_error(*workload.enrolling(site), env=workload.env)
    assert (workload.key_count(), workload.files()) == (1, files)
