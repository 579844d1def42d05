from contextlib import ExitStack

import pytest

from harness.postgres import Postgres
from several_agents.fleet import Fleet


@pytest.fixture(scope="module")
def server(module_scratch):
    with Postgres(module_scratch / "postgres") as running:
        yield running


@pytest.fixture
def fleet(server, scratch):
    """With no agent yet."""
    with ExitStack() as stack:
        yield Fleet(scratch, server.create_database(), stack)
