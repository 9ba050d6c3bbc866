"""Passes batches to the peers that lack them, one page at a time.

Corrupt origins can leave a validator holding more uncommitted batches than a link can queue. So a
peer gets its next page only when it has read the last, and only after a pause that reconnecting
does not reset. Neither a slow peer nor one that keeps reconnecting can make the work pile up.
"""

import math
from collections import defaultdict

from consensus.gossip.fetch import first_page, pause_ms
from consensus.gossip.pool import Offer, Pool
from consensus.message import BulkMessage, Lane
from consensus.runtime import Runtime
from consensus.step import Send, earliest


class PageEnd(BulkMessage, frozen=True, tag=4):
    """Marks the end of a page of Offers."""


class PageRead(BulkMessage, frozen=True, tag=5):
    """Answers PageEnd, and so asks for the next page."""


class Relay:
    def __init__(self, runtime: Runtime, pool: Pool) -> None:
        self._runtime = runtime
        self._pool = pool
        self._reading: set[int] = set()
        self._free_at_ms = defaultdict[int, float](lambda: -math.inf)

    def receive(self, peer: int, message: PageEnd | PageRead) -> None:
        if isinstance(message, PageRead):
            self.reset(peer)
        elif self._runtime.step.sends[-1:] != [Send(peer, PageRead())]:  # one answers a whole flood
            self._runtime.send(peer, PageRead())

    def reset(self, peer: int) -> None:
        """Allow the peer another page, because it has read the last or its link broke."""
        self._reading.discard(peer)

    def poll(self) -> float | None:
        owed = self._pool.owed
        if not owed:
            return None
        for peer in sorted(owed - self._reading):
            if Lane.BULK not in self._runtime.peers[peer].lanes:
                owed.discard(peer)
            elif self._runtime.has_come(self._free_at_ms[peer]):
                self._send_page(peer)
        return earliest(*(self._free_at_ms[peer] for peer in owed - self._reading))

    def _send_page(self, peer: int) -> None:
        runtime, due = self._runtime, self._pool.due_to(peer)
        page = first_page(entry.batch for entry in due)
        for entry in due[: len(page)]:
            entry.offered_to.add(peer)
            runtime.send(peer, Offer(entry.batch, entry.signature))
        if page:
            runtime.send(peer, PageEnd())
            self._reading.add(peer)
            self._free_at_ms[peer] = runtime.now.monotonic_ms + pause_ms(len(due), page)
        if len(page) == len(due):
            self._pool.owed.discard(peer)
