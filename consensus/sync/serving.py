"""Answering the requests of peers that are catching up, at a pace that cannot use up Δ.

Each reply costs its peer a pause in proportion to the work. Meanwhile the peer's latest request of
each kind waits, which is all that an honest peer ever has outstanding.
"""

import math
from collections.abc import Iterator

from consensus.chain.batch import Batch
from consensus.gossip.fetch import first_page, heights_per_reply, pause_ms
from consensus.gossip.pool import Pool, RepeatGossip
from consensus.limits import MAX_REPLY_ITEMS
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.sync.completion import Batches, BatchRange, FetchBatches
from consensus.sync.decisions import Decisions, FetchDecisions
from consensus.sync.headers import Certifier, FetchHeaders, Headers

Request = FetchDecisions | FetchBatches | FetchHeaders | RepeatGossip


class Server:
    def __init__(self, runtime: Runtime, pool: Pool, certifier: Certifier) -> None:
        self._runtime = runtime
        self._pool = pool
        self._certifier = certifier
        self._waiting: dict[tuple[int, type], Request] = {}
        self._free_at_ms = dict.fromkeys(runtime.peers, -math.inf)

    def receive(self, peer: int, request: Request) -> None:
        self._waiting[peer, type(request)] = request

    def poll(self) -> float | None:
        runtime = self._runtime
        for peer, kind in list(self._waiting):
            if runtime.has_come(self._free_at_ms[peer]):
                cost_ms = self._answer(peer, self._waiting.pop((peer, kind)))
                self._free_at_ms[peer] = runtime.now.monotonic_ms + cost_ms
        return earliest(*(self._free_at_ms[peer] for peer, _ in self._waiting))

    def _answer(self, peer: int, request: Request) -> float:
        """Send the reply, and return the pause that it costs."""
        runtime, archive = self._runtime, self._runtime.archive
        match request:
            case FetchDecisions():
                heights = self._heights_from(request.from_height)
                decisions = tuple(filter(None, map(archive.decision, heights)))
                runtime.send(peer, Decisions(archive.first_height, decisions))
                return pause_ms(len(heights))
            case FetchHeaders():
                heights = self._heights_from(request.from_height)
                certified = tuple(filter(None, map(archive.certified_header, heights)))
                signed = tuple(filter(None, map(self._certifier.own_signature, heights)))
                runtime.send(peer, Headers(archive.first_height, certified, signed))
                return pause_ms(len(heights))
            case FetchBatches():
                batches = first_page(batch for run in request.runs for batch in self._walk(run))
                runtime.send(peer, Batches(archive.first_height, tuple(batches)))
                return pause_ms(len(request.runs), batches)
            case RepeatGossip():
                self._pool.repeat_acknowledgements(peer)
                self._pool.repeat_offers(peer)
                return pause_ms(MAX_REPLY_ITEMS)

    def _heights_from(self, height: int) -> range:
        return range(height, height + heights_per_reply(self._runtime))

    def _walk(self, run: BatchRange) -> Iterator[Batch]:
        while run.number > run.floor and (batch := self._runtime.archive.batch(run.key)):
            yield batch
            run = run.before(batch)
