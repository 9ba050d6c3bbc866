"""The committee (the validator set of an epoch), and the bytes that its signatures cover.

A signature is over a *statement*, which is a tuple of a kind and that kind's fields. The signed
bytes are always encoded here, never taken from the wire. They begin with the genesis hash, so that
a signature means one thing on one chain.
"""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Annotated, NamedTuple

import msgspec
from nacl.bindings import crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import BadSignatureError

from consensus.limits import MAX_RULES, MAX_SEATS
from consensus.validators.thresholds import MAX_VALIDATORS, Thresholds

SIGNATURE_BYTES = 64
ROUNDS = 4  # of block agreement in protocol 2; each doubles the timeouts of the one before
NO_SEAT = 255  # the seat number of a node that has never been a member
_DOMAIN = b"ledger/consensus/1"

Digest = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
SignatureBytes = Annotated[
    bytes, msgspec.Meta(min_length=SIGNATURE_BYTES, max_length=SIGNATURE_BYTES)
]
# A seat: a validator's index as a signer and as an origin of batches.
Index = Annotated[int, msgspec.Meta(ge=0, lt=MAX_SEATS)]
# The bound is so far below 2**63 that arithmetic on a peer's number cannot overflow an encoding.
Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
RuleName = Annotated[str, msgspec.Meta(pattern=r"\A[a-z0-9_]{1,64}\Z")]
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


class Card(Record, frozen=True):
    """A validator's public identity. Consensus uses only the key; the rest is for the links."""

    verify_key: Digest
    name: Annotated[str, msgspec.Meta(max_length=64)]
    address: Annotated[str, msgspec.Meta(max_length=300)]
    certificate: Annotated[str, msgspec.Meta(max_length=1024)]


class Member(Record, frozen=True):
    seat: Index
    card: Card


class Versions(Record, frozen=True):
    """What the validators of an epoch have agreed to run. Consensus reads only the protocol."""

    protocol: Annotated[int, msgspec.Meta(ge=1, le=2**31)] = 1
    rules: Annotated[tuple[RuleName, ...], msgspec.Meta(max_length=MAX_RULES)] = ()  # sorted
    app_version: Annotated[int, msgspec.Meta(ge=1, le=2**31)] = 1

    def lacks(self, other: "Versions") -> str | None:
        """Name the first thing that `other` has and these versions do not."""
        if self.protocol < other.protocol:
            return f"protocol {other.protocol}"
        if missing := [rule for rule in other.rules if rule not in self.rules]:
            return f"the rule {missing[0]}"
        if self.app_version < other.app_version:
            return f"version {other.app_version} of the application"
        return None


class Holder(NamedTuple):
    """The validator that has a seat, or that had it last if the seat is vacant."""

    card: Card
    since_height: int = 1
    floor: int = 0  # its first batch has the number after this one
    left_height: int | None = None  # the last block at which it was a member
    last_number: int | None = None  # the highest of its batches that may commit after it has left


@dataclass(frozen=True)
class Committee:
    """The validators of one epoch. Tuples are indexed by seat, and a vacant seat has empty keys."""

    genesis_hash: bytes
    genesis_time_ms: int
    thresholds: Thresholds
    verify_keys: tuple[bytes, ...]
    coin_keys: tuple[bytes, ...]
    delta_ms: int
    holders: tuple[Holder, ...] = ()
    epoch: int = 0
    first_height: int = 1
    change_id: bytes | None = None
    versions: Versions = field(default_factory=Versions)
    history_hash: bytes | None = None  # covers the last block of every earlier epoch
    max_seats: int = MAX_SEATS  # the simulator has fewer, so that its runs get to reuse one

    def __post_init__(self) -> None:
        if not self.holders:
            cards = (Card(key, *[f"v{seat}"] * 3) for seat, key in enumerate(self.verify_keys))
            object.__setattr__(self, "holders", tuple(map(Holder, cards)))

    @property
    def id(self) -> bytes:
        """The hash that a client can be given as its root of trust.

        From protocol 2 it also fixes the height at which each epoch so far began.
        """
        pinned = self.history_hash if self.versions.protocol >= 2 else self.change_id
        return pinned or self.genesis_hash

    @property
    def header_quorum(self) -> int:
        """The number of signatures that certify a header.

        Protocol 1 takes t_s+1, so honest validators with different code can certify two results.
        """
        thresholds = self.thresholds
        return thresholds.sync_quorum if self.versions.protocol >= 2 else thresholds.one_honest

    @property
    def rounds(self) -> int:
        """How many rounds of κ iterations block agreement tries before it gives up.

        Giving up lowers the faults tolerated from t_s to t_a, so protocol 2 puts it off.
        """
        has_more_to_lose = self.thresholds.t_s > self.thresholds.t_a
        return ROUNDS if self.versions.protocol >= 2 and has_more_to_lose else 1

    @property
    def last_iteration(self) -> int:
        """The iteration of block agreement whose Timeouts let validators give up."""
        return self.rounds * self.thresholds.kappa

    def round_of(self, iteration: int) -> int:
        """Return an iteration's round, counted from 0. The last round lasts until the slot ends."""
        return (min(iteration, self.last_iteration) - 1) // self.thresholds.kappa

    @cached_property
    def seats(self) -> tuple[int, ...]:
        return tuple(self._seats_by_key.values())

    @cached_property
    def members(self) -> tuple[Member, ...]:
        return tuple(Member(seat, self.holders[seat].card) for seat in self.seats)

    @cached_property
    def _seats_by_key(self) -> dict[bytes, int]:
        return {key: seat for seat, key in enumerate(self.verify_keys) if key}

    def seat_of(self, verify_key: bytes) -> int | None:
        return self._seats_by_key.get(verify_key)

    def key_of(self, seat: int) -> bytes:
        """Return the key of the member at this seat, or empty bytes if there is none."""
        return self.verify_keys[seat] if 0 <= seat < len(self.verify_keys) else b""

    @cached_property
    def validators_hash(self) -> bytes:
        thresholds = (self.thresholds.t_s, self.thresholds.t_a)
        return digest_of("validators", (thresholds, self.verify_keys, self.coin_keys))

    def signed_bytes(self, statement: Statement) -> bytes:
        return _DOMAIN + self.genesis_hash + msgspec.msgpack.encode(statement)

    def verify(self, signer: int, statement: Statement, signature: bytes) -> bool:
        return self.is_signed_by(self.key_of(signer), statement, signature)

    def is_signed_by(self, verify_key: bytes, statement: Statement, signature: bytes) -> bool:
        if not verify_key or len(signature) != SIGNATURE_BYTES:
            return False
        try:
            crypto_sign_open(signature + self.signed_bytes(statement), verify_key)
        except BadSignatureError:
            return False
        return True


@dataclass(frozen=True)
class Identity:
    """One validator's place in the committee, and its secrets."""

    index: int
    signing_seed: bytes = field(repr=False)
    coin_secret: bytes = field(repr=False)

    @cached_property
    def verify_key(self) -> bytes:
        return crypto_sign_seed_keypair(self.signing_seed)[0]
