"""Lists all committed transactions in order, without reading the empty blocks between them.

No index holds them. But a manifest says how many batches each origin has committed so far, and the
sum of those never falls, so a binary search finds the next block that has any.
"""

from bisect import bisect_left
from collections.abc import Awaitable, Callable
from functools import partial

from consensus.chain.archive import Archive
from consensus.chain.decision import InvalidBlockError
from ledger.errors import PrunedError
from ledger.models import Receipt
from ledger.node.core.blocks import BlockReader, LookUp
from storage.postings import Location


async def list_receipts(
    archive: Archive,
    look_up: LookUp,
    open_block: Callable[[int], Awaitable[BlockReader]],
    heights: range,
    *,
    after: Location | None,
    descending: bool,
    limit: int,
) -> list[Receipt]:
    """Return receipts from these heights, beginning just past `after` in the direction asked."""
    if after and descending:
        heights = range(heights.start, min(heights.stop, after[0] + 1))
    elif after:
        heights = range(max(heights.start, after[0]), heights.stop)
    order = slice(None, None, -1 if descending else 1)
    heights = heights[order]
    found: list[Receipt] = []
    while len(found) < limit and (heights := await look_up(partial(_skip_empty, archive, heights))):
        block = await open_block(heights[0])
        indexes = range(block.head.tx_count)
        if after and after[0] == heights[0]:
            indexes = indexes[: after[1]] if descending else indexes[after[1] + 1 :]
        indexes = indexes[order][: limit - len(found)][order]
        pieces = block.receipts(slice(indexes.start, indexes.stop))
        found += [receipt async for piece in pieces for receipt in piece][order]
        heights = heights[1:]
    return found


def _skip_empty(archive: Archive, heights: range) -> range:
    """Drop the blocks without batches from the front of a range, which may run either way."""
    if not heights:
        return heights
    # The sum at the near and at the far side of a block, as seen from the front.
    near, far = (-1, 0) if heights.step > 0 else (0, -1)
    at_front = _batches_up_to(archive, heights[0] + near)

    def is_past_a_batch(height: int) -> bool:
        return _batches_up_to(archive, height + far) != at_front

    if is_past_a_batch(heights[0]):  # as on any busy chain
        return heights
    return heights[bisect_left(heights, True, key=is_past_a_batch) :]


def _batches_up_to(archive: Archive, height: int) -> int:
    try:
        return sum(tip.number for tip in archive.manifest(height).batch_tips)
    except InvalidBlockError:
        raise PrunedError(f"block {height + 1} was pruned during the search") from None
