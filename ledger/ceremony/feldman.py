"""Feldman's verifiable secret sharing on edwards25519, with a Schnorr proof of the secret.

A dealer draws a polynomial f, publishes each coefficient times the generator G, and gives
validator i the share f(i+1). The commitments fix f(i+1)*G, so each can check its own share.
The coin's polynomial is the sum of all dealers', which nobody knows if one of them is honest.
The proof keeps a late dealer from deriving its commitment from those of the others.

Points that come in must already be known to lie in the prime-order group.
"""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from hashlib import sha512

from nacl import bindings

from consensus.validators.coin import GROUP_ORDER

_IDENTITY = (1).to_bytes(32, "little")


@dataclass(frozen=True)
class Sharing:
    commitments: tuple[bytes, ...]
    proof: bytes
    shares: tuple[bytes, ...] = field(repr=False)


def share_new_secret(n: int, degree: int, context: bytes) -> Sharing:
    """`context` names the ceremony and the dealer, so that the proof is of no use elsewhere."""
    coefficients = [_random_scalar() for _ in range(degree + 1)]
    commitments = tuple(map(_times_generator, coefficients))
    nonce = _random_scalar()
    challenge = _challenge(context, commitments, _times_generator(nonce))
    proof = _encode(challenge) + _encode(nonce + challenge * coefficients[0])
    shares = (
        sum(coefficient * x**power for power, coefficient in enumerate(coefficients))
        for x in range(1, n + 1)
    )
    return Sharing(commitments, proof, tuple(map(_encode, shares)))


def proves_knowledge(commitments: Sequence[bytes], proof: bytes, context: bytes) -> bool:
    challenge, response = _decode(proof[:32]), _decode(proof[32:])
    nonce_point = _add([_times_generator(response), _times(-challenge, commitments[0])])
    return response < GROUP_ORDER and challenge == _challenge(context, commitments, nonce_point)


def is_share_of(commitments: Sequence[bytes], index: int, share: bytes) -> bool:
    value = _decode(share)
    return value < GROUP_ORDER and _times_generator(value) == public_share(commitments, index)


def public_share(commitments: Sequence[bytes], index: int) -> bytes:
    """f(index+1)*G."""
    return _add(_times((index + 1) ** power, point) for power, point in enumerate(commitments))


def add_commitments(sharings: Iterable[Sequence[bytes]]) -> list[bytes]:
    return [_add(column) for column in zip(*sharings, strict=True)]


def add_shares(shares: Iterable[bytes]) -> bytes:
    return _encode(sum(map(_decode, shares)))


def _challenge(context: bytes, commitments: Sequence[bytes], nonce_point: bytes) -> int:
    transcript = sha512(context).digest() + b"".join(commitments) + nonce_point
    return _decode(sha512(b"ledger/ceremony/1/proof" + transcript).digest()) % GROUP_ORDER


def _random_scalar() -> int:
    return 1 + secrets.randbelow(GROUP_ORDER - 1)


def _add(points: Iterable[bytes]) -> bytes:
    return reduce(bindings.crypto_core_ed25519_add, points)


# libsodium raises where a product would be the identity. A dishonest dealer can ask for that.
def _times(number: int, point: bytes) -> bytes:
    if number % GROUP_ORDER == 0 or point == _IDENTITY:
        return _IDENTITY
    return bindings.crypto_scalarmult_ed25519_noclamp(_encode(number), point)


def _times_generator(number: int) -> bytes:
    if number % GROUP_ORDER == 0:
        return _IDENTITY
    return bindings.crypto_scalarmult_ed25519_base_noclamp(_encode(number))


def _encode(number: int) -> bytes:
    return (number % GROUP_ORDER).to_bytes(32, "little")


def _decode(data: bytes) -> int:
    return int.from_bytes(data, "little")
