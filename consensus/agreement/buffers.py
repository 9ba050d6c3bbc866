"""The exchange of buffers that opens a slot (steps 2 and 3 of the paper's SMR protocol).

A *buffer* lists the latest certified batch of each origin. A validator *wakes*, and broadcasts its
buffer, when that would not be empty. It adopts the certificates in the buffers that it sees, so one
validator that wakes with a batch wakes the rest with it, and an idle chain stays silent. Only the
first slot of a new committee wakes by itself.
"""

from itertools import pairwise
from typing import Annotated

from consensus.agreement.context import SlotContext
from consensus.chain.batch import Certificate, Tip
from consensus.chain.manifest import PER_ORIGIN, Buffer, Manifest, build_manifest, named_tips
from consensus.gossip.acknowledgements import Certificates
from consensus.message import UNSIGNED, SlotMessage, require
from consensus.validators.committee import (
    PER_VALIDATOR,
    Count,
    Record,
    SignatureBytes,
    Statement,
    digest_of,
)
from consensus.validators.quorum import are_enough

CertificateList = Annotated[tuple[Certificate, ...], PER_ORIGIN]

CLOCK_SKEW_MS = 1000  # assumed between honest validators; more only delays a slot by Δ
EXCHANGE_DELTAS = 2  # one buffer wakes the others, and theirs come back


def buffer_statement(slot: int, time_ms: int, tips: tuple[Tip, ...]) -> Statement:
    return ("buffer", slot, 0, time_ms, digest_of("tips", tips))


class Wake(SlotMessage, frozen=True, tag=10):
    """The sender's buffer, with a certificate for each tip."""

    time_ms: Count
    certificates: CertificateList
    signature: SignatureBytes = UNSIGNED

    @property
    def tips(self) -> tuple[Tip, ...]:
        return tuple(certificate.tip for certificate in self.certificates)

    @property
    def statement(self) -> Statement:
        return buffer_statement(self.slot, self.time_ms, self.tips)


class Basis(Record, frozen=True):
    """The proof of a manifest: exactly n-t_s buffers, and the certificates of its new tips."""

    buffers: Annotated[tuple[Buffer, ...], PER_VALIDATOR]
    certificates: CertificateList


class Buffers:
    def __init__(self, context: SlotContext, certificates: Certificates) -> None:
        self._context = context
        self._certificates = certificates
        self._buffers: list[Buffer] = []
        self.awake = False

    def restore(self, message: SlotMessage) -> None:
        self.awake = True

    def wants(self, message: SlotMessage) -> bool:
        return True

    def receive(self, sender: int, message: SlotMessage) -> None:
        if isinstance(message, Wake):
            buffer = Buffer(sender, message.time_ms, message.tips, message.signature)
            self._check_tips(buffer)
            for certificate in message.certificates:
                self._certificates.adopt(certificate)
            self._buffers.append(buffer)

    @property
    def is_due(self) -> bool:
        committee = self._context.runtime.committee
        is_first = committee.epoch > 0 and self._context.slot == committee.first_height
        return not self.awake and bool(self._certificates.best or is_first)

    def wake(self) -> None:
        if not self.awake:
            self.awake = True
            best, context = self._certificates.best, self._context
            certificates = tuple(best[origin] for origin in sorted(best))
            context.say(Wake(context.slot, max(0, context.runtime.now.wall_ms), certificates))

    @property
    def missing(self) -> int:
        return max(0, self._context.thresholds.sync_quorum - len(self._buffers))

    def choose(self) -> tuple[Manifest, Basis]:
        """Build a manifest from the buffers nearest this clock, as corrupt ones may lag."""
        context = self._context
        wall_ms = context.runtime.now.wall_ms
        nearest = sorted(self._buffers, key=lambda buffer: abs(buffer.time_ms - wall_ms))
        buffers = tuple(nearest[: context.thresholds.sync_quorum])
        manifest = build_manifest(context.parent, buffers, context.thresholds)
        return manifest, self._basis(manifest, buffers)

    def may_improve(self, manifest: Manifest) -> bool:
        """Whether the manifest's time lags, and buffers that could correct it may still come."""
        runtime = self._context.runtime
        tolerance_ms = CLOCK_SKEW_MS + EXCHANGE_DELTAS * runtime.committee.delta_ms
        is_lagging = runtime.now.wall_ms - manifest.time_ms > tolerance_ms
        return is_lagging and len(self._buffers) < runtime.thresholds.n

    def check(self, basis: Basis) -> tuple[Manifest, Basis]:
        """Verify a peer's basis. Return its manifest, and the basis with verified certificates."""
        context, buffers = self._context, basis.buffers
        size = context.thresholds.sync_quorum
        is_exact = len(buffers) == size and are_enough((each.signer for each in buffers), size)
        require(is_exact, "a manifest that is not from n-t_s buffers")
        for buffer in buffers:
            self._check_tips(buffer)
            statement = buffer_statement(context.slot, buffer.time_ms, buffer.tips)
            context.require_signature(buffer.signer, statement, buffer.signature)
        manifest = build_manifest(context.parent, buffers, context.thresholds)
        certified = [certificate.tip for certificate in basis.certificates]
        require(certified == named_tips(context.parent, manifest), "a tip without its certificate")
        for certificate in basis.certificates:
            self._certificates.adopt(certificate)
        return manifest, self._basis(manifest, buffers)

    def _basis(self, manifest: Manifest, buffers: tuple[Buffer, ...]) -> Basis:
        tips = named_tips(self._context.parent, manifest)
        return Basis(buffers, tuple(self._certificates[tip] for tip in tips))

    def _check_tips(self, buffer: Buffer) -> None:
        is_ordered = all(a.origin < b.origin for a, b in pairwise(buffer.tips))
        is_open = all(map(self._certificates.is_open, buffer.tips))
        require(is_ordered and is_open, "a buffer with repeated, unknown or committed tips")
