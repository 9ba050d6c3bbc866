"""The manifest (the paper's B) is what a slot decides. Every vote signs a manifest's hash.

It is a pure function of its parent and n-t_s signed buffers (the paper's Σ). It names every
origin's committed tip, so the next slot needs no earlier manifest. Its block is the batches between
the parent's tips and its own. After the tips it may name a change of validators, and is then the
last manifest of its epoch.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated

import msgspec

from consensus.chain.batch import CHANGE, NO_DIGEST, Tip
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

PER_ORIGIN = msgspec.Meta(max_length=CHANGE + 1)
Tips = Annotated[tuple[Tip, ...], PER_ORIGIN]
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
    def change(self) -> Tip | None:
        return self.tips[-1] if self.tips and self.tips[-1].origin == CHANGE else None

    @property
    def batch_tips(self) -> tuple[Tip, ...]:
        """The committed tip of each origin, indexed by seat."""
        return self.tips[:-1] if self.change else self.tips

    def number_of(self, origin: int) -> int:
        """Return the origin's last committed batch number, or 0 for a seat that was never used."""
        tips = self.batch_tips
        return tips[origin].number if origin < len(tips) else 0

    @property
    def next_leader(self) -> int:
        """The next slot's fast-path leader: the first in the queue that contributed a buffer.

        So a dead validator stops being chosen, and a corrupt one cannot keep the lead.
        """
        return next(each for each in self.leader_queue if each in self.contributors)

    def execution_order(self, origin: int) -> int:
        """Return an origin's position in the block. The order rotates from slot to slot."""
        return (origin - self.slot) % len(self.batch_tips)


class _Opening(Manifest, frozen=True):
    """The parent of an epoch's first slot, in which every member is a contributor."""

    # No decoder yields this type. If one did, a peer could claim any hash for a manifest.
    @cached_property
    def hash(self) -> bytes:
        return self.parent


def genesis_manifest(committee: Committee) -> Manifest:
    """Return the parent of the chain's first slot. Its hash is the genesis hash."""
    slot, everyone = committee.first_height - 1, committee.seats
    tips = tuple(Tip(origin, 0, 0, NO_DIGEST) for origin in everyone)
    return _Opening(
        slot, committee.genesis_hash, tips, committee.genesis_time_ms, everyone, everyone
    )


def as_parent(manifest: Manifest, committee: Committee) -> Manifest:
    """Return the manifest as the next slot builds on it, given the committee of that slot."""
    if manifest.change is None:
        return manifest
    tips = tuple(
        Tip(seat, 0, holder.floor, NO_DIGEST)
        if holder.since_height > manifest.slot
        else manifest.tips[seat]
        for seat, holder in enumerate(committee.holders)
    )
    everyone = committee.seats
    return _Opening(manifest.slot, manifest.hash, tips, manifest.time_ms, everyone, everyone)


def build_manifest(parent: Manifest, buffers: Sequence[Buffer], thresholds: Thresholds) -> Manifest:
    # The (t_s+1)-th latest time is not ahead of every honest clock.
    time_ms = sorted((buffer.time_ms for buffer in buffers), reverse=True)[thresholds.t_s]
    tips = (tip for buffer in buffers for tip in buffer.tips)
    return _child(parent, tips, time_ms, (buffer.signer for buffer in buffers))


def merge_manifests(parent: Manifest, manifests: Sequence[Manifest]) -> Manifest:
    """Merge the manifests in the common subset into one, for when they differ."""
    tips = (tip for manifest in manifests for tip in manifest.tips)
    contributors = (each for manifest in manifests for each in manifest.contributors)
    return _child(parent, tips, max(manifest.time_ms for manifest in manifests), contributors)


def new_tips(parent: Manifest, manifest: Manifest) -> list[Tip]:
    return [tip for tip in manifest.batch_tips if tip.number > parent.tips[tip.origin].number]


def named_tips(parent: Manifest, manifest: Manifest) -> list[Tip]:
    """Return the tips that need a certificate: the new batches, and the change if any."""
    return new_tips(parent, manifest) + ([manifest.change] if manifest.change else [])


def _child(
    parent: Manifest, tips: Iterable[Tip], time_ms: int, contributors: Iterable[int]
) -> Manifest:
    best, changes, time_ms = list(parent.tips), [], max(time_ms, parent.time_ms + 1)
    for tip in tips:
        if tip.origin == CHANGE:
            changes += [tip] if tip.number > time_ms else []
        elif tip.number > parent.tips[tip.origin].number and tip.beats(best[tip.origin]):
            best[tip.origin] = tip
    leader = parent.next_leader
    return Manifest(
        slot=parent.slot + 1,
        parent=parent.hash,
        tips=(*best, *sorted(changes, key=lambda change: change.digest)[:1]),
        time_ms=time_ms,
        contributors=tuple(sorted(set(contributors))),
        leader_queue=(*(each for each in parent.leader_queue if each != leader), leader),
    )
