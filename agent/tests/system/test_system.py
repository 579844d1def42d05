"""The package under systemd, as docs/operations.md sets it up. Run by `make test-system`.

The tests share one machine. Each class starts from a system without Keyward.
"""

import json
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import pytest

from harness.agent import BINARY, REPOSITORY
from harness.anywhere import allow, policy
from harness.processes import run

from .machine import Machine, debian_root, make_repository

pytestmark = pytest.mark.timeout(3600)

URL = "http://127.0.0.1:8200"
CONFIGURATION = "/etc/keyward/keyward.toml"
HELPER = "keyward-credential-helper@web.service"
TIMER = "keyward-renew@web.timer"
CERTIFICATE = "/var/lib/keyward-identity/web/certificate.pem"
CHAIN = "/var/lib/keyward-identity/web/chain.pem"
CREDENTIALS = "/run/keyward-credentials/web/credentials"
SECRET = "example password"


def recipe(words, page="operations.md", language="sh"):
    """The page's one block of commands that has these words."""
    text = (REPOSITORY / "docs" / page).read_text()
    blocks = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    [block] = [block for block in blocks if words in block]
    return block


def repack_as_newer(package, tree, output):
    run("dpkg-deb", "--raw-extract", package, tree)
    control = tree / "DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+next", control.read_text()))
    run("dpkg-deb", "--root-owner-group", "-Znone", "--build", tree, output)


@pytest.fixture(scope="module")
def machine():
    root = debian_root()
    # Short enough for a socket's path.
    with tempfile.TemporaryDirectory(prefix="kw-", dir="/tmp") as name:
        folder, files = Path(name), Path(name, "files")
        package = run(REPOSITORY / "scripts/build-deb", BINARY.parent, files).stdout.strip()
        repack_as_newer(package, folder / "tree", files / "newer.deb")
        shutil.rmtree(folder / "tree")
        depends = run("dpkg-deb", "--field", package, "Depends").stdout.strip()
        make_repository(root, (depends, "softhsm2", "jq"), files / "packages")
        run("openssl", "genrsa", "-out", folder / "recovery.key", "3072")
        run(
            "openssl",
            "pkey",
            "-in",
            "recovery.key",
            "-pubout",
            "-out",
            "files/recovery.pub",
            cwd=name,
        )
        with Machine(root, files, folder) as running:
            assert running.output("cat /proc/1/comm") == "systemd"
            assert running.output("ls /sys/class/net") == "lo"
            running.run("cp /srv/keyward_*.deb .")
            yield running


@pytest.fixture(scope="class")
def blank(machine):
    """The machine with a recovery key, and nothing else of Keyward's."""
    machine.run("install -D -m 644 -t /etc/keyward /srv/recovery.pub")
    yield machine
    machine.run("""
        dpkg --purge keyward
        rm -rf /etc/keyward /etc/credstore/* /etc/systemd/system/keyward*
        rm -rf /var/lib/keyward* /var/lib/softhsm/tokens/*
        systemctl daemon-reload
        systemctl reset-failed
    """)


@pytest.fixture(scope="class")
def on_tpm(blank):
    """After the TPM recipe, with a secret stored."""
    blank.run(recipe("keyward init --tpm"))
    blank.run(recipe("keyward secret put", "storing-secrets.md"))
    blank.run('keyward ca show "Example Root" --pem > root.pem')
    return blank


@pytest.fixture(scope="class")
def workload(on_tpm):
    """The same, with the helper and the timer running for the Unix user `web`."""
    machine = on_tpm
    machine.run("apt-get install jq && useradd --system web")
    rights = ("DescribeCertificateAuthority", "ListCertificateAuthorities")
    rights += ("IssueCertificate", "GetCertificate")
    actions = [*(f"acm-pca:{right}" for right in rights), "keyward:ListCertificates"]
    machine.write("enroll.json", policy(allow(actions)))
    machine.run("keyward user create web --unix-user web --policy enroll.json")
    issuing = machine.output('keyward ca create "Example Issuing" --parent "Example Root" --json')

    source = {"sourceType": "AWS_ACM_PCA", "sourceData": {"acmPcaArn": json.loads(issuing)["Arn"]}}
    anchor = create(machine, "trustanchors", source=source)["trustAnchor"]["trustAnchorArn"]
    make_role = recipe("keyward role create", "workload-credentials.md")
    role = machine.output(f"ANCHOR_ARN={anchor}\n{make_role}echo $ROLE_ARN")
    profile = create(machine, "profiles", roleArns=[role])["profile"]["profileArn"]
    arns = f"ANCHOR_ARN={anchor} PROFILE_ARN={profile} ROLE_ARN={role}\n"
    machine.run(arns + recipe("keyward-renew@web.timer"))
    return machine


def create(machine, collection, **members):
    """In place of `aws rolesanywhere`: Debian 12's AWS CLI ignores AWS_ENDPOINT_URL."""
    body = shlex.quote(json.dumps({"name": "web", "enabled": True, **members}))
    curl = "curl -sS --fail-with-body --unix-socket /run/keyward/keyward.sock"
    return json.loads(machine.output(f"{curl} --json {body} http://localhost/{collection}"))


def assert_signs(machine):
    """The certificate must lead to the root.pem that was saved when the CA was new."""
    verdict = machine.output("""
        openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout leaf.key \
            -subj /CN=leaf -out leaf.csr
        keyward cert issue --ca "Example Root" --csr leaf.csr > leaf.pem
        openssl verify -CAfile root.pem leaf.pem
    """)
    assert verdict == "leaf.pem: OK"


def assert_serves(machine):
    assert_signs(machine)
    assert machine.output("keyward secret get app/db") == SECRET
    machine.run("keyward status && keyward audit verify")


def assert_workload_reads_the_secret(machine):
    machine.wait_until(f"[ -s {CREDENTIALS} ]")
    assert machine.output(f"stat -c '%U %a' {CREDENTIALS}") == "web 600"
    text = machine.output(f"runuser -u web -- cat {CREDENTIALS}")
    keys = dict(re.findall(r"^aws_(\w+) *= *(\S+)", text, re.MULTILINE))
    request = (
        *("curl", "-sS", "--fail-with-body", "--aws-sigv4", "aws:amz:us-east-1:secretsmanager"),
        *("--user", f"{keys['access_key_id']}:{keys['secret_access_key']}"),
        *("-H", f"X-Amz-Security-Token: {keys['session_token']}"),
        *("-H", "X-Amz-Target: secretsmanager.GetSecretValue"),
        *("-H", "Content-Type: application/x-amz-json-1.1", "-d", '{"SecretId": "app/db"}', URL),
    )
    assert json.loads(machine.output(shlex.join(request)))["SecretString"] == SECRET


def this_run_logs(machine, words):
    """A condition on the log of the agent that is running now."""
    invocation = machine.show("keyward", "InvocationID")
    return f"[[ $(journalctl -o cat _SYSTEMD_INVOCATION_ID={invocation}) = *'{words}'* ]]"


class TestOnATpm:
    def test_the_recipe_gives_a_confined_service_that_signs(self, on_tpm):
        assert_serves(on_tpm)
        status = on_tpm.output(f"cat /proc/{on_tpm.show('keyward', 'MainPID')}/status")
        assert f"Uid:\t{on_tpm.output('id -u keyward')}\t" in status
        assert "CapBnd:\t0000000000000000" in status
        assert "Seccomp:\t2" in status
        assert on_tpm.show("keyward", "NRestarts") == "0"
        on_tpm.run("keyward doctor")

    def test_a_reload_needs_no_kill_program(self, on_tpm):
        on_tpm.run("[ ! -e /bin/kill ]")
        pid = on_tpm.show("keyward", "MainPID")
        on_tpm.run(f"""sed -i '1i regions = ["us-east-1", "eu-north-1"]' {CONFIGURATION}""")
        on_tpm.run("systemctl reload keyward")
        on_tpm.wait_until(this_run_logs(on_tpm, "reloaded"))
        assert ":eu-north-1:" in on_tpm.output("keyward --region eu-north-1 --json ca create North")
        assert on_tpm.show("keyward", "MainPID") == pid

    def test_systemctl_status_says_why_a_reload_failed(self, on_tpm):
        on_tpm.run(f"sed -i '1i no_such_key = 1' {CONFIGURATION}")
        try:
            on_tpm.run("systemctl reload keyward")
            on_tpm.wait_until("[[ $(systemctl status -n 0 keyward) = *no_such_key* ]]")
            assert_signs(on_tpm)
        finally:
            on_tpm.run(f"sed -i 1d {CONFIGURATION} && systemctl reload keyward")
        on_tpm.wait_until("[[ $(systemctl status -n 0 keyward) != *no_such_key* ]]")

    def test_the_watchdog_replaces_a_stopped_agent(self, on_tpm):
        pid = on_tpm.show("keyward", "MainPID")
        assert on_tpm.show("keyward", "NRestarts") == "0"
        on_tpm.run(f"kill -STOP {pid}")
        on_tpm.wait_until(f"[ ! -e /proc/{pid} ] && systemctl is-active keyward")
        assert "Failed with result 'watchdog'" in on_tpm.output("journalctl -u keyward")
        assert on_tpm.show("keyward", "NRestarts") == "1"
        assert_serves(on_tpm)

    def test_the_helper_unit_gives_a_workload_credentials(self, workload):
        assert_workload_reads_the_secret(workload)
        assert workload.show(HELPER, "NRestarts") == "0"

    def test_an_upgrade_restarts_the_services_and_keeps_the_data(self, workload):
        before = {unit: workload.show(unit, "MainPID") for unit in ("keyward", HELPER)}
        workload.run("apt-get install /srv/newer.deb")
        assert workload.output("dpkg-query -W keyward").endswith("+next")
        for unit, pid in before.items():
            assert workload.show(unit, "MainPID") not in (pid, "0")
        assert_serves(workload)
        assert_workload_reads_the_secret(workload)

    def test_everything_comes_back_after_a_reboot(self, workload):
        boot = "cat /proc/sys/kernel/random/boot_id"
        before = workload.output(boot)
        workload.reboot()
        assert workload.output(boot) != before
        assert workload.output("systemctl is-system-running --wait") == "running"
        # Before any call, which would start the agent through its socket.
        for unit in ("keyward", HELPER, TIMER):
            assert workload.show(unit, "ActiveState") == "active"
        assert workload.show("keyward", "NRestarts") == "0"
        assert_serves(workload)
        assert_workload_reads_the_secret(workload)

    def test_the_timer_renews_a_certificate_when_it_is_due(self, workload):
        def part(name):
            return workload.output(f"openssl x509 -in {CERTIFICATE} -noout -{name}")

        serial, key = part("serial"), part("pubkey")
        workload.run("systemctl start keyward-renew@web.service")
        assert part("serial") == serial

        prompt = "[Timer]\nRandomizedDelaySec=0\n"
        workload.write(f"/etc/systemd/system/{TIMER}.d/prompt.conf", prompt)
        workload.run("systemctl daemon-reload")
        # The clock stays there, since an agent has by then seen the later time.
        workload.run("date --set '21 days'")
        workload.wait_until("[[ $(journalctl -u keyward-renew@web) = *'Renewed as'* ]]")
        assert part("serial") != serial
        assert part("pubkey") == key
        workload.run(f"openssl verify -CAfile root.pem -untrusted {CHAIN} {CERTIFICATE}")
        workload.wait_until(f"[ {CREDENTIALS} -nt {CERTIFICATE} ]")
        assert_workload_reads_the_secret(workload)

    def test_removal_stops_every_unit_and_keeps_the_data(self, workload):
        workload.run("dpkg --purge keyward")
        assert workload.output("systemctl list-units --no-legend 'keyward*'") == ""
        assert workload.output("find /etc/systemd/system -type l -name 'keyward*'") == ""
        workload.run("apt-get install ./keyward_*.deb")
        workload.run(f"systemctl enable --now keyward {HELPER} {TIMER}")
        assert_serves(workload)
        assert_workload_reads_the_secret(workload)


class TestAsAHost:
    def test_the_guide_gives_a_host_that_the_timer_renews(self, on_tpm):
        """It joins its own agent. A unit that only notes its reload stands in for nginx."""
        machine, home = on_tpm, "/var/lib/keyward-identity/web"

        def guide(words, language="sh"):
            return recipe(words, "add-a-host.md", language)

        machine.write("tls.toml", guide('address = "0.0.0.0:8443"', "toml"))
        machine.run(f"""
            echo 127.0.0.1 keyward.example.com >> /etc/hosts
            id web || useradd --system web
            cat tls.toml >> {CONFIGURATION}
            systemctl reload keyward
        """)
        machine.run(guide('keyward ca create "Agent TLS"'))
        machine.wait_until("keyward status")
        for words in ("keyward role create web", "keyward host invite web-1", "runuser -u web"):
            machine.run(guide(words))

        nginx = "[Service]\nExecStart=/bin/sleep infinity\nExecReload=/bin/touch /run/reloaded\n"
        machine.write("/etc/systemd/system/nginx.service", nginx)
        drop_in = "/etc/systemd/system/keyward-renew@web.service.d/override.conf"
        machine.write(drop_in, guide("ExecStartPost", "ini"))
        machine.write(f"/etc/systemd/system/{TIMER}.d/now.conf", "[Timer]\nRandomizedDelaySec=0\n")
        machine.run("systemctl daemon-reload && systemctl start nginx")
        machine.run(guide(f"systemctl enable --now {TIMER}"))
        first = machine.output(f"cat {CERTIFICATE}")
        machine.run("date --set '21 days'")
        machine.wait_until("[ -e /run/reloaded ]")
        assert machine.output(f"cat {CERTIFICATE}") != first

        program = f"keyward run --host-dir {home} --env P=secret:web/db#password -- printenv P"
        assert machine.output(f"runuser -u web -- {program}") == "example"


class TestOnAToken:
    def test_the_recipe_gives_a_service_that_signs(self, blank):
        blank.run(recipe("softhsm2-util"))
        blank.run(recipe("keyward secret put", "storing-secrets.md"))
        blank.run('keyward ca show "Example Root" --pem > root.pem')
        assert_serves(blank)
        blank.run("systemctl restart keyward")
        assert_serves(blank)
        blank.run("keyward doctor")


@pytest.fixture(scope="class")
def on_roots_token(blank):
    """The token recipe up to `doctor`, without the line that changes to the service's user."""
    steps, changes = re.subn(r"(?m)^runuser .*\n", "", recipe("softhsm2-util"))
    assert changes == 1
    blank.run(steps.partition("keyward doctor")[0])
    return blank


class TestOnATokenThatRootMade:
    def test_doctor_fails_and_names_the_services_user(self, on_roots_token):
        result = on_roots_token.run("keyward doctor", check=False)
        assert "as the user keyward" in result.stdout + result.stderr
        assert result.returncode == 1

    def test_a_command_gives_up_and_says_where_to_look(self, on_roots_token):
        assert on_roots_token.run("systemctl enable --now keyward", check=False).returncode != 0
        assert on_roots_token.show("keyward.socket", "ActiveState") == "active"
        result = on_roots_token.run('keyward ca create "Example Root"', check=False, seconds=40)
        assert result.returncode not in (0, 124)
        assert "journalctl" in result.stderr

    def test_giving_the_token_to_the_service_mends_it(self, on_roots_token):
        on_roots_token.run("""
            chown -R keyward /var/lib/softhsm/tokens/*
            keyward doctor
            systemctl restart keyward
            keyward ca list
        """)
