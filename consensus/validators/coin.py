"""The common coin: Cachin, Kursawe and Shoup's threshold Diffie-Hellman scheme on edwards25519.

A secret polynomial f of degree t_s is shared so that validator i holds f(i+1), and everyone knows
f(i+1)*G. The coin with a given name is the hash of f(0)*H(name). A share is f(i+1)*H(name) with a
Chaum-Pedersen proof that it has the same logarithm as the validator's coin key. Any t_s+1 shares
interpolate to the same coin, and t_s shares say nothing about it.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from hashlib import sha256, sha512
from itertools import count

from consensus.validators.curve import (
    GROUP_ORDER,
    add,
    decode_number,
    encode_scalar,
    evaluate,
    map_to_point,
    times,
    times_generator,
)
from consensus.validators.thresholds import Thresholds

SHARE_BYTES = 96  # the point, then the proof's challenge and response
_SELF_TEST_DIGEST = "f69885b42670ea90e53e66c53e9462315322c82dadc3d93d7c11cc29a95ea915"


def deal(
    thresholds: Thresholds, random_bytes: Callable[[int], bytes]
) -> tuple[tuple[bytes, ...], tuple[bytes, ...]]:
    """Act as a trusted dealer: return every validator's coin key, and every validator's secret."""
    coefficients = [decode_number(random_bytes(64)) for _ in range(thresholds.one_honest)]
    secrets = evaluate(coefficients, thresholds.n)
    return tuple(map(times_generator, secrets)), tuple(map(encode_scalar, secrets))


def make_share(coin_secret: bytes, coin_key: bytes, name: bytes) -> bytes:
    """Make a coin share. Its nonce is deterministic, so a restart cannot leak the secret."""
    secret, base = decode_number(coin_secret), _hash_to_point(name)
    point = times(secret, base)
    nonce = _hash_to_number(b"nonce", coin_secret, base)
    challenge = _challenge(coin_key, base, point, times_generator(nonce), times(nonce, base))
    return point + encode_scalar(challenge) + encode_scalar(nonce + challenge * secret)


def is_valid_share(coin_key: bytes, name: bytes, share: bytes) -> bool:
    if len(share) != SHARE_BYTES:
        return False
    point, challenge, response = share[:32], decode_number(share[32:64]), decode_number(share[64:])
    if response >= GROUP_ORDER:
        return False
    base = _hash_to_point(name)
    try:
        on_generator = add([times_generator(response), times(-challenge, coin_key)])
        on_base = add([times(response, base), times(-challenge, point)])
    except RuntimeError:  # the point is outside the group
        return False
    return challenge == _challenge(coin_key, base, point, on_generator, on_base)


def combine(shares: Mapping[int, bytes]) -> bytes:
    """Return the coin's 32 bytes, given t_s+1 valid shares keyed by seat."""
    xs = [index + 1 for index in shares]
    weighted = (times(_lagrange(index + 1, xs), share[:32]) for index, share in shares.items())
    return sha256(b"ledger/coin/1/value" + add(weighted)).digest()


def passes_self_test() -> bool:
    """Whether this machine's libraries give the shares and the coin that other nodes' do."""
    name = b"self-test"
    seeds = (sha512(name + bytes([number])).digest() for number in count())
    try:
        keys, secrets = deal(Thresholds(3, 1, 0), lambda _: next(seeds))
        shares = {index: make_share(secrets[index], keys[index], name) for index in (0, 2)}
        digest = sha256(b"".join(shares.values()) + combine(shares)).hexdigest()
    except RuntimeError:  # PyNaCl raises this for bad input, and if the build lacks a function
        return False
    return digest == _SELF_TEST_DIGEST and is_valid_share(keys[0], name, shares[0])


def _lagrange(x: int, xs: list[int]) -> int:
    """Return the Lagrange coefficient of f(x) in f(0)."""
    numerator = denominator = 1
    for other in xs:
        if other != x:
            numerator *= other
            denominator *= other - x
    return numerator * pow(denominator, -1, GROUP_ORDER)


@lru_cache(maxsize=64)
def _hash_to_point(name: bytes) -> bytes:
    # One Elligator map reaches only half of the group; the sum of two is close to uniform.
    digest = sha512(b"ledger/coin/1/base" + name).digest()
    return add(map(map_to_point, (digest[:32], digest[32:])))


def _challenge(*points: bytes) -> int:
    return _hash_to_number(b"challenge", *points)


def _hash_to_number(purpose: bytes, *parts: bytes) -> int:
    return (
        decode_number(sha512(b"ledger/coin/1/" + purpose + b"".join(parts)).digest()) % GROUP_ORDER
    )
