"""Feldman deals for the next epoch's coin, with each share encrypted to its member's key.

The coin's polynomial is the sum of t_s+1 deals. One dealer is honest, so nobody knows it. Every
function here is pure, so the slow ones can run in another thread.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from hashlib import sha512
from itertools import count
from typing import Annotated

import msgspec
from nacl import bindings
from nacl.exceptions import CryptoError

from consensus.chain.terms import Digests, Terms
from consensus.validators import feldman
from consensus.validators.committee import (
    PER_VALIDATOR,
    Digest,
    Identity,
    Index,
    Record,
    SignatureBytes,
    digest_of,
)
from consensus.validators.curve import decode_number, times_generator

SealedShare = Annotated[bytes, msgspec.Meta(min_length=48, max_length=48)]


class Deal(Record, frozen=True, dict=True):
    dealer: Index
    commitments: Digests
    proof: SignatureBytes
    sealing_key: Digest
    shares: Annotated[tuple[SealedShare, ...], PER_VALIDATOR]  # in the order of the members

    @cached_property
    def digest(self) -> bytes:
        return digest_of("deal", self)


def make_deal(terms: Terms, dealer: int, secret: bytes) -> tuple[Deal, dict[int, bytes]]:
    """Derive a deal from a secret. Return it with its unencrypted shares, by seat."""
    context = _context(terms, dealer)
    stream = (sha512(secret + context + bytes([number])).digest() for number in count())
    sealing_key, sealing_secret = bindings.crypto_box_seed_keypair(next(stream)[:32])
    sharing = feldman.share_new_secret(
        max(terms.cards) + 1, terms.t_s, context, lambda _: next(stream)
    )
    shares = {seat: sharing.shares[seat] for seat in terms.cards}
    sealed = tuple(
        bindings.crypto_box(
            shares[seat],
            _nonce(context, seat),
            bindings.crypto_sign_ed25519_pk_to_curve25519(card.verify_key),
            sealing_secret,
        )
        for seat, card in terms.cards.items()
    )
    return Deal(dealer, sharing.commitments, sharing.proof, sealing_key, sealed), shares


@lru_cache(maxsize=64)
def is_well_formed(terms: Terms, deal: Deal) -> bool:
    """Whether a deal passes every check that needs no decrypted share."""
    return (
        (len(deal.commitments), len(deal.shares)) == (terms.t_s + 1, len(terms.members))
        and all(map(bindings.crypto_core_ed25519_is_valid_point, deal.commitments))
        and feldman.proves_knowledge(deal.commitments, deal.proof, _context(terms, deal.dealer))
    )


@lru_cache(maxsize=8)
def coin_keys(terms: Terms, deals: tuple[Deal, ...]) -> tuple[bytes, ...]:
    """Return each next member's public coin key. The deals must be well formed."""
    commitments = feldman.add_commitments(deal.commitments for deal in deals)
    return tuple(feldman.public_share(commitments, seat) for seat in terms.cards)


def open_shares(
    terms: Terms, deals: Sequence[Deal], identity: Identity, revealed: Mapping[int, bytes]
) -> list[bytes]:
    """Return this member's share of each deal, unchecked. A revealed share takes precedence."""
    seat = next(s for s, card in terms.cards.items() if card.verify_key == identity.verify_key)
    position = list(terms.cards).index(seat)
    signing_key = identity.signing_seed + identity.verify_key
    secret = bindings.crypto_sign_ed25519_sk_to_curve25519(signing_key)

    def opened(deal: Deal) -> bytes:
        nonce = _nonce(_context(terms, deal.dealer), seat)
        try:
            return bindings.crypto_box_open(deal.shares[position], nonce, deal.sealing_key, secret)
        except CryptoError:
            return bytes(32)

    return [revealed.get(deal.dealer) or opened(deal) for deal in deals]


def coin_secret(shares: Sequence[bytes], coin_key: bytes) -> bytes | None:
    """Return the sum of a member's shares, if that is the secret of its coin key."""
    secret = feldman.add_shares(shares)
    return secret if times_generator(decode_number(secret)) == coin_key else None


def _context(terms: Terms, dealer: int) -> bytes:
    """Bind a deal to its terms and dealer, so that no part of it can be reused in another."""
    return b"ledger/deal/1" + terms.digest + bytes([dealer])


def _nonce(context: bytes, seat: int) -> bytes:
    return sha512(context + bytes([seat])).digest()[: bindings.crypto_box_NONCEBYTES]
