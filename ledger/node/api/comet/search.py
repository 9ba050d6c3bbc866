"""`tx_search`: one page of the transactions that match a query, and how many match in all.

Unless the query has a hash, the index finds the transactions in its range of heights that have each
event attribute which must equal something. Other conditions filter those by their receipts.
"""

import math
import re
from collections.abc import AsyncIterator, Sequence
from decimal import Decimal
from functools import lru_cache, partial, reduce

from ledger.errors import NotFoundError, RefusedError, RequestError
from ledger.models import Receipt
from ledger.node.api.comet.conditions import (
    EVENT_KIND,
    TX_HASH,
    TX_HEIGHT,
    Condition,
    matches,
    tx_attributes,
)
from ledger.node.api.comet.shapes import Json, found_tx, upper_hex
from ledger.node.api.comet.tally import MatchCounts, Stretch
from ledger.node.core.service import NodeService
from storage.postings import Location

#: Small, so that a search never keeps the application process from a block for long.
INDEX_ENTRIES_PER_READ = 1024
RECEIPTS_PER_READ = 128
MAX_TALLIES_KEPT = 32


async def committed_receipt(service: NodeService, tx_hash: bytes) -> Receipt | None:
    """Return a receipt, or None if it may yet come. Raise if it never will, to stop a poller."""
    try:
        receipt = await service.receipt(tx_hash)
    except NotFoundError:
        return None
    require_not_dropped(receipt)
    if receipt.status == "refused":
        code = f" with code {receipt.code}" if receipt.code else ""
        raise RefusedError(f"tx ({upper_hex(tx_hash)}) was refused{code}: {receipt.log}")
    return receipt if receipt.status == "committed" else None


def require_not_dropped(receipt: Receipt) -> None:
    name = f"tx ({upper_hex(receipt.hash)})"
    if receipt.status == "rewritten":
        new = f" as {upper_hex(receipt.replaced_by)}" if receipt.replaced_by else ""
        raise RefusedError(f"{name} was rewritten{new} by the application")
    if receipt.status == "left_out":
        raise RefusedError(f"{name} was left out by the application")


async def with_txs(service: NodeService, receipts: Sequence[Receipt]) -> AsyncIterator[list[Json]]:
    """Yield each result with its transaction, one at a time, as each may fill a batch."""
    async for receipt, tx in service.paired_with_txs(receipts):
        yield [found_tx(receipt, tx)]


class TxSearch:
    """One search. `page` holds positions among the matches."""

    def __init__(
        self, service: NodeService, query: Sequence[Condition], page: range, descending: bool
    ) -> None:
        self._service = service
        self._conditions = [each for each in query if each != Condition(EVENT_KIND, "=", "Tx")]
        self._page = page
        self._descending = descending
        self._heights = heights_in(service, query, TX_HEIGHT)

    async def run(self) -> tuple[list[Receipt], int]:
        others = [each for each in self._conditions if each.name != TX_HEIGHT]
        equal = [each for each in others if each.operator == "="]
        if hashes := [each.operand for each in equal if each.name == TX_HASH]:
            return await self._by_hash(str(hashes[0]))
        if others and not equal:
            raise RequestError(
                "a search needs tx.hash, tx.height alone, or an event attribute = a value"
            )
        # The index holds text, and `5stake` equals the number 5.
        indexed = [each for each in equal if isinstance(each.operand, str)] or equal[:1]
        tags = frozenset(f"{each.name}={each.operand}" for each in indexed)
        filters = frozenset(others).difference(indexed)
        on_page, total = await _tally(self._service, tags, filters).page(
            partial(self._read, sorted(tags), list(filters)),
            Stretch((self._heights.start, 0), (self._heights.stop, 0)),
            self._page,
            descending=self._descending,
        )
        return await self._service.receipts_at(on_page), total

    async def _by_hash(self, text: str) -> tuple[list[Receipt], int]:
        if not re.fullmatch(r"[0-9A-F]{64}", text):
            raise RequestError("tx.hash must be 64 hex digits in single quotes")
        receipt = await committed_receipt(self._service, bytes.fromhex(text))
        if receipt and matches(self._conditions, tx_attributes(receipt)):
            return [receipt], 1
        return [], 0

    async def _read(
        self, tags: list[str], filters: list[Condition], stretch: Stretch
    ) -> tuple[list[Location], Location | None]:
        limit = RECEIPTS_PER_READ if filters else INDEX_ENTRIES_PER_READ
        places, last = await self._service.match(
            tags, *stretch, descending=self._descending, limit=limit
        )
        if filters:
            receipts = await self._service.receipts_at(places)
            places = [_place(each) for each in receipts if matches(filters, tx_attributes(each))]
        return places, last


@lru_cache(MAX_TALLIES_KEPT)
def _tally(
    service: NodeService, tags: frozenset[str], filters: frozenset[Condition]
) -> MatchCounts:
    return MatchCounts()


def heights_in(service: NodeService, query: Sequence[Condition], name: str) -> range:
    """Return the heights that this node holds and that meet the query's conditions on `name`."""
    heights = range(service.status().first_height, service.height + 1)
    return reduce(_narrowed, (each for each in query if each.name == name), heights)


def _narrowed(heights: range, condition: Condition) -> range:
    bound = condition.operand
    if isinstance(bound, str):
        if condition.operator != "=" or not re.fullmatch(r"[0-9]+", bound):
            raise RequestError(f"{condition.name} must be compared with a number")
        bound = Decimal(bound)
    start, stop = heights.start, heights.stop
    if condition.operator in ("=", ">="):
        start = max(start, math.ceil(bound))
    if condition.operator in ("=", "<="):
        stop = min(stop, math.floor(bound) + 1)
    if condition.operator == ">":
        start = max(start, math.floor(bound) + 1)
    if condition.operator == "<":
        stop = min(stop, math.ceil(bound))
    return range(start, stop)


def _place(receipt: Receipt) -> tuple[int, int]:
    assert receipt.height is not None and receipt.index is not None, "it is committed"
    return receipt.height, receipt.index
