"""Keeps the chain of decisions: it announces each new one, and fetches those that were missed.

A decision is announced before anything is said in the next slot, so over ordered links a peer that
keeps up never hears of a slot that it cannot enter. One that is further behind fetches decisions
on the bulk lane, and holds the announcements that arrive meanwhile.

A decision goes to the store in the background. The journal keeps it until then, so that the votes
of the next slot need not wait. Two certified decisions that conflict prove a fork: the validator
keeps both, halts, and shows them to every peer that it meets. That holds for the latest epoch
only, since the keys of a retired committee may have fallen into anyone's hands.

A decision that names a change is appended only when the next committee is known. Until then it is
announced all the same, since whoever holds the charter may not have heard of it.
"""

from functools import partial
from typing import Annotated

import msgspec

from consensus.chain.decision import Decision
from consensus.chain.store import (
    DECISIONS,
    FORK_MARK,
    MARKS,
    UNSTORED,
    delete,
    height_key,
    put,
    read,
)
from consensus.gossip.fetch import Fetcher, Reply, heights_per_reply
from consensus.limits import MAX_DECISIONS_AHEAD, MAX_REPLY_ITEMS
from consensus.message import BulkMessage, Lane, Message, require
from consensus.runtime import Runtime
from consensus.validators.committee import Count


class Announcement(Message, frozen=True, tag=50):
    decision: Decision


class FetchDecisions(BulkMessage, frozen=True, tag=51):
    from_height: Count


class Decisions(Reply, frozen=True, tag=52):
    decisions: Annotated[tuple[Decision, ...], msgspec.Meta(max_length=MAX_REPLY_ITEMS)]


class DecisionLog:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._restore()
        self.height = runtime.archive.decided_height
        self.network_height = max(self.height, runtime.lineage.latest.first_height - 1)
        self.last = runtime.archive.decision(self.height)
        self.fetcher = Fetcher(runtime)
        self._ahead = {
            proof.decision.height: proof.decision
            for proof in runtime.lineage.proofs[-1:]
            if self.is_behind
        }
        # The next decision, if the charter of the change that it names is unknown.
        self.unexplained: Decision | None = None
        if fork := read(runtime.store, MARKS, FORK_MARK, tuple[Decision, Decision]):
            self._halt(*fork)

    @property
    def is_behind(self) -> bool:
        return self.network_height > self.height

    def learn(self, peer: int, decision: Decision) -> bool:
        """Take a decision that a peer announced, and say whether it is news."""
        state, height = self._runtime.peers[peer], decision.height
        if height >= self._runtime.lineage.latest.first_height and (other := self._rival(decision)):
            self._require_certificate(decision)
            self._keep_fork(other, decision)
        is_news = height > self.height and height not in self._ahead
        is_news = is_news and (height > state.height or height == self.height + 1)
        if is_news:
            self._hold(decision)
            if len(self._ahead) > MAX_DECISIONS_AHEAD:
                del self._ahead[min(each for each in self._ahead if each > self.height + 1)]
        state.height = max(state.height, height)
        return is_news

    def receive(self, peer: int, reply: Decisions) -> None:
        self.fetcher.receive(peer, reply, lambda: self._use(reply))

    def keep(self, decision: Decision) -> bool:
        """Take the open slot's own decision, and say whether it is news."""
        self.network_height = max(self.network_height, decision.height)
        is_news = decision.height not in self._ahead
        self._ahead.setdefault(decision.height, decision)
        return is_news

    def end_epoch_with(self, last: Decision) -> bool:
        """Take an epoch's last decision and drop any later ones held. Halt if it shows a fork."""
        if other := self._rival(last):
            self._keep_fork(other, last)
        if other or last.height <= self.height:
            return False
        self._ahead = {height: each for height, each in self._ahead.items() if height < last.height}
        self._ahead[last.height], self.network_height = last, last.height
        return True

    def take_next(self) -> Decision | None:
        decision, runtime = self._ahead.get(self.height + 1), self._runtime
        if decision and decision.manifest.change and runtime.committee is runtime.lineage.latest:
            if self.unexplained is None:
                self.unexplained = decision
                self._announce(decision)
            return None
        self.unexplained = None
        return self._ahead.pop(self.height + 1, None)

    def append(self, decision: Decision) -> bool:
        """Append a certified decision, or halt if it does not continue this chain."""
        assert decision.height == self.height + 1
        runtime = self._runtime
        if self.last and decision.manifest.parent != self.last.hash:
            self._keep_fork(self.last, decision)
        elif not self.last and decision.manifest.parent != runtime.committee.genesis_hash:
            runtime.halt("the chain has forked: block 1 is certified but follows another genesis")
        for proof in runtime.lineage.proofs[runtime.committee.epoch :][:1]:
            is_last = decision.manifest.change or decision.height == proof.decision.height
            if is_last and decision.hash != proof.decision.hash:
                self._keep_fork(decision, proof.decision)
        if runtime.halted:
            return False
        self.last, self.height = decision, decision.height
        self._ahead.pop(self.height, None)
        self.network_height = max(self.network_height, self.height)
        runtime.journal.defer(put(UNSTORED, height_key(self.height), decision))
        self._store(decision)
        if not self.is_behind:
            self._announce(decision)
        return True

    def poll(self) -> float | None:
        if not self.is_behind or self.unexplained:
            return None
        peers, wanted = self._runtime.peers, self.height + 1
        sources = [peer for peer in self.fetcher.sources(wanted) if peers[peer].height >= wanted]
        return self.fetcher.poll(sources, lambda: FetchDecisions(wanted))

    def _restore(self) -> None:
        runtime = self._runtime
        for key, data in list(runtime.journal.scan(UNSTORED)):
            decision = msgspec.msgpack.decode(data, type=Decision)
            if decision.height == runtime.archive.decided_height + 1:
                self._store(decision)
            else:
                runtime.journal.defer(delete(UNSTORED, key))

    def _store(self, decision: Decision) -> None:
        runtime, key = self._runtime, height_key(decision.height)
        runtime.store.stage(put(DECISIONS, key, decision))
        runtime.store.when_synced(partial(runtime.journal.defer, delete(UNSTORED, key)))

    def _rival(self, decision: Decision) -> Decision | None:
        known = self._known(decision.height)
        return known if known and known.manifest != decision.manifest else None

    def _known(self, height: int) -> Decision | None:
        if height >= self.height:
            return self.last if height == self.height else self._ahead.get(height)
        return self._runtime.archive.decision(height)

    def _keep_fork(self, own: Decision, other: Decision) -> None:
        self._runtime.store.stage(put(MARKS, FORK_MARK, (own, other)))
        self._halt(own, other)

    def _halt(self, own: Decision, other: Decision) -> None:
        if other.height == own.height:
            conflict = f"so is {other.hash.hex()}"
        else:
            conflict = f"block {other.height} follows {other.manifest.parent.hex()}"
        self._runtime.halt(
            f"the chain has forked: {own.hash.hex()} is certified as block {own.height}, "
            f"and {conflict}",
            (own, other),
        )

    def _announce(self, decision: Decision) -> None:
        runtime, announcement = self._runtime, Announcement(decision)
        connected = runtime.connected(Lane.CONSENSUS)
        lacking = [peer for peer in connected if runtime.peers[peer].height < decision.height]
        if lacking == connected:
            runtime.broadcast(announcement)
        else:
            for peer in lacking:
                runtime.send(peer, announcement)

    def _use(self, reply: Decisions) -> bool:
        wanted = self.height + 1
        for decision in reply.decisions[: heights_per_reply(self._runtime)]:
            if decision.height == wanted:
                if wanted not in self._ahead:
                    self._hold(decision)
                wanted += 1
                if decision.manifest.change and self._runtime.lineage.latest.first_height < wanted:
                    break  # the rest cannot be checked yet
        return wanted > self.height + 1

    def _hold(self, decision: Decision) -> None:
        self._require_certificate(decision)
        self._runtime.note_useful()
        self._ahead[decision.height] = decision
        self.network_height = max(self.network_height, decision.height)

    def _require_certificate(self, decision: Decision) -> None:
        runtime = self._runtime
        committee = runtime.lineage.at(decision.height)
        is_certified = decision.is_certified(runtime.verifier(committee), committee.thresholds)
        require(is_certified, "a decision without a valid commit certificate")
