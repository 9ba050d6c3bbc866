"""Batches, in which transactions reach each validator once, outside consensus.

The validator that makes a batch is its *origin*. An origin numbers its batches 1, 2, 3..., and each
names the digest of the one before. A *tip* names a batch, and through it all its predecessors.
Whoever has stored a batch signs its tip; the origin's own signature is the first such
acknowledgement, and t_s+1 are a *certificate*.

A change of validators is named, acknowledged and certified in the same way, as the tip of the
origin CHANGE. Its incarnation is the epoch, its number the expiry, and its digest the id.
"""

from functools import cached_property
from hashlib import sha256
from typing import Annotated

import msgspec

from consensus.limits import MAX_PAYLOAD_BYTES, MAX_SEATS
from consensus.validators.committee import (
    Count,
    Digest,
    Index,
    Record,
    Signatures,
    Statement,
    digest_of,
)

NO_DIGEST = bytes(32)
CHANGE = MAX_SEATS


def batch_key(origin: int, number: int, digest: bytes) -> bytes:
    return bytes([origin]) + number.to_bytes(8, "big") + digest


def position_of(key: bytes) -> tuple[int, int]:
    """Return the origin and the number in a batch's key."""
    return key[0], int.from_bytes(key[1:9], "big")


class Tip(Record, frozen=True):
    origin: Annotated[int, msgspec.Meta(ge=0, le=CHANGE)]
    incarnation: Count
    number: Count
    digest: Digest

    @property
    def statement(self) -> Statement:
        return ("batch", self.origin, self.incarnation, self.number, self.digest)

    @property
    def key(self) -> bytes:
        return batch_key(self.origin, self.number, self.digest)

    def beats(self, other: "Tip") -> bool:
        """Whether this tip wins: by higher number, then lower digest. Changes go by digest."""
        if self.origin == CHANGE:
            return self.digest < other.digest
        return (self.number, other.digest) > (other.number, self.digest)


class Certificate(Record, frozen=True):
    tip: Tip
    acknowledgements: Signatures


class Batch(Record, frozen=True, dict=True):
    origin: Index
    incarnation: Count
    number: Count
    previous: Digest
    payload: Annotated[bytes, msgspec.Meta(max_length=MAX_PAYLOAD_BYTES)]

    @cached_property
    def payload_hash(self) -> bytes:
        return sha256(self.payload).digest()

    @cached_property
    def tip(self) -> Tip:
        position = (self.origin, self.incarnation, self.number)
        return Tip(*position, digest_of("batch", (*position, self.previous, self.payload_hash)))
