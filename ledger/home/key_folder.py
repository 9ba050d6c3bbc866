"""A validator's secrets at rest: in three plain files, or together in one encrypted file.

The encrypted file counts whenever it is there. It is written before the plain ones are removed, and
removed after they are written, so a change that is cut short loses nothing and can be run again.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import msgspec
from pydantic import Field, PlainSerializer, PlainValidator

from ledger.errors import LedgerError, PassphraseNeededError
from ledger.formats.documents import Document, Section
from ledger.formats.encryption import KdfParams, decrypt, encrypt
from ledger.home.keys import CoinShare, ValidatorKeys
from ledger.primitives.fsync import make_directory, move, sync_path
from ledger.util.files import PRIVATE, write_once
from ledger.util.textfile import read_text

VALIDATOR_FILE, COIN_FILE, TLS_KEY_FILE = _PLAIN_FILES = (
    "validator.json",
    "coin.json",
    "tls-key.pem",
)
ENCRYPTED_FILE = "encrypted.json"


def _read_by_msgspec(kind: type) -> PlainValidator:
    def read(value: object) -> Any:
        try:
            return msgspec.convert(value, kind)
        except msgspec.ValidationError as error:
            raise ValueError(str(error)) from None

    return PlainValidator(read)


_SAVED_BY_MSGSPEC = PlainSerializer(lambda value: msgspec.to_builtins(value))


class _EncryptedKeys(Document):
    FORMAT = "ledger-encrypted-keys"

    encryption: Annotated[Any, _read_by_msgspec(KdfParams), _SAVED_BY_MSGSPEC]
    ciphertext: Annotated[bytes, _read_by_msgspec(bytes), _SAVED_BY_MSGSPEC]


class _Secrets(Section):
    keys: ValidatorKeys
    tls_key: str = Field(repr=False)
    coin_share: CoinShare | None = None

    def as_plain_files(self) -> dict[str, str]:
        files = {VALIDATOR_FILE: self.keys.to_json(), TLS_KEY_FILE: self.tls_key}
        return files | ({COIN_FILE: self.coin_share.to_json()} if self.coin_share else {})


class KeyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.encrypted_path = path / ENCRYPTED_FILE
        #: Called once, and only if the keys are encrypted and needed.
        self.ask_passphrase: Callable[[], str] | None = None
        self._unlocked: tuple[_Secrets, str] | None = None

    @property
    def is_encrypted(self) -> bool:
        return self.encrypted_path.exists()

    def unlock(self) -> None:
        """Ask for the passphrase now, if one is needed."""
        if self.is_encrypted:
            self._open()

    def validator_keys(self) -> ValidatorKeys:
        if self.is_encrypted:
            return self._open()[0].keys
        return ValidatorKeys.load(self.path / VALIDATOR_FILE)

    def has_coin_share(self) -> bool:
        if self.is_encrypted:
            return self._open()[0].coin_share is not None
        return (self.path / COIN_FILE).exists()

    def coin_share(self) -> CoinShare:
        if not self.is_encrypted:
            return CoinShare.load(self.path / COIN_FILE)
        if share := self._open()[0].coin_share:
            return share
        raise LedgerError(
            f"{self.encrypted_path} has no coin share: it is from before `ledger genesis finish`"
        )

    def source_of(self, name: str) -> Path:
        """The file that holds what the plain file of this name would."""
        return self.encrypted_path if self.is_encrypted else self.path / name

    @contextmanager
    def tls_key_file(self) -> Iterator[Path]:
        """OpenSSL takes a key only by its path. That of a pipe keeps it off the disk."""
        if not self.is_encrypted:
            yield self.path / TLS_KEY_FILE
            return
        key = self._open()[0].tls_key.encode()
        reading, writing = os.pipe()
        with os.fdopen(reading, "rb"):
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(key)
            yield Path(f"/dev/fd/{reading}")

    def create(self, keys: ValidatorKeys, tls_key: str, passphrase: str | None) -> None:
        make_directory(self.path, 0o700)
        secrets = _Secrets(keys=keys, tls_key=tls_key)
        if passphrase is None:
            self._write_plain(secrets)
        else:
            self._write_encrypted(secrets, passphrase)

    def add_coin_share(self, share: CoinShare) -> None:
        if self.is_encrypted:
            secrets, passphrase = self._open()
            self._write_encrypted(secrets.model_copy(update={"coin_share": share}), passphrase)
        else:
            write_once(self.path / COIN_FILE, share.to_json(), PRIVATE)

    def encrypt(self, passphrase: str) -> None:
        """Encrypt the keys, or change their passphrase if they are encrypted already."""
        for path in self.plain_files():
            if path.is_symlink():
                raise LedgerError(
                    f"{path} is a link, and what it leads to would stay unencrypted; "
                    "move that file here first"
                )
        if self.is_encrypted:
            secrets = self._open()[0]
            self._require_no_other_keys(secrets)
        else:
            secrets = _Secrets(
                keys=self.validator_keys(),
                tls_key=read_text(self.path / TLS_KEY_FILE),
                coin_share=self.coin_share() if self.has_coin_share() else None,
            )
        self._write_encrypted(secrets, passphrase)
        for path in self.plain_files():
            path.unlink()
        sync_path(self.path)

    def decrypt(self) -> None:
        if self.is_encrypted:
            self._write_plain(self._open()[0])
            self.encrypted_path.unlink()
            sync_path(self.path)

    def plain_files(self) -> list[Path]:
        """List the unencrypted key files, and any drafts of them that a killed process left."""
        patterns = [pattern for name in _PLAIN_FILES for pattern in (name, f".{name}.*")]
        return [path for pattern in patterns for path in self.path.glob(pattern)]

    def _open(self) -> tuple[_Secrets, str]:
        if self._unlocked is None:
            file = _EncryptedKeys.load(self.encrypted_path)
            if self.ask_passphrase is None:
                raise PassphraseNeededError(f"{self.encrypted_path} needs its passphrase")
            passphrase = self.ask_passphrase()
            plaintext = decrypt(file.encryption, file.ciphertext, passphrase)
            if plaintext is None:
                raise LedgerError(f"wrong passphrase for {self.encrypted_path} (or it is damaged)")
            self._unlocked = _Secrets.model_validate_json(plaintext), passphrase
        return self._unlocked

    def _require_no_other_keys(self, secrets: _Secrets) -> None:
        for name in _PLAIN_FILES:
            path = self.path / name
            if path.exists() and read_text(path) != secrets.as_plain_files().get(name):
                raise LedgerError(f"{path} is not what {ENCRYPTED_FILE} holds; move one away")

    def _write_plain(self, secrets: _Secrets) -> None:
        for name, text in secrets.as_plain_files().items():
            for stale in self.path.glob(f".{name}.*"):
                stale.unlink()
            write_once(self.path / name, text, PRIVATE)

    def _write_encrypted(self, secrets: _Secrets, passphrase: str) -> None:
        kdf, ciphertext = encrypt(secrets.model_dump_json().encode(), passphrase)
        file = _EncryptedKeys.model_construct(encryption=kdf, ciphertext=ciphertext)
        target = self.encrypted_path.resolve()
        draft = target.with_suffix(".new")
        for stale in target.parent.glob(f"*{draft.name}*"):  # maybe under an older passphrase
            stale.unlink()
        write_once(draft, file.to_json(), PRIVATE)
        move(draft, target)
        self._unlocked = secrets, passphrase
