"""The messages of the `accounts` application."""

from typing import Annotated

from pydantic import Field

from ledger.primitives.message import Address, Message
from ledger.primitives.state_key import MAX_KEY_BYTES

MAX_AMOUNT = 2**128 - 1
MAX_OWNED_KEY_BYTES = MAX_KEY_BYTES - len("owner/")

_Key = Annotated[bytes, Field(min_length=1, max_length=MAX_OWNED_KEY_BYTES)]


class Transfer(Message):
    """Pays `amount` tokens from the sender to the address `to`."""

    to: Address
    amount: Annotated[int, Field(ge=1, le=MAX_AMOUNT)]


class SetKey(Message):
    """Writes a value. The first writer owns the key, and only the owner may change it."""

    key: _Key
    value: bytes


class DeleteKey(Message):
    """Removes the key with its owner, so that anyone may write it next."""

    key: _Key
