"""The leaves under a header's results root. Nodes and verifying clients both compute them."""

from collections.abc import Sequence
from hashlib import sha256

import msgspec

Events = Sequence[tuple[str, Sequence[tuple[str, str]]]]

_encode = msgspec.msgpack.Encoder().encode


def result_digest(code: int, data: bytes, log: str, events: Events, *, covers_log: bool) -> bytes:
    """Hash one result. Logs and events are left out where they may differ between nodes."""
    covered = (code, data, log, events) if covers_log else (code, data)
    return sha256(b"ledger result 1" + _encode(covered)).digest()
