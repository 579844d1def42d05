"""What an operator's monitoring sees: metrics, status and the log."""

import json
import re
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness.agent import DAY, DevAgent, ServedAgent
from harness.anywhere import allow
from harness.devices import Token, Tpm
from harness.errors import refused
from harness.pki import Ca, load, with_crl
from harness.processes import run, wait_for


def scrape(agent):
    """Returns a function that finds the one sample with a name and some labels."""
    text = run("curl", "-fsS", "--unix-socket", agent.socket, "http://localhost/metrics").stdout
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def value(name, /, **labels):
        [found] = [
            s for s in samples if s.name == f"keyward_{name}" and labels.items() <= s.labels.items()
        ]
        return found.value

    return value


def test_requests_devices_queues_and_expiry_are_reported(scratch):
    with DevAgent(scratch) as agent:
        ca = Ca(agent, subject={"CommonName": 'Quote " and \\ slash'}, **with_crl()).activate()
        secrets, crl = agent.client("secretsmanager"), ca.crl()
        secrets.create_secret(Name="hidden-name", SecretString="hidden-value")
        for _ in range(3):
            secrets.get_secret_value(SecretId="hidden-name")
        with refused("ResourceNotFoundException"):
            secrets.get_secret_value(SecretId="absent")

        value, read = scrape(agent), {"action": "secretsmanager:GetSecretValue"}
        assert value("requests_total", outcome="success", **read) == 3
        assert value("requests_total", outcome="error", **read) == 1
        assert value("request_duration_seconds_bucket", outcome="success", le="+Inf", **read) == 3
        assert value("request_duration_seconds_sum", outcome="success", **read) > 0
        assert value("device_call_duration_seconds_count", call="sign", outcome="success") >= 3
        assert value("queue_length", queue="device") == 0
        assert value("device_up") == 1
        expiry = value("ca_expiry_timestamp_seconds", name='Quote " and \\ slash')
        assert expiry == load(ca.certificate()).not_valid_after_utc.timestamp()
        assert value("crl_expiry_timestamp_seconds", ca=ca.arn) == crl.next_update_utc.timestamp()


def test_metrics_need_their_own_permission(token_agent):
    def status(name, *statements):
        token_agent.create_user(name, *statements)
        token = token_agent.cli_json("user", "token", name)["Token"]
        request = urllib.request.Request(f"{token_agent.url}/metrics")
        request.add_header("Authorization", f"Bearer {token}")
        with urllib.request.urlopen(request, timeout=60) as reply:
            return reply.status

    assert status("prometheus", allow("keyward:GetMetrics")) == 200
    with pytest.raises(urllib.error.HTTPError, match="403"):
        status("reader", allow("secretsmanager:*"))


def test_a_replica_that_cannot_be_written_shows_as_lag(scratch):
    with DevAgent(scratch) as agent:
        secrets = agent.client("secretsmanager")
        replica = {"Region": "eu-west-1", "KmsKeyId": "alias/absent"}
        secrets.create_secret(Name="stuck", SecretString="value", AddReplicaRegions=[replica])
        agent.advance_clock(DAY)
        value = scrape(agent)
        assert value("replicas_behind") == 1
        assert value("replication_lag_seconds") >= DAY
        assert re.search(r"Replication: +1 behind", agent.cli("status").stdout)


def test_a_rotation_that_fails_shows_as_lag(scratch):
    with DevAgent(scratch, options=("--rotation-function", "broken=/bin/false")) as agent:
        secrets = agent.client("secretsmanager")
        secrets.create_secret(Name="rotating", SecretString="value")
        secrets.rotate_secret(
            SecretId="rotating",
            RotationLambdaARN="arn:aws:lambda:us-east-1:123456789012:function:broken",
            RotationRules={"AutomaticallyAfterDays": 1},
        )
        assert scrape(agent)("rotations_overdue") == 0
        agent.advance_clock(5 * DAY)
        value = scrape(agent)
        assert value("rotations_overdue") == 1
        assert 3 * DAY <= value("rotation_lag_seconds") <= 4 * DAY


def test_status_and_metrics_show_a_device_that_has_gone(scratch):
    with Tpm(scratch / "tpm") as tpm, ServedAgent(scratch / "agent", tpm.table()) as agent:
        agent.cli("ca", "create", "Root")
        text = agent.cli("status").stdout
        assert re.search(r"Device tpm: +ok \(default\)\nCA Root: +ACTIVE, expires ", text)
        assert agent.cli_json("status")["Counts"]["Certificates"] == 1

        tpm.power_off()
        assert scrape(agent)("device_up", device="tpm") == 0
        assert "is failing" in agent.cli_error("status")
        tpm.power_on()
        wait_for(lambda: scrape(agent)("device_up", device="tpm") == 1, "the TPM")


@pytest.mark.parametrize("form", ["journal", "json"])
def test_the_log_has_one_structured_line_for_each_event(scratch, form):
    token = Token(scratch / "token")
    token.environment["KEYWARD_LOG_FORMAT"] = form
    with token.agent(scratch / "agent") as agent:
        agent.configure('"line\\n<0>break" = 1')
        agent.reload(succeeds=False)
    lines = [line for line in agent.log().splitlines() if "scheduled jobs" not in line]
    if form == "json":
        levels = [json.loads(line)["level"] for line in lines]
        assert levels == ["INFO", "ERROR", "INFO"]
        assert json.loads(lines[0])["plain"] == agent.addresses["plain"]
    else:
        assert [line[:3] for line in lines] == ["<6>", "<3>", "<6>"]
    assert token.pin not in agent.log()
