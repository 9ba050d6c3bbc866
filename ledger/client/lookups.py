"""Which transactions this process has looked up by hash, and found to have succeeded.

A wallet takes a repeated message for a retry only while its sender does not know the outcome. Any
client may be used to find that out, so the record is the process's and not a client's.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

from ledger.models import Receipt

#: Of each kind of record. A wallet takes a message whose record is forgotten for a retry.
MAX_REMEMBERED = 10_000

_Value = TypeVar("_Value")

_lock = threading.Lock()
_succeeded: dict[bytes, None] = {}
_awaited: dict[bytes, Callable[[], None]] = {}


def note_lookup(receipt: Receipt) -> Receipt:
    if receipt.status == "committed" and not receipt.code:
        with _lock:
            _remember(_succeeded, receipt.hash, None)
            callback = _awaited.pop(receipt.hash, None)
        if callback:
            callback()
    return receipt


def was_seen_to_succeed(tx_hash: bytes) -> bool:
    return tx_hash in _succeeded


def when_seen_to_succeed(tx_hash: bytes, callback: Callable[[], None]) -> None:
    with _lock:
        _remember(_awaited, tx_hash, callback)


def _remember(records: dict[bytes, _Value], tx_hash: bytes, value: _Value) -> None:
    records[tx_hash] = value
    if len(records) > MAX_REMEMBERED:
        del records[next(iter(records))]
