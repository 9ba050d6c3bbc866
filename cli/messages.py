"""Reads a message of any application, as it was typed or saved."""

import os
from pathlib import Path

import msgspec

from cli.options import input_path
from ledger.errors import LedgerError
from ledger.primitives.envelope import RawMessage
from ledger.util.textfile import read_text


def read_message(message_type: str, data: str | None, file: Path | None) -> RawMessage:
    """Drops the spacing, so that it cannot make a retry look like another message."""
    if file is None:
        body = os.fsencode("{}" if data is None else data)
    else:
        body = read_text(input_path(file)).strip().encode()
    if not body:
        raise LedgerError(f"{file or 'DATA'} is empty")
    try:
        return RawMessage(message_type, msgspec.json.format(body.decode(), indent=-1).encode())
    except UnicodeDecodeError:
        raise LedgerError("the message is not valid UTF-8") from None
    except (msgspec.DecodeError, RecursionError) as error:
        hint = "" if b'"' in body else ". It has no double quotes: did a shell remove them?"
        raise LedgerError(f"the message is not JSON: {error}{hint}") from None
