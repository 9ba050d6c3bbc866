"""Requests missing data from peers, so that one that lies or stalls costs little.

One peer is asked at a time. If it is slow the next is asked as well, and the first reply still
counts whenever it comes. A peer that had nothing useful is not asked for a while. The longer a peer
made this node wait, the further back in the queue it goes, so one that answers slowly on purpose
gets a small share of the time.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from consensus.chain.batch import Batch
from consensus.limits import (
    FETCH_PATIENCE_DELTAS,
    FETCH_QUEUE_FACTOR,
    FETCH_RETRY_DELTAS,
    MAX_PAGE_ITEMS,
    MAX_REPLY_PAYLOAD_BYTES,
    MAX_UNSYNCED_REPLIES,
    SERVE_BYTES_PER_MS,
    SERVE_ITEMS_PER_MS,
)
from consensus.message import BulkMessage, Lane
from consensus.runtime import Runtime
from consensus.validators.committee import Count


class Reply(BulkMessage, frozen=True):
    first_height: Count  # the lowest block that the sender keeps


def heights_per_reply(runtime: Runtime) -> int:
    """Return how many heights a reply covers. Certificates grow with the committee."""
    return MAX_PAGE_ITEMS // runtime.thresholds.n


def first_page(batches: Iterable[Batch]) -> list[Batch]:
    """Return as many of the first batches as may be sent to a peer at once."""
    page: list[Batch] = []
    size = 0
    for batch in batches:
        size += len(batch.payload)
        if size > MAX_REPLY_PAYLOAD_BYTES or len(page) == MAX_PAGE_ITEMS:
            break
        page.append(batch)
    return page


def pause_ms(lookups: int, batches: Sequence[Batch] = ()) -> float:
    """Return how long a peer must wait after being served, in proportion to the work."""
    size = sum(len(batch.payload) for batch in batches)
    return 1 + (lookups + len(batches)) / SERVE_ITEMS_PER_MS + size / SERVE_BYTES_PER_MS


class _Asked(NamedTuple):
    request: BulkMessage
    time_ms: float
    queue_length: int


class Fetcher:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._awaited: dict[int, _Asked] = {}
        self._place_ms = defaultdict[int, float](lambda: -math.inf)  # the lowest is asked first
        self._resting_until_ms = defaultdict[int, float](lambda: -math.inf)
        self._patient_until_ms = -math.inf
        self._last_asked = runtime.me
        self._unsynced_replies = 0

    def sources(self, height: int) -> list[int]:
        """Return the reachable peers that have not pruned this block."""
        peers = self._runtime.peers
        return [i for i in self._runtime.connected(Lane.BULK) if peers[i].first_height <= height]

    def poll(self, sources: Sequence[int], request: Callable[[], BulkMessage]) -> float | None:
        """Ask the next of these peers if it is time, and return when to try again."""
        runtime = self._runtime
        if not sources or self._unsynced_replies >= MAX_UNSYNCED_REPLIES:
            return None
        rested = [peer for peer in sources if runtime.has_come(self._resting_until_ms[peer])]
        if rested and runtime.has_come(self._patient_until_ms):
            peer = min(rested, key=lambda i: (self._place_ms[i], i <= self._last_asked, i))
            self._last_asked = peer
            self._awaited[peer] = asked = _Asked(request(), runtime.now.monotonic_ms, len(sources))
            self._resting_until_ms[peer] = runtime.after(FETCH_RETRY_DELTAS)
            self._patient_until_ms = runtime.after(FETCH_PATIENCE_DELTAS)
            self._requeue(peer, self._patient_until_ms)
            runtime.send(peer, asked.request)
        return max(self._patient_until_ms, min(self._resting_until_ms[peer] for peer in sources))

    def receive(self, peer: int, reply: Reply, use: Callable[[], bool]) -> None:
        """Pass a reply that was asked for to `use`, which says whether it helped."""
        if peer in self._awaited:
            self._runtime.peers[peer].first_height = reply.first_height
            self._requeue(peer, self._runtime.now.monotonic_ms)
            self.reset(peer)
            self._resting_until_ms[peer] = self._runtime.after(FETCH_PATIENCE_DELTAS)
            if use():
                self._resting_until_ms[peer] = -math.inf
                self._unsynced_replies += 1
                self._runtime.store.when_synced(self._count_synced)

    def request_to(self, peer: int) -> BulkMessage | None:
        """Return the request that this peer has yet to answer, if any."""
        return self._awaited[peer].request if peer in self._awaited else None

    def _requeue(self, peer: int, answered_ms: float) -> None:
        asked = self._awaited[peer]
        setback_ms = FETCH_QUEUE_FACTOR * asked.queue_length * (answered_ms - asked.time_ms)
        self._place_ms[peer] = asked.time_ms + setback_ms

    def _count_synced(self) -> None:
        self._unsynced_replies -= 1

    def reset(self, peer: int) -> None:
        """Expect nothing more from this peer: it has answered, or its link broke."""
        self._awaited.pop(peer, None)
        self._resting_until_ms[peer] = -math.inf
        if peer == self._last_asked:
            self._patient_until_ms = -math.inf
