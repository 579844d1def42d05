import os
import shutil
import tempfile
from pathlib import Path

import pytest

# Before any client exists: no test may pick up the user's settings or leave this machine.
for name in [name for name in os.environ if name.startswith(("AWS_", "VAULT_", "BAO_"))]:
    del os.environ[name]
for name in ("KEYWARD_SOCKET", "KEYWARD_REGION", "KEYWARD_LOG", "SOFTHSM2_CONF"):
    os.environ.pop(name, None)
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    no_proxy="*",
)
pytest.register_assert_rewrite("harness")

from harness import databases  # noqa: E402
from harness.agent import DevAgent  # noqa: E402

BACKENDS = ("softhsm", "swtpm")


def pytest_collection_modifyitems(config, items):
    if databases.ON_POSTGRES:
        config.hook.pytest_deselected(
            items=[i for i in items if i.get_closest_marker("own_database")]
        )
        items[:] = [item for item in items if not item.get_closest_marker("own_database")]


def _scratch():
    """Short enough for a socket's path, and open to processes of other users."""
    path = Path(tempfile.mkdtemp(prefix="kw-", dir="/tmp"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


scratch = pytest.fixture(_scratch, name="scratch")
module_scratch = pytest.fixture(_scratch, name="module_scratch", scope="module")
session_scratch = pytest.fixture(_scratch, name="session_scratch", scope="session")


@pytest.fixture(scope="session", autouse=databases.ON_POSTGRES)
def _default_database(session_scratch):
    with databases.serving(session_scratch / "postgres"):
        yield


@pytest.fixture(scope="module", params=BACKENDS)
def agent(request, module_scratch):
    """Shared by a module's tests, once on each device. Leave its clock alone."""
    with DevAgent(module_scratch / request.param, request.param) as running:
        yield running


@pytest.fixture(scope="module")
def token_agent(module_scratch):
    """Shared by a module's tests, for behaviour that does not depend on the device."""
    with DevAgent(module_scratch / "token-only") as running:
        yield running


@pytest.fixture(params=BACKENDS)
def own_agent(request, scratch):
    """For one test, once on each device: it may be killed, and its clock moved."""
    with DevAgent(scratch, request.param) as running:
        yield running
