"""Keep-alive HTTP connections for submitting, one request at a time on each.

The generator shares its cores with the cluster, so a request is one write and its answer one
callback, with no task or future between them.
"""

import asyncio
from collections.abc import Callable
from typing import cast

from yarl import URL

from ledger.bench.load.responses import parse_response

#: Takes the HTTP status and the body. The status is NO_ANSWER if the connection failed.
OnAnswer = Callable[[int, bytes], None]
NO_ANSWER = 0


class ConnectionPool:
    """Connections to one node, opened as they are needed."""

    def __init__(self, url: str, max_connections: int, token: str | None) -> None:
        self._url = URL(url)
        self._max_connections = max_connections
        self._prefix = self._url.raw_path.rstrip("/").encode()
        authorization = f"Authorization: Bearer {token}\r\n" if token else ""
        self._headers = f"Host: {self._url.raw_authority}\r\n{authorization}".encode()
        self._idle: list[_Connection] = []
        self._connections: set[_Connection] = set()
        self._openings: set[asyncio.Task[None]] = set()

    @property
    def has_room(self) -> bool:
        return bool(self._idle) or len(self._connections) < self._max_connections

    def post(self, path: bytes, body: bytes, on_answer: OnAnswer) -> None:
        parts = (self._prefix, path, self._headers, len(body), body)
        request = b"POST %b%b HTTP/1.1\r\n%bContent-Length: %d\r\n\r\n%b" % parts
        if self._idle:
            self._idle.pop().send(request, on_answer)
            return
        connection = _Connection(self._idle.append, self._forget)
        connection.send(request, on_answer)
        self._connections.add(connection)
        opening = asyncio.create_task(self._open(connection))
        self._openings.add(opening)
        opening.add_done_callback(self._openings.discard)

    def close(self) -> None:
        for opening in self._openings:
            opening.cancel()
        for connection in list(self._connections):
            connection.abort()

    async def _open(self, connection: "_Connection") -> None:
        host, port, secure = self._url.raw_host, self._url.port, self._url.scheme == "https"
        assert host and port
        try:
            await asyncio.get_running_loop().create_connection(
                lambda: connection, host, port, ssl=secure or None
            )
        except OSError as error:
            connection.connection_lost(error)

    def _forget(self, connection: "_Connection") -> None:
        self._connections.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)


class _Connection(asyncio.Protocol):
    def __init__(
        self, on_idle: Callable[["_Connection"], None], on_lost: Callable[["_Connection"], None]
    ) -> None:
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._transport: asyncio.Transport | None = None
        self._first_request = b""
        self._on_answer: OnAnswer | None = None
        self._received = b""

    def send(self, request: bytes, on_answer: OnAnswer) -> None:
        self._on_answer = on_answer
        if self._transport:
            self._transport.write(request)
        else:
            self._first_request = request

    def abort(self) -> None:
        self._on_answer = None
        if self._transport:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.write(self._first_request)
        self._first_request = b""

    def data_received(self, data: bytes) -> None:
        assert self._transport
        self._received += data
        try:
            response = parse_response(self._received)
        except ValueError as error:
            self._transport.abort()
            self._answer(NO_ANSWER, str(error).encode())
            return
        if response:
            self._received = b""
            if response.keep_alive:
                self._on_idle(self)
            else:
                self._transport.close()
            self._answer(response.status, response.body)

    def connection_lost(self, error: Exception | None) -> None:
        self._on_lost(self)
        self._answer(NO_ANSWER, str(error or "the node hung up").encode())

    def _answer(self, status: int, body: bytes) -> None:
        on_answer, self._on_answer = self._on_answer, None
        if on_answer:
            on_answer(status, body)
