"""The prime-order group of edwards25519, for the coin and its key ceremony.

A point is its 32 bytes. Multiplying one from outside the group raises RuntimeError.
"""

from collections.abc import Iterable, Sequence
from functools import reduce

from nacl import bindings

GROUP_ORDER = 2**252 + 27742317777372353535851937790883648493
_FIELD_ORDER = 2**255 - 19
_MONTGOMERY_A = 486662
_SIGN_BIT = 1 << 255
_IDENTITY = (1).to_bytes(32, "little")


def encode_scalar(number: int) -> bytes:
    return (number % GROUP_ORDER).to_bytes(32, "little")


def decode_number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def evaluate(coefficients: Sequence[int], n: int) -> list[int]:
    """Return a polynomial's values at 1 to n, which are the validators' shares in order."""
    return [
        sum(coefficient * x**power for power, coefficient in enumerate(coefficients))
        for x in range(1, n + 1)
    ]


def add(points: Iterable[bytes]) -> bytes:
    return reduce(bindings.crypto_core_ed25519_add, points)


# libsodium raises where a product would be the identity. A dishonest dealer can ask for that.
def times(number: int, point: bytes) -> bytes:
    if number % GROUP_ORDER == 0 or point == _IDENTITY:
        return _IDENTITY
    return bindings.crypto_scalarmult_ed25519_noclamp(encode_scalar(number), point)


def times_generator(number: int) -> bytes:
    if number % GROUP_ORDER == 0:
        return _IDENTITY
    return bindings.crypto_scalarmult_ed25519_base_noclamp(encode_scalar(number))


def map_to_point(data: bytes) -> bytes:
    """Map 32 public bytes to a point with Elligator 2. The top bit is the sign of x.

    This is `crypto_core_ed25519_from_uniform` of libsodium 1.0, which its later branch has dropped.
    It is not constant-time.
    """
    number, p = decode_number(data), _FIELD_ORDER
    u = -_MONTGOMERY_A * pow(1 + 2 * (number % _SIGN_BIT) ** 2, -1, p) % p
    if pow(u**3 + _MONTGOMERY_A * u**2 + u, p // 2, p) == p - 1:  # not a square, so not a point
        u = -u - _MONTGOMERY_A
    y = (u - 1) * pow(u + 1, -1, p) % p
    point = (y | number & _SIGN_BIT).to_bytes(32, "little")
    for _ in range(3):  # the cofactor is 8
        point = add([point, point])
    return point
