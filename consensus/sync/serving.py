"""Answers the requests of peers that are catching up, at a pace that cannot use up Δ.

A reply is read from the store by a lookup, off the event loop. The peer must then wait in
proportion to the work. Meanwhile only its latest request of each kind is kept, which is all that an
honest peer ever has outstanding.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

from consensus.chain.batch import Batch
from consensus.chain.staging import Action
from consensus.gossip.fetch import Reply, first_page, heights_per_reply, pause_ms
from consensus.gossip.pool import Pool, RepeatGossip
from consensus.limits import MAX_PAGE_ITEMS, MAX_PAGE_PROOFS, MAX_REPLY_ITEMS
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.sync.completion import Batches, BatchRange, FetchBatches
from consensus.sync.decisions import Decisions, FetchDecisions
from consensus.sync.headers import Certifier, FetchHeaders, Headers, HeaderVote
from consensus.sync.proofs import FetchProofs, Proofs

Request = FetchDecisions | FetchBatches | FetchHeaders | FetchProofs | RepeatGossip


class Server:
    def __init__(
        self,
        runtime: Runtime,
        pool: Pool,
        certifier: Certifier,
        repeat_changes: Callable[[bytes], None],
    ) -> None:
        self._runtime = runtime
        self._pool = pool
        self._certifier = certifier
        self._repeat_changes = repeat_changes
        self._waiting: dict[tuple[int, type], Request] = {}
        self._free_at_ms = defaultdict[int, float](lambda: -math.inf)

    def receive(self, peer: int, request: Request) -> None:
        self._waiting[peer, type(request)] = request

    def poll(self) -> float | None:
        runtime = self._runtime
        for peer, kind in list(self._waiting):
            if runtime.has_come(self._free_at_ms[peer]):
                self._answer(peer, self._waiting.pop((peer, kind)))
        free_at_ms = (self._free_at_ms[peer] for peer, _ in self._waiting)
        return earliest(*filter(math.isfinite, free_at_ms))

    def _answer(self, peer: int, request: Request) -> None:
        self._free_at_ms[peer] = math.inf
        lookups = self._runtime.step.lookups
        match request:
            case FetchDecisions():
                lookups.append(partial(self._read_decisions, peer, request))
            case FetchHeaders():
                heights = self._heights_from(request.from_height)
                votes = tuple(filter(None, map(self._certifier.own_signature, heights)))
                lookups.append(partial(self._read_headers, peer, heights, votes))
            case FetchBatches():
                lookups.append(partial(self._read_batches, peer, request))
            case FetchProofs():
                lookups.append(partial(self._read_proofs, peer, request))
            case RepeatGossip():
                self._pool.repeat_acknowledgements(peer)
                self._pool.repeat_offers(peer)
                self._repeat_changes(self._runtime.peers[peer].verify_key)
                self._pause(peer, pause_ms(MAX_REPLY_ITEMS))

    # Lookups may run in another thread, so they touch nothing but the archive.

    def _read_decisions(self, peer: int, request: FetchDecisions) -> Action:
        archive, heights = self._runtime.archive, self._heights_from(request.from_height)
        reply = Decisions(archive.first_height, tuple(filter(None, map(archive.decision, heights))))
        return partial(self._reply, peer, reply, pause_ms(len(heights)))

    def _read_headers(self, peer: int, heights: range, votes: tuple[HeaderVote, ...]) -> Action:
        archive = self._runtime.archive
        certified = tuple(filter(None, map(archive.certified_header, heights)))
        reply = Headers(archive.first_height, certified, votes)
        return partial(self._reply, peer, reply, pause_ms(len(heights)))

    def _read_batches(self, peer: int, request: FetchBatches) -> Action:
        runs = request.runs[:MAX_PAGE_ITEMS]
        batches = first_page(batch for run in runs for batch in self._walk(run))
        reply = Batches(self._runtime.archive.first_height, tuple(batches))
        return partial(self._reply, peer, reply, pause_ms(len(runs), batches))

    def _read_proofs(self, peer: int, request: FetchProofs) -> Action:
        archive, first = self._runtime.archive, request.from_epoch
        proofs = filter(None, map(archive.proof, range(first, first + MAX_PAGE_PROOFS)))
        reply = Proofs(archive.first_height, tuple(proofs))
        return partial(self._reply, peer, reply, pause_ms(MAX_REPLY_ITEMS))

    def _reply(self, peer: int, reply: Reply, cost_ms: float) -> None:
        self._runtime.send(peer, reply)
        self._pause(peer, cost_ms)

    def _pause(self, peer: int, cost_ms: float) -> None:
        self._free_at_ms[peer] = self._runtime.now.monotonic_ms + cost_ms

    def _heights_from(self, height: int) -> range:
        return range(height, height + heights_per_reply(self._runtime))

    def _walk(self, run: BatchRange) -> Iterator[Batch]:
        while run.number > run.floor and (batch := self._runtime.archive.batch(run.key)):
            yield batch
            run = run.before(batch)
