"""One toss of the common coin. Shares are verified only when its value is needed."""

from typing import Annotated

import msgspec

from consensus.runtime import Runtime
from consensus.validators.coin import SHARE_BYTES
from consensus.validators.committee import Statement

Share = Annotated[bytes, msgspec.Meta(max_length=SHARE_BYTES)]


class Toss:
    def __init__(self, runtime: Runtime, name: Statement) -> None:
        self._runtime = runtime
        self._name = name
        self._unverified: dict[int, bytes] = {}
        self._valid: dict[int, bytes] = {}
        self._value: int | None = None

    def own_share(self) -> bytes | None:
        runtime = self._runtime
        return runtime.crypto.make_share(self._name) if runtime.has_coin_share else None

    def add(self, sender: int, share: bytes) -> None:
        (self._valid if sender == self._runtime.me else self._unverified)[sender] = share

    def value(self) -> int | None:
        """Return a uniform 256-bit number, or None until t_s+1 valid shares are here."""
        runtime, needed = self._runtime, self._runtime.thresholds.one_honest
        while len(self._valid) < needed <= len(self._valid) + len(self._unverified):
            sender, share = self._unverified.popitem()
            if runtime.crypto.is_valid_share(sender, self._name, share):
                self._valid[sender] = share
            else:
                runtime.blame_member(sender, "an invalid coin share")
        if self._value is None and len(self._valid) >= needed:
            coin = runtime.crypto.combine_shares(self._name, self._valid)
            self._value = int.from_bytes(coin, "big")
        return self._value
