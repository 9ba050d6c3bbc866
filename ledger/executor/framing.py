"""How messages cross a socket between a node and its application process.

A message is one frame of MessagePack. But a block's payloads and its results can be too large to
copy or decode in one pass of the node's event loop, so they go ahead of their message in pieces:
each payload as it is, and the results as lists of a bounded length.
"""

import socket
import struct
from enum import IntEnum
from typing import Any

from msgspec import msgpack
from msgspec.structs import replace

from ledger.executor.messages import Execute, Failure, Outcome

#: Precedes each frame: its length and its `Kind`.
PREFIX = struct.Struct(">IB")
_RESULTS_PER_PIECE = 2048


class Kind(IntEnum):
    MESSAGE = 0
    FAILURE = 1
    PIECE = 2


def frames(message: object) -> list[bytes]:
    """Return the buffers to send, in order."""
    pieces: list[bytes] = []
    if isinstance(message, Execute):
        pieces, message = message.payloads, replace(message, payloads=[])
    elif isinstance(message, Outcome) and len(results := message.results) > _RESULTS_PER_PIECE:
        starts = range(0, len(results), _RESULTS_PER_PIECE)
        pieces = [msgpack.encode(results[start : start + _RESULTS_PER_PIECE]) for start in starts]
        message = replace(message, results=[])
    buffers = [each for piece in pieces for each in (PREFIX.pack(len(piece), Kind.PIECE), piece)]
    body = msgpack.encode(message)
    kind = Kind.FAILURE if isinstance(message, Failure) else Kind.MESSAGE
    return [*buffers, PREFIX.pack(len(body), kind), body]


def send(link: socket.socket, message: object) -> bool:
    """Send from the application's side. Return False if the node is gone."""
    try:
        link.sendall(b"".join(frames(message)))
    except ConnectionError:
        return False
    return True


def receive(link: socket.socket, decoder: msgpack.Decoder[Any]) -> Any:
    """Return the node's next message, or None once the node is gone."""
    payloads: list[bytes] = []
    try:
        while True:
            size, kind = PREFIX.unpack(_receive_exactly(link, PREFIX.size))
            body = _receive_exactly(link, size)
            if kind != Kind.PIECE:
                message = decoder.decode(body)
                return replace(message, payloads=payloads) if payloads else message
            payloads.append(body)
    except (EOFError, ConnectionError):
        return None


def _receive_exactly(link: socket.socket, size: int) -> bytes:
    """Nothing is buffered, so that polling the socket shows all that is unread."""
    data = b""
    while len(data) < size:
        if not (more := link.recv(size - len(data), socket.MSG_WAITALL)):
            raise EOFError
        data += more
    return data
