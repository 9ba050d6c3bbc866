"""Finds a page of matches by its position, and counts the rest, without reading them all again.

An index can say what follows a place in the chain, but not how many matches lie before it. The past
does not change, though. So each stretch that is read leaves its count behind, and later searches
step over every stretch that does not hold their page.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Awaitable, Callable
from operator import attrgetter
from typing import NamedTuple

from ledger.errors import RequestError
from storage.postings import Location

#: From the start of the page on.
MAX_TXS_COUNTED = 100_000
MAX_READS_PER_SEARCH = 1_000
MAX_STRETCHES_KEPT = 4_096


class Stretch(NamedTuple):
    """The places with `low <= place < high`."""

    low: Location
    high: Location


#: Reads some of a stretch from one end. It gives the matches, and the last place that it looked at
#: if it stopped short of the other end.
ReadMatches = Callable[[Stretch], Awaitable[tuple[list[Location], Location | None]]]


class MatchCounts:
    """What is known of one query's matches."""

    def __init__(self) -> None:
        self._stretches: list[Stretch] = []  # in order, and none overlaps another
        self._counts: dict[Stretch, int] = {}

    async def page(
        self, read: ReadMatches, whole: Stretch, page: range, *, descending: bool
    ) -> tuple[list[Location], int]:
        """The matches at the positions of `page`, and how many there are in all."""
        rest, enough = whole, page.start + MAX_TXS_COUNTED
        on_page: list[Location] = []
        total = reads = 0
        while rest.low < rest.high and total < enough:
            stretch = self._next(rest, descending)
            wanted = slice(max(page.start - total, 0), max(page.stop - total, 0))
            count = self._counts.get(stretch)
            if count is None or range(count)[wanted]:
                if (reads := reads + 1) > MAX_READS_PER_SEARCH:
                    raise RequestError(
                        "the search has examined all that one call may: narrow its heights, "
                        "or repeat it to go on from where it stopped"
                    )
                found, last = await read(stretch)
                on_page += found[wanted]
                count = len(found)
                if last:
                    stretch = _up_to(last, stretch, descending)
                # The ends move with every block, and would leave a crumb each time.
                if last or (stretch.low != whole.low and stretch.high != whole.high):
                    self._keep(stretch, count)
            total += count
            rest = (
                Stretch(rest.low, stretch.low) if descending else Stretch(stretch.high, rest.high)
            )
        return on_page, min(total, enough)

    def _next(self, rest: Stretch, descending: bool) -> Stretch:
        """The counted stretch with which `rest` begins, or else the gap before the first one."""
        first = bisect_left(self._stretches, rest.low, key=attrgetter("low"))
        end = bisect_right(self._stretches, rest.high, key=attrgetter("high"))
        if first >= end:
            return rest
        known = self._stretches[end - 1 if descending else first]
        gap = Stretch(known.high, rest.high) if descending else Stretch(rest.low, known.low)
        return gap if gap.low < gap.high else known

    def _keep(self, stretch: Stretch, count: int) -> None:
        at = bisect_right(self._stretches, stretch.low, key=attrgetter("high"))
        if at == len(self._stretches) or stretch.high <= self._stretches[at].low:
            self._stretches.insert(at, stretch)
            self._counts[stretch] = count
        if len(self._stretches) > MAX_STRETCHES_KEPT:
            del self._counts[self._stretches.pop(0)]


def _up_to(last: Location, stretch: Stretch, descending: bool) -> Stretch:
    height, index = last
    return Stretch(last, stretch.high) if descending else Stretch(stretch.low, (height, index + 1))
