"""Reads a message of any application, as it was typed or saved."""

import json
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from cli.options import Target, input_path
from cli.output import note
from ledger.client.blocking import Client
from ledger.errors import LedgerError, NotFoundError, RefusedError
from ledger.formats.documents import explain_syntax
from ledger.primitives.envelope import RawMessage
from ledger.util.textfile import read_text
from ledger.wallet.names import with_addresses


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
        cause = _syntax_error(body) or error
        raise LedgerError(f"{file or 'the message'} is not JSON: {cause}{hint}") from None


def _syntax_error(body: bytes) -> str | None:
    try:
        json.loads(body.decode(), parse_int=str)
    except json.JSONDecodeError as error:
        return explain_syntax(error)
    except RecursionError:
        pass
    return None


def resolve_names(target: Target, client: Client, message: RawMessage) -> RawMessage:
    """Only the application knows which fields hold addresses. An older node cannot say."""
    with suppress(NotFoundError, RefusedError):
        if schema := client.describe().messages.get(message.type):
            return with_addresses(message, schema, target.keyring)
    return message


def warn_of_names(target: Target, message: RawMessage) -> None:
    for path in target.keyring.paths():
        if f'"{path.stem}"'.encode() in message.body:
            note(f'Warning: offline, "{path.stem}" stays text. For the wallet, give its address.')
