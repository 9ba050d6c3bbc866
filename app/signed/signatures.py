"""Verifies each transaction's signature once, though a node meets it at admission and in a block.

Verdicts are kept by the hash of the whole transaction, so the cache can change how long a block
takes but never what it does. libsodium releases the GIL, so threads put spare cores to work.
On busy cores they only add to the cost, so they rest whenever they find none.
"""

import os
import time
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

from ledger.primitives.envelope import has_valid_signature

MAX_CACHED_VERDICTS = 100_000
#: With more, the part of each call that holds the GIL would keep the threads waiting.
MAX_THREADS = 4
_MIN_SIGNATURES_PER_THREAD = 64
#: Threads that together got fewer cores than this are not used again for a while.
_MIN_CORES = 1.4
_REST_S = 5


class SignatureCache:
    def __init__(self, capacity: int = MAX_CACHED_VERDICTS, threads: int | None = None) -> None:
        self._capacity = capacity
        self._threads = threads or min(MAX_THREADS, os.cpu_count() or 1)
        self._resting_until_s = 0.0
        self._verdicts: OrderedDict[bytes, bool] = OrderedDict()

    def verify(self, tx: bytes) -> bool:
        digest = sha256(tx).digest()
        verdict = self._verdicts.get(digest)
        if verdict is None:
            verdict = has_valid_signature(tx)
            self._remember(digest, verdict)
        return verdict

    def verify_ahead(self, txs: Sequence[bytes]) -> None:
        """Fill the cache in parallel, if there is enough work to share."""
        if self._threads < 2 or len(txs) < 2 * _MIN_SIGNATURES_PER_THREAD:
            return
        if time.monotonic() < self._resting_until_s:
            return
        # Half the capacity at most, so that these verdicts are still there when they are needed.
        by_digest = {sha256(tx).digest(): tx for tx in txs[: self._capacity // 2]}
        unknown = [item for item in by_digest.items() if item[0] not in self._verdicts]
        threads = min(self._threads, len(unknown) // _MIN_SIGNATURES_PER_THREAD)
        if threads < 2:
            return
        began_s, began_cpu_s = time.monotonic(), time.process_time()
        with ThreadPoolExecutor(threads) as pool:
            for verdicts in pool.map(_verify_each, (unknown[i::threads] for i in range(threads))):
                for digest, verdict in verdicts:
                    self._remember(digest, verdict)
        if time.process_time() - began_cpu_s < _MIN_CORES * (time.monotonic() - began_s):
            self._resting_until_s = time.monotonic() + _REST_S

    def _remember(self, digest: bytes, verdict: bool) -> None:
        self._verdicts[digest] = verdict
        if len(self._verdicts) > self._capacity:
            self._verdicts.popitem(last=False)


def _verify_each(txs_by_digest: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bool]]:
    return [(digest, has_valid_signature(tx)) for digest, tx in txs_by_digest]
