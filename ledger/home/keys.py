"""A validator's secret keys, but for the TLS key, which is PEM text."""

import secrets
from typing import Self

from nacl.public import PrivateKey
from nacl.signing import SigningKey
from pydantic import Field

from ledger.formats.documents import Bytes32, Document


class ValidatorKeys(Document):
    """`signing_seed` signs votes; `seal_secret` opens the shares that the ceremony sends here."""

    FORMAT = "ledger-validator-keys"

    signing_seed: Bytes32 = Field(repr=False)
    seal_secret: Bytes32 = Field(repr=False)

    @classmethod
    def generate(cls, signing_seed: bytes | None = None) -> Self:
        return cls(
            signing_seed=signing_seed or secrets.token_bytes(32),
            seal_secret=secrets.token_bytes(32),
        )

    @property
    def verify_key(self) -> bytes:
        return bytes(SigningKey(self.signing_seed).verify_key)

    @property
    def seal_key(self) -> bytes:
        return bytes(PrivateKey(self.seal_secret).public_key)


class CoinShare(Document):
    """This validator's share of one chain's coin key, as a little-endian scalar."""

    FORMAT = "ledger-coin-share"

    genesis_hash: Bytes32
    secret: Bytes32 = Field(repr=False)
