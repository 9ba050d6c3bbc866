"""The stream of blocks, as server-sent events."""

from collections.abc import AsyncIterator
from contextlib import aclosing

from aiohttp import hdrs, web

from ledger.errors import BusyError, RequestError, UnavailableError
from ledger.models import ErrorBody, ErrorDetail
from ledger.node.api.answers import block_json, gather_chunk, write_all
from ledger.node.api.guards import RETRY_AFTER_S, error_body
from ledger.node.api.params import EventParams
from ledger.node.api.route import SERVICE, as_json
from ledger.node.core.service import NodeService

EVENT_STREAM = "text/event-stream"
HEARTBEAT_S = 10
#: A subscriber that takes longer than this to read one chunk is cut off after that event.
STALL_TIMEOUT_S = 10
#: After this long it is dropped without learning where to resume.
CUT_OFF_TIMEOUT_S = 70
#: Without these, nginx holds events back until a buffer is full, and others until they compress.
_HEADERS = {
    "Content-Type": EVENT_STREAM,
    "Cache-Control": "no-cache, no-transform",
    "X-Accel-Buffering": "no",
}


async def stream_events(request: web.Request, given: EventParams) -> web.StreamResponse:
    """Stream each executed block with its receipts, as a `block` event whose id is its height.

    To resume, pass `from` or the `Last-Event-ID` header. The node ends the stream with an `error`
    event, which has `resume_from`. With `Accept: text/event-stream`, that event replaces a 429.
    """
    service = request.app[SERVICE]
    first = _first_height(request, given)
    response = web.StreamResponse(headers=_HEADERS)
    response.force_close()
    reason = ErrorDetail(code="too_slow", message="the stream was not being read")
    try:
        async with aclosing(service.follow(first, HEARTBEAT_S)) as heights:
            await anext(heights)
            await _open(request, response, first)
            if request.method == hdrs.METH_HEAD:
                return response
            async for height in heights:
                event = _event(service, height, given.limit)
                try:
                    opening = await gather_chunk(event)
                except RequestError as error:
                    reason = error_body(error).error
                    break
                waited_s = await write_all(request, response, opening, event, CUT_OFF_TIMEOUT_S)
                first = first if height is None else height + 1
                if waited_s > STALL_TIMEOUT_S:
                    break
    except (BusyError, UnavailableError) as error:
        if response.prepared or not _is_event_source(request):
            raise
        await _open(request, response, first)
        reason = error_body(error).error
    reason.resume_from = first
    last_event = b"event: error\ndata: %s\n\n" % as_json(ErrorBody(error=reason))
    await write_all(request, response, last_event, None, CUT_OFF_TIMEOUT_S)
    return response


def _first_height(request: web.Request, given: EventParams) -> int:
    last_seen = request.headers.get("Last-Event-ID", "")
    if last_seen.isascii() and last_seen.isdecimal() and len(last_seen) <= 18:
        return int(last_seen) + 1
    if given.first is not None:
        return max(given.first, 1)
    status = request.app[SERVICE].status()
    # A node that is starting replays old blocks, which a new subscriber should not get.
    return (status.network_height if status.state == "starting" else status.height) + 1


def _is_event_source(request: web.Request) -> bool:
    """A browser's `EventSource` comes back after a stream ends, but never after an error status."""
    return request.method == hdrs.METH_GET and EVENT_STREAM in request.headers.get(hdrs.ACCEPT, "")


async def _open(request: web.Request, response: web.StreamResponse, first: int) -> None:
    """Start the stream with an id, so that a client cut off before any block can still resume."""
    await response.prepare(request)
    if request.method != hdrs.METH_HEAD:
        await response.write(b"retry: %d\nid: %d\n\n" % (1000 * RETRY_AFTER_S, first - 1))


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
