"""One client on /websocket: its calls, answered in order, and its subscriptions.

Each subscription is a task that reads blocks only as fast as a short outbox empties. So it skips no
event and holds little of a block. A client that stops reading is disconnected.
"""

import asyncio
import struct
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import aclosing, suppress

from aiohttp import WSMsgType, hdrs, web

from ledger.errors import BusyError, NotFoundError, RequestError
from ledger.models import MAX_BODY_BYTES
from ledger.node.api.answers import CHUNK_BYTES, gather_chunk
from ledger.node.api.comet import jsonrpc, params
from ledger.node.api.comet.conditions import Condition, parse_query
from ledger.node.api.comet.events import EventFilter
from ledger.node.api.comet.jsonrpc import Call, CallId
from ledger.node.api.comet.shapes import Json
from ledger.node.api.guards import FAIL, is_allowed_origin
from ledger.node.api.route import SERVICE
from ledger.node.net.fairness import give_way
from storage.errors import StoreError

MAX_SUBSCRIPTIONS_PER_CLIENT = 8
MAX_UNSENT_MESSAGES = 4
#: Half of this is the time to answer a ping, which goes unread while a call waits for its block.
HEARTBEAT_S = 90
#: Proxies close a connection on which the node is silent, most after 60 s and some after 30.
KEEP_ALIVE_S = 20
#: How long a client may take to make room for one message.
SEND_TIMEOUT_S = 30


async def serve_websocket(request: web.Request, _: None) -> web.StreamResponse:
    """Make CometBFT JSON-RPC calls, and subscribe to NewBlock, NewBlockHeader and Tx."""
    _require_allowed_origin(request)
    request = _with_upgrade_restored(request)
    socket = web.WebSocketResponse(
        heartbeat=HEARTBEAT_S, compress=False, max_msg_size=MAX_BODY_BYTES
    )
    if not socket.can_prepare(request):
        raise RequestError("this route takes a WebSocket connection")
    await socket.prepare(request)
    try:
        async with asyncio.TaskGroup() as tasks:
            await _Client(request, socket, tasks).serve()
    except* StoreError as errors:
        request.app[FAIL](errors.exceptions[0])
    return socket


def _with_upgrade_restored(request: web.Request) -> web.Request:
    """Unless told otherwise, nginx drops these two headers, yet passes the WebSocket through."""
    if hdrs.UPGRADE in request.headers or hdrs.SEC_WEBSOCKET_KEY not in request.headers:
        return request
    headers = request.headers.copy()
    headers.update({hdrs.UPGRADE: "websocket", hdrs.CONNECTION: "upgrade"})
    restored = request.clone(headers=headers)
    restored._message = restored._message._replace(upgrade=True)  # as the parser would have
    return restored


def _require_allowed_origin(request: web.Request) -> None:
    """Refuse a page of another origin, since browsers do not apply CORS to WebSockets."""
    origin = request.headers.get(hdrs.ORIGIN)
    if origin is None or origin.partition("://")[2] == request.host:
        return
    if not is_allowed_origin(request, origin):
        raise RequestError(f"the origin {origin!r} is not in this node's api.cors_origins")


class _Client:
    def __init__(
        self, request: web.Request, socket: web.WebSocketResponse, tasks: asyncio.TaskGroup
    ) -> None:
        self._request = request
        self._service = request.app[SERVICE]
        self._socket = socket
        self._tasks = tasks
        self._outbox: asyncio.Queue[Json] = asyncio.Queue(MAX_UNSENT_MESSAGES)
        self._subscriptions: dict[tuple[Condition, ...], asyncio.Task[None]] = {}

    async def serve(self) -> None:
        writer = self._tasks.create_task(self._write())
        with suppress(ConnectionError):
            async for message in self._socket:
                if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                    await self._answer(message.data)
        self._unsubscribe_all()
        writer.cancel()

    async def _write(self) -> None:
        """Do all the sending, since in aiohttp cancelling one sender would cancel the others."""
        while True:
            answer = await self._next_answer()
            if (transport := self._request.transport) and not transport.is_closing():
                try:
                    await self._send(transport, answer)
                except (TimeoutError, ConnectionError, RequestError):
                    transport.abort()

    async def _next_answer(self) -> Json | None:
        try:
            async with asyncio.timeout(KEEP_ALIVE_S):
                return await self._outbox.get()
        except TimeoutError:
            return None

    async def _send(self, transport: asyncio.Transport, answer: Json | None) -> None:
        if answer is None:
            await _in_time(self._socket.ping())
            return
        first, rest = await jsonrpc.begin(answer)
        if len(first) < CHUNK_BYTES:
            await _in_time(self._socket.send_frame(first, WSMsgType.TEXT))
            return
        async for fragment in _fragments(first, rest):
            await give_way()
            if transport.is_closing() or self._socket.closed:
                break
            transport.write(fragment)
            await _in_time(self._request.writer.drain())

    async def _answer(self, data: bytes | str) -> None:
        call = None
        await give_way()
        try:
            call = jsonrpc.parse_call(jsonrpc.parse_json(data))
            if call.method == "subscribe":
                await self._subscribe(call)
            elif call.method == "unsubscribe":
                self._unsubscribe(call)
                await self._outbox.put(jsonrpc.success(call.id, {}))
            elif call.method == "unsubscribe_all":
                self._unsubscribe_all()
                await self._outbox.put(jsonrpc.success(call.id, {}))
            else:
                await self._outbox.put(await jsonrpc.answer(self._request, call))
        except RequestError as error:
            await self._outbox.put(jsonrpc.failure(call.id if call else None, error))

    async def _subscribe(self, call: Call) -> None:
        wanted = EventFilter(_query_of(call))
        if wanted.conditions in self._subscriptions:
            raise RequestError("already subscribed")
        if len(self._subscriptions) >= MAX_SUBSCRIPTIONS_PER_CLIENT:
            raise BusyError(f"a client may have {MAX_SUBSCRIPTIONS_PER_CLIENT} subscriptions")
        # The starting height is fixed now, before any later call of this client can add a block.
        heights = self._service.follow(self._service.height + 1)
        task = self._tasks.create_task(self._publish(call.id, wanted, heights))
        self._subscriptions[wanted.conditions] = task
        await asyncio.sleep(0)  # lets the task answer this call before the next is read

    async def _publish(
        self, call_id: CallId, wanted: EventFilter, heights: AsyncGenerator[int | None, None]
    ) -> None:
        try:
            async with aclosing(heights):
                async for height in heights:
                    if height is None:
                        await self._outbox.put(jsonrpc.success(call_id, {}))
                        continue
                    async for event in wanted.events(self._service, height):
                        await self._outbox.put(jsonrpc.success(call_id, event))
        except RequestError as error:
            del self._subscriptions[wanted.conditions]
            reason = RequestError(f"subscription was canceled (reason: {error})")
            await self._outbox.put(jsonrpc.failure(call_id, reason))

    def _unsubscribe(self, call: Call) -> None:
        task = self._subscriptions.pop(parse_query(_query_of(call)), None)
        if task is None:
            raise NotFoundError("subscription not found")
        task.cancel()

    def _unsubscribe_all(self) -> None:
        while self._subscriptions:
            self._subscriptions.popitem()[1].cancel()


async def _in_time(sending: Awaitable[None]) -> None:
    async with asyncio.timeout(SEND_TIMEOUT_S):
        await sending


async def _fragments(data: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """The frames of one text message (RFC 6455, 5.4), which aiohttp can send only whole."""
    opcode = WSMsgType.TEXT
    while data:
        following = await gather_chunk(rest)
        flags, size = opcode | (0 if following else 0x80), len(data)
        if size < 126:
            yield struct.pack("!BB", flags, size) + data
        elif size < 2**16:
            yield struct.pack("!BBH", flags, 126, size) + data
        else:
            yield struct.pack("!BBQ", flags, 127, size) + data
        opcode, data = WSMsgType.CONTINUATION, following


def _query_of(call: Call) -> str:
    return params.from_json(params.Subscription, call.params).query
