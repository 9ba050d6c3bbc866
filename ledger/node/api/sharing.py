"""Makes each request wait for a time slice, and counts the memory that it holds."""

import time
from contextlib import AbstractContextManager, nullcontext

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler, Middleware

from ledger.models import MAX_BODY_BYTES
from ledger.node.api import answers
from ledger.node.net import fairness
from ledger.node.net.connections import Connection
from ledger.node.net.fairness import Quota, TimeSlicer

MAX_BODY_BYTES_HELD = 128 * 1024 * 1024
#: A body up to this size counts against no quota; the limit on connections bounds these.
SMALL_BODY_BYTES = 16 * 1024
#: Each may hold a message as large as a body.
MAX_WEBSOCKETS = 128

_NOTHING = nullcontext()


def share_among_clients(api: web.Application) -> Middleware:
    api[answers.ANSWER_BYTES] = Quota(answers.MAX_ANSWER_BYTES_HELD, "bytes of unread answers")
    bodies = Quota(MAX_BODY_BYTES_HELD, "bytes of requests")
    websockets = Quota(MAX_WEBSOCKETS, "WebSockets")
    slicer = TimeSlicer()

    def room_for(request: web.Request) -> AbstractContextManager[None]:
        if request.method != hdrs.METH_POST:
            return websockets.hold() if request.path == "/websocket" else _NOTHING
        size_bytes = request.content_length
        if size_bytes is None:
            return bodies.hold(MAX_BODY_BYTES)
        # A body over the limit is refused unread.
        return (
            bodies.hold(size_bytes) if SMALL_BODY_BYTES < size_bytes <= MAX_BODY_BYTES else _NOTHING
        )

    @web.middleware
    async def share(request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = Connection.of(request)
        connection.idle_since_s = None
        fairness.serve(connection.client, slicer)
        try:
            await slicer.wait(connection.client)
            with room_for(request):
                response = await handler(request)
            if isinstance(response, web.Response) and _is_large(response):
                return await answers.send_large(request, response)
            return response
        finally:
            connection.idle_since_s = time.monotonic()

    return share


def _is_large(response: web.Response) -> bool:
    body = response.body
    return response.status == 200 and isinstance(body, bytes) and len(body) > answers.CHUNK_BYTES
