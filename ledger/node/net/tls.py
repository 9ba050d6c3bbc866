"""The server's side of TLS, as a layer that can stand behind another protocol.

The event loop's own TLS always reads the socket first, so nothing could pace its handshakes.
"""

import asyncio
import ssl
from contextlib import suppress
from typing import Any, cast

_RECORD_BYTES = 16 * 1024


class TlsLayer(asyncio.Protocol, asyncio.Transport):
    """A protocol to the socket below it, and a transport to the protocol that it serves.

    It holds no data back in either direction, so flow control is that of the socket.
    """

    def __init__(
        self, served: asyncio.Protocol, context: ssl.SSLContext, opened: asyncio.Future[None]
    ) -> None:
        """`opened` gets the handshake's outcome."""
        self._served = served
        self._opened = opened
        self._is_open = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._info = {"sslcontext": context, "ssl_object": self._tls}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._incoming.write(data)
        records, has_ended = [], False
        try:
            if not self._is_open:
                self._shake_hands()
            while self._incoming.pending and not has_ended:
                records.append(self._tls.read(_RECORD_BYTES))
                has_ended = not records[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            has_ended = True
        self._flush()
        if plaintext := b"".join(records):
            self._served.data_received(plaintext)
        if has_ended:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._is_open:
            self._served.connection_lost(exc)
        elif not self._opened.done():
            self._opened.set_exception(ConnectionResetError("the TLS handshake failed"))

    def pause_writing(self) -> None:
        self._served.pause_writing()

    def resume_writing(self) -> None:
        self._served.resume_writing()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data).cast("B")
        while rest and not self.is_closing():
            rest = rest[self._tls.write(rest) :]
        self._flush()

    def close(self) -> None:
        with suppress(ssl.SSLError):  # the peer's farewell is not awaited
            self._tls.unwrap()
        self._flush()
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def pause_reading(self) -> None:
        self._socket.pause_reading()

    def resume_reading(self) -> None:
        self._socket.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._socket.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._info.get(name) or self._socket.get_extra_info(name, default)

    def _shake_hands(self) -> None:
        self._tls.do_handshake()
        if not self._opened.done():
            self._is_open = True
            self._served.connection_made(self)
            self._opened.set_result(None)

    def _flush(self) -> None:
        if self._outgoing.pending and not self.is_closing():
            self._socket.write(self._outgoing.read())
