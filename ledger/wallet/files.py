"""The wallet's JSON files: created for their owner alone, durably, and read with clear errors."""

import json
from pathlib import Path
from typing import TypeVar

import msgspec

from ledger.formats.documents import read_json, require_version
from ledger.primitives.fsync import make_directory
from ledger.util.files import PRIVATE, write_once
from ledger.wallet.errors import WalletError

FORMAT_VERSION = 1

_Content = TypeVar("_Content", bound=msgspec.Struct)


def file_text(content: msgspec.Struct) -> str:
    return json.dumps({"version": FORMAT_VERSION, **msgspec.to_builtins(content)}, indent=2) + "\n"


def create_file(path: Path, content: msgspec.Struct) -> None:
    write_once(path, file_text(content), PRIVATE)


def read_file(path: Path, content_type: type[_Content], what: str) -> _Content:
    fields = read_json(path)
    if not isinstance(fields, dict) or "format" in fields:
        found = f"a {fields['format']} file" if isinstance(fields, dict) else "no JSON object"
        raise WalletError(f"{path} is not {what}: it is {found}")
    require_version(path, fields.pop("version", None), FORMAT_VERSION)
    try:
        return msgspec.convert(fields, content_type)
    except msgspec.ValidationError as error:
        raise WalletError(f"{path} is not {what}: {error}") from None


def create_directory(path: Path) -> None:
    make_directory(path, 0o700)
