"""After a disaster: a new chain on the last certified state of the old one."""

import json
import shutil

import pytest

from ledger import Client, Code, RefusedError, Wallet
from ledger.formats.genesis import Genesis
from ledger.primitives.accounts import Transfer
from tests.support.cluster import Cluster, run_ledger
from tests.support.operators import everyone, fails, found, introduce, propose, succeeds


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """A chain whose one node was killed, with `old.tx` as its last payment."""
    with Cluster(tmp_path_factory.mktemp("old"), nodes=1, app="accounts") as old:
        wallets = old.directory / "wallets"
        old.treasury = Wallet.open("treasury", directory=wallets)
        old.savings = Wallet.open("savings", directory=wallets)
        with Client(old.start().urls) as client:
            old.treasury.send(client, Transfer(to=old.savings.address, amount=5))
            paid = old.treasury.send(client, Transfer(to=old.savings.address, amount=20))
            old.tx, old.status = client.receipt(paid.hash).tx, client.status()
            client.header(old.status.height)
    old.export = old.directory / "export"
    succeeds("genesis", "export", "--home", old.homes[0].path, "--dir", old.directory)
    return old


def founders(old, root, base_port=4000):
    addresses = [f"127.0.0.1:{base_port + 10 * index - 1}" for index in range(2)]
    api = [("--api-listen", f"127.0.0.1:{base_port + 10 * index}") for index in range(2)]
    operators = introduce(root, addresses, api.__getitem__)
    for operator in operators:
        shutil.copytree(old.export, operator.folder / "export")
    return operators


@pytest.mark.slow
def test_balances_and_nonces_are_whole_and_no_old_transaction_runs_again(old, tmp_path):
    with Cluster(tmp_path, nodes=2) as new:
        operators = founders(old, tmp_path, new.base_port)
        found(operators, "--from-export", "--delta", "100ms")
        everyone(operators, "finish")
        new.homes = [operator.home for operator in operators]
        with Client(new.start().urls, genesis=new.homes[0].genesis_path) as client:
            status = client.status()
            assert (status.height, status.app_hash) == (old.status.height, old.status.app_hash)
            assert client.query("/nonce", old.treasury.address).value == b"2"
            with pytest.raises(RefusedError) as refusal:
                client.submit(old.tx)
            assert refusal.value.result_code == Code.WRONG_CHAIN
            paid = old.treasury.send(client, Transfer(to=old.savings.address, amount=100))
            assert paid.height == old.status.height + 1
            assert client.query("/balance", old.savings.address).value == b"1125"

        observer = new.add_observer(new.urls[:1])
        home = new.homes[observer].path
        assert "`ledger join`" in run_ledger("run", "--home", home).stderr
        assert run_ledger("join", "--home", home).returncode == 0
        with Client(new.start(observer).urls[observer]) as client:
            answer = client.query("/balance", old.savings.address, min_height=paid.height)
            assert answer.value == b"1125"
        new.stop(0)
        for command in ("verify", "replay"):
            assert run_ledger(command, "--home", new.homes[0].path).returncode == 0


def test_a_home_with_no_state_exports_the_same_from_its_blocks(old, tmp_path):
    sockets = shutil.ignore_patterns("*.sock")
    home = shutil.copytree(old.homes[0].path, tmp_path / "home", ignore=sockets)
    shutil.rmtree(home / "data" / "app")
    export = ("genesis", "export", "--home", home, "--dir", tmp_path)
    assert old.status.app_hash.hex() in succeeds(*export)
    assert "never overwrites" in fails(*export)


def test_a_chain_with_no_block_has_nothing_to_export(tmp_path):
    home = Cluster(tmp_path, nodes=1).homes[0].path
    assert "no certified block" in fails("genesis", "export", "--home", home, "--dir", tmp_path)


def test_the_old_chain_id_and_a_forged_export_are_refused(old, tmp_path):
    alice, bob = operators = founders(old, tmp_path)
    draft = ("genesis", "draft", "--from-export", "--chain-id")
    assert "another id" in alice.run(*draft, Genesis.load(old.genesis_path).chain_id, expect=fails)
    propose(operators, "--from-export")

    path = bob.folder / "draft.json"
    forged = json.loads(path.read_text())
    forged["succeeds"]["app_hash"] = "00" * 32
    path.write_text(json.dumps(forged))
    assert "`succeeds` differs" in bob.step("deal", expect=fails)

    path = alice.folder / "export" / "certificate.json"
    path.write_text(path.read_text().replace(old.status.app_hash.hex(), "00" * 32))
    assert "is not certified" in alice.step("deal", expect=fails)
    shutil.rmtree(alice.folder / "export")
    assert "copy here the folder" in alice.step("deal", expect=fails)


def test_a_damaged_state_is_refused_and_a_good_copy_finishes(old, tmp_path):
    alice, _ = operators = founders(old, tmp_path)
    propose(operators, "--from-export")
    for step in ("deal", "sign"):
        everyone(operators, step)
    file = alice.folder / "export" / "snapshot" / "data.mdb"
    sound = file.read_bytes()
    file.write_bytes(sound.replace(b"balance/", b"balancE/"))
    assert "another copy" in alice.step("finish", expect=fails)
    assert "ledger genesis finish" in run_ledger("run", "--home", alice.home.path).stderr
    file.write_bytes(sound)
    alice.step("finish")
