"""Takes HTTP/1.1 responses off a stream, for a generator that cannot afford a client library."""

import re
from typing import NamedTuple

_HEAD_END = b"\r\n\r\n"
_STATUS = re.compile(rb"http/1\.1 (\d{3})")
_LENGTH = re.compile(rb"\r\ncontent-length:\s*(\d+)")
_CHUNKED = re.compile(rb"\r\ntransfer-encoding:\s*chunked")
_CLOSE = re.compile(rb"\r\nconnection:\s*close")


class Response(NamedTuple):
    status: int
    body: bytes
    keep_alive: bool


def parse_response(received: bytes) -> Response | None:
    """Return None while more must come. Raises ValueError if this is no response."""
    head, complete, rest = received.partition(_HEAD_END)
    if not complete:
        return None
    head = head.lower()
    if not (status := _STATUS.match(head)):
        raise ValueError("the answer is not HTTP/1.1")
    if length := _LENGTH.search(head):
        body = rest if len(rest) >= int(length[1]) else None
    elif _CHUNKED.search(head):
        body = _join_chunks(rest)
    else:
        raise ValueError("the answer does not state its length")
    return None if body is None else Response(int(status[1]), body, not _CLOSE.search(head))


def _join_chunks(data: bytes) -> bytes | None:
    chunks: list[bytes] = []
    start = 0
    while (line_end := data.find(b"\r\n", start)) >= 0:
        size = int(data[start:line_end].partition(b";")[0], 16)
        if size <= 0:
            return b"".join(chunks) if _HEAD_END in data[line_end:] else None
        chunks.append(data[line_end + 2 : line_end + 2 + size])
        start = line_end + 2 + size + 2
    return None
