"""How transactions are packed into a batch's payload, which consensus treats as opaque."""

from collections.abc import Sequence
from typing import Annotated

import msgspec

from app.interface import MAX_TX_BYTES

MAX_BATCH_TXS = 4096
#: The most that packing adds to each transaction, and to the batch.
PACKING_BYTES = 5

_Tx = Annotated[bytes, msgspec.Meta(min_length=1, max_length=MAX_TX_BYTES)]
_decoder = msgspec.msgpack.Decoder(Annotated[list[_Tx], msgspec.Meta(max_length=MAX_BATCH_TXS)])


def pack_txs(txs: Sequence[bytes]) -> bytes:
    return msgspec.msgpack.encode(txs)


def unpack_txs(payload: bytes) -> list[bytes]:
    """A corrupt origin can get any bytes committed. Every node reads bad ones as an empty batch."""
    try:
        txs: list[bytes] = _decoder.decode(payload)
    except msgspec.DecodeError:
        return []
    return txs
