"""What the kit adds to reads, through a real node's processes and across its restart."""

import pytest
from nacl.signing import SigningKey

from ledger import Client, Code, RefusedError, sign_tx
from ledger.primitives.envelope import RawMessage
from tests.support.cluster import PATIENCE_S, Cluster

APPLICATION = """
from ledger import Budget, Message, SignedApplication, answers, handles

class Work(Message):
    gas: int

class Priced(SignedApplication):
    budget = Budget(100)

    @handles(Work)
    def work(self, sender, message):
        self.state.spend(message.gas)

    def charge_gas(self, sender, gas_used):
        return gas_used * 10**30

    @answers("/time")
    def time(self, data):
        return self.time_ms
"""


def test_gas_fees_and_the_last_blocks_time(tmp_path):
    (source := tmp_path / "priced.py").write_text(APPLICATION)
    with (
        Cluster(tmp_path, 1, f"{source}:Priced") as cluster,
        Client(cluster.start().urls, timeout_s=PATIENCE_S) as client,
    ):
        message = RawMessage("Work", b'{"gas":41}')
        tx = sign_tx(SigningKey.generate(), message, chain_id=client.chain().id, nonce=0)
        tried, receipt = client.simulate(tx), client.submit(tx)
        assert (tried.gas_used, tried.fee) == (42, 42 * 10**30)
        assert (receipt.gas_used, receipt.gas_wanted, client.describe().budget) == (42, 100, 100)
        assert client.simulate(tx).code == Code.NONCE_USED
        with pytest.raises(RefusedError, match="computes its answers"):
            client.scan("/time")
        cluster.stop(0)
        cluster.start()
        answer = client.query("/time")
        assert int(answer.value) == client.header(answer.height).time_ms
