"""The same calls go to the agent and to a real OpenBao, and must get the same replies."""

import os
import re
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from harness.vault import OpenBao, RawClient
from vault_kv.random_calls import RandomCalls

SEEDS = int(os.environ.get("KEYWARD_DIFFERENTIAL_SEEDS", "8"))
CALLS = 600
TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z")


@pytest.fixture(scope="module")
def openbao(module_scratch):
    with OpenBao(module_scratch) as running:
        yield running


def comparable(value, name=None):
    """A time becomes its distance from now in tens of minutes, which keeps deletion times apart."""
    if isinstance(value, dict):
        return {name: comparable(member, name) for name, member in value.items()}
    if isinstance(value, list):
        return [comparable(item) for item in value]
    # OpenBao rounds numbers to doubles, and the agent does not.
    if type(value) in (int, Decimal):
        return repr(float(value))
    if name == "request_id":
        return bool(value)
    if name and name.endswith("_time") and TIME.fullmatch(str(value)):
        return round((datetime.fromisoformat(value) - datetime.now(UTC)).total_seconds() / 600)
    # To Python, True equals 1.
    return repr(value)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_calls_get_the_same_replies_as_from_openbao(token_agent, openbao, seed):
    mount, statuses = f"team/kv-{seed}", Counter()
    keyward = RawClient(token_agent.url, token_agent.variables["VAULT_TOKEN"])
    assert keyward("POST", f"sys/mounts/{mount}", {"type": "kv-v2"}) == (204, None)
    openbao.enable(mount)
    calls = RandomCalls(seed, mount)
    for number in range(CALLS):
        call = next(calls)
        (status, reply), (our_status, our_reply) = openbao.call(*call), keyward(*call)
        assert (our_status, comparable(our_reply)) == (status, comparable(reply)), (number, call)
        statuses[status] += 1
    assert all(statuses[status] >= 10 for status in (200, 204, 400, 404)), statuses
