"""Key files: one signing key each, in NAME.json, beside its address in the clear.

Argon2id stretches the passphrase into a key for XSalsa20-Poly1305, which seals the signing key.
The file records the Argon2id costs, so that they can rise without stranding older files.
"""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import nacl.utils
from msgspec import Meta, Struct
from nacl.exceptions import CryptoError
from nacl.pwhash import argon2id
from nacl.secret import SecretBox
from nacl.signing import SigningKey

from ledger.primitives.address import AddressError, address_of, parse_address
from ledger.wallet.errors import WalletError
from ledger.wallet.files import create_directory, create_file, read_file

ARGON2_PASSES = 3
ARGON2_MEMORY_BYTES = 256 * 2**20

# Shorter than any address, so that a name is never taken for one.
MAX_NAME_LENGTH = 32
_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9_-]{{0,{MAX_NAME_LENGTH - 1}}}")


class _Stretching(Struct, frozen=True):
    """The upper bounds keep a damaged file from taking all memory or hours."""

    algorithm: Literal["argon2id"]
    passes: Annotated[int, Meta(ge=1, le=64)]
    memory_bytes: Annotated[int, Meta(ge=argon2id.MEMLIMIT_MIN, le=4 * 2**30)]
    salt: Annotated[bytes, Meta(min_length=argon2id.SALTBYTES, max_length=argon2id.SALTBYTES)]

    def box(self, passphrase: str) -> SecretBox:
        secret = _canonical(passphrase)
        try:
            key = argon2id.kdf(
                SecretBox.KEY_SIZE, secret, self.salt, self.passes, self.memory_bytes
            )
        except CryptoError:  # with these parameters, only the allocation can fail
            raise WalletError(
                "there is not enough memory to derive the key from the passphrase, which takes "
                f"{self.memory_bytes >> 20} MiB"
            ) from None
        return SecretBox(key)


class _Content(Struct, frozen=True):
    address: str
    encryption: _Stretching | None
    key: bytes


@dataclass(frozen=True, repr=False)
class KeyFile:
    path: Path
    address: str
    _content: _Content

    @classmethod
    def create(cls, directory: Path, name: str, key: SigningKey, passphrase: str | None) -> Self:
        """Save `key` under a new name. Only test wallets go without a passphrase."""
        path = unused_key_path(directory, name)
        address = address_of(bytes(key.verify_key))
        if passphrase is None:
            content = _Content(address, None, bytes(key))
        else:
            content = _seal(address, key, passphrase)
        create_directory(directory)
        create_file(path, content)
        return cls(path, address, content)

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_file(path, _Content, "a key file")
        try:
            return cls(path, parse_address(content.address), content)
        except AddressError as error:
            raise WalletError(f"{path} is damaged: {error}") from None

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def encrypted(self) -> bool:
        return self._content.encryption is not None

    def unlock(self, passphrase: str | None) -> SigningKey:
        seed = self._content.key
        if self._content.encryption is not None:
            if passphrase is None:
                raise WalletError(f"wallet {self.name} needs its passphrase")
            try:
                seed = self._content.encryption.box(passphrase).decrypt(seed)
            except CryptoError:
                raise WalletError(
                    f"wrong passphrase for wallet {self.name} (or {self.path} is damaged)"
                ) from None
        if len(seed) != 32 or address_of(bytes(SigningKey(seed).verify_key)) != self.address:
            raise WalletError(f"{self.path} is damaged: its key does not belong to its address")
        return SigningKey(seed)


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def key_path(directory: Path, name: str) -> Path:
    if not is_name(name):
        raise WalletError(
            f"{name!r} cannot name a wallet: use up to {MAX_NAME_LENGTH} letters, digits, - and _, "
            "starting with a letter or digit"
        )
    return directory / f"{name}.json"


def unused_key_path(directory: Path, name: str) -> Path:
    path = key_path(directory, name)
    if path.exists():
        raise WalletError(f"{path} exists, and a key is never overwritten: choose another name")
    return path


def _seal(address: str, key: SigningKey, passphrase: str) -> _Content:
    if not _canonical(passphrase):
        raise WalletError("the passphrase is empty")
    salt = nacl.utils.random(argon2id.SALTBYTES)
    stretching = _Stretching("argon2id", ARGON2_PASSES, ARGON2_MEMORY_BYTES, salt)
    return _Content(address, stretching, bytes(stretching.box(passphrase).encrypt(bytes(key))))


def _canonical(passphrase: str) -> bytes:
    """The same bytes from a prompt, a file or the environment, whichever system typed them."""
    return unicodedata.normalize("NFKC", passphrase).strip().encode(errors="surrogateescape")
