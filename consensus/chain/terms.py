"""The terms of a change of validators, and the checks that any terms must pass.

A member keeps its *seat* (its index) for as long as it keeps its signing key. If it leaves and
returns, it gets the same seat, unless another has taken it. A newcomer takes an unused seat, or
else the one longest vacant. An *upgrade* is a change whose terms name later versions.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated

import msgspec
from nacl.bindings import crypto_core_ed25519_is_valid_point

from consensus.limits import MAX_DELTA_MS
from consensus.validators.committee import (
    PER_VALIDATOR,
    Card,
    Committee,
    Count,
    Digest,
    Member,
    Record,
    Versions,
    digest_of,
)
from consensus.validators.thresholds import ThresholdError, Thresholds

Digests = Annotated[tuple[Digest, ...], PER_VALIDATOR]


class TermsError(ValueError):
    """These terms cannot be drafted, approved or withdrawn. The message says why."""


class Terms(Record, frozen=True, dict=True):
    genesis_hash: Digest
    epoch: Count  # the epoch that the change ends
    members: Annotated[tuple[Member, ...], PER_VALIDATOR]  # in the order of seats
    t_s: Count
    t_a: Count
    delta_ms: Count
    expiry_ms: Count  # no block of this time or later can name the change
    # `awaits_newcomers`, with `versions` if there are any. A field of their own would change the
    # encoding, and so the digest, of all the terms that protocol 1 has signed.
    conditions: bool | tuple[bool, Versions]

    @property
    def awaits_newcomers(self) -> bool:
        """Whether each newcomer must be ready, and not only n-t_a members."""
        return self.conditions if isinstance(self.conditions, bool) else self.conditions[0]

    @property
    def versions(self) -> Versions | None:
        """The versions of the next epoch, or None if it keeps the present ones."""
        return None if isinstance(self.conditions, bool) else self.conditions[1]

    @cached_property
    def digest(self) -> bytes:
        return digest_of("terms", self)

    @cached_property
    def thresholds(self) -> Thresholds:
        return Thresholds(len(self.members), self.t_s, self.t_a)

    @cached_property
    def cards(self) -> dict[int, Card]:
        """The next members' cards, by seat."""
        return {member.seat: member.card for member in self.members}

    def seat_of(self, verify_key: bytes) -> int | None:
        return next((m.seat for m in self.members if m.card.verify_key == verify_key), None)


class Charter(Record, frozen=True, dict=True):
    """Everything that defines the next committee. Its hash is the *id* of the change."""

    terms: Terms
    coin_keys: Digests  # in the order of the members
    deals: Digests  # of the deals, and from protocol 2 of the answers to accusations too

    @cached_property
    def id(self) -> bytes:
        return digest_of("charter", self)


def draft_terms(
    committee: Committee,
    cards: Sequence[Card],
    *,
    expiry_ms: int,
    t_s: int | None = None,
    t_a: int | None = None,
    delta_ms: int | None = None,
    awaits_newcomers: bool = True,
    versions: Versions | None = None,
) -> Terms:
    """Draft terms that make exactly these cards the next committee, in whatever order given."""
    try:
        thresholds = Thresholds.choose(len(cards), t_s, t_a)
    except ThresholdError as error:
        raise TermsError(str(error)) from None
    terms = Terms(
        committee.genesis_hash,
        committee.epoch,
        _assign_seats(committee, cards),
        thresholds.t_s,
        thresholds.t_a,
        committee.delta_ms if delta_ms is None else delta_ms,
        expiry_ms,
        (awaits_newcomers, versions) if versions else awaits_newcomers,
    )
    check_terms(committee, terms)
    return terms


def check_terms(committee: Committee, terms: Terms) -> None:
    """Raise TermsError unless these terms could end the committee's epoch."""
    if terms.genesis_hash != committee.genesis_hash:
        raise TermsError(f"the terms are for another chain, of genesis {terms.genesis_hash.hex()}")
    if terms.epoch != committee.epoch:
        raise TermsError(
            f"the terms are for epoch {terms.epoch}, and this node is in epoch {committee.epoch}"
        )
    try:
        msgspec.msgpack.decode(msgspec.msgpack.encode(terms), type=Terms)
        Thresholds(len(terms.members), terms.t_s, terms.t_a)
    except (msgspec.ValidationError, OverflowError) as error:
        raise TermsError(f"the terms are malformed: {error}") from None
    except ThresholdError as error:
        raise TermsError(str(error)) from None
    if not 1 <= terms.delta_ms <= MAX_DELTA_MS:
        raise TermsError(f"Δ must be 1 to {MAX_DELTA_MS} ms, not {terms.delta_ms}")
    if versions := terms.versions:
        _check_versions(committee, versions)
    cards = [member.card for member in terms.members]
    _check_cards(committee, cards)
    if terms.members != _assign_seats(committee, cards):
        raise TermsError("the terms give the members other seats than are theirs")


def _check_versions(committee: Committee, versions: Versions) -> None:
    if list(versions.rules) != sorted(set(versions.rules)):
        raise TermsError("the rules must be in alphabetical order, each once")
    if dropped := versions.lacks(committee.versions):
        raise TermsError(f"the chain runs {dropped}, and no terms can take that back")


def _check_cards(committee: Committee, cards: Sequence[Card]) -> None:
    for field in Card.__struct_fields__:
        owners: dict[object, Card] = {}
        for card in cards:
            if (value := getattr(card, field)) in owners:
                raise TermsError(f"{owners[value].name!r} and {card.name!r} have the same {field}")
            owners[value] = card
    known = {holder.card.verify_key: holder.card for holder in committee.holders}
    for card in cards:
        if (before := known.get(card.verify_key)) is None:
            if not crypto_core_ed25519_is_valid_point(card.verify_key):
                raise TermsError(f"the key of {card.name!r} is not an Ed25519 public key")
        elif before.certificate != card.certificate:
            # Readiness would test its links with the old certificate, and they would break after
            # the change.
            raise TermsError(
                f"{card.name!r} keeps its signing key, so it must keep its TLS certificate too"
            )


def _assign_seats(committee: Committee, cards: Iterable[Card]) -> tuple[Member, ...]:
    holders, ordered = committee.holders, sorted(cards, key=lambda card: card.name)
    seats = {holder.card.verify_key: seat for seat, holder in enumerate(holders)}
    returning = {seats.get(card.verify_key) for card in ordered}
    vacant = sorted(
        (holder.left_height, seat)
        for seat, holder in enumerate(holders)
        if holder.left_height is not None and seat not in returning
    )
    free = iter([*range(len(holders), committee.max_seats), *(seat for _, seat in vacant)])
    members = [
        Member(seats[card.verify_key] if card.verify_key in seats else next(free), card)
        for card in ordered
    ]
    return tuple(sorted(members, key=lambda member: member.seat))
