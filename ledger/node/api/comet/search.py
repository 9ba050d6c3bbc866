"""`tx_search`: one page of the transactions that match a query, and how many match in all.

Candidates come from the first of these that the query has: a hash, an event attribute that must
equal something (the rarest, if several), or a range of heights. Other conditions filter them.
"""

import math
import re
from collections.abc import AsyncIterator, Sequence
from decimal import Decimal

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
from ledger.node.core.service import NodeService

MAX_TXS_EXAMINED = 10_000
MAX_BLOCKS_EXAMINED = 1_000
MAX_TXS_COUNTED = 100_000
#: Small, so that a search never keeps the application process from a block for long.
_TXS_PER_READ = 100
_PAST_ANY_INDEX = 2**32 - 1


async def committed_receipt(service: NodeService, tx_hash: bytes) -> Receipt | None:
    """None if it may yet commit. An error if it never will, so that a polling client stops."""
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
    """One at a time, since each may be as large as a batch."""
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
        self._heights = range(service.status().first_height, service.height + 1)

    async def run(self) -> tuple[list[Receipt], int]:
        for condition in self._conditions:
            if condition.name == TX_HEIGHT:
                self._heights = _narrowed(self._heights, condition)
        others = [each for each in self._conditions if each.name != TX_HEIGHT]
        equal = {each.name: each for each in others if each.operator == "="}
        if TX_HASH in equal:
            return await self._by_hash(str(equal[TX_HASH].operand))
        if equal:
            return await self._by_event([f"{each.name}={each.operand}" for each in equal.values()])
        if others:
            raise RequestError(
                "a search needs tx.hash, tx.height alone, or an event attribute = a value"
            )
        return await self._by_height()

    async def _by_hash(self, text: str) -> tuple[list[Receipt], int]:
        if not re.fullmatch(r"[0-9A-F]{64}", text):
            raise RequestError("tx.hash must be 64 hex digits in single quotes")
        receipt = await committed_receipt(self._service, bytes.fromhex(text))
        if receipt and matches(self._conditions, tx_attributes(receipt)):
            return [receipt], 1
        return [], 0

    async def _by_event(self, terms: Sequence[str]) -> tuple[list[Receipt], int]:
        counts = [(await self._service.count(term, MAX_TXS_COUNTED), term) for term in terms]
        count, term = min(counts)
        every_candidate_matches = len(self._conditions) == 1
        on_page, total = [], 0
        async for receipt in self._candidates(term):
            if every_candidate_matches or matches(self._conditions, tx_attributes(receipt)):
                if total in self._page:
                    on_page.append(receipt)
                total += 1
            if every_candidate_matches and total == self._page.stop:
                return on_page, max(count, total)
        return on_page, total

    async def _candidates(self, term: str) -> AsyncIterator[Receipt]:
        if not self._heights:
            return
        after = (self._heights.start - 1, _PAST_ANY_INDEX)
        if self._descending:
            after = (self._heights.stop, 0)
        for _ in range(MAX_TXS_EXAMINED // _TXS_PER_READ):
            receipts = await self._service.search(
                [term], after=after, descending=self._descending, limit=_TXS_PER_READ
            )
            for receipt in receipts:
                after = _place(receipt)
                if after[0] not in self._heights:
                    return
                yield receipt
            if len(receipts) < _TXS_PER_READ:
                return
        raise _too_wide(f"{MAX_TXS_EXAMINED} transactions")

    async def _by_height(self) -> tuple[list[Receipt], int]:
        if len(self._heights) > MAX_BLOCKS_EXAMINED:
            raise _too_wide(f"{MAX_BLOCKS_EXAMINED} blocks")
        order = slice(None, None, -1 if self._descending else 1)
        on_page: list[Receipt] = []
        total = 0
        for height in self._heights[order]:
            block = await self._service.open_block(height)
            count = block.head.tx_count
            wanted = slice(max(self._page.start - total, 0), max(self._page.stop - total, 0))
            if indexes := range(count)[order][wanted]:
                part = slice(min(indexes), max(indexes) + 1)
                on_page += [each async for piece in block.receipts(part) for each in piece][order]
            total += count
        return on_page, total


def _narrowed(heights: range, condition: Condition) -> range:
    bound = condition.operand
    if isinstance(bound, str):
        if condition.operator != "=" or not re.fullmatch(r"[0-9]+", bound):
            raise RequestError("tx.height must be compared with a number")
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


def _too_wide(limit: str) -> RequestError:
    return RequestError(f"the search reaches the limit of {limit}: narrow it with tx.height")
