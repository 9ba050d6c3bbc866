import json
import socket

import pytest

from ledger.home.folder import Home
from ledger.testnet.making import create_testnet
from ledger.wallet.keyfile import KeyFile
from tests.support.operators import fails, invoke, succeeds

FAILING_APP = """
from ledger import Application

class Failing(Application):
    def init_chain(self, chain):
        raise KeyError("owner")

    def execute(self, tx):
        pass
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def address_of(name):
    return KeyFile.read(Home(".testnet").path / f"wallets/{name}.json").address


def test_the_flags_shape_the_testnet():
    flags = "--nodes 6 --ts 2 --ta 0 --delta 0.25s --base-port 4001 --no-fast-path --app kvstore"
    output = succeeds("testnet", "--init-only", *flags.split())
    assert "tolerates 2 faulty" in output
    assert "http://127.0.0.1:4051" in output
    home = Home(".testnet/node5")
    genesis, config = home.load_genesis(), home.load_config()
    assert (genesis.t_s, genesis.t_a, genesis.delta_ms, genesis.app_state) == (2, 0, 250, None)
    assert (config.app, config.fast_path) == ("kvstore", False)
    assert str(config.peers.listen) == genesis.validators[5].address == "127.0.0.1:4050"
    assert home.load_identity(genesis).index == 5


def test_by_default_the_fast_path_is_on_and_the_test_wallets_are_funded():
    succeeds("testnet", "--init-only")
    home = Home(".testnet/node0")
    assert home.load_config().fast_path is True
    assert home.load_genesis().app_state == {
        "balances": {address_of("treasury"): 1_000_000_000, address_of("savings"): 1_000}
    }


def test_an_application_built_on_accounts_gets_the_funds_too(tmp_path):
    (tmp_path / "shop.py").write_text("from ledger import Accounts\nclass Shop(Accounts): pass")
    succeeds("testnet", "--init-only", "--app", "shop.py:Shop")
    assert (
        Home(".testnet/node0").load_genesis().app_state["balances"][address_of("savings")] == 1000
    )


def test_an_app_state_is_kept_beside_the_test_wallets(tmp_path):
    (other,) = create_testnet(tmp_path / "other", nodes=1)
    balances = other.load_genesis().app_state["balances"]
    (tmp_path / "state.json").write_text(json.dumps({"balances": balances}), encoding="utf-16")
    for _ in range(2):
        succeeds("testnet", "--init-only", "--app-state", "state.json")
    funded = Home(".testnet/node0").load_genesis().app_state["balances"]
    assert funded.keys() == {*balances, address_of("treasury"), address_of("savings")}


def test_each_node_gets_its_own_abci_application(tmp_path):
    succeeds("testnet", "--init-only", "--nodes=2", "--app=unix://a.sock", "--app=unix://b.sock")
    assert Home(".testnet/node1").load_config().app == f"unix://{tmp_path}/b.sock"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nodes 0", "1 to 64 validators"),
        ("--ts 2", "Legal choices"),
        ("--delta 100", "needs a unit"),
        ("--delta 0ms", "must be from 1ms"),
        ("--base-port 65530", "base port must be from 2 to 65505"),
        ("--app kvstor", "unknown application"),
        ("--app missing.py:App", "there is no file"),
        ("--app failing.py:Absent", "has no class Absent"),
        ("--app failing.py:Failing", "KeyError: 'owner'"),
        ("--app unix://a.sock", "give --app 4 times"),
        ("--nodes 2 --app unix://a.sock --app unix://a.sock", "each with another address"),
        ("--app kvstore --app accounts", "give --app once, or once for each"),
        ("--app-state missing.json", "cannot read missing.json"),
        ("--app-state list.json", "app_state does not suit"),
    ],
)
def test_a_refused_testnet_leaves_nothing(tmp_path, flags, message):
    (tmp_path / "failing.py").write_text(FAILING_APP)
    (tmp_path / "list.json").write_text("[]")
    assert message in fails("testnet", "--init-only", *flags.split())
    assert not (tmp_path / ".testnet").exists()


def test_a_port_in_use_is_named_before_anything_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        assert f"127.0.0.1:{port} is already in use" in fails("testnet", "--base-port", port)
        assert not (tmp_path / ".testnet").exists()
        succeeds("testnet", "--init-only", "--base-port", port)
        assert f"127.0.0.1:{port} is already in use" in fails("testnet")


def test_a_folder_with_other_things_in_it_loses_none(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "list.json").write_text("[]")
    before = set(tmp_path.iterdir())
    fails("testnet", "--init-only", "--dir", ".", "--app-state", "list.json")
    assert set(tmp_path.iterdir()) == before

    (tmp_path / "wallets").mkdir()
    assert "would overwrite wallets" in fails("testnet", "--init-only", "--dir", ".")
    assert set(tmp_path.iterdir()) == before | {tmp_path / "wallets"}


def test_an_existing_testnet_is_reused_with_no_flags_or_the_same():
    flags = ["--nodes=3", "--app=kvstore", "--delta=1s", "--base-port=4001", "--no-fast-path"]
    first = succeeds("testnet", "--init-only", *flags)
    for again in ([], flags):
        result = invoke("testnet", "--init-only", *again)
        assert result.stdout == first
        assert "Reusing the testnet" in result.stderr


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--nodes=6", "--nodes 4, not 6"),
        ("--ts=0", "--ts 1, not 0"),
        ("--ta=0", "--ta 1, not 0"),
        ("--delta=1s", "--delta 100ms, not 1000ms"),
        ("--base-port=4001", "--base-port 26657, not 4001"),
        ("--app=accounts", "--app kvstore, not accounts"),
        ("--no-fast-path", "the fast path on"),
        ("--app-state=state.json", "another --app-state"),
    ],
)
def test_a_flag_that_contradicts_the_existing_testnet_is_named(homes, tmp_path, flag, message):
    (tmp_path / "state.json").write_text("{}")
    assert message in fails("testnet", "--init-only", "--dir", "net", flag)


def test_a_running_testnet_is_not_started_twice(homes):
    with homes[0].lock():
        assert "already running" in fails("testnet", "--dir", "net")
