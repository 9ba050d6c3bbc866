"""How a node reads messages: as every other node does, and for people."""

from typing import Any

from pydantic import VERSION, ValidationError

from app.errors import ApplicationError
from app.kit.values import readable
from ledger.primitives.message import Message


class _Probe(Message):
    data: bytes = b""
    number: int = 0


#: Corners of JSON on which pydantic's versions differ or might, and the reading that nodes share.
_STANDARD_READINGS = {
    b'{"data":"","number":1,"number":2}': _Probe(number=2),
    b'{"number":"1","number":2}': _Probe(number=2),
    b'{"number":18446744073709551616}': _Probe(number=2**64),
    b'{"number":1.0}': None,
    b'{"number":true}': None,
    b'{"number":1,}': None,
    b'{"data":"-_8"}': _Probe(data=b"\xfb\xff"),
    b'{"data":"+/8="}': _Probe(data=b"\xfb\xff"),
    b'{"data":"YR=="}': None,
    b'{"data":"Y Q=="}': None,
}


def require_standard_parsing() -> None:
    """Refuse to start with a pydantic that one odd message could set apart from other nodes."""
    for body, expected in _STANDARD_READINGS.items():
        try:
            read = _Probe.model_validate_json(body)
        except ValidationError:
            read = None
        if read != expected:
            raise ApplicationError(
                f"pydantic {VERSION} reads the message {body.decode()} differently from other "
                "nodes. Install a version that agrees: pip install 'pydantic>=2.11,<2.15'"
            )


def describe_message(message: Message) -> dict[str, Any]:
    """A message as JSON for people, who would rather see a bytes field as text than as base64."""
    return dict(_with_readable_bytes(message.model_dump(), message.model_dump(mode="json")))


def _with_readable_bytes(value: object, as_json: Any) -> Any:
    """Walk a value beside its JSON form, and put text wherever the value has bytes."""
    match value, as_json:
        case bytes(data), _:
            return readable(data)
        case dict(fields), dict() if len(fields) == len(as_json):
            pairs = zip(fields.items(), as_json.items(), strict=True)
            return dict(_with_readable_bytes(pair, [*json_pair]) for pair, json_pair in pairs)
        case list(items) | tuple(items), list() if len(items) == len(as_json):
            return list(map(_with_readable_bytes, items, as_json))
    return as_json
