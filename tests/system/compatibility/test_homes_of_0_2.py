"""What version 0.2 stored must open whole in every later version. Never regenerate the archive.

It is a stopped `accounts` testnet, with test keys only. Block 1 pays `savings` 25. Block 2 has a
snapshot, and ends epoch 0 with a change that adds node3 to the three founders. Block 4 sets
`colour` to `blue`, and block 5 pays 5 more. Then:

- node0 approved `open-terms.json`, and was stopped with a payment of 100 in its mempool;
- node1 was killed, so its latest blocks are in `recent.log`;
- node2 made `export`, and encrypted its keys under the passphrase `test`.

`client-epochs` is where a verifying client kept what it had learned.
"""

import pytest

from ledger import Client, Wallet
from ledger.client.epochs import KnownEpochs
from ledger.formats.genesis import Genesis
from ledger.home.folder import Home
from ledger.maintenance.audit import audit
from ledger.maintenance.join import join
from ledger.maintenance.replay import replay
from tests.support.changing import approve, await_status
from tests.support.cluster import PATIENCE_S, Cluster, wait_until
from tests.support.operators import found, introduce
from tests.system.compatibility.stored import ignore_progress, start_on_ports_of, unpack

APP_HASH = "312e37bfd17313e5d4888f33b641272c5f817e9519a3e717bbf5130a6986e357"
EPOCH_ID = "504b3729d1780a5c2eeaf51d706281428697d7e365fc4fad037008e6c59bb130"
FIRST_TRANSFER = "8fc508e2a043945b8f92a952f3e1f4e3ac846e9a5f823a0deefc3dcf4676606e"


@pytest.fixture
def stored(tmp_path):
    return unpack("0.2", tmp_path)


@pytest.mark.parametrize("name", ["node0", "node1"])
def test_it_passes_the_audit_and_its_blocks_replay_to_the_same_state(stored, name):
    home = Home(stored / name)
    assert audit(home, ignore_progress).certified_headers == 5
    assert replay(home, ignore_progress).app_hash.hex() == APP_HASH


def test_a_client_still_knows_the_epochs_that_it_had_learned(stored):
    known = KnownEpochs(Genesis.load(stored / "genesis.json").committee(), stored / "client-epochs")
    assert known.lineage.latest.id.hex() == EPOCH_ID


def test_a_chain_is_founded_on_its_export(tmp_path, stored):
    (founder,) = introduce(tmp_path, ["127.0.0.1:4000"])
    (stored / "export").rename(founder.folder / "export")
    found([founder], "--from-export")
    assert founder.home.load_genesis().succeeds.app_hash.hex() == APP_HASH
    assert audit(founder.home, ignore_progress).state_height == 5


@pytest.mark.slow
def test_its_validators_go_on_with_the_saved_payment_and_the_open_approval(tmp_path, stored):
    with Cluster(tmp_path, env={"LEDGER_PASSPHRASE": "test"}) as cluster:
        start_on_ports_of(cluster, stored)
        savings = Wallet.open("savings", directory=stored / "wallets")
        trusting = {"genesis": stored / "genesis.json", "trust": EPOCH_ID, "timeout_s": PATIENCE_S}
        with Client(cluster.urls[1], **trusting) as client:
            wait_until(lambda: savings.balance(client) == 1130)
            assert client.receipt(FIRST_TRANSFER).height == 1
            assert client.query("/kv", "colour").value == b"blue"

        observer = cluster.homes[cluster.add_observer(cluster.urls[:1])]
        assert join(observer, [], ignore_progress).height == 2

        approve(cluster, stored / "open-terms.json", 1, 2)  # node0's makes the third
        for index in range(4):
            await_status(cluster, index, epoch=2, delta_ms=200)
