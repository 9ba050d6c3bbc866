"""Receipts cost a block no write of their own, and are never behind the state on disk."""

import shutil
from contextlib import closing, contextmanager

import pytest

from app.bundled.kvstore import KvStore
from consensus.validators.committee import Versions
from ledger.executor.executor import Executor
from ledger.executor.history import History
from ledger.executor.messages import Execute
from ledger.executor.setup import executor_setup
from ledger.formats.payload import pack_txs
from ledger.home.folder import Home
from ledger.testnet.making import create_testnet
from storage.state import authenticated
from tests.support.cluster import Cluster


class KeepsItsOwnHeight(KvStore):
    def info(self):
        return super().info()


@contextmanager
def executor_of(home):
    setup = executor_setup(home, home.load_config(), home.load_genesis())
    with (
        closing(History(home.receipts_dir)) as history,
        closing(Executor(setup, history)) as executor,
    ):
        yield executor


def heights_after_each_crash(tmp_path, app):
    """The state's height and the receipts', in a copy of the files after each of five blocks."""
    (home,) = create_testnet(tmp_path / "testnet", nodes=1, app=app)
    epoch = (bytes(32), (), Versions(), Versions())
    with executor_of(home) as executor:
        executor.open()
        for height in range(1, 6):
            payloads = [pack_txs([b"a=%d" % height])]
            executor.execute(Execute(height, bytes(32), height, [0], *epoch, None, payloads))
            with executor_of(Home(shutil.copytree(home.path, tmp_path / str(height)))) as restarted:
                opened = restarted.open()
            yield opened.header.height, opened.recorded_height


@pytest.mark.parametrize(
    ("app", "recorded"),
    [("kvstore", [0, 2, 2, 2, 5]), (f"{__name__}:KeepsItsOwnHeight", [1, 2, 3, 4, 5])],
)
def test_receipts_reach_the_disk_with_the_state(tmp_path, monkeypatch, app, recorded):
    monkeypatch.setattr(authenticated, "FLUSH_BLOCKS", 3)
    monkeypatch.setattr(authenticated, "FLUSH_CPU_S", float("inf"))
    found = list(heights_after_each_crash(tmp_path, app))
    assert found == list(zip([0, 2, 2, 2, 5], recorded, strict=True))


def test_a_killed_node_answers_for_all_that_it_had_executed(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.start()
        receipts = [cluster.submit(0, b"key=%d" % number) for number in range(20)]
        cluster.kill(0)
        cluster.start()
        assert cluster.query(0, "/kv", b"key") == b"19"
        assert cluster.submit(0, b"key=19") == receipts[-1] | {"duplicate": True}
