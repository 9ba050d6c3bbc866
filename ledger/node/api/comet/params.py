"""What each method takes, and the two ways of spelling it.

In JSON, parameters come by name or in the order of the fields here. In a URL, bytes are
`0x` and hex or a quoted string, whatever their encoding in JSON.
"""

from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import parse_qsl

import msgspec
from pydantic import ConfigDict, Field, ValidationError

from ledger.errors import RequestError
from ledger.models import Base64, Hex
from ledger.node.api.params import Height, Params

DEFAULT_PER_PAGE = 30
MAX_PER_PAGE = 100
MAX_QUERY_CHARS = 512

QueryText = Annotated[str, Field(max_length=MAX_QUERY_CHARS)]
Page = Annotated[int, Field(ge=1, lt=2**63)]
PerPage = Annotated[int, Field(description=f"More than {MAX_PER_PAGE} counts as that")]

_BYTES_IN_URL = {
    "type": "string",
    "pattern": '^(0[xX]([0-9a-fA-F]{2})*|".*")$',
    "description": "`0x` and hex, or text in double quotes, with JSON's escapes",
}


class InvalidParamsError(RequestError):
    """A call's parameters cannot be read."""


class NoParams(Params):
    """Unknown parameters are ignored, as CometBFT ignores them."""

    model_config = ConfigDict(extra="ignore")


class Broadcast(NoParams):
    tx: Base64


class AbciQueryParams(NoParams):
    path: str = ""
    data: Hex = b""
    height: Height = 0
    prove: bool = False


class AtHeight(NoParams):
    height: Height | None = None


class Blockchain(NoParams):
    min_height: Height = Field(0, alias="minHeight")
    max_height: Height = Field(0, alias="maxHeight")


class Tx(NoParams):
    hash: Base64 = Field(min_length=32, max_length=32)
    prove: bool = False


class BlockByHash(NoParams):
    hash: Base64 = Field(min_length=32, max_length=32)


class HeaderByHash(NoParams):
    hash: Hex = Field(min_length=32, max_length=32)


class GenesisChunk(NoParams):
    chunk: Annotated[int, Field(ge=0)] = 0


class UnconfirmedTxs(NoParams):
    limit: PerPage = DEFAULT_PER_PAGE


class BlockSearchParams(NoParams):
    query: QueryText
    page: Page = 1
    per_page: PerPage = DEFAULT_PER_PAGE
    order_by: Literal["asc", "desc", ""] = "desc"


class TxSearchParams(NoParams):
    query: QueryText
    prove: bool = False
    page: Page = 1
    per_page: PerPage = DEFAULT_PER_PAGE
    order_by: Literal["asc", "desc", ""] = "asc"


class Validators(NoParams):
    height: Height | None = None
    page: Page = 1
    per_page: PerPage = DEFAULT_PER_PAGE


class Subscription(NoParams):
    query: QueryText


Parsed = TypeVar("Parsed", bound=NoParams)


def from_json(model: type[Parsed], given: object) -> Parsed:
    if isinstance(given, list):
        names = [field.alias or name for name, field in model.model_fields.items()]
        if len(given) > len(names):
            raise InvalidParamsError(f"expected at most {len(names)} parameters: {names}")
        given = dict(zip(names, given, strict=False))
    if not isinstance(given, dict | None):
        raise InvalidParamsError("params must be an object or an array")
    present = {name: value for name, value in (given or {}).items() if value is not None}
    try:
        return model.model_validate(present)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        raise InvalidParamsError(f"{first['loc'][0]}: {first['msg']}") from None


def from_url(model: type[NoParams], query_string: str) -> NoParams:
    try:
        given = dict(parse_qsl(query_string, errors="strict"))
    except UnicodeError:
        raise InvalidParamsError("the URL is not UTF-8: write such bytes as 0x and hex") from None
    values = {}
    for name, field in model.model_fields.items():
        if text := given.get(key := field.alias or name):
            try:
                values[key] = _url_value(text, wants_bytes=field.annotation is bytes)
            except (ValueError, msgspec.DecodeError):
                raise InvalidParamsError(f'{key}: write "quoted text", or 0x and hex') from None
    return from_json(model, values)


def url_schemas(model: type[Params]) -> dict[str, dict[str, Any]]:
    """Describe what `from_url` takes for each parameter."""
    schemas: dict[str, dict[str, Any]] = model.model_json_schema()["properties"]
    for name, field in model.model_fields.items():
        if field.annotation is bytes:
            schemas[name] = _BYTES_IN_URL
        elif field.annotation is str:
            schemas[name]["description"] = "Text, bare or in double quotes, or `0x` and its hex"
    return schemas


def _url_value(text: str, *, wants_bytes: bool) -> str | bytes:
    if text[:2].lower() == "0x":
        raw = bytes.fromhex(text[2:])
        return raw if wants_bytes else raw.decode()
    if wants_bytes:
        return msgspec.json.decode(text, type=str).encode()
    return msgspec.json.decode(text, type=str) if text.startswith('"') else text


def page_range(page: int, per_page: int) -> range:
    """The positions on a page. A size out of bounds is corrected, as CometBFT corrects it."""
    size = min(per_page, MAX_PER_PAGE) if per_page > 0 else DEFAULT_PER_PAGE
    return range((page - 1) * size, page * size)


def require_page(positions: range, total: int) -> None:
    if positions.start >= max(total, 1):
        size = positions.stop - positions.start
        last = max(total - 1, 0) // size + 1
        raise RequestError(
            f"page should be within [1, {last}] range, given {positions.stop // size}"
        )
