"""Serves an aiohttp application on a port, to a bounded number of connections.

It accepts them itself, because the event loop would show one only after its TLS handshake.
"""

import asyncio
import errno
import logging
import re
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import cast

from aiohttp import web

from ledger.errors import LedgerError
from ledger.node.net.connections import Connection, Connections, client_at
from ledger.node.net.fairness import TimeSlicer
from ledger.node.net.intake import SLICE_S, Intake
from ledger.node.net.tls import TlsLayer
from ledger.util.hostport import HostPort

TLS_HANDSHAKE_TIMEOUT_S = 15
#: A handshake takes the loop about a millisecond, so one client's are begun this far apart.
TLS_HANDSHAKE_GAP_S = 0.005
#: Connections past the limit that are being told so. Any more are just closed.
MAX_REFUSALS = 256
_REFUSAL_TIMEOUT_S = 1
_ACCEPTS_PER_PASS = 16
_SWEEP_INTERVAL_S = 1
_SHUTDOWN_GRACE_S = 0.2
_BUSY_BODY = b'{"error":{"code":"unavailable","message":"this node has too many connections"}}'
_REFUSAL = (
    b"HTTP/1.1 %s\r\nContent-Type: %s\r\nRetry-After: 1\r\nConnection: close\r\n"
    b"Access-Control-Allow-Origin: *\r\nAccess-Control-Expose-Headers: Retry-After\r\n"
    b"Cache-Control: no-store\r\nContent-Length: %d\r\n\r\n%s"
)
_BUSY = _REFUSAL % (b"503 Service Unavailable", b"application/json", len(_BUSY_BODY), _BUSY_BODY)
_BUSY_EVENT = b"retry: 1000\nevent: error\ndata: %s\n\n" % _BUSY_BODY
#: A browser's `EventSource` comes back after a stream ends, but never after an error status.
_BUSY_STREAM = _REFUSAL % (b"200 OK", b"text/event-stream", len(_BUSY_EVENT), _BUSY_EVENT)
_FROM_EVENT_SOURCE = re.compile(rb"GET /v1/events.*\naccept: *text/event-stream", re.I | re.S)

log = logging.getLogger(__name__)


@asynccontextmanager
async def listening(
    application: web.Application,
    address: HostPort,
    context: ssl.SSLContext | None,
    max_connections: int,
    descriptors: int,
    setting: str,
) -> AsyncIterator[None]:
    """`setting` is the config key that an error tells the operator to change."""
    max_refusals = min(MAX_REFUSALS, max(descriptors - max_connections, descriptors // 8))
    if descriptors - max_refusals < max_connections:
        log.warning(
            "%s takes %d connections, not %d: raise the limit on open files (`ulimit -n`)",
            *(address, descriptors - max_refusals, max_connections),
        )
    # A handler ends with its connection, so the limit on connections bounds handlers too.
    runner = web.AppRunner(
        application, handler_cancellation=True, shutdown_timeout=_SHUTDOWN_GRACE_S
    )
    await runner.setup()
    assert runner.server
    limit = min(max_connections, descriptors - max_refusals)
    port = _Port(runner.server, context, limit, max_refusals)
    try:
        with ExitStack() as stack:
            for listener in await _bind(address, max_connections, setting, stack):
                port.start(listener)
            stack.callback(port.stop)
            yield
    finally:
        await runner.cleanup()


async def _bind(
    address: HostPort, backlog: int, setting: str, stack: ExitStack
) -> list[socket.socket]:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(
            address.host or None, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        listeners: list[socket.socket] = []
        for family, place in dict.fromkeys((each[0], each[4]) for each in found):
            try:
                listener = socket.create_server(place, family=family, backlog=max(backlog, 128))
            except OSError as error:
                lacks_family = error.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)
                if not lacks_family or (not listeners and place == found[-1][4]):
                    raise
            else:
                listeners.append(stack.enter_context(listener))
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise LedgerError(
            f"cannot listen on {address}: {cause}. Free it, or set `{setting}` in config.toml."
        ) from None
    return listeners


class _Port:
    def __init__(
        self,
        server: web.Server,
        context: ssl.SSLContext | None,
        limit: int,
        max_refusals: int,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._server = server
        self._context = context
        self._connections = Connections(limit)
        self._max_refusals = max_refusals
        self._slicer = TimeSlicer(SLICE_S)
        self._listeners: list[socket.socket] = []
        self._openings: set[asyncio.Task[None]] = set()
        self._refusals: set[asyncio.Task[None]] = set()
        self._next_handshake_s: dict[str, float] = {}
        self._sweeper: asyncio.TimerHandle | None = None

    def start(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        self._listeners.append(listener)
        self._sweep()

    def stop(self) -> None:
        for listener in self._listeners:
            self._loop.remove_reader(listener)
        for job in (self._sweeper, *self._openings, *self._refusals):
            if job:
                job.cancel()

    def _sweep(self) -> None:
        self._connections.drop_idle()
        now_s = self._loop.time()
        self._next_handshake_s = {c: s for c, s in self._next_handshake_s.items() if s > now_s}
        for listener in self._listeners:
            self._loop.add_reader(listener, self._accept, listener)
        if self._sweeper:
            self._sweeper.cancel()
        self._sweeper = self._loop.call_later(_SWEEP_INTERVAL_S, self._sweep)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(_ACCEPTS_PER_PASS):
            try:
                accepted, (host, *_rest) = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError:  # out of descriptors or memory: rest until the next sweep
                self._loop.remove_reader(listener)
                return
            self._admit(accepted, client_at(host))

    def _admit(self, accepted: socket.socket, client: str) -> None:
        delay_s = self._handshake_delay_s(client)
        if delay_s < TLS_HANDSHAKE_TIMEOUT_S and self._connections.make_room(client):
            connection = Connection(self._server, self._connections, client)
            self._connections.add(connection)
            job, jobs = self._open(accepted, connection, delay_s), self._openings
        elif delay_s < _REFUSAL_TIMEOUT_S and len(self._refusals) < self._max_refusals:
            connection = None
            job, jobs = self._refuse(accepted, client, delay_s), self._refusals
        else:
            accepted.close()
            return
        if self._context:
            self._next_handshake_s[client] = self._loop.time() + delay_s + TLS_HANDSHAKE_GAP_S
        task = self._loop.create_task(job)
        jobs.add(task)
        task.add_done_callback(jobs.discard)
        task.add_done_callback(lambda _: accepted.close())  # if it was never handed over
        if connection:
            connection.opening = task

    def _handshake_delay_s(self, client: str) -> float:
        return max(0, self._next_handshake_s.get(client, 0) - self._loop.time())

    async def _open(self, accepted: socket.socket, connection: Connection, delay_s: float) -> None:
        try:
            await self._hand_over(accepted, connection, connection.client, delay_s)
        except OSError:
            connection.release_place()

    async def _refuse(self, accepted: socket.socket, client: str, delay_s: float) -> None:
        refusal = _Refusal()
        try:
            with suppress(OSError):  # which a timeout is too
                async with asyncio.timeout(delay_s + _REFUSAL_TIMEOUT_S):
                    await self._hand_over(accepted, refusal, client, delay_s)
                    await refusal.closed.wait()
        finally:
            refusal.abort()

    async def _hand_over(
        self, accepted: socket.socket, served: asyncio.Protocol, client: str, delay_s: float
    ) -> None:
        if delay_s:
            await asyncio.sleep(delay_s)
        opened, layer = self._loop.create_future(), served
        if self._context:
            await self._slicer.wait(client)  # those delayed may all be due at once
            layer = TlsLayer(served, self._context, opened)
        intake = Intake(layer, self._slicer, client)
        if isinstance(served, Connection):
            served.intake = intake
        transport = None
        try:
            transport, _ = await self._loop.connect_accepted_socket(
                lambda: intake, socket.socket(fileno=accepted.detach())
            )
            if self._context:
                await asyncio.wait_for(opened, TLS_HANDSHAKE_TIMEOUT_S)
        except BaseException:
            opened.cancel()
            if transport:
                transport.abort()
            raise


class _Refusal(asyncio.Protocol):
    """Answers the first request with 503. Closing before it arrives would lose the answer."""

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self._transport: asyncio.Transport | None = None
        self._answered = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._transport and not self._answered:
            self._answered = True
            self._transport.write(_BUSY_STREAM if _FROM_EVENT_SOURCE.match(data) else _BUSY)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()
