"""The stream of blocks, as server-sent events."""

import asyncio
from contextlib import aclosing

from aiohttp import web

from ledger.api.guards import error_body
from ledger.api.params import EventParams
from ledger.api.route import SERVICE, as_json
from ledger.errors import RequestError
from ledger.models import ErrorBody, ErrorDetail

EVENT_STREAM = "text/event-stream"
HEARTBEAT_S = 10
#: A subscriber that takes longer than this to read one chunk is cut off.
STALL_TIMEOUT_S = 10
CHUNK_BYTES = 256 * 1024
#: How long one that was cut off has to read the rest, and so learn where to resume.
FAREWELL_TIMEOUT_S = 60


async def stream_events(request: web.Request, given: EventParams) -> web.StreamResponse:
    """Stream each executed block with its receipts, as a `block` event whose id is its height.

    To resume, pass `from` or the `Last-Event-ID` header. The stream ends only with an `error`
    event, which has `resume_from`.
    """
    service = request.app[SERVICE]
    first = service.height + 1 if given.first is None else max(given.first, 1)
    last_seen = request.headers.get("Last-Event-ID", "")
    if last_seen.isascii() and last_seen.isdecimal() and len(last_seen) <= 18:
        first = int(last_seen) + 1
    response = web.StreamResponse(headers={"Content-Type": EVENT_STREAM})
    response.force_close()
    async with aclosing(service.follow(first, HEARTBEAT_S)) as heights:
        async for height in heights:
            await response.prepare(request)
            event = b":\n\n"
            if height is not None:
                try:
                    block = await service.block(height, part=slice(given.limit), receipts=True)
                except RequestError as error:
                    await _end(request, response, b"", error_body(error).error, first)
                    break
                event = b"id: %d\nevent: block\ndata: %s\n\n" % (height, as_json(block))
                first = height + 1
            if (unsent := await _write(response, event)) is not None:
                slow = ErrorDetail(code="too_slow", message="the stream was not being read")
                await _end(request, response, unsent, slow, first)
                break
    return response


async def _write(response: web.StreamResponse, event: bytes) -> bytes | None:
    """Return what is left of the event if the subscriber stopped reading."""
    for start in range(0, len(event), CHUNK_BYTES):
        try:
            async with asyncio.timeout(STALL_TIMEOUT_S):
                await response.write(event[start : start + CHUNK_BYTES])
        except TimeoutError:
            return event[start + CHUNK_BYTES :]
    return None


async def _end(
    request: web.Request,
    response: web.StreamResponse,
    unsent: bytes,
    reason: ErrorDetail,
    resume_from: int,
) -> None:
    reason.resume_from = resume_from
    farewell = b"event: error\ndata: %s\n\n" % as_json(ErrorBody(error=reason))
    try:
        async with asyncio.timeout(FAREWELL_TIMEOUT_S):
            await response.write_eof(unsent + farewell)
    except TimeoutError:
        if request.transport:
            request.transport.abort()
