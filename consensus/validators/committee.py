"""Who the validators are, and what their signatures cover.

A signature is over a *statement*: a tuple of a kind and that kind's fields. The signed bytes are
always encoded here, never taken from the wire, and they begin with the genesis hash, so that a
signature means one thing on one chain.
"""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Annotated

import msgspec
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError

from consensus.validators.thresholds import MAX_VALIDATORS, Thresholds

SIGNATURE_BYTES = 64
_DOMAIN = b"ledger/consensus/1"

Digest = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
SignatureBytes = Annotated[
    bytes, msgspec.Meta(min_length=SIGNATURE_BYTES, max_length=SIGNATURE_BYTES)
]
Index = Annotated[int, msgspec.Meta(ge=0, lt=MAX_VALIDATORS)]
# Far enough below 2**63 that arithmetic on a peer's number cannot overflow an encoding.
Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
PER_VALIDATOR = msgspec.Meta(max_length=MAX_VALIDATORS)

Statement = tuple[str | int | bytes | None, ...]


class Record(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """An immutable value that is stored or sent as a MessagePack array."""


class Signature(Record, frozen=True):
    signer: Index
    signature: SignatureBytes


Signatures = Annotated[tuple[Signature, ...], PER_VALIDATOR]


def digest_of(kind: str, value: object) -> bytes:
    return sha256(msgspec.msgpack.encode((kind, value))).digest()


@dataclass(frozen=True)
class Committee:
    genesis_hash: bytes
    genesis_time_ms: int
    thresholds: Thresholds
    verify_keys: tuple[bytes, ...]
    coin_keys: tuple[bytes, ...]
    delta_ms: int

    @cached_property
    def validators_hash(self) -> bytes:
        thresholds = (self.thresholds.t_s, self.thresholds.t_a)
        return digest_of("validators", (thresholds, self.verify_keys, self.coin_keys))

    def signed_bytes(self, statement: Statement) -> bytes:
        return _DOMAIN + self.genesis_hash + msgspec.msgpack.encode(statement)

    def verify(self, signer: int, statement: Statement, signature: bytes) -> bool:
        if not 0 <= signer < self.thresholds.n or len(signature) != SIGNATURE_BYTES:
            return False
        try:
            crypto_sign_open(signature + self.signed_bytes(statement), self.verify_keys[signer])
        except BadSignatureError:
            return False
        return True


@dataclass(frozen=True)
class Identity:
    """One validator's place in the committee, and its secrets."""

    index: int
    signing_seed: bytes = field(repr=False)
    coin_secret: bytes = field(repr=False)
