"""Ideal signatures and coins, which cost next to nothing. Only for simulations.

A signature is a serial number in a register that all the validators of one run share, so it is
good exactly when its signer made it for that statement.
"""

from collections.abc import Mapping
from hashlib import sha256

from consensus.validators.coin import SHARE_BYTES
from consensus.validators.committee import SIGNATURE_BYTES, Committee, Identity, Statement

Register = dict[tuple[bytes, Statement], bytes]


class StandInCrypto:
    def __init__(self, register: Register, committee: Committee, identity: Identity) -> None:
        self._register = register
        self._committee = committee
        self._me = identity.verify_key

    def sign(self, statement: Statement) -> bytes:
        serial = (len(self._register) + 1).to_bytes(SIGNATURE_BYTES, "little")
        return self._register.setdefault((self._me, statement), serial)

    def verify(self, signer: int, statement: Statement, signature: bytes) -> bool:
        return self.is_signed_by(self._committee.key_of(signer), statement, signature)

    def is_signed_by(self, verify_key: bytes, statement: Statement, signature: bytes) -> bool:
        return self._register.get((verify_key, statement)) == signature

    def for_epoch(self, committee: Committee, identity: Identity) -> "StandInCrypto":
        return StandInCrypto(self._register, committee, identity)

    def make_share(self, name: Statement) -> bytes:
        return self.sign(name).ljust(SHARE_BYTES)

    def is_valid_share(self, signer: int, name: Statement, share: bytes) -> bool:
        signature = self._register.get((self._committee.key_of(signer), name))
        return signature is not None and share == signature.ljust(SHARE_BYTES)

    def combine_shares(self, name: Statement, shares: Mapping[int, bytes]) -> bytes:
        return sha256(self._committee.signed_bytes(name)).digest()
