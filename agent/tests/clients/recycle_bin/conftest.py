import pytest

from harness.agent import DevAgent
from harness.retention import AWAY, HOME, WHOLE, connect


@pytest.fixture(scope="module")
def running(module_scratch):
    with DevAgent(module_scratch / "running") as agent:
        yield agent


@pytest.fixture
def shared(running):
    """An agent without rules, whose clock may be moved. Lock no rule on it."""
    yield running
    for region in (HOME, AWAY):
        rbin = connect(running, "rbin", region)
        for path in WHOLE:
            for rule in rbin.list_rules(ResourceType=path.kind)["Rules"]:
                rbin.delete_rule(Identifier=rule["Identifier"])
