"""Verifies each transaction's signature once, though a node meets it at admission and in a block.

The cache holds hashes of whole transactions that passed, so it can change how long a block
takes but never what it does.
"""

from collections import OrderedDict
from hashlib import sha256

from app.envelope import has_valid_signature

MAX_CACHED_SIGNATURES = 100_000


class SignatureCache:
    def __init__(self, capacity: int = MAX_CACHED_SIGNATURES) -> None:
        self._capacity = capacity
        self._valid: OrderedDict[bytes, None] = OrderedDict()

    def verify(self, tx: bytes) -> bool:
        digest = sha256(tx).digest()
        if digest in self._valid:
            return True
        if not has_valid_signature(tx):
            return False
        self._valid[digest] = None
        if len(self._valid) > self._capacity:
            self._valid.popitem(last=False)
        return True
