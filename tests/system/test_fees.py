import pytest

from ledger import Client, Code, FailedError, Wallet
from tests.support.cluster import PATIENCE_S, Cluster

APPLICATION = """
from ledger import Accounts, Code, Refused

class Unlucky(Accounts):
    def charge(self, sender, tx_bytes):
        if self._invoker.is_executing and self.height == 1:
            raise Refused("cannot pay", Code.FEE_UNPAID)
"""


def test_a_wallet_replaces_a_first_payment_that_could_not_pay_its_fee(tmp_path):
    (tmp_path / "unlucky.py").write_text(APPLICATION)
    with Cluster(tmp_path, nodes=1, app=f"{tmp_path}/unlucky.py:Unlucky") as cluster:
        payer, payee = (
            Wallet.open(name, directory=cluster.directory / "wallets")
            for name in ("treasury", "savings")
        )
        with Client(cluster.start().urls, timeout_s=PATIENCE_S) as client:
            with pytest.raises(FailedError) as failure:
                payer.transfer(client, payee.address, 5)
            assert failure.value.result_code == Code.FEE_UNPAID
            assert client.query("/nonce", payer.address).value is None

            payer.transfer(client, payee.address, 7)
            assert payee.balance(client) == 1007
