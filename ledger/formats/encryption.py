"""Secrets under a passphrase, for wallets and validators alike.

Argon2id stretches the passphrase into a key for XSalsa20-Poly1305. The Argon2id costs are saved
with the secret, so that they can rise without stranding older files.
"""

import unicodedata
from typing import Annotated, Literal

import nacl.utils
from msgspec import Meta, Struct
from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import SecretBox

from ledger.errors import LedgerError

ARGON2_PASSES = 3
ARGON2_MEMORY_BYTES = 256 * 2**20


class KdfParams(Struct, frozen=True):
    """The upper bounds keep a damaged file from taking all memory or hours."""

    algorithm: Literal["argon2id"]
    passes: Annotated[int, Meta(ge=1, le=64)]
    memory_bytes: Annotated[int, Meta(ge=argon2id.MEMLIMIT_MIN, le=4 * 2**30)]
    salt: Annotated[bytes, Meta(min_length=argon2id.SALTBYTES, max_length=argon2id.SALTBYTES)]


def encrypt(secret: bytes, passphrase: str) -> tuple[KdfParams, bytes]:
    if not _canonical(passphrase):
        raise LedgerError("the passphrase is empty")
    salt = nacl.utils.random(argon2id.SALTBYTES)
    kdf = KdfParams("argon2id", ARGON2_PASSES, ARGON2_MEMORY_BYTES, salt)
    return kdf, bytes(_box(kdf, passphrase).encrypt(secret))


def decrypt(kdf: KdfParams, ciphertext: bytes, passphrase: str) -> bytes | None:
    """Return None for a wrong passphrase or an altered ciphertext, which look the same."""
    box = _box(kdf, passphrase)
    try:
        return box.decrypt(ciphertext)
    except CryptoError:
        return None


def _box(kdf: KdfParams, passphrase: str) -> SecretBox:
    costs = (kdf.passes, kdf.memory_bytes)
    try:
        key = argon2id.kdf(SecretBox.KEY_SIZE, _canonical(passphrase), kdf.salt, *costs)
    except CryptoError:  # with these parameters, only the allocation can fail
        raise LedgerError(
            "there is not enough memory to derive the key from the passphrase, which takes "
            f"{kdf.memory_bytes >> 20} MiB"
        ) from None
    return SecretBox(key)


def _canonical(passphrase: str) -> bytes:
    """The same bytes from a prompt, a file or the environment, whichever system typed them."""
    return unicodedata.normalize("NFKC", passphrase).strip().encode(errors="surrogateescape")
