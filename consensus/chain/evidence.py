"""Proof that a validator signed two statements of which an honest one signs at most one."""

from consensus.chain.store import height_key
from consensus.validators.committee import Record


class Evidence(Record, frozen=True):
    """`first` and `second` are NaCl signed messages: the validator's key alone opens them."""

    validator: int
    kind: str
    slot: int
    first: bytes
    second: bytes

    @property
    def key(self) -> bytes:
        return bytes([self.validator]) + height_key(self.slot) + self.kind.encode()
