"""Key files: one encrypted signing key each, in NAME.json, beside its address in the clear."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from msgspec import Struct
from nacl.signing import SigningKey

from ledger.errors import LedgerError
from ledger.formats.encryption import KdfParams, decrypt, encrypt
from ledger.primitives.address import AddressError, address_of, parse_address
from ledger.wallet.errors import WalletError
from ledger.wallet.files import create_directory, create_file, read_file

# Shorter than any address, so that a name is never taken for one.
MAX_NAME_LENGTH = 32
_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9_-]{{0,{MAX_NAME_LENGTH - 1}}}")


class _Content(Struct, frozen=True):
    address: str
    encryption: KdfParams | None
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
            with _as_wallet_error():
                content = _Content(address, *encrypt(bytes(key), passphrase))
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
            with _as_wallet_error():
                opened = decrypt(self._content.encryption, seed, passphrase)
            if opened is None:
                raise WalletError(
                    f"wrong passphrase for wallet {self.name} (or {self.path} is damaged)"
                )
            seed = opened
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


@contextmanager
def _as_wallet_error() -> Iterator[None]:
    try:
        yield
    except LedgerError as error:
        raise WalletError(str(error)) from None
