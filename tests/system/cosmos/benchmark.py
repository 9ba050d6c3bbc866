"""Bank sends on four validators of one Cosmos SDK chain, on Ledger and on its own CometBFT.

`python -m tests.system.cosmos.benchmark` prints the table of docs/cometbft.md.
"""

import asyncio
import random
import statistics
import tempfile
import time
from base64 import b64encode
from contextlib import contextmanager
from functools import partial
from itertools import cycle

import aiohttp

from tests.support.cluster import PATIENCE_S
from tests.support.outside import hash_of, result
from tests.system.cosmos import sdk

VALIDATORS = 4
LATENCY_S = 8
#: Sends are spaced at random up to this, so that they do not fall in step with the blocks.
MAX_PAUSE_S = 1
SENDERS = 32
SENDS_EACH = 50
POLL_S = 0.2


async def call(session, url, method, **params):
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    async with session.post(url, json=body) as response:
        return await response.json()


async def latencies_s(session, url, txs):
    taken, end_s = [], time.monotonic() + LATENCY_S
    for tx in txs:
        await asyncio.sleep(random.uniform(0, MAX_PAUSE_S))
        if (start_s := time.monotonic()) > end_s:
            break
        committed = result(
            await call(session, url, "broadcast_tx_commit", tx=b64encode(tx).decode())
        )
        assert committed["check_tx"]["code"] == committed["tx_result"]["code"] == 0, committed
        taken.append(time.monotonic() - start_s)
    return taken


async def is_admitted(session, url, tx):
    answer = await call(session, url, "broadcast_tx_sync", tx=b64encode(tx).decode())
    return "result" in answer and answer["result"]["code"] == 0


async def flood(session, url, txs):
    """The account's last send can succeed only after all the others have had their turn."""
    for tx in txs:
        # Under load CometBFT refuses some, and takes them later.
        while not await is_admitted(session, url, tx):
            await asyncio.sleep(POLL_S)
    last = b64encode(bytes.fromhex(hash_of(txs[-1]))).decode()
    while "result" not in (found := await call(session, url, "tx", hash=last)):
        await asyncio.sleep(POLL_S)
    assert found["result"]["tx_result"]["code"] == 0, found


async def measure(urls, singles, floods):
    async with asyncio.timeout(PATIENCE_S), aiohttp.ClientSession() as session:
        taken = await asyncio.gather(*map(partial(latencies_s, session), urls, singles))
        start_s = time.monotonic()
        await asyncio.gather(*map(partial(flood, session), cycle(urls), floods))
        rate = sum(map(len, floods)) / (time.monotonic() - start_s)
    return rate, [each for of_node in taken for each in of_node]


@contextmanager
def on_ledger(chain):
    with chain.on_ledger() as cluster:
        yield sdk.started(cluster).urls


def main():
    with tempfile.TemporaryDirectory() as directory:
        chain = sdk.Chain(directory, VALIDATORS, senders=VALIDATORS + SENDERS)
        singles = [each.sends(100) for each in chain.senders[:VALIDATORS]]
        floods = [each.sends(SENDS_EACH) for each in chain.senders[VALIDATORS:]]
        engines = {
            "Ledger": on_ledger(chain),
            "CometBFT, `timeout_commit` 1 s": chain.on_cometbft("1s"),
            "CometBFT, `timeout_commit` 0": chain.on_cometbft("0s"),
        }
        print("| | Sends a second | Latency, median | Latency, worst | Sends timed |")
        print("|---|---|---|---|---|")
        for name, engine in engines.items():
            with engine as urls:
                rate, taken = asyncio.run(measure(urls, singles, floods))
            median_ms, worst_ms = 1000 * statistics.median(taken), 1000 * max(taken)
            row = f"{rate:.0f} | {median_ms:.0f} ms | {worst_ms:.0f} ms | {len(taken)}"
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
