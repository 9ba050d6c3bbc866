"""A block's rules are those of its epoch, however a node comes to execute it."""

import json
import sys

import pytest
from nacl.signing import SigningKey

from ledger import Code, Transfer, address_of, sign_tx
from ledger.primitives.rules import RULES
from tests.support.changing import await_status, status_of, upgrade
from tests.support.cluster import Cluster, http, wait_until
from tests.support.operators import succeeds

pytestmark = pytest.mark.slow

APPLICATION = """
from ledger import Accounts, Code, Refused

class Unlucky(Accounts):
    '''Admits every payment, and then finds that it cannot pay its fee.'''

    def begin_block(self):
        self.state.set_json(f"kv/{self.height}", list(self.chain.rules))
        self.state.set("executing", "yes")

    def end_block(self):
        self.state.delete("executing")

    def charge(self, sender, tx_bytes):
        if "executing" in self.state:
            raise Refused("cannot pay", Code.FEE_UNPAID)

    def check(self, tx):
        if tx == b"which rules":
            raise Refused(",".join(self.chain.rules) or "none")
"""
SNAPSHOTS = {"LEDGER_STORAGE_SNAPSHOT_INTERVAL": "3"}
WITHOUT_RULES = (
    *(sys.executable, "-c"),
    "from ledger.primitives import rules; rules.RULES = (); from cli.main import ledger; ledger()",
)


def first_payment(cluster):
    key = SigningKey.generate()
    sender, chain_id = address_of(bytes(key.verify_key)), cluster.get(0, "/v1/status")["chain_id"]
    return sender, sign_tx(key, Transfer(to=sender, amount=1), chain_id=chain_id, nonce=0)


def nonce_after_an_unpaid_fee(cluster):
    sender, tx = first_payment(cluster)
    assert cluster.submit(0, tx)["code"] == Code.FEE_UNPAID
    return cluster.query(0, "/nonce", sender)


def rules_outside_blocks(cluster, index):
    """What a check sees, and whether a dry run keeps the event of an unpaid first nonce."""
    _, refusal = http(f"{cluster.urls[index]}/v1/txs", b"which rules")
    _, dry_run = http(f"{cluster.urls[index]}/v1/txs/simulate", first_payment(cluster)[1])
    assert dry_run["code"] == Code.FEE_UNPAID
    return refusal["error"]["message"], bool(dry_run["events"])


def test_a_chain_gains_the_rules_with_the_first_block_of_its_upgrade(tmp_path):
    (tmp_path / "unlucky.py").write_text(APPLICATION)
    app, upgraded = f"{tmp_path}/unlucky.py:Unlucky", (",".join(RULES), False)
    with Cluster(tmp_path, nodes=1, app=app, env=SNAPSHOTS, protocol=1, rules=()) as cluster:

        def await_level(index):
            latest = cluster.get(0, "/v1/status")
            await_status(cluster, index, height=latest["height"], app_hash=latest["app_hash"])
            cluster.wait_for(index)
            assert rules_outside_blocks(cluster, index) == upgraded

        follower, joiner, outdated = (cluster.add_observer(cluster.urls[:1]) for _ in range(3))
        cluster.start(0, follower)
        assert nonce_after_an_unpaid_fee(cluster) == b"1"
        assert rules_outside_blocks(cluster, 0) == ("none", True)

        upgrade(cluster, [0])
        assert [nonce_after_an_unpaid_fee(cluster) for _ in range(3)] == [None] * 3
        first = cluster.get(0, "/v1/epochs")["epochs"][1]["first_height"]
        seen = [json.loads(cluster.query(0, "/kv", str(height))) for height in (first - 1, first)]
        assert seen == [[], list(RULES)]
        await_level(follower)

        wait_until(lambda: any(int(each.name) >= first for each in snapshots_of(cluster.homes[0])))
        succeeds("join", "--home", cluster.homes[joiner].path)
        cluster.start(joiner)
        await_level(joiner)

        cluster.stop(follower)
        succeeds("replay", "--home", cluster.homes[follower].path)
        cluster.start(follower)
        await_level(follower)

        cluster.launch(outdated, program=WITHOUT_RULES)
        wait_until(lambda: "too old" in status_of(cluster, outdated).get("waiting_for", ""))
        status = status_of(cluster, outdated)
        assert (status["state"], status["height"]) == ("stalled", first - 1)
        cluster.stop(outdated)
        cluster.start(outdated)
        await_level(outdated)


def snapshots_of(home):
    return home.snapshots_dir.glob("[0-9]*")
