"""The node's end of one socket to the application process, or to a reader that it has forked."""

import asyncio
import socket
from collections import deque
from functools import cache
from typing import Any, Self, get_args

import msgspec

from app.errors import ApplicationError, ApplicationUnavailableError
from app.interface import TxResult
from ledger.errors import RefusedError
from ledger.executor.messages import FRAME, Execute, Failure, Outcome, Reply, Request, frame

_READ_BUFFER_BYTES = 4 * 1024 * 1024
_LARGE_OUTCOME_BYTES = 512 * 1024
_RESULTS_PER_SLICE = 2048


class DeferredError(Exception):
    """The application process, at this height, leaves the request to a reader."""

    def __init__(self, height: int) -> None:
        self.height = height


class OverrunError(Exception):
    """The application's code was stopped, because it had taken too long."""


class Channel:
    """Replies come in the order of the requests."""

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
            self._writer.writelines(frame(message))

    def ask(self, request: Request[Reply]) -> asyncio.Future[Reply]:
        reply: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._awaited.append((request, reply))
        self.tell(request)
        return reply

    async def receive(self) -> bool:
        """Hand out one reply, or return False if the other end is gone.

        Raises `ApplicationError` for a failure that must end the node.
        """
        try:
            size, failed = FRAME.unpack(await self._reader.readexactly(FRAME.size))
            body = await self._reader.readexactly(size)
        except (asyncio.IncompleteReadError, ConnectionError):
            return False
        if failed:
            self.fail_oldest(_survivable(msgspec.msgpack.decode(body, type=Failure)))
        else:
            request, reply = self._awaited[0]
            if isinstance(request, Execute) and size > _LARGE_OUTCOME_BYTES:
                answer = await _decode_outcome(body)
            else:
                answer = _reply_decoder(type(request)).decode(body)
            self._awaited.popleft()
            if not reply.cancelled():
                reply.set_result(answer)
        return True

    def fail_oldest(self, error: Exception) -> None:
        _, reply = self._awaited.popleft()
        if not reply.cancelled():
            reply.set_exception(error)

    def close(self) -> None:
        self._writer.transport.abort()


async def _decode_outcome(body: bytes) -> Outcome:
    """Let the loop turn between slices of the results."""
    fields = msgspec.msgpack.decode(body, type=dict[str, msgspec.Raw])
    results = msgspec.msgpack.decode(fields["results"], type=list[msgspec.Raw])
    rest = msgspec.msgpack.encode({**fields, "results": []})
    outcome = msgspec.msgpack.decode(rest, type=Outcome)
    for start in range(0, len(results), _RESULTS_PER_SLICE):
        await asyncio.sleep(0)
        piece = msgspec.msgpack.encode(results[start : start + _RESULTS_PER_SLICE])
        outcome.results += msgspec.msgpack.decode(piece, type=list[TxResult])
    return outcome


def _survivable(failure: Failure) -> Exception:
    match failure.kind:
        case "unavailable":
            return ApplicationUnavailableError(failure.message)
        case "deferred":
            return DeferredError(failure.height)
        case "refused":
            return RefusedError(failure.message, failure.code)
        case "overrun":
            return OverrunError()
    raise ApplicationError(failure.message)


@cache
def _reply_decoder(request_type: Any) -> msgspec.msgpack.Decoder[Any]:
    (reply_type,) = get_args(request_type.__orig_bases__[0])
    return msgspec.msgpack.Decoder(reply_type)
