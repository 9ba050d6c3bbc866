"""The interface through which the protocol signs, verifies and tosses the common coin.

Nodes use `Ed25519Crypto`. The simulator can substitute a cheaper implementation.
"""

from collections.abc import Mapping
from typing import Protocol

from nacl.bindings import crypto_sign, crypto_sign_seed_keypair

from consensus.limits import MAX_CACHED_SIGNATURES
from consensus.validators import coin
from consensus.validators.committee import SIGNATURE_BYTES, Committee, Identity, Statement


class Crypto(Protocol):
    def sign(self, statement: Statement) -> bytes: ...

    def verify(self, signer: int, statement: Statement, signature: bytes) -> bool: ...

    def is_signed_by(self, verify_key: bytes, statement: Statement, signature: bytes) -> bool: ...

    def for_epoch(self, committee: Committee, identity: Identity) -> "Crypto": ...

    def make_share(self, name: Statement) -> bytes: ...

    def is_valid_share(self, signer: int, name: Statement, share: bytes) -> bool: ...

    def combine_shares(self, name: Statement, shares: Mapping[int, bytes]) -> bytes: ...


class Ed25519Crypto:
    """Caches recent valid signatures, its own included, since proofs quote them repeatedly."""

    def __init__(self, committee: Committee, identity: Identity) -> None:
        self._committee = committee
        self._identity = identity
        _, self._signing_key = crypto_sign_seed_keypair(identity.signing_seed)
        self._recent: set[tuple[bytes, Statement, bytes]] = set()
        self._older: set[tuple[bytes, Statement, bytes]] = set()

    def sign(self, statement: Statement) -> bytes:
        signed = crypto_sign(self._committee.signed_bytes(statement), self._signing_key)
        signature = signed[:SIGNATURE_BYTES]
        self._remember((self._identity.verify_key, statement, signature))
        return signature

    def verify(self, signer: int, statement: Statement, signature: bytes) -> bool:
        return self.is_signed_by(self._committee.key_of(signer), statement, signature)

    def is_signed_by(self, verify_key: bytes, statement: Statement, signature: bytes) -> bool:
        claim = (verify_key, statement, signature)
        if claim in self._recent or claim in self._older:
            return True
        if not self._committee.is_signed_by(verify_key, statement, signature):
            return False
        self._remember(claim)
        return True

    def for_epoch(self, committee: Committee, identity: Identity) -> Crypto:
        return Ed25519Crypto(committee, identity)

    def make_share(self, name: Statement) -> bytes:
        key = self._committee.coin_keys[self._identity.index]
        return coin.make_share(self._identity.coin_secret, key, self._committee.signed_bytes(name))

    def is_valid_share(self, signer: int, name: Statement, share: bytes) -> bool:
        key = self._committee.coin_keys[signer]
        return coin.is_valid_share(key, self._committee.signed_bytes(name), share)

    def combine_shares(self, name: Statement, shares: Mapping[int, bytes]) -> bytes:
        return coin.combine(shares)

    def _remember(self, claim: tuple[bytes, Statement, bytes]) -> None:
        if len(self._recent) >= MAX_CACHED_SIGNATURES:
            self._older, self._recent = self._recent, set()
        self._recent.add(claim)
