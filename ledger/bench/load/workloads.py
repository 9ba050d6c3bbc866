"""The transactions. Each has a number, and can be recognised later in a block."""

import asyncio
import base64
import random
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from nacl.signing import SigningKey

from ledger.primitives.accounts import SetKey, Transfer
from ledger.primitives.address import address_of
from ledger.primitives.envelope import has_valid_signature, sign_tx
from ledger.primitives.message import Message

TX_BYTES = 250
_KEY_BYTES = 16
_VALUE_BYTES = TX_BYTES - _KEY_BYTES - len("=")
_KEY_SPACE = 16**_KEY_BYTES
#: Odd, so multiplying by it permutes the keys: they never repeat, and land all over the space.
_STRIDE = 0x9E3779B97F4A7C15
_INVERSE_STRIDE = pow(_STRIDE, -1, _KEY_SPACE)
#: Values are cut from this much noise, too much for a store's compression to find repeats.
_NOISE_BYTES = 4 * 1024 * 1024
_SIGNED_BETWEEN_PAUSES = 1000
_TIMED_VERIFIES = 200
_TIMING_ROUNDS = 10


class Workload(Protocol):
    #: How many transactions there are.
    size: int
    #: Whether one that was admitted can still fail, so that its result must be read.
    can_fail: bool

    def txs(self, first: int, count: int) -> list[bytes]: ...

    def number_of(self, tx: bytes) -> int | None:
        """None for somebody else's transaction."""


class KeyValues:
    """`key=value` on distinct keys, computed from the number, so that none is kept in memory."""

    can_fail = False

    def __init__(self, seed: int, size: int = 2**40) -> None:
        self.size = size
        source = random.Random(seed)
        self._origin = source.randrange(_KEY_SPACE)
        # CometBFT's kvstore allows neither "=" nor ":" in a value. Base64 has "=" only at its end.
        self._noise = base64.b64encode(source.randbytes(_NOISE_BYTES))

    def txs(self, first: int, count: int) -> list[bytes]:
        origin, noise = self._origin, self._noise
        txs = []
        for number in range(first, first + count):
            key = (origin + number * _STRIDE) % _KEY_SPACE
            start = key % _NOISE_BYTES
            txs.append(b"%016x=%b" % (key, noise[start : start + _VALUE_BYTES]))
        return txs

    def number_of(self, tx: bytes) -> int | None:
        try:
            key = int(tx[:_KEY_BYTES], 16)
        except ValueError:
            return None
        number = (key - self._origin) * _INVERSE_STRIDE % _KEY_SPACE
        return number if number < self.size and self.txs(number, 1) == [tx] else None


class Signed:
    """Transactions that were signed before the clock started."""

    can_fail = True

    def __init__(self, txs: list[bytes]) -> None:
        self.size = len(txs)
        self._txs = txs
        self._numbers = {tx: number for number, tx in enumerate(txs)}

    def txs(self, first: int, count: int) -> list[bytes]:
        return self._txs[first : first + count]

    def number_of(self, tx: bytes) -> int | None:
        return self._numbers.get(tx)


class Senders:
    """Accounts that take turns: transaction i is from sender i mod their number."""

    def __init__(self, count: int) -> None:
        self._keys = [SigningKey.generate() for _ in range(count)]
        self.addresses = [address_of(bytes(key.verify_key)) for key in self._keys]

    async def transfers(self, chain_id: str, count: int) -> Signed:
        messages = [Transfer(to=address, amount=1) for address in self.addresses]
        return await self._sign(chain_id, count, lambda: random.choice(messages))

    async def writes(self, chain_id: str, count: int) -> Signed:
        """For a running network, where these senders have no tokens to transfer."""

        def write() -> SetKey:
            return SetKey(key=random.randbytes(_KEY_BYTES), value=random.randbytes(_KEY_BYTES))

        return await self._sign(chain_id, count, write)

    async def _sign(self, chain_id: str, count: int, message: Callable[[], Message]) -> Signed:
        txs = []
        for number in range(count):
            nonce, sender = divmod(number, len(self._keys))
            txs.append(sign_tx(self._keys[sender], message(), chain_id=chain_id, nonce=nonce))
            if number % _SIGNED_BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)  # lets Ctrl-C through
        return Signed(txs)


def time_one_verify_s() -> float:
    """The best of several rounds, which gives the highest limit and so the hardest one to near."""
    key = SigningKey.generate()
    transfer = Transfer(to=address_of(bytes(key.verify_key)), amount=1)
    txs = [sign_tx(key, transfer, chain_id="timing", nonce=n) for n in range(_TIMED_VERIFIES)]
    return min(_time_verifying_s(txs) for _ in range(_TIMING_ROUNDS)) / len(txs)


def _time_verifying_s(txs: Sequence[bytes]) -> float:
    started_s = time.process_time()
    for tx in txs:
        has_valid_signature(tx)
    return time.process_time() - started_s
