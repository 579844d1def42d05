"""The shipped alert rules and dashboard are valid, and ask only for what an agent reports."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness.agent import REPOSITORY, DevAgent
from harness.anywhere import Access, allow, create_role
from harness.pki import Ca, with_crl
from harness.processes import run

RULES = REPOSITORY / "monitoring/alerts.yml"
RULE_TESTS = REPOSITORY / "monitoring/alerts_test.yml"
DASHBOARD = REPOSITORY / "monitoring/dashboard.json"


def promtool(*arguments, **options):
    found = shutil.which("promtool", path=Path(sys.executable).parent) or shutil.which("promtool")
    assert found, "promtool is neither beside Python nor on PATH; run scripts/install-packages"
    return run(found, *arguments, **options)


def dashboard_queries():
    """The PromQL of every panel and variable, as Grafana would send it."""

    def of_panels(panels):
        for panel in panels:
            yield from (target["expr"] for target in panel.get("targets", ()))
            yield from of_panels(panel.get("panels", ()))

    dashboard = json.loads(DASHBOARD.read_text())
    queries = list(of_panels(dashboard["panels"]))
    assert queries
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            queries.append(re.fullmatch(r"label_values\((.+), \w+\)", variable["query"])[1])
    return [q.replace("$__rate_interval", "5m").replace("$instance", "a|b") for q in queries]


def rules_and_queries():
    return "\n".join([RULES.read_text(), *dashboard_queries()])


@pytest.fixture(scope="module")
def scrape(module_scratch):
    """From an agent with a CA, a CRL and a trust anchor, since some metrics need those."""
    with DevAgent(module_scratch) as agent:
        ca = Ca(agent, **with_crl()).activate()
        ca.issue()
        ca.crl()
        Access(agent, ca.arn, create_role(agent, allow("secretsmanager:GetSecretValue")))
        return run("curl", "-fsS", "--unix-socket", agent.socket, "http://localhost/metrics").stdout


@pytest.fixture(scope="module")
def samples(scrape):
    return [s for family in text_string_to_metric_families(scrape) for s in family.samples]


def test_the_rules_are_valid():
    promtool("check", "rules", "--lint-fatal", RULES)


def test_the_rules_pass_their_unit_tests():
    promtool("test", "rules", RULE_TESTS)


def test_every_alert_is_tested_both_firing_and_silent():
    alerts, tests = set(re.findall(r"- alert: (\w+)", RULES.read_text())), RULE_TESTS.read_text()
    firing = re.findall(r"alertname: (\w+)\s+eval_time: \w+\s+exp_alerts:\s+- exp_labels", tests)
    silent = re.findall(r"alertname: (\w+), eval_time: \w+, exp_alerts: \[\]", tests)
    assert alerts
    assert set(firing) == alerts
    assert set(silent) == alerts


def test_every_dashboard_query_is_valid(scratch):
    queries = dashboard_queries()
    assert not [query for query in queries if "$" in query], "an unknown variable"
    rules = [{"record": f"query:{n}", "expr": query} for n, query in enumerate(queries)]
    # JSON is YAML too.
    (scratch / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    assert f"{len(queries)} rules found" in promtool("check", "rules", scratch / "rules.yml").stdout


def test_an_agents_metrics_follow_the_conventions(scrape):
    promtool("check", "metrics", input=scrape)


def test_an_agent_reports_every_metric_in_use(samples):
    used = set(re.findall(r"\bkeyward_\w+", rules_and_queries()))
    missing = used - {sample.name for sample in samples}
    assert used
    assert not missing, f"not reported: {' '.join(sorted(missing))}"


@pytest.mark.parametrize("label", ["condition", "level", "event"])
def test_an_agent_reports_every_label_value_in_use(samples, label):
    matchers = re.findall(rf'\b{label}(?:=|!=|=~|!~)"([^"]*)"', rules_and_queries())
    used = {value for matcher in matchers for value in matcher.split("|")}
    missing = used - {sample.labels.get(label) for sample in samples}
    assert used
    assert not missing, f"not reported: {' '.join(sorted(missing))}"
