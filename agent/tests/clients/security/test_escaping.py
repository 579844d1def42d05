"""Users' text cannot drive a terminal, or reorder the line that it is on, wherever it is shown."""

import json

import pytest

from harness import pki
from harness.agent import DevAgent
from harness.anywhere import allow, policy
from harness.errors import refused
from harness.raw import Raw

UNSAFE = "\r\x1b\x7f\x85\x9b\u061c\u200f\u2028\u202e\u2066"
TEXT = f"a{UNSAFE}é"


def assert_escaped(shown):
    shown = shown if isinstance(shown, str) else shown.decode()
    assert "é" in shown
    assert [character for character in UNSAFE if character in shown] == []
    return shown


def output(agent, *arguments):
    return assert_escaped(agent.cli(*arguments, text=False).stdout)


def test_metrics_commands_and_reports_escape_a_cas_name(token_agent):
    ca = pki.Ca(token_agent, subject={"CommonName": TEXT}).activate()
    with Raw(token_agent) as call:
        assert_escaped(call("GET /metrics"))
    for command in (("ca", "list"), ("status",), ("cert", "list", "--ca", ca.id)):
        output(token_agent, *command)
        output(token_agent, *command, "--json")
    shown = json.loads(output(token_agent, "ca", "show", ca.id, "--json"))
    assert json.dumps(TEXT) in json.dumps(shown)
    for form in ("JSON", "CSV"):
        members = {"S3BucketName": "reports", "AuditReportResponseFormat": form}
        key = ca.call("create_certificate_authority_audit_report", **members)["S3Key"]
        assert_escaped((token_agent.dir / "buckets/reports" / key).read_bytes())


def test_the_audit_log_escapes_text_and_keeps_its_meaning(token_agent):
    with refused("ResourceNotFoundException"):
        token_agent.client("secretsmanager").describe_secret(SecretId=TEXT)
    assert_escaped((token_agent.dir / "audit/audit.jsonl").read_bytes())
    assert TEXT in token_agent.audit_records()[-1]["resource"]
    output(token_agent, "audit", "tail")
    output(token_agent, "audit", "tail", "--json")
    token_agent.cli("audit", "verify")


@pytest.mark.parametrize("form", ["text", "journal", "json"])
def test_the_log_escapes_text_in_every_format(scratch, form):
    with DevAgent(scratch, environment={"KEYWARD_LOG_FORMAT": form}) as agent:
        statement = allow("*") | {"Condition": {"Null": {f"aws:{TEXT}": "true"}}}
        agent.cli("policy", "put", "odd", "-", input=policy(statement))
        assert_escaped(agent.log_file.read_bytes())
