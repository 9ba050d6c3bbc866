"""`block_search`: one page of the heights whose blocks match a query, and how many match in all.

The index holds a block's own events at the place of its first transaction, whether it has one or
not. So the search is like that for transactions, with one place at each height.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

from ledger.executor.history import block_event_tag
from ledger.node.api.comet import search
from ledger.node.api.comet.conditions import BLOCK_HEIGHT, Condition, emitted_by, matches
from ledger.node.api.comet.tally import MatchCounts, Stretch
from ledger.node.core.service import NodeService
from storage.postings import Location

#: For a condition that the index cannot answer.
BLOCKS_PER_READ = 16


async def find_blocks(
    service: NodeService, query: Sequence[Condition], page: range, descending: bool
) -> tuple[Sequence[int], int]:
    heights = search.heights_in(service, query, BLOCK_HEIGHT)
    others = frozenset(each for each in query if each.name != BLOCK_HEIGHT)
    if not others:
        return (heights[::-1] if descending else heights)[page.start : page.stop], len(heights)
    on_page, total = await _tally(service, others).page(
        partial(_read, service, others, descending),
        Stretch((heights.start, 0), (heights.stop, 0)),
        page,
        descending=descending,
    )
    return [height for height, _ in on_page], total


async def _read(
    service: NodeService, conditions: frozenset[Condition], descending: bool, stretch: Stretch
) -> tuple[list[Location], Location | None]:
    indexed = [
        each for each in conditions if each.operator == "=" and isinstance(each.operand, str)
    ]
    filters = list(conditions.difference(indexed))
    if indexed:
        tags = [block_event_tag(f"{each.name}={each.operand}") for each in indexed]
        limit = BLOCKS_PER_READ if filters else search.INDEX_ENTRIES_PER_READ
        places, last = await service.match(tags, *stretch, descending=descending, limit=limit)
    else:
        heights = range(*(height + bool(index) for height, index in stretch))
        places = [(at, 0) for at in (heights[::-1] if descending else heights)[:BLOCKS_PER_READ]]
        last = places[-1] if len(heights) > BLOCKS_PER_READ else None
    if filters:
        places = [
            place
            for place in places
            if matches(filters, emitted_by((await service.report(place[0])).events))
        ]
    return places, last


@lru_cache(search.MAX_TALLIES_KEPT)
def _tally(service: NodeService, conditions: frozenset[Condition]) -> MatchCounts:
    return MatchCounts()
