"""The values of the slow path, each with the proof that it may be decided.

A *pair* is a manifest with n-t_s Abandons and, if any of them names a lock, that lock for this
very manifest; otherwise the buffers that give it. So if the fast path decided, there is no pair
for any other manifest.

A *ranked value* (the paper's k-vote) is a manifest of rank 0 with its pair, or of rank r with
n-t_s Commits of iteration r. One of those is honest, so it too goes back to a pair.
"""

from collections.abc import Mapping
from typing import Annotated

from consensus.agreement.buffers import Basis, Buffers
from consensus.agreement.context import SlotContext
from consensus.agreement.fast_path import Abandon, Lock, abandon_statement, check_lock
from consensus.chain.manifest import Manifest
from consensus.message import MisbehaviourError, require
from consensus.validators.committee import (
    PER_VALIDATOR,
    Count,
    Digest,
    Index,
    Record,
    SignatureBytes,
    Signatures,
    Statement,
)
from consensus.validators.quorum import are_enough


def rank_statement(slot: int, iteration: int, manifest_hash: bytes) -> Statement:
    return ("commit", slot, iteration, manifest_hash)


class SignedAbandon(Record, frozen=True):
    signer: Index
    locked: Digest | None
    signature: SignatureBytes


class Pair(Record, frozen=True):
    abandons: Annotated[tuple[SignedAbandon, ...], PER_VALIDATOR]
    votes: Signatures  # if an Abandon names a lock
    basis: Basis | None  # if none does


class RankedValue(Record, frozen=True):
    manifest: Manifest
    rank: Count
    pair: Pair | None  # at rank 0
    commits: Signatures  # above it

    @property
    def hash(self) -> bytes:
        return self.manifest.hash


class Values:
    """Forms this validator's pair, and checks the values of others, each claim once."""

    def __init__(self, context: SlotContext, buffers: Buffers) -> None:
        self._context = context
        self._buffers = buffers
        self._checked: dict[tuple[int, bytes], RankedValue] = {}

    def form_pair(self, abandons: Mapping[int, Abandon]) -> RankedValue | None:
        if len(abandons) < self._context.thresholds.sync_quorum:
            return None
        signed = tuple(SignedAbandon(who, a.locked, a.signature) for who, a in abandons.items())
        if lock := next((each.lock for each in abandons.values() if each.lock), None):
            return RankedValue(lock.manifest, 0, Pair(signed, lock.votes, None), ())
        if self._buffers.missing:
            return None
        manifest, basis = self._buffers.choose()
        return RankedValue(manifest, 0, Pair(signed, (), basis), ())

    def check(self, value: RankedValue) -> RankedValue:
        """Return the same manifest and rank with a verified proof. Pass on only that copy."""
        claim = (value.rank, value.hash)
        if claim not in self._checked:
            self._checked[claim] = (
                self._check_commits(value) if value.rank else self._check_pair(value)
            )
        return self._checked[claim]

    def forget(self) -> None:
        self._checked.clear()

    def _check_commits(self, value: RankedValue) -> RankedValue:
        context = self._context
        statement = rank_statement(context.slot, value.rank, value.hash)
        context.require_quorum(statement, value.commits, context.thresholds.sync_quorum)
        return RankedValue(value.manifest, value.rank, None, value.commits)

    def _check_pair(self, value: RankedValue) -> RankedValue:
        if (pair := value.pair) is None:
            raise MisbehaviourError("a value of rank 0 without its pair")
        self._check_abandons(pair.abandons)
        if named := {each.locked for each in pair.abandons if each.locked}:
            require(value.hash in named, "a pair that ignores a lock")
            check_lock(self._context, Lock(value.manifest, pair.votes))
            return RankedValue(value.manifest, 0, Pair(pair.abandons, pair.votes, None), ())
        if pair.basis is None:
            raise MisbehaviourError("a pair with neither a lock nor buffers")
        manifest, basis = self._buffers.check(pair.basis)
        require(manifest == value.manifest, "a pair whose buffers give another manifest")
        return RankedValue(value.manifest, 0, Pair(pair.abandons, (), basis), ())

    def _check_abandons(self, abandons: tuple[SignedAbandon, ...]) -> None:
        context = self._context
        signers = (each.signer for each in abandons)
        require(are_enough(signers, context.thresholds.sync_quorum), "a pair with too few Abandons")
        for each in abandons:
            statement = abandon_statement(context.slot, each.locked)
            context.require_signature(each.signer, statement, each.signature)
