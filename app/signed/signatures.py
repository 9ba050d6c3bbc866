"""Verifies each transaction's signature once, though a node meets it at admission and in a block.

Verdicts are kept by the hash of the whole transaction, so the cache can change how long a block
takes but never what it does. libsodium releases the GIL, so threads put spare cores to work.
On busy cores they only add to the cost, so they rest whenever they prove no faster than one thread.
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
#: So many are verified on the caller's thread first, to learn what one costs there.
_SAMPLE_SIGNATURES = 8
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
        sample, others = unknown[:_SAMPLE_SIGNATURES], unknown[_SAMPLE_SIGNATURES:]
        began_cpu_s = time.process_time()
        verdicts = _verify_each(sample)
        alone_s = (time.process_time() - began_cpu_s) * len(others) / len(sample)
        began_s = time.monotonic()
        with ThreadPoolExecutor(threads) as pool:
            for more in pool.map(_verify_each, (others[i::threads] for i in range(threads))):
                verdicts += more
        if time.monotonic() - began_s >= alone_s:
            self._resting_until_s = time.monotonic() + _REST_S
        for digest, verdict in verdicts:
            self._remember(digest, verdict)

    def _remember(self, digest: bytes, verdict: bool) -> None:
        self._verdicts[digest] = verdict
        if len(self._verdicts) > self._capacity:
            self._verdicts.popitem(last=False)


def _verify_each(txs_by_digest: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bool]]:
    return [(digest, has_valid_signature(tx)) for digest, tx in txs_by_digest]
