"""One transaction on its way through the mempool, and how requests wait for many at once."""

import asyncio
import time
from binascii import hexlify
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import overload

import msgspec

from ledger.executor.messages import TxRecord
from ledger.models import Receipt
from ledger.node.core.views import receipt_of


class TxStage(IntEnum):
    """How far a transaction has come. `mempool` lists the transitions."""

    QUEUED = 0
    CHECKED = 1
    BATCHED = 2
    ACCEPTED = 3
    SETTLED = 4


class Share:
    """What one client has in the mempool."""

    txs = 0
    size_bytes = 0
    refused_at_txs = 0


class Pending(msgspec.Struct, eq=False, gc=False):
    """A transaction in the mempool. `gc=False` keeps a full mempool from slowing collections."""

    tx: bytes
    hash: bytes
    share: Share
    stage: TxStage = TxStage.QUEUED
    submitted_s: float = msgspec.field(default_factory=time.monotonic)
    waiters: list[tuple[TxStage, asyncio.Future[None]]] | None = None
    #: Most clients have their answer before this is set, so a receipt is made only on request.
    outcome: Receipt | TxRecord | None = None

    def advance(self, stage: TxStage) -> None:
        if stage > self.stage:
            self.stage = stage
            for awaited, waiter in self.waiters or ():
                if awaited <= stage and not waiter.done():
                    waiter.set_result(None)

    def receipt(self, duplicate: bool = False) -> Receipt:
        if self.outcome is None:
            is_accepted = self.stage is TxStage.ACCEPTED
            receipt = Receipt(hash=self.hash, status="accepted" if is_accepted else "pending")
        elif isinstance(self.outcome, TxRecord):
            receipt = receipt_of(self.outcome)
        else:
            receipt = self.outcome
        return receipt.model_copy(update={"duplicate": True}) if duplicate else receipt

    def receipt_json(self, duplicate: bool) -> bytes:
        if self.stage is TxStage.ACCEPTED and not duplicate:
            # Most submissions get this receipt, and a template is much faster than the model.
            return b'{"hash":"%b","status":"accepted"}' % hexlify(self.hash)
        return self.receipt(duplicate).model_dump_json(exclude_unset=True).encode()


class RequestReceipts(Sequence[Receipt]):
    """The receipts of one request, each made as it is read, so that few exist at a time."""

    def __init__(self, entries: list[Pending], repeats: list[bool]) -> None:
        self._entries = entries
        self._repeats = repeats

    def __len__(self) -> int:
        return len(self._entries)

    @overload
    def __getitem__(self, at: int) -> Receipt: ...

    @overload
    def __getitem__(self, at: slice) -> list[Receipt]: ...

    def __getitem__(self, at: int | slice) -> Receipt | list[Receipt]:
        if isinstance(at, slice):
            return list(map(Pending.receipt, self._entries[at], self._repeats[at]))
        return self._entries[at].receipt(self._repeats[at])

    def as_json(self, part: slice) -> bytes:
        return b"[%b]" % b",".join(
            map(Pending.receipt_json, self._entries[part], self._repeats[part])
        )


async def reached(entries: Sequence[Pending], stage: TxStage, timeout_s: float) -> None:
    """Return when every entry is at the stage or past it, or when the time runs out."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            # Entries advance in order, so once the last is there the others seldom need a wait.
            for entry in reversed(entries):
                if entry.stage < stage:
                    waiter = (stage, asyncio.get_running_loop().create_future())
                    entry.waiters = entry.waiters or []
                    entry.waiters.append(waiter)
                    try:
                        await waiter[1]
                    finally:
                        entry.waiters.remove(waiter)
