"""Writes large answers as they are made, and only as fast as the client reads them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack

import msgspec
from aiohttp import hdrs, web
from pydantic import ConfigDict, TypeAdapter

from ledger.errors import BusyError
from ledger.models import Receipt
from ledger.node.api.route import JSON
from ledger.node.core.blocks import BlockReader
from ledger.node.net.connections import Connection
from ledger.node.net.fairness import Quota, give_way

ANSWER_BYTES = web.AppKey("answer_bytes", Quota)

#: An answer that fits one chunk goes out at once, and counts against no quota.
CHUNK_BYTES = 256 * 1024
MAX_ANSWER_BYTES_HELD = 256 * 1024 * 1024
#: How long a client may take to make room for one chunk.
SEND_TIMEOUT_S = 30
#: The memory that a streamed answer holds at a time: one batch, unpacked and as JSON.
_PIECE_BYTES = 4 * 1024 * 1024

_receipts = TypeAdapter(list[Receipt], config=ConfigDict(defer_build=True))


async def block_json(
    block: BlockReader, part: slice, *, receipts: bool, body: bool = False
) -> AsyncIterator[bytes]:
    yield block.head.model_dump_json(exclude_unset=True, exclude={"txs"}).encode()[:-1]
    async for text in json_array(
        b',"txs":', (msgspec.json.encode(txs) async for txs in block.txs(part))
    ):
        yield text
    if receipts or body:
        async for text in json_array(b',"receipts":', _as_json(block.receipts(part, body=body))):
            yield text
    yield b"}"


def receipts_json(pieces: AsyncIterator[list[Receipt]]) -> AsyncIterator[bytes]:
    return results_json(_as_json(pieces))


async def results_json(arrays: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    async for text in json_array(b'{"results":', arrays):
        yield text
    yield b"}"


async def answer_in_pieces(
    request: web.Request,
    texts: AsyncIterator[bytes],
    held_bytes: int = _PIECE_BYTES,
    media_type: str = JSON,
) -> web.StreamResponse:
    """Stream `texts` as one answer. `held_bytes` estimates the memory that producing them holds."""
    first = await gather_chunk(texts)
    if len(first) < CHUNK_BYTES:
        return web.Response(body=first, content_type=media_type)
    return await _send(request, {hdrs.CONTENT_TYPE: media_type}, first, texts, held_bytes)


async def send_large(request: web.Request, response: web.Response) -> web.StreamResponse:
    """Send an answer that is already whole in memory."""
    assert isinstance(response.body, bytes)
    size_bytes = len(response.body)
    headers = {**response.headers, hdrs.CONTENT_LENGTH: str(size_bytes)}
    return await _send(request, headers, response.body, None, size_bytes)


async def in_slices(data: memoryview, size_bytes: int = CHUNK_BYTES) -> AsyncIterator[bytes]:
    """Yield bytes that are kept anyway, so that an answer holds only a slice of them at a time."""
    for start in range(0, len(data), size_bytes):
        yield bytes(data[start : start + size_bytes])


async def gather_chunk(texts: AsyncIterator[bytes]) -> bytes:
    """Join the next texts until they fill a chunk or run out."""
    gathered, size_bytes = [], 0
    async for text in texts:
        gathered.append(text)
        size_bytes += len(text)
        if size_bytes >= CHUNK_BYTES:
            break
    return b"".join(gathered)


async def write_all(
    request: web.Request,
    response: web.StreamResponse,
    data: bytes,
    rest: AsyncIterator[bytes] | None,
    timeout_s: float,
) -> float:
    """Write `data` and then `rest`, and return the longest time that the client kept us waiting.

    A timeout or any other failure drops the connection, so that half an answer cannot look whole.
    """
    loop, connection, longest_s = asyncio.get_running_loop(), Connection.of(request), 0.0
    try:
        while data:
            for start in range(0, len(data), CHUNK_BYTES):
                await give_way()
                began_s, timer = loop.time(), loop.call_later(timeout_s, connection.drop)
                try:
                    await response.write(data[start : start + CHUNK_BYTES])
                finally:
                    timer.cancel()
                longest_s = max(longest_s, loop.time() - began_s)
            data = await gather_chunk(rest) if rest else b""
    except BaseException:
        connection.drop()
        raise
    return longest_s


async def _send(
    request: web.Request,
    headers: dict[str, str],
    first: bytes,
    rest: AsyncIterator[bytes] | None,
    held_bytes: int,
) -> web.StreamResponse:
    with ExitStack() as stack:
        try:
            stack.enter_context(request.app[ANSWER_BYTES].hold(held_bytes))
        except BusyError:
            if request.method == hdrs.METH_POST:  # a refusal would say that nothing was done
                Connection.of(request).drop()
            raise
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        if request.method != hdrs.METH_HEAD:
            await write_all(request, response, first, rest, SEND_TIMEOUT_S)
    return response


def _as_json(pieces: AsyncIterator[list[Receipt]]) -> AsyncIterator[bytes]:
    return (_receipts.dump_json(piece, exclude_unset=True) async for piece in pieces)


async def json_array(label: bytes, arrays: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Join JSON arrays, none of them empty, into one."""
    yield label + b"["
    separator = b""
    async for array in arrays:
        yield separator + array[1:-1]
        separator = b","
    yield b"]"
