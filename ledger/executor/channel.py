"""The node's end of one socket to the application process, or to a reader that it has forked."""

import asyncio
import logging
import socket
from collections import deque
from functools import cache, lru_cache
from typing import Any, Self, get_args

import msgspec

from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import TxResult
from ledger.errors import RefusedError
from ledger.executor.framing import PREFIX, Kind, frames
from ledger.executor.messages import Failure, Reply, Request

_READ_BUFFER_BYTES = 4 * 1024 * 1024
_decode_results = msgspec.msgpack.Decoder(list[TxResult]).decode
_CRASHES_REMEMBERED = 1024

log = logging.getLogger(__name__)


class DeferredError(Exception):
    """The application process, at this height, leaves the request to a reader."""

    def __init__(self, height: int) -> None:
        self.height = height


class OverrunError(Exception):
    """The application's code was stopped, because it had taken too long."""


class CrashError(Exception):
    """A check or a read ran out of memory, killed its process, or raised what the kit passes on."""


class Channel:
    """Matches replies to requests, which the other end answers in order."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._awaited: deque[tuple[Request[Any], asyncio.Future[Any]]] = deque()

    @classmethod
    async def open(cls, link: socket.socket) -> Self:
        return cls(*await asyncio.open_connection(sock=link, limit=_READ_BUFFER_BYTES))

    @property
    def oldest(self) -> Request[Any] | None:
        """The request that is next to be answered."""
        return self._awaited[0][0] if self._awaited else None

    def tell(self, message: object) -> None:
        if not self._writer.is_closing():  # otherwise `receive` is about to find out
            self._writer.writelines(frames(message))

    def ask(self, request: Request[Reply]) -> asyncio.Future[Reply]:
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._awaited.append((request, reply))
        self.tell(request)
        return reply

    async def receive(self) -> bool:
        """Pass the next reply to its request, or return False if the other end is gone.

        Raises `ApplicationError` for a failure that must end the node.
        """
        results: list[TxResult] = []
        try:
            while True:
                size, kind = PREFIX.unpack(await self._reader.readexactly(PREFIX.size))
                body = await self._reader.readexactly(size)
                if kind != Kind.PIECE:
                    break
                results += _decode_results(body)
                await asyncio.sleep(0)
        except (asyncio.IncompleteReadError, ConnectionError):
            return False
        if kind == Kind.FAILURE:
            self.fail_oldest(_survivable(msgspec.msgpack.decode(body, type=Failure)))
        else:
            request, reply = self._awaited.popleft()
            answer = _reply_decoder(type(request)).decode(body)
            if results:
                answer.results = results
            if not reply.cancelled():
                reply.set_result(answer)
        return True

    def fail_oldest(self, error: Exception) -> None:
        _, reply = self._awaited.popleft()
        if not reply.cancelled():
            reply.set_exception(error)

    def close(self) -> None:
        self._writer.transport.abort()


def _survivable(failure: Failure) -> Exception:
    """Return the exception for the request that failed, or raise one that ends the node."""
    match failure.kind:
        case "unavailable":
            return ApplicationUnavailableError(failure.message)
        case "deferred":
            return DeferredError(failure.height)
        case "refused":
            return RefusedError(failure.message, failure.code)
        case "overrun":
            return OverrunError()
        case "crashed":
            _log_once(failure.message, failure.place)
            return CrashError(f"the application raised {failure.message}")
    raise ApplicationError(failure.message)


@lru_cache(_CRASHES_REMEMBERED)
def _log_once(exception: str, place: str) -> None:
    log.error("a check or read raised %s (%s); repeats will not be logged", exception, place)


@cache
def _reply_decoder(request_type: Any) -> msgspec.msgpack.Decoder[Any]:
    (reply_type,) = get_args(request_type.__orig_bases__[0])
    return msgspec.msgpack.Decoder(reply_type)
