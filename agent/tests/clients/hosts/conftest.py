"""The TPMs and the agent that the tests of attestation share."""

import pytest

from harness.devices import Token
from harness.processes import wait_for
from hosts.joiners import TLS, Fleet
from hosts.tpms import Manufacturer, ToolTpm
from reliability.accidents import conditions


@pytest.fixture(scope="module")
def manufacturer(module_scratch):
    return Manufacturer(module_scratch / "manufacturer")


@pytest.fixture(scope="module")
def tpm(module_scratch, manufacturer):
    with ToolTpm(module_scratch / "tpm", manufacturer) as running:
        yield running


@pytest.fixture(scope="module")
def other_tpm(module_scratch, manufacturer):
    """Of the same manufacturer."""
    with ToolTpm(module_scratch / "other-tpm", manufacturer) as running:
        yield running


@pytest.fixture(scope="module")
def fleet(module_scratch, manufacturer, tpm):
    token = Token(module_scratch / "token")
    with token.agent(module_scratch / "agent", TLS + manufacturer.table()) as agent:
        agent.cli("ca", "create", "fleet")
        wait_for(lambda: not conditions(agent, "tls_certificate_missing"), "the TLS certificate")
        yield Fleet(agent.with_administrator())
