import os

import pytest

from ledger.testnet.making import create_testnet


@pytest.fixture(autouse=True)
def own_environment(monkeypatch, tmp_path):
    for variable in [name for name in os.environ if name.startswith("LEDGER_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "user-data"))


@pytest.fixture
def homes(tmp_path):
    return create_testnet(tmp_path / "net", app="kvstore")


@pytest.fixture
def home(homes):
    return homes[0]
