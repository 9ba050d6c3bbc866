"""Versioned JSON files: the genesis, key files and what a ceremony exchanges.

A document is hashed by what it means, not by how it was saved: the digest covers compact ASCII
JSON with sorted keys, made again from the parsed values.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import msgspec
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)

from ledger.errors import LedgerError
from ledger.primitives.typos import describe_unknown_key
from ledger.util.textfile import MAX_FILE_BYTES, read_text

MAX_JSON_DEPTH = 64
MAX_PROBLEMS_SHOWN = 5

_SLIPS = (
    (r"//|/\*|#", "JSON has no comments"),
    (r"```", "remove the ``` around it"),
    (r",\s*[}\]]", "remove the comma after the last item"),
    ("['\u201c\u201d\u201e\u2018\u2019]", "use straight double quotes"),
    ("[\xa0\u202f\u200b]", "use plain spaces"),
)


def _hex_reader(size: int) -> Callable[[object], bytes]:
    def read(value: object) -> bytes:
        try:
            data = bytes.fromhex(value) if isinstance(value, str) else value
        except ValueError:
            data = None
        if not isinstance(data, bytes) or len(data) != size:
            raise ValueError(f"must be {2 * size} hexadecimal digits")
        return data

    return read


_AS_HEX = PlainSerializer(bytes.hex, return_type=str, when_used="json")
Bytes32 = Annotated[bytes, PlainValidator(_hex_reader(32)), _AS_HEX]
Bytes64 = Annotated[bytes, PlainValidator(_hex_reader(64)), _AS_HEX]
Bytes80 = Annotated[bytes, PlainValidator(_hex_reader(80)), _AS_HEX]


class Section(BaseModel):
    """A part of a document."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, hide_input_in_errors=True
    )


@dataclass(frozen=True)
class Since:
    """Marks a field that a later version added: `Annotated[int | None, Since(2)] = None`.

    At its default the field is neither saved nor hashed, so older files keep their digests.
    """

    version: int


class Document(Section):
    """A whole file. It opens with `format`, which says what it is, and `version`."""

    FORMAT: ClassVar[str]
    MAX_BYTES: ClassVar[int] = MAX_FILE_BYTES

    @property
    def version(self) -> int:
        """The oldest version that can say all that this document does."""
        used = [since for name, since in self._added_fields().items() if self._uses(name)]
        return max(used, default=1)

    @classmethod
    def build(cls, **fields: object) -> Self:
        """Make a document from what a user typed."""
        return cls._validate(fields, cls.FORMAT)

    @classmethod
    def load(cls, path: Path | str) -> Self:
        return cls.parse(read_text(path, cls.MAX_BYTES), path)

    @classmethod
    def parse(cls, text: str, path: Path | str) -> Self:
        """`path` is what errors call the text."""
        fields = _parse_json(text.removeprefix("\ufeff"), path)
        found = fields.pop("format", None) if isinstance(fields, dict) else None
        if found != cls.FORMAT:
            instead = f"its format is {found!r}" if found else 'it has no "format" key'
            raise LedgerError(f"{path} is not a {cls.FORMAT} file: {instead}")
        version = fields.pop("version", None)
        require_version(path, version, max(cls._added_fields().values(), default=1))
        document = cls._validate(fields, str(path))
        if version != document.version:
            raise LedgerError(
                f"{path} says version {version}, but has the keys of version {document.version}"
            )
        return document

    @classmethod
    def _validate(cls, fields: object, source: str) -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            # An unknown key comes first, since it often explains a missing one.
            found = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            problems = [f"{source}: {_describe(each, cls)}" for each in found[:MAX_PROBLEMS_SHOWN]]
            raise LedgerError("\n".join(problems)) from None

    def to_json(self) -> str:
        # The same text as with `indent=2`, which would make `json` leave its encoder in C.
        return msgspec.json.format(json.dumps(self._as_saved()), indent=2) + "\n"

    def digest(self, *, without: str | None = None) -> bytes:
        fields = {key: value for key, value in self._as_saved().items() if key != without}
        canonical = json.dumps(fields, sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(canonical.encode()).digest()

    def _as_saved(self) -> dict[str, Any]:
        return {"format": self.FORMAT, "version": self.version, **self.model_dump(mode="json")}

    @model_serializer(mode="wrap")
    def _without_unused_fields(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = {name for name in self._added_fields() if not self._uses(name)}
        return {name: value for name, value in serialize(self).items() if name not in unused}

    @classmethod
    def _added_fields(cls) -> dict[str, int]:
        return {
            name: mark.version
            for name, field in cls.model_fields.items()
            for mark in field.metadata
            if isinstance(mark, Since)
        }

    def _uses(self, name: str) -> bool:
        return bool(getattr(self, name) != type(self).model_fields[name].default)


def require_version(path: Path | str, found: object, newest: int) -> None:
    if found is None:
        raise LedgerError(f'{path} has no "version" key')
    if not isinstance(found, int | float):
        raise LedgerError(f"{path}: version must be the number {newest}, without quotes")
    if found not in range(1, newest + 1):
        known = "version 1" if newest == 1 else f"versions 1 to {newest}"
        raise LedgerError(f"{path} has version {found}, and this release reads {known}")


def _describe(problem: Any, model: type[BaseModel]) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return describe_unknown_key(model, problem["loc"])
    if problem["type"] == "missing":
        return f"the key {key!r} is missing"
    return f"{key}: {reason_of(problem)}" if key else reason_of(problem)


def reason_of(problem: Any) -> str:
    """One of pydantic's complaints, without its jargon and without the value, maybe a secret."""
    return str(problem["msg"]).removeprefix("Value error, ").replace("Input should", "must")


def read_json(
    path: Path | str, max_bytes: int = MAX_FILE_BYTES, *, may_repeat_keys: bool = False
) -> Any:
    """Parse a file, refusing what other JSON readers would understand differently.

    With `may_repeat_keys`, the last of two equal keys counts, as it does for a Go program.
    """
    return _parse_json(read_text(path, max_bytes), path, may_repeat_keys=may_repeat_keys)


def _parse_json(text: str, path: Path | str, *, may_repeat_keys: bool = False) -> Any:
    if not text.strip():
        raise LedgerError(f"{path} is empty")
    try:
        pairs_hook = None if may_repeat_keys else _unique_keys
        return canonical_json_value(json.loads(text, object_pairs_hook=pairs_hook))
    except json.JSONDecodeError as error:
        raise LedgerError(f"{path} is not valid JSON: {explain_syntax(error)}") from None
    except RecursionError:
        raise LedgerError(f"{path}: is nested more than {MAX_JSON_DEPTH} levels deep") from None
    except ValueError as error:
        raise LedgerError(f"{path}: {error}") from None


def explain_syntax(error: json.JSONDecodeError) -> str:
    """Names what people add to JSON, where the parser would only say what it expected."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if before.endswith(",") and rest.startswith(("}", "]")):
        rest = "," + rest  # where Python 3.13 points by itself
    cause = next((words for start, words in _SLIPS if re.match(start, rest)), error.msg)
    return f"{cause} (line {error.lineno}, column {error.colno})"


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {key!r} appears twice")
        fields[key] = value
    return fields


def canonical_json_value(value: Any, depth: int = 0) -> Any:
    """Sort every object's keys, so that files with one digest also give the same values."""
    if depth > MAX_JSON_DEPTH:
        raise ValueError(f"is nested more than {MAX_JSON_DEPTH} levels deep")
    match value:
        case dict() if all(isinstance(key, str) for key in value):
            return {
                canonical_json_value(key): canonical_json_value(value[key], depth + 1)
                for key in sorted(value)
            }
        case list() | tuple():
            return [canonical_json_value(item, depth + 1) for item in value]
        case float() if not math.isfinite(value):
            raise ValueError(f"{value} is not a JSON number")
        case str():
            value.encode()  # refuses half of a surrogate pair
            return value
        case None | int() | float():
            return value
    raise ValueError(f"this {type(value).__name__} has no JSON form")
