"""The common coin: Cachin, Kursawe and Shoup's threshold Diffie-Hellman scheme on edwards25519.

A secret polynomial f of degree t_s is shared so that validator i holds f(i+1), and everyone knows
f(i+1)*G. The coin with a given name is the hash of f(0)*H(name). A share is f(i+1)*H(name) with a
Chaum-Pedersen proof that it has the same logarithm as the validator's coin key. Any t_s+1 shares
interpolate to the same coin, and t_s shares say nothing about it.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from hashlib import sha256, sha512

from nacl import bindings

from consensus.validators.thresholds import Thresholds

GROUP_ORDER = 2**252 + 27742317777372353535851937790883648493
SHARE_BYTES = 96  # the point, then the proof's challenge and response


def deal(
    thresholds: Thresholds, random_bytes: Callable[[int], bytes]
) -> tuple[tuple[bytes, ...], tuple[bytes, ...]]:
    """Act as a trusted dealer: return every validator's coin key, and every validator's secret."""
    coefficients = [_number(random_bytes(64)) for _ in range(thresholds.one_honest)]
    secrets = [
        sum(coefficient * x**power for power, coefficient in enumerate(coefficients))
        for x in range(1, thresholds.n + 1)
    ]
    return tuple(map(_times_generator, secrets)), tuple(map(_scalar, secrets))


def make_share(coin_secret: bytes, coin_key: bytes, name: bytes) -> bytes:
    """The same arguments give the same share, so a restart cannot leak the secret."""
    secret, base = _number(coin_secret), _hash_to_point(name)
    point = _times(secret, base)
    nonce = _hash_to_number(b"nonce", coin_secret, base)
    challenge = _challenge(coin_key, base, point, _times_generator(nonce), _times(nonce, base))
    return point + _scalar(challenge) + _scalar(nonce + challenge * secret)


def is_valid_share(coin_key: bytes, name: bytes, share: bytes) -> bool:
    if len(share) != SHARE_BYTES:
        return False
    point, challenge, response = share[:32], _number(share[32:64]), _number(share[64:])
    if response >= GROUP_ORDER:
        return False
    base, minus = _hash_to_point(name), bindings.crypto_core_ed25519_sub
    try:
        on_generator = minus(_times_generator(response), _times(challenge, coin_key))
        on_base = minus(_times(response, base), _times(challenge, point))
    except RuntimeError:  # libsodium refuses a zero scalar, and a point outside the prime group
        return False
    return challenge == _challenge(coin_key, base, point, on_generator, on_base)


def combine(shares: Mapping[int, bytes]) -> bytes:
    """The coin's 32 bytes, from t_s+1 valid shares keyed by validator."""
    xs = [index + 1 for index in shares]
    terms = (_times(_lagrange(index + 1, xs), share[:32]) for index, share in shares.items())
    return sha256(b"ledger/coin/1/value" + reduce(bindings.crypto_core_ed25519_add, terms)).digest()


def _lagrange(x: int, xs: list[int]) -> int:
    """The weight of f(x) in f(0)."""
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
    halves = map(bindings.crypto_core_ed25519_from_uniform, (digest[:32], digest[32:]))
    return bindings.crypto_core_ed25519_add(*halves)


def _challenge(*points: bytes) -> int:
    return _hash_to_number(b"challenge", *points)


def _hash_to_number(purpose: bytes, *parts: bytes) -> int:
    return _number(sha512(b"ledger/coin/1/" + purpose + b"".join(parts)).digest()) % GROUP_ORDER


def _times(number: int, point: bytes) -> bytes:
    return bindings.crypto_scalarmult_ed25519_noclamp(_scalar(number), point)


def _times_generator(number: int) -> bytes:
    return bindings.crypto_scalarmult_ed25519_base_noclamp(_scalar(number))


def _scalar(number: int) -> bytes:
    return (number % GROUP_ORDER).to_bytes(32, "little")


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")
