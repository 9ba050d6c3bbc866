"""The stream of blocks, as server-sent events."""

from collections.abc import AsyncIterator
from contextlib import aclosing

from aiohttp import web

from ledger.errors import RequestError
from ledger.models import ErrorBody, ErrorDetail
from ledger.node.api.answers import block_json, gather_chunk, write_all
from ledger.node.api.guards import error_body
from ledger.node.api.params import EventParams
from ledger.node.api.route import SERVICE, as_json
from ledger.node.core.service import NodeService

EVENT_STREAM = "text/event-stream"
HEARTBEAT_S = 10
#: A subscriber that takes longer than this to read one chunk is cut off after that event.
STALL_TIMEOUT_S = 10
#: After this long it is dropped without learning where to resume.
FAREWELL_TIMEOUT_S = 70


async def stream_events(request: web.Request, given: EventParams) -> web.StreamResponse:
    """Stream each executed block with its receipts, as a `block` event whose id is its height.

    To resume, pass `from` or the `Last-Event-ID` header. The node ends the stream with an `error`
    event, which has `resume_from`.
    """
    service = request.app[SERVICE]
    first = service.height + 1 if given.first is None else max(given.first, 1)
    last_seen = request.headers.get("Last-Event-ID", "")
    if last_seen.isascii() and last_seen.isdecimal() and len(last_seen) <= 18:
        first = int(last_seen) + 1
    response = web.StreamResponse(headers={"Content-Type": EVENT_STREAM})
    response.force_close()
    reason = ErrorDetail(code="too_slow", message="the stream was not being read")
    async with aclosing(service.follow(first, HEARTBEAT_S)) as heights:
        async for height in heights:
            await response.prepare(request)
            event = _event(service, height, given.limit)
            try:
                opening = await gather_chunk(event)
            except RequestError as error:
                reason = error_body(error).error
                break
            waited_s = await write_all(request, response, opening, event, FAREWELL_TIMEOUT_S)
            first = first if height is None else height + 1
            if waited_s > STALL_TIMEOUT_S:
                break
    reason.resume_from = first
    farewell = b"event: error\ndata: %s\n\n" % as_json(ErrorBody(error=reason))
    await write_all(request, response, farewell, None, FAREWELL_TIMEOUT_S)
    return response


async def _event(
    service: NodeService, height: int | None, limit: int | None
) -> AsyncIterator[bytes]:
    if height is None:
        yield b":\n\n"
        return
    block = await service.open_block(height)
    yield b"id: %d\nevent: block\ndata: " % height
    async for text in block_json(block, slice(limit), receipts=True):
        yield text
    yield b"\n\n"
