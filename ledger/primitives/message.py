"""Typed messages, the payload of signed transactions."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, WithJsonSchema

from ledger.primitives.address import parse_address
from ledger.primitives.typos import describe_unknown_key

_MAX_SHOWN_PROBLEMS = 5
ADDRESS_FORMAT = "ledger-address"

#: A message field that holds an address. Its checksum is checked, and it arrives in lower case.
Address = Annotated[
    str, AfterValidator(parse_address), WithJsonSchema({"type": "string", "format": ADDRESS_FORMAT})
]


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


def describe_problems(error: ValidationError, model: type[BaseModel] | None = None) -> str:
    """The first few problems in one line. Never for a block's results: the wording varies."""
    return "; ".join(
        describe_unknown_key(model, problem["loc"])
        if model and problem["type"] == "extra_forbidden"
        else f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}".removeprefix(": ")
        for problem in error.errors()[:_MAX_SHOWN_PROBLEMS]
    ).replace("Value error, ", "")
