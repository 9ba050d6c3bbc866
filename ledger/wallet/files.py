"""The wallet's JSON files: created for their owner alone, durably, and read with clear errors."""

import json
import os
from pathlib import Path
from typing import TypeVar

import msgspec

from ledger.textfile import read_text
from ledger.wallet.errors import WalletError

FORMAT_VERSION = 1

_Content = TypeVar("_Content", bound=msgspec.Struct)


def create_file(path: Path, content: msgspec.Struct) -> None:
    """Write a new file with mode 600. Raises FileExistsError rather than replace one."""
    text = json.dumps({"version": FORMAT_VERSION, **msgspec.to_builtins(content)}, indent=2)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "w", encoding="ascii") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(descriptor)
    except BaseException:
        path.unlink()
        raise
    sync_directory(path.parent)


def read_file(path: Path, content_type: type[_Content], what: str) -> _Content:
    try:
        fields = msgspec.json.decode(read_text(path), type=dict[str, object])
        version = fields.pop("version", None)
        if version is None:
            raise WalletError(f"{path} is not {what}: it has no version")
        if version != FORMAT_VERSION:
            raise WalletError(
                f"{path} has format version {version!r}, and this Ledger reads {FORMAT_VERSION}"
            )
        return msgspec.convert(fields, content_type)
    except (msgspec.DecodeError, RecursionError) as error:
        raise WalletError(f"{path} is not {what}: {error}") from None


def create_directory(path: Path) -> None:
    """Make `path` and its missing parents, private and durable."""
    if not path.is_dir():
        create_directory(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
