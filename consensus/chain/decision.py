"""Decisions and their blocks, and how both are checked against the committee of their epoch.

A commit certificate is n-t_a Confirms from the fast path, or t_s+1 Decided from the common subset.
Two validators may hold different certificates for a slot, but always for the same manifest.
"""

from typing import Literal

from consensus.chain.batch import Batch
from consensus.chain.manifest import Manifest, as_parent, genesis_manifest, new_tips
from consensus.validators.committee import Committee, Record, Signatures, Statement
from consensus.validators.quorum import Verify, is_quorum
from consensus.validators.thresholds import Thresholds

Path = Literal["fast", "subset"]


class InvalidBlockError(ValueError):
    """A block, decision or header is not part of this chain."""


def commit_statement(path: Path, slot: int, manifest_hash: bytes) -> Statement:
    return ("confirm" if path == "fast" else "decided", slot, 0, manifest_hash)


def commit_quorum(path: Path, thresholds: Thresholds) -> int:
    return thresholds.async_quorum if path == "fast" else thresholds.one_honest


class Decision(Record, frozen=True):
    manifest: Manifest
    path: Path
    signatures: Signatures

    @property
    def height(self) -> int:
        return self.manifest.slot

    @property
    def hash(self) -> bytes:
        return self.manifest.hash

    @property
    def time_ms(self) -> int:
        return self.manifest.time_ms

    @property
    def contributors(self) -> tuple[int, ...]:
        return self.manifest.contributors

    def is_certified(self, verify: Verify, thresholds: Thresholds) -> bool:
        statement = commit_statement(self.path, self.height, self.hash)
        return is_quorum(verify, statement, self.signatures, commit_quorum(self.path, thresholds))


class CommittedBlock(Record, frozen=True):
    decision: Decision
    batches: tuple[Batch, ...]  # in execution order

    @property
    def height(self) -> int:
        return self.decision.height

    @property
    def hash(self) -> bytes:
        return self.decision.hash

    @property
    def time_ms(self) -> int:
        return self.decision.time_ms

    @property
    def path(self) -> Path:
        return self.decision.path

    @property
    def contributors(self) -> tuple[int, ...]:
        return self.decision.contributors


def check_decision(committee: Committee, decision: Decision) -> None:
    if not decision.is_certified(committee.verify, committee.thresholds):
        raise InvalidBlockError(f"block {decision.height} has no valid commit certificate")


def check_block(committee: Committee, parent: Decision | None, block: CommittedBlock) -> None:
    """Raise InvalidBlockError unless `block` follows `parent`, which is None for the first block.

    The committee is that of the block's height.
    """
    if parent and parent.manifest.change and committee.first_height != parent.height + 1:
        raise InvalidBlockError(f"the committee that follows block {parent.height} is not known")
    if parent is None and committee.epoch:
        raise InvalidBlockError(f"block {block.height} does not follow the genesis")
    before = as_parent(parent.manifest, committee) if parent else genesis_manifest(committee)
    manifest = block.decision.manifest
    check_decision(committee, block.decision)
    if (manifest.slot, manifest.parent) != (before.slot + 1, before.hash):
        raise InvalidBlockError(f"block {block.height} does not follow block {before.slot}")
    if not _are_its_batches(before, manifest, block.batches):
        raise InvalidBlockError(f"block {block.height} has other batches than were decided")


def _are_its_batches(parent: Manifest, manifest: Manifest, batches: tuple[Batch, ...]) -> bool:
    """Whether these are the manifest's batches. Each names the one before, so start at the last."""
    unmatched = list(batches)
    tips = sorted(new_tips(parent, manifest), key=lambda tip: manifest.execution_order(tip.origin))
    for tip in reversed(tips):
        digest = tip.digest
        for _ in range(tip.number - parent.tips[tip.origin].number):
            if not unmatched or unmatched[-1].tip.digest != digest:
                return False
            digest = unmatched.pop().previous
    return not unmatched
