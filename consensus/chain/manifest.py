"""The manifest: what a slot decides, and what every vote signs the hash of (the paper's B).

It is a pure function of its parent and n-t_s signed buffers (the paper's Σ). It names every
origin's committed tip, so one manifest is enough to go on from; its block is the batches between
the parent's tips and its own.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated

from consensus.chain.batch import NO_DIGEST, Tip
from consensus.validators.committee import (
    PER_VALIDATOR,
    Committee,
    Count,
    Digest,
    Index,
    Record,
    SignatureBytes,
    digest_of,
)
from consensus.validators.thresholds import Thresholds

Tips = Annotated[tuple[Tip, ...], PER_VALIDATOR]
Validators = Annotated[tuple[Index, ...], PER_VALIDATOR]


class Buffer(Record, frozen=True):
    """A validator's clock, and the highest certified tips that it knows past the committed ones."""

    signer: Index
    time_ms: Count
    tips: Tips
    signature: SignatureBytes


class Manifest(Record, frozen=True, dict=True):
    slot: Count
    parent: Digest
    tips: Tips
    time_ms: Count
    contributors: Validators
    leader_queue: Validators

    @cached_property
    def hash(self) -> bytes:
        return digest_of("manifest", self)

    @property
    def next_leader(self) -> int:
        """A dead validator stops being chosen, and a corrupt one cannot keep the lead."""
        return next(each for each in self.leader_queue if each in self.contributors)

    def execution_order(self, origin: int) -> int:
        """Origins take turns at going first in a block."""
        return (origin - self.slot) % len(self.tips)


class _GenesisManifest(Manifest, frozen=True):
    # A type of its own, which no decoder yields: else a peer could claim any hash for a manifest.
    @cached_property
    def hash(self) -> bytes:
        return self.parent


def genesis_manifest(committee: Committee) -> Manifest:
    """The parent of slot 1. Its hash is the genesis hash."""
    everyone = tuple(range(committee.thresholds.n))
    tips = tuple(Tip(origin, 0, 0, NO_DIGEST) for origin in everyone)
    return _GenesisManifest(
        0, committee.genesis_hash, tips, committee.genesis_time_ms, everyone, everyone
    )


def build_manifest(parent: Manifest, buffers: Sequence[Buffer], thresholds: Thresholds) -> Manifest:
    # The (t_s+1)-th latest time is not ahead of every honest clock.
    time_ms = sorted((buffer.time_ms for buffer in buffers), reverse=True)[thresholds.t_s]
    tips = (tip for buffer in buffers for tip in buffer.tips)
    return _child(parent, tips, time_ms, (buffer.signer for buffer in buffers))


def merge_manifests(parent: Manifest, manifests: Sequence[Manifest]) -> Manifest:
    """The union of the common subset, when it holds more than one value."""
    tips = (tip for manifest in manifests for tip in manifest.tips)
    contributors = (each for manifest in manifests for each in manifest.contributors)
    return _child(parent, tips, max(manifest.time_ms for manifest in manifests), contributors)


def new_tips(parent: Manifest, manifest: Manifest) -> list[Tip]:
    return [tip for tip in manifest.tips if tip.number > parent.tips[tip.origin].number]


def _child(
    parent: Manifest, tips: Iterable[Tip], time_ms: int, contributors: Iterable[int]
) -> Manifest:
    best = list(parent.tips)
    for tip in tips:
        if tip.number > parent.tips[tip.origin].number and tip.beats(best[tip.origin]):
            best[tip.origin] = tip
    leader = parent.next_leader
    return Manifest(
        slot=parent.slot + 1,
        parent=parent.hash,
        tips=tuple(best),
        time_ms=max(time_ms, parent.time_ms + 1),
        contributors=tuple(sorted(set(contributors))),
        leader_queue=(*(each for each in parent.leader_queue if each != leader), leader),
    )
