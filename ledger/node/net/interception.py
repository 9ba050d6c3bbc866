"""Lets a request be answered straight from aiohttp's parser.

aiohttp makes a task, a request, a route match and a response for each, which cost more than
taking a transaction does. All use of its internals for this is here.
"""

from collections.abc import Callable
from typing import Any

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage

_NOTHING_PARSED = ((), False, b"")


class InterceptedHandler(web.RequestHandler):
    """Answers stay in the order of their requests: nothing more is parsed until one is sent."""

    _held: bytes | None = None
    _abandon: Callable[[], None] | None = None

    def intercept(self, offer: Callable[[RawRequestMessage, StreamReader], bool]) -> None:
        """`offer` gets each request that arrives whole and alone, while no answer is due.

        It either returns False and reads nothing, or calls `owe_answer` and returns True.
        """

        def take(message: RawRequestMessage, body: StreamReader) -> bool:
            is_idle = self._waiter and not (self._waiter.done() or self.writing_paused)
            return bool(is_idle) and body.is_eof() and offer(message, body)

        self._parser = _Interceptor(self._parser, take)  # type: ignore[assignment]

    def owe_answer(self, abandon: Callable[[], None]) -> None:
        """`abandon` is called if the connection ends before `answer` is."""
        self._held, self._abandon = b"", abandon
        self.keep_alive(True)  # stops the timer for an idle connection, which this is not

    def answer(self, response: bytes) -> None:
        held, self._held, self._abandon = self._held, None, None
        if self.transport and not self.transport.is_closing():
            self.transport.write(response)
            if held:
                self.transport.resume_reading()
                self.data_received(held)

    def data_received(self, data: bytes) -> None:
        if self._held is None:
            super().data_received(data)
        elif data and self.transport:
            self._held += data
            self.transport.pause_reading()

    def connection_lost(self, exc: BaseException | None) -> None:
        abandon, self._abandon = self._abandon, None
        if abandon:
            abandon()
        super().connection_lost(exc)


class _Interceptor:
    def __init__(self, parser: Any, take: Callable[[RawRequestMessage, StreamReader], bool]):
        self._parser = parser
        self._take = take

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)

    def feed_data(self, data: bytes) -> Any:
        requests, is_upgrade, _ = parsed = self._parser.feed_data(data)
        if len(requests) != 1 or is_upgrade or not self._take(*requests[0]):
            return parsed
        self._parser.message_consumed()
        return _NOTHING_PARSED
