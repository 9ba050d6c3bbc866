"""Serves an aiohttp application on a port, to a bounded number of connections."""

import asyncio
import errno
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import cast

from aiohttp import web

from ledger.config import Address
from ledger.errors import LedgerError

IDLE_CONNECTION_TIMEOUT_S = 75
TLS_HANDSHAKE_TIMEOUT_S = 15
#: Room for the longest state key, percent-encoded.
MAX_REQUEST_LINE_BYTES = 16 * 1024
_SHUTDOWN_GRACE_S = 0.2
_BUSY_BODY = b'{"error":{"code":"unavailable","message":"this node has too many connections"}}'
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n"
    b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s"
) % (len(_BUSY_BODY), _BUSY_BODY)

# aiohttp logs a traceback for each malformed request, which is the client's problem alone.
_quiet = logging.getLogger("ledger.http")
_quiet.setLevel(logging.CRITICAL)


class _Refusal(asyncio.Protocol):
    """Answers the first request with 503. Closing before it arrives would lose the answer."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        asyncio.get_running_loop().call_later(1, self._transport.abort)

    def data_received(self, data: bytes) -> None:
        self._transport.write(_BUSY)
        self._transport.close()


@asynccontextmanager
async def listening(
    application: web.Application,
    address: Address,
    context: ssl.SSLContext | None,
    max_connections: int,
    setting: str,
) -> AsyncIterator[None]:
    """`setting` is the config key that an error tells the operator to change."""
    runner = web.AppRunner(
        application,
        access_log=None,
        logger=_quiet,
        auto_decompress=False,
        max_line_size=MAX_REQUEST_LINE_BYTES,
        keepalive_timeout=IDLE_CONNECTION_TIMEOUT_S,
        shutdown_timeout=_SHUTDOWN_GRACE_S,
    )
    await runner.setup()
    handlers = runner.server
    assert handlers

    def accept() -> asyncio.BaseProtocol:
        return handlers() if len(handlers.connections) < max_connections else _Refusal()

    try:
        server = await asyncio.get_running_loop().create_server(
            accept,
            address.host,
            address.port,
            backlog=max_connections,
            ssl=context,
            ssl_handshake_timeout=TLS_HANDSHAKE_TIMEOUT_S if context else None,
        )
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise LedgerError(
            f"cannot listen on {address}: {cause}. Free it, or set `{setting}` in config.toml."
        ) from None
    try:
        yield
    finally:
        server.close()
        await runner.cleanup()
