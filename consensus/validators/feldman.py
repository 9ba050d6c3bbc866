"""Feldman's verifiable secret sharing on edwards25519, with a Schnorr proof of the secret.

A dealer draws a polynomial f, publishes each coefficient times the generator G, and gives
validator i the share f(i+1). The commitments fix f(i+1)*G, so each can check its own share.
The coin's polynomial is the sum of several dealers', which nobody knows if one of them is honest.
The proof keeps a late dealer from deriving its commitment from those of the others.

Points that come in must already be known to lie in the prime-order group.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from hashlib import sha512

from consensus.validators.curve import (
    GROUP_ORDER,
    add,
    decode_number,
    encode_scalar,
    evaluate,
    times,
    times_generator,
)


@dataclass(frozen=True)
class Sharing:
    commitments: tuple[bytes, ...]
    proof: bytes
    shares: tuple[bytes, ...] = field(repr=False)


def share_new_secret(
    n: int, degree: int, context: bytes, random_bytes: Callable[[int], bytes]
) -> Sharing:
    """Deal a random secret. `context` names the occasion and the dealer, and binds the proof."""
    coefficients = [_random_scalar(random_bytes) for _ in range(degree + 1)]
    commitments = tuple(map(times_generator, coefficients))
    nonce = _random_scalar(random_bytes)
    challenge = _challenge(context, commitments, times_generator(nonce))
    proof = encode_scalar(challenge) + encode_scalar(nonce + challenge * coefficients[0])
    return Sharing(commitments, proof, tuple(map(encode_scalar, evaluate(coefficients, n))))


def proves_knowledge(commitments: Sequence[bytes], proof: bytes, context: bytes) -> bool:
    challenge, response = decode_number(proof[:32]), decode_number(proof[32:])
    nonce_point = add([times_generator(response), times(-challenge, commitments[0])])
    return response < GROUP_ORDER and challenge == _challenge(context, commitments, nonce_point)


def is_share_of(commitments: Sequence[bytes], index: int, share: bytes) -> bool:
    value = decode_number(share)
    return value < GROUP_ORDER and times_generator(value) == public_share(commitments, index)


def public_share(commitments: Sequence[bytes], index: int) -> bytes:
    """Return f(index+1)*G, the public key of that validator's share."""
    return add(times((index + 1) ** power, point) for power, point in enumerate(commitments))


def add_commitments(sharings: Iterable[Sequence[bytes]]) -> list[bytes]:
    return [add(column) for column in zip(*sharings, strict=True)]


def add_shares(shares: Iterable[bytes]) -> bytes:
    return encode_scalar(sum(map(decode_number, shares)))


def _challenge(context: bytes, commitments: Sequence[bytes], nonce_point: bytes) -> int:
    transcript = sha512(context).digest() + b"".join(commitments) + nonce_point
    return decode_number(sha512(b"ledger/ceremony/1/proof" + transcript).digest()) % GROUP_ORDER


def _random_scalar(random_bytes: Callable[[int], bytes]) -> int:
    return 1 + decode_number(random_bytes(64)) % (GROUP_ORDER - 1)
