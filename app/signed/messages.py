"""Typed messages, the payload of signed transactions."""

from typing import Annotated, Any

from pydantic import VERSION, AfterValidator, BaseModel, ConfigDict, ValidationError

from app.errors import ApplicationError
from app.kit.values import readable
from app.signed.address import parse_address

_MAX_SHOWN_PROBLEMS = 5

#: A message field that holds an address. Its checksum is checked, and it arrives in lower case.
Address = Annotated[str, AfterValidator(parse_address)]


class Message(BaseModel):
    """Base of an application's messages. One travels as JSON, under the name of its class.

    Validation is strict, because what pydantic is willing to coerce changes between its versions,
    and every node must accept the same messages.
    """

    model_config = ConfigDict(
        strict=True,
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        ser_json_bytes="base64",
        val_json_bytes="base64",
    )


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
    texts = {name: readable(value) for name, value in message if isinstance(value, bytes)}
    return message.model_dump(mode="json") | texts


def describe_problems(error: ValidationError) -> str:
    """The first few problems in one line. Never for a block's results: the wording varies."""
    return "; ".join(
        f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}".removeprefix(": ")
        for problem in error.errors()[:_MAX_SHOWN_PROBLEMS]
    ).replace("Value error, ", "")
