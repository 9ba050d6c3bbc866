"""Answers whose long values are read and encoded only as they are sent."""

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


class Encoded:
    """Stands for a value whose JSON text comes in pieces."""

    def __init__(self, texts: AsyncIterator[bytes]) -> None:
        self.texts = texts


async def encode(answer: Json) -> AsyncIterator[bytes]:
    values: list[Streamed | Nested | Encoded] = []

    def leave_gap(value: Streamed | Nested | Encoded) -> msgspec.Raw:
        values.append(value)
        return msgspec.Raw(_GAP)

    *labels, end = msgspec.json.encode(answer, enc_hook=leave_gap).split(_GAP)
    for label, value in zip(labels, values, strict=True):
        yield label
        if isinstance(value, Encoded):
            texts = value.texts
        elif isinstance(value, Nested):
            texts = _encode_nested(value)
        else:
            texts = json_array(b"", (msgspec.json.encode(p) async for p in value.pieces))
        async for text in texts:
            yield text
    yield end


async def _encode_nested(array: Nested) -> AsyncIterator[bytes]:
    yield b"["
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
