import json

import pytest

from ledger import Address, Message
from ledger.primitives.envelope import RawMessage
from ledger.wallet.errors import WalletError
from ledger.wallet.keyring import Keyring
from ledger.wallet.names import with_addresses
from ledger.wallet.testnet import create_test_wallets


class Part(Message):
    to: Address | None
    parts: list["Part"] = []  # noqa: RUF012


class Order(Message):
    note: str = ""
    either: Address | str = ""
    price: float = 0
    pair: tuple[str, Address] | None = None
    shares: dict[Address, int] = {}  # noqa: RUF012
    part: Part | None = None


@pytest.fixture
def savings(tmp_path):
    return create_test_wallets(tmp_path)["savings"]


@pytest.fixture
def meant(tmp_path, savings):
    def meant(text):
        typed = RawMessage("Order", text.encode())
        return with_addresses(typed, Order.model_json_schema(), Keyring((tmp_path,))).body.decode()

    return meant


def test_a_name_stands_for_an_address_only_where_one_is_due(meant, savings):
    def order(account):
        return {
            "note": "savings",
            "either": "savings",
            "unknown": "savings",
            "pair": ["savings", account],
            "shares": {account: 2**70},
            "part": {"to": None, "parts": [{"to": account}, {"to": savings}]},
        }

    assert json.loads(meant(json.dumps(order("savings")))) == order(savings)


def test_the_rest_keeps_its_digits_and_a_wrong_name_is_refused(meant, savings):
    typed = '{"price":0.10000000000000000001,"part":{"to":"savings"}}'
    assert meant(typed) == typed.replace("savings", savings)
    with pytest.raises(WalletError, match=r"no wallet saving .*There are: savings"):
        meant('{"part":{"to":"saving"}}')
