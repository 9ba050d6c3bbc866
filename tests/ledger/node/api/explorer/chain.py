"""A testnet of the accounts application, with one rich account to send from."""

from itertools import count

from nacl.signing import SigningKey

from ledger.formats.genesis import Genesis
from ledger.primitives.accounts import Transfer
from ledger.primitives.address import address_of
from ledger.primitives.envelope import sign_tx
from tests.support.cluster import Cluster

SUPPLY = 2**127 + 1
PHONE = {"width": 360, "height": 640}
#: For `evaluate_all`: the number of lines over which each element's text runs.
LINE_COUNTS = """(all) => all.map((each) => {
    const range = new Range();
    range.selectNodeContents(each);
    return new Set([...range.getClientRects()].map((box) => box.top)).size;
})"""


def new_address():
    return address_of(bytes(SigningKey.generate().verify_key))


class FundedCluster(Cluster):
    def __init__(self, tmp_path, **options):
        self._key = SigningKey.generate()
        self._nonces = count()
        self.payer = address_of(bytes(self._key.verify_key))
        app_state = {"balances": {self.payer: SUPPLY}}
        super().__init__(tmp_path, app="accounts", app_state=app_state, **options)
        self.chain_id = Genesis.load(self.genesis_path).chain_id

    def transfer_tx(self, to, amount):
        message = Transfer(to=to, amount=amount)
        return sign_tx(self._key, message, chain_id=self.chain_id, nonce=next(self._nonces))

    def transfer(self, to, amount):
        return self.submit(0, self.transfer_tx(to, amount))
