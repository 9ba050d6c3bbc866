"""Parses JSON bodies, at a cost that does not depend on how their sender shaped them."""

import re
from typing import Annotated

import msgspec

from ledger.errors import RequestError
from ledger.models import MAX_TXS_PER_REQUEST

#: Each JSON value becomes a Python object, and a body has room for two million.
MAX_JSON_VALUES = 20_000


class _TxBatch(msgspec.Struct, forbid_unknown_fields=True):
    """The same shape as `models.TxBatch`, which pydantic takes five times as long to parse."""

    txs: Annotated[list[bytes], msgspec.Meta(min_length=1, max_length=MAX_TXS_PER_REQUEST)]


def require_few_values(text: bytes) -> None:
    """Bound the number of values by counting `,`, `[` and `{`, even those inside strings."""
    if len(text) - len(text.translate(None, b",[{")) > MAX_JSON_VALUES:
        raise msgspec.DecodeError(f"it holds over {MAX_JSON_VALUES} values")


def parse_txs(body: bytes) -> list[bytes]:
    try:
        require_few_values(body)
        return msgspec.json.decode(body, type=_TxBatch).txs
    except msgspec.ValidationError as error:
        reason, _, path = str(error).partition(" - at `$.")
        place = re.sub(r"\[(\d+)]", r".\1", path)
        raise RequestError(f"bad body{f' `{place}' if place else ''}: {reason[:200]}") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise RequestError(f"bad body: Invalid JSON: {error}") from None
