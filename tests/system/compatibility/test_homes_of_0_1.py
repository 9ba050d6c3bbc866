"""What version 0.1 stored must open whole in every later version. Never regenerate the archive.

It is a stopped three-validator `accounts` testnet, with test keys only. Block 1 pays `savings` 25,
and block 2 sets `colour` to `blue`. Then node2 stopped, and block 3, decided by the slow path, pays
5 more. There is a snapshot at height 2.
"""

import json

import pytest

from ledger.home.folder import Home
from ledger.maintenance.audit import Audit, audit
from ledger.maintenance.join import join
from ledger.maintenance.replay import replay
from tests.support.cluster import Cluster, run_ledger
from tests.system.compatibility.stored import ignore_progress, start_on_ports_of, unpack

APP_HASH = "4d33734d6b6d484d194afc4106feba64d808226c078ccefe1f127973a31da38f"
FIRST_TRANSFER = "9786ae5168102fab83ed3c773006856083e09bdffe3129f7bde1bc742e9cb6a8"


@pytest.fixture
def stored(tmp_path):
    return unpack("0.1", tmp_path)


def test_it_passes_the_audit_and_its_blocks_replay_to_the_same_state(stored):
    home = Home(stored / "node0")
    assert audit(home, ignore_progress) == Audit(1, 3, certified_headers=3, state_height=3)
    assert replay(home, ignore_progress).app_hash.hex() == APP_HASH


def test_its_validators_wallets_and_snapshot_go_on_working(tmp_path, stored):
    with Cluster(tmp_path, nodes=3) as cluster:
        start_on_ports_of(cluster, stored)

        def ledger(*arguments):
            where = ("--node", cluster.urls[2], "--genesis", stored / "genesis.json")
            result = run_ledger(*arguments, *where, "--verify", "--json")
            assert result.returncode == 0, result.stderr
            return json.loads(result.stdout)

        assert cluster.agreed_blocks()[-1]["app_hash"] == APP_HASH
        assert [block["path"] for block in cluster.blocks(0)] == ["fast", "fast", "subset"]
        assert ledger("tx", FIRST_TRANSFER)["height"] == 1
        assert cluster.query(2, "/kv", "colour") == b"blue"
        wallets = ("--wallets", stored / "wallets")
        ledger("wallet", "send", "savings", "1", "--from", "treasury", *wallets)
        assert ledger("wallet", "balance", "savings", *wallets)["balance"] == 1031

        observer = cluster.homes[cluster.add_observer(cluster.urls[:1])]
        assert join(observer, [], ignore_progress).height == 2
