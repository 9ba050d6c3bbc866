"""Turns what an author passes into bytes and text that are the same on every node."""

import json
from typing import Any

from app.kit.limits import MAX_INTEGER_BITS, MAX_LOG_BYTES
from ledger.primitives.codes import Code, Refused


def as_bytes(value: object, what: str) -> bytes:
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    raise TypeError(f"{what} must be bytes or str, not {type(value).__name__}")


def decimal(number: int) -> bytes:
    if not isinstance(number, int):
        raise TypeError(f"expected an int, not {type(number).__name__}")
    if number.bit_length() > MAX_INTEGER_BITS:
        raise Refused(f"an integer may have at most {MAX_INTEGER_BITS} bits", Code.OVER_LIMIT)
    return b"%d" % number


def canonical_json(value: Any) -> bytes:
    """Sorted keys, no spaces, ASCII only: equal values give equal bytes."""
    _require_plain(value)
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def answer_bytes(value: object) -> bytes:
    """Bytes as they are, a string as UTF-8, anything else as JSON."""
    if isinstance(value, str | bytes | bytearray | memoryview):
        return as_bytes(value, "an answer")
    return canonical_json(value)


def _require_plain(value: object) -> None:
    if isinstance(value, dict):
        for key, item in value.items():
            if not isinstance(key, str):
                raise TypeError(f"JSON keys must be str, not {type(key).__name__}")
            _require_plain(item)
    elif isinstance(value, list | tuple):
        for item in value:
            _require_plain(item)
    elif isinstance(value, int):
        decimal(value)
    elif not isinstance(value, str | None):
        raise TypeError(
            f"only dict, list, str, int, bool and None can be stored, not {type(value).__name__}"
        )


def encodable(text: str) -> str:
    """Spell out lone surrogates, which `json.loads` can produce and UTF-8 cannot carry."""
    return str.encode(text, errors="backslashreplace").decode()


def clipped_log(text: str) -> str:
    encoded = encodable(text[:MAX_LOG_BYTES]).encode()
    return encoded[:MAX_LOG_BYTES].decode(errors="ignore")


def readable(data: bytes) -> str:
    """Bytes as text for people: UTF-8, with escapes for whatever is not."""
    return data.decode(errors="backslashreplace")
