"""A chain that goes on from an exported state, and so does not begin at height 1."""

import json
import shutil
from contextlib import ExitStack

import pytest

from ledger import Client, LedgerError
from ledger.formats.comet_files import read_comet_genesis
from tests.support.cluster import Cluster, wait_until
from tests.support.operators import succeeds
from tests.support.outside import Program, get, pyabci_kvstore, result

pytestmark = pytest.mark.slow

FIRST = 5_200_791


def test_every_role_and_repair_works_from_the_initial_height(tmp_path):
    key = {"type": "tendermint/PubKeyEd25519", "value": "A" * 43 + "="}
    fields = {"chain_id": "hub-4", "initial_height": str(FIRST)}
    file = tmp_path / "exported.json"
    file.write_text(json.dumps(fields | {"validators": [{"pub_key": key, "power": "1"}]}))
    with ExitStack() as stack:
        apps = [stack.enter_context(Program(pyabci_kvstore, tmp_path / str(n))) for n in range(5)]
        addresses, env = [each.address for each in apps], {"LEDGER_EMPTY_BLOCK_INTERVAL": "0"}
        cluster = stack.enter_context(
            Cluster(tmp_path, app=addresses[:4], env=env, comet_genesis=read_comet_genesis(file))
        )
        url = cluster.start(0, 1, 2).urls[0]
        cluster.kill(0)  # before any block
        assert cluster.start(0).height(0) == FIRST - 1
        receipt = cluster.submit(0, b"a=1")
        assert receipt["height"] == FIRST

        header = result(get(url, "block", height=FIRST))["block"]["header"]
        assert (header["height"], header["last_block_id"]["hash"]) == (str(FIRST), "")
        assert result(get(url, "genesis"))["genesis"]["initial_height"] == str(FIRST)
        assert result(get(url, "status"))["sync_info"]["earliest_block_height"] == str(FIRST)
        assert cluster.get(0, "/v1/txs")["results"] == [receipt]
        with Client(url, genesis=cluster.genesis_path) as client:
            assert client.receipt(receipt["hash"]).height == FIRST
            assert next(iter(client.events(FIRST))).height == FIRST
            with pytest.raises(LedgerError, match=f"this chain begins at {FIRST}"):
                next(iter(client.events(1)))

        # A latecomer, an observer, and a validator that has lost its disk all catch up.
        observer = cluster.add_observer([url], {"app": addresses[4]})
        cluster.start(3, observer).kill(2)
        apps[2].kill()
        for lost in (cluster.homes[2].data_dir, tmp_path / "2"):
            shutil.rmtree(lost)
        apps[2].start()
        cluster.start(2, flags=["--recover"]).submit(2, b"b=2")
        wait_until(lambda: all(cluster.query(index, "/store", "b") for index in range(5)))

        cluster.kill(1)
        assert f"blocks {FIRST} to" in succeeds("verify", "--home", cluster.homes[1].path)
