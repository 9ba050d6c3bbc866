"""Answers whose long arrays are read and encoded only as they are sent."""

from collections.abc import AsyncIterator, Sequence

import msgspec

from ledger.node.api.answers import json_array
from ledger.node.api.comet import shapes
from ledger.node.api.comet.shapes import Json
from ledger.node.core.blocks import BlockReader

#: JSON has this byte nowhere, not even in a string.
_GAP = b"\0"


class Streamed:
    """Stands for an array in an answer. None of its pieces may be empty."""

    def __init__(self, pieces: AsyncIterator[Sequence[object]]) -> None:
        self.pieces = pieces


class Nested:
    """Stands for an array of objects that hold `Streamed` arrays themselves."""

    def __init__(self, objects: AsyncIterator[Json]) -> None:
        self.objects = objects


async def encode(answer: Json) -> AsyncIterator[bytes]:
    arrays: list[Streamed | Nested] = []

    def leave_gap(array: Streamed | Nested) -> msgspec.Raw:
        arrays.append(array)
        return msgspec.Raw(_GAP)

    *labels, end = msgspec.json.encode(answer, enc_hook=leave_gap).split(_GAP)
    for label, array in zip(labels, arrays, strict=True):
        if isinstance(array, Nested):
            texts = _encode_nested(label, array)
        else:
            texts = json_array(label, (msgspec.json.encode(p) async for p in array.pieces))
        async for text in texts:
            yield text
    yield end


async def _encode_nested(label: bytes, array: Nested) -> AsyncIterator[bytes]:
    yield label + b"["
    separator = b""
    async for each in array.objects:
        yield separator
        async for text in encode(each):
            yield text
        separator = b","
    yield b"]"


def block_with_id(block: BlockReader, header: Json) -> Json:
    shape = shapes.block_with_id(block.head, header)
    shape["block"]["data"]["txs"] = Streamed(block.txs(slice(None)))
    return shape


def tx_results(block: BlockReader) -> Streamed:
    pieces = block.receipts(slice(None))
    return Streamed([shapes.tx_result(each) for each in receipts] async for receipts in pieces)
