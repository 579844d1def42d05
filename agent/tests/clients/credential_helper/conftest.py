import pytest

from credential_helper.support import Identity, Mock


@pytest.fixture(autouse=True)
def _no_settings_of_the_user(monkeypatch):
    for name in ("TPM_DEVICE", "KEYWARD_KEY_PASSWORD", "KEYWARD_TPM_KEY_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def mock(scratch):
    with Mock(scratch) as server:
        yield server


@pytest.fixture
def identity(scratch):
    return Identity(scratch)
