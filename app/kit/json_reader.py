"""Reads untrusted JSON with limits of its own, where Python's vary by version and setting."""

import json
import math
from itertools import accumulate
from typing import Any

from app.kit.limits import MAX_INTEGER_BITS, MAX_JSON_DEPTH
from ledger.primitives.codes import Code, Refused

_NOT_BRACKETS = bytes(set(range(256)).difference(b"[]{}"))
_MAX_INTEGER_CHARACTERS = len(str(-(2**MAX_INTEGER_BITS)))


def parse_json(data: bytes | str) -> Any:
    """Return the value of UTF-8 JSON, or raise `Refused` with a log that every Python gives."""
    try:
        encoded = data.encode() if isinstance(data, str) else data
        if _depth(encoded) > MAX_JSON_DEPTH:
            raise Refused(f"JSON may nest at most {MAX_JSON_DEPTH} deep", Code.OVER_LIMIT)
        return json.loads(
            encoded.decode(),
            object_pairs_hook=_object,
            parse_int=_integer,
            parse_float=_finite,
            parse_constant=_finite,
        )
    except ValueError:
        raise Refused("not valid JSON in UTF-8", Code.MALFORMED) from None


def _depth(data: bytes) -> int:
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    brackets = b"".join(unescaped.split(b'"')[::2]).translate(None, _NOT_BRACKETS)
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise Refused("a JSON object has the same key twice", Code.MALFORMED)
    return fields


def _integer(text: str) -> int:
    if len(text) > _MAX_INTEGER_CHARACTERS or int(text).bit_length() > MAX_INTEGER_BITS:
        raise Refused(f"an integer may have at most {MAX_INTEGER_BITS} bits", Code.OVER_LIMIT)
    return int(text)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise Refused("a JSON number must be finite", Code.MALFORMED)
    return number
