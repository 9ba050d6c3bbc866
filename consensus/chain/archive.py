"""Reads and extends the stored chain, for the replica, the API, observers and audits.

Methods that change the chain only return writes, which the caller commits atomically before it
calls again. The decision and header just below `first_height` are kept, as the base that the first
block builds on. The proofs of epochs are kept for ever, and may run ahead of the blocks.
"""

from collections.abc import Iterator
from threading import Lock

import msgspec

from consensus.chain.batch import Batch, position_of
from consensus.chain.decision import (
    CommittedBlock,
    Decision,
    InvalidBlockError,
    check_block,
    check_decision,
)
from consensus.chain.evidence import Evidence
from consensus.chain.header import CertifiedHeader, is_certified
from consensus.chain.lineage import EpochProof, Lineage, follow
from consensus.chain.manifest import Manifest, as_parent, genesis_manifest
from consensus.chain.store import (
    ACKNOWLEDGED,
    BATCHES,
    BLOCKS,
    DECISIONS,
    EVIDENCE,
    FIRST_HEIGHT_MARK,
    HEADERS,
    KEPT_MARK,
    MARKS,
    SETTLED_HEIGHT_MARK,
    SPLIT_MARK,
    Store,
    Write,
    delete,
    height_key,
    height_of,
    proof_key,
    put,
    read,
)
from consensus.limits import MAX_PRUNED_BLOCKS
from consensus.validators.committee import Committee


class Archive:
    def __init__(self, founders: Committee, store: Store) -> None:
        self._founders = founders
        #: The height of the state before the first block. It has a header, but no decision.
        self.genesis_height = founders.first_height - 1
        self._store = store
        self._lineage = Lineage(founders)
        self._lineage_lock = Lock()

    @property
    def lineage(self) -> Lineage:
        """The committees of all known epochs: always the same object, updated on each read."""
        lineage = self._lineage
        with self._lineage_lock:
            while proof := self.proof(lineage.latest.epoch + 1):
                lineage.restore(proof)
        return lineage

    def committee_at(self, height: int) -> Committee:
        return self.lineage.at(height)

    def proof(self, epoch: int) -> EpochProof | None:
        return read(self._store, MARKS, proof_key(epoch), EpochProof)

    def proofs(self, first_epoch: int = 1) -> list[EpochProof]:
        return self.lineage.proofs[max(0, first_epoch - 1) :]

    @property
    def first_height(self) -> int:
        """The height of the lowest block that has not been pruned."""
        return read(self._store, MARKS, FIRST_HEIGHT_MARK, int) or self.genesis_height + 1

    @property
    def is_pruned(self) -> bool:
        """Whether the stored blocks begin later than the chain does."""
        return self.first_height > self.genesis_height + 1

    @property
    def decided_height(self) -> int:
        return self._last_height(DECISIONS) or self.genesis_height

    @property
    def complete_height(self) -> int:
        """Every block up to here is stored with all its batches."""
        return self._last_height(BLOCKS) or self.first_height - 1

    @property
    def settled_height(self) -> int | None:
        """The height up to which the replica needs no more headers, or None without a replica."""
        return read(self._store, MARKS, SETTLED_HEIGHT_MARK, int)

    def decision(self, height: int) -> Decision | None:
        return read(self._store, DECISIONS, _lookup_key(height), Decision)

    def manifest(self, height: int) -> Manifest:
        """Return the manifest of a height that must be stored, or that of the genesis."""
        if height == self.genesis_height:
            return genesis_manifest(self._founders)
        if decision := self.decision(height):
            return decision.manifest
        raise InvalidBlockError(f"the decision for block {height} is missing from the store")

    def parent_of(self, height: int) -> Manifest:
        """Return the manifest that the slot of this height builds on."""
        return as_parent(self.manifest(height - 1), self.committee_at(height))

    def base(self) -> Manifest:
        """Return the manifest before the first block, in one read since pruning may move it."""
        if not self.is_pruned:
            return genesis_manifest(self._founders)
        return msgspec.msgpack.decode(next(self._store.scan(DECISIONS))[1], type=Decision).manifest

    def batch(self, key: bytes) -> Batch | None:
        return read(self._store, BATCHES, key, Batch)

    def batch_keys(self, height: int) -> list[bytes] | None:
        """Return the keys of a complete block's batches, in execution order."""
        return read(self._store, BLOCKS, _lookup_key(height), list[bytes])

    def block(self, height: int) -> CommittedBlock | None:
        keys, decision = self.batch_keys(height), self.decision(height)
        if keys is None or decision is None:
            return None
        batches = tuple(batch for key in keys if (batch := self.batch(key)))
        return CommittedBlock(decision, batches) if len(batches) == len(keys) else None

    def certified_header(self, height: int) -> CertifiedHeader | None:
        return read(self._store, HEADERS, _lookup_key(height), CertifiedHeader)

    def evidence(self) -> list[Evidence]:
        stored = self._store.scan(EVIDENCE)
        return [msgspec.msgpack.decode(value, type=Evidence) for _, value in stored]

    def add_proof(self, proof: EpochProof) -> list[Write]:
        """Check the proof of the next epoch and return its writes. A known proof needs none."""
        lineage, ended = self.lineage, proof.decision
        if proof.epoch <= lineage.latest.epoch:
            if lineage.committees[proof.epoch].change_id != proof.charter.id:
                raise InvalidBlockError(f"epoch {proof.epoch} began with another change")
            return []
        follow(lineage.latest, proof)
        if ended.height <= self.decided_height:
            raise InvalidBlockError(f"epoch {proof.epoch - 1} went on past block {ended.height}")
        return [put(MARKS, proof_key(proof.epoch), proof)]

    def mark_settled(self, height: int | None) -> list[Write]:
        """Set the settled height as a replica takes the store over, or clear it with None."""
        mark = SETTLED_HEIGHT_MARK
        return [delete(MARKS, mark) if height is None else put(MARKS, mark, height)]

    def keep_own_results(self, first_wrong: int | None) -> list[Write]:
        """Resolve a split in favour of this node's results.

        The stored certificates from height `first_wrong` on are for the other result, so they are
        deleted.
        """
        writes = [delete(MARKS, SPLIT_MARK), put(MARKS, KEPT_MARK, self.lineage.latest.epoch)]
        if first_wrong is not None:
            stored = self._store.scan(HEADERS, height_key(first_wrong))
            writes += [delete(HEADERS, key) for key, _ in stored]
            if (settled := self.settled_height) is not None:
                writes += self.mark_settled(min(settled, first_wrong - 1))
        return writes

    def append_block(self, block: CommittedBlock) -> list[Write]:
        check_block(self.committee_at(block.height), self.decision(self.complete_height), block)
        self._require_proof_after(block.decision)
        key = height_key(block.height)
        return [
            put(DECISIONS, key, block.decision),
            put(BLOCKS, key, [batch.tip.key for batch in block.batches]),
            *(put(BATCHES, batch.tip.key, batch) for batch in block.batches),
        ]

    def add_certified_header(self, certified: CertifiedHeader) -> list[Write]:
        header = certified.header
        if not is_certified(self.committee_at(header.height), certified):
            raise InvalidBlockError(f"the header of block {header.height} is not certified")
        decision = self.decision(header.height)
        if decision and decision.hash != header.manifest_hash:
            raise InvalidBlockError(f"the header of block {header.height} is for another block")
        return [put(HEADERS, height_key(header.height), certified)]

    def prune(self, before_height: int) -> list[Write]:
        """Drop some blocks below `before_height`, but none that a replica still needs."""
        first, settled = self.first_height, self.settled_height
        done = self.complete_height if settled is None else settled
        new_first = min(before_height, done + 1, first + MAX_PRUNED_BLOCKS)
        if new_first <= first:
            return []
        writes = [put(MARKS, FIRST_HEIGHT_MARK, new_first)]
        for height in range(first, new_first):
            writes += [delete(BATCHES, key) for key in self.batch_keys(height) or ()]
            writes += [delete(table, height_key(height - 1)) for table in (DECISIONS, HEADERS)]
            writes.append(delete(BLOCKS, height_key(height)))
        return writes

    def install_checkpoint(
        self, decision: Decision, certified_header: CertifiedHeader
    ) -> list[Write]:
        """Make `decision` the base of the chain, keeping all that lies past it. Offline only."""
        height, header = decision.height, certified_header.header
        check_decision(self.committee_at(height), decision)
        self._require_proof_after(decision)
        if (header.height, header.manifest_hash) != (height, decision.hash):
            raise InvalidBlockError(f"the checkpoint's header is not that of block {height}")
        if height < self.first_height - 1:
            raise InvalidBlockError(
                f"the checkpoint at block {height} is older than this store, "
                f"which begins at block {self.first_height}"
            )
        return self.add_certified_header(certified_header) + self.begin_after(decision)

    def begin_after(self, decision: Decision) -> list[Write]:
        height = decision.height
        return [
            *self._drop_up_to(decision.manifest),
            put(DECISIONS, height_key(height), decision),
            put(MARKS, FIRST_HEIGHT_MARK, height + 1),
            *([] if self.settled_height is None else [put(MARKS, SETTLED_HEIGHT_MARK, height)]),
        ]

    def _require_proof_after(self, decision: Decision) -> None:
        """Check that this decision names a change exactly if a stored proof says so."""
        change, following = decision.manifest.change, self.committee_at(decision.height + 1)
        begun = following.change_id if following.first_height == decision.height + 1 else None
        if (change.digest if change else None) != begun:
            raise InvalidBlockError(
                f"block {decision.height} and the proofs differ on whether an epoch ends there"
            )

    def _drop_up_to(self, base: Manifest) -> Iterator[Write]:
        below, through = base.slot - 1, base.slot
        for table, last in ((DECISIONS, below), (HEADERS, below), (BLOCKS, through)):
            for key, _ in self._store.scan(table):
                if height_of(key) > last:
                    break
                yield delete(table, key)
        for table in (BATCHES, ACKNOWLEDGED):
            for key, _ in self._store.scan(table):
                origin, number = position_of(key)
                if number <= base.number_of(origin):
                    yield delete(table, key)

    def _last_height(self, table: str) -> int:
        last = next(self._store.scan(table, reverse=True), None)
        return height_of(last[0]) if last else 0


def _lookup_key(height: int) -> bytes:
    """Return a height's key. A height that is out of range gets one that matches nothing."""
    return height_key(height) if 0 <= height < 2**64 else b"none"
