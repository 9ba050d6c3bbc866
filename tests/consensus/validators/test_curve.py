from hashlib import sha256

import pytest
from nacl import bindings

from consensus.validators import coin, curve

FIELD_ORDER = 2**255 - 19


@pytest.mark.skipif(
    not hasattr(bindings, "crypto_core_ed25519_from_uniform"), reason="this libsodium lacks it"
)
def test_the_map_to_the_curve_is_the_one_of_libsodium():
    edges = [0, 1, 2, FIELD_ORDER - 1, FIELD_ORDER, FIELD_ORDER + 1, 2**255 - 1]
    inputs = [(edge | sign).to_bytes(32, "little") for edge in edges for sign in (0, 2**255)]
    for data in inputs + [sha256(b"%d" % number).digest() for number in range(500)]:
        assert curve.map_to_point(data) == bindings.crypto_core_ed25519_from_uniform(data)


def test_the_coin_does_without_that_function(monkeypatch):
    monkeypatch.delattr(bindings, "crypto_core_ed25519_from_uniform", raising=False)
    coin._hash_to_point.cache_clear()
    assert coin.passes_self_test()


def refuse(*_):
    raise RuntimeError("not in this build")


@pytest.mark.parametrize("other", [bindings.crypto_scalarmult_ed25519, refuse])
def test_a_library_that_multiplies_otherwise_fails_the_self_test(monkeypatch, other):
    monkeypatch.setattr(bindings, "crypto_scalarmult_ed25519_noclamp", other)
    assert not coin.passes_self_test()
