"""Learns of new epochs. This can run ahead of decisions, as a proof needs only the one before.

A node sends its latest proof first on every link, and each new proof before any message that
depends on it. So the members enter an epoch within Δ of each other, and a node can check whatever a
peer sends unless that peer is two epochs ahead. Such a peer is *early*, not faulty. It is ignored
until the proofs in between have been fetched, and resends its messages when it is shown the last of
them.
"""

from functools import partial
from typing import Annotated

import msgspec

from consensus.chain.decision import InvalidBlockError
from consensus.chain.lineage import EpochProof, TooOldError, follow
from consensus.chain.store import MARKS, UNSTORED_PROOFS, delete, height_key, proof_key, put
from consensus.gossip.fetch import Fetcher, Reply
from consensus.limits import MAX_PAGE_PROOFS
from consensus.message import BulkMessage, Lane, Message, MisbehaviourError
from consensus.runtime import Runtime
from consensus.sync.decisions import DecisionLog
from consensus.validators.committee import Count


class Succession(Message, frozen=True, tag=63):
    proof: EpochProof


class FetchProofs(BulkMessage, frozen=True, tag=64):
    from_epoch: Count


class Proofs(Reply, frozen=True, tag=65):
    proofs: Annotated[tuple[EpochProof, ...], msgspec.Meta(max_length=MAX_PAGE_PROOFS)]


def restore_proofs(runtime: Runtime) -> None:
    """Store the proofs that reached only the journal before a restart."""
    for key, data in list(runtime.journal.scan(UNSTORED_PROOFS)):
        proof = msgspec.msgpack.decode(data, type=EpochProof)
        if proof.epoch == runtime.lineage.latest.epoch + 1:
            _store(runtime, proof)
        else:
            runtime.journal.defer(delete(UNSTORED_PROOFS, key))


class ProofLog:
    def __init__(self, runtime: Runtime, decisions: DecisionLog) -> None:
        self._runtime = runtime
        self._decisions = decisions
        self.fetcher = Fetcher(runtime)
        self._early: set[int] = set()  # the peers that are two epochs ahead, or were

    def show(self, peer: int) -> None:
        if proofs := self._runtime.lineage.proofs:
            self._runtime.send(peer, Succession(proofs[-1]))

    def is_early(self, peer: int) -> bool:
        return self._runtime.peers[peer].epoch > self._runtime.lineage.latest.epoch

    def learn(self, proof: EpochProof) -> bool:
        """Keep the proof if it is the next epoch's, and say whether. Raises InvalidBlockError."""
        runtime, latest = self._runtime, self._runtime.lineage.latest
        if proof.epoch != latest.epoch + 1:
            return False
        try:
            follow(latest, proof, runtime.verifier(latest))
        except TooOldError as error:
            runtime.halt(str(error))
            return False
        if not self._decisions.end_epoch_with(proof.decision):
            return False
        runtime.journal.defer(put(UNSTORED_PROOFS, height_key(proof.epoch), proof))
        _store(runtime, proof)
        runtime.broadcast(Succession(proof))
        runtime.note_useful()
        return True

    def receive_succession(self, peer: int, proof: EpochProof) -> bool:
        """Take a peer's latest proof, and say whether it has just reached the latest epoch."""
        state = self._runtime.peers[peer]
        self._learn_from_peer(proof)
        is_news, state.epoch = proof.epoch > state.epoch, max(state.epoch, proof.epoch)
        if self.is_early(peer):
            self._early.add(peer)
        return is_news and proof.epoch == self._runtime.lineage.latest.epoch

    def receive(self, peer: int, reply: Proofs) -> None:
        self.fetcher.receive(peer, reply, lambda: sum(map(self._learn_from_peer, reply.proofs)) > 0)

    def poll(self) -> float | None:
        if not self._early:
            return None
        runtime = self._runtime
        self._early = set(filter(self.is_early, self._early))
        sources = [peer for peer in runtime.connected(Lane.BULK) if peer in self._early]
        return self.fetcher.poll(sources, lambda: FetchProofs(runtime.lineage.latest.epoch + 1))

    def _learn_from_peer(self, proof: EpochProof) -> bool:
        try:
            return self.learn(proof)
        except InvalidBlockError:
            raise MisbehaviourError("an invalid proof of an epoch") from None


def _store(runtime: Runtime, proof: EpochProof) -> None:
    assert proof.epoch == runtime.lineage.latest.epoch + 1
    runtime.store.stage(put(MARKS, proof_key(proof.epoch), proof))
    runtime.lineage = runtime.archive.lineage
    forget = partial(runtime.journal.defer, delete(UNSTORED_PROOFS, height_key(proof.epoch)))
    runtime.store.when_synced(forget)
