"""`ledger`, with a timer on its event loop that notes the longest time between two of its turns.

The figures are in the file that `HOLDS_FILE` names, and whoever reads them sets them back to zero.
"""

import asyncio
import mmap
import os
import struct
import time
from pathlib import Path

from ledger.node import process
from ledger_command import main as ledger

#: In seconds: by the clock, the same less the time spent waiting for a core, and CPU time.
FIGURES = struct.Struct("ddd")
TICK_S = 0.001


def probe(loop):
    with Path(os.environ["HOLDS_FILE"]).open("r+b") as file:
        shared = mmap.mmap(file.fileno(), FIGURES.size)
    scheduling = os.open("/proc/thread-self/schedstat", os.O_RDONLY)

    def clocks():
        while True:  # a wait for a core between the readings would count in only one of them
            queued_ns = os.pread(scheduling, 64, 0).split()[1]
            now_s = time.monotonic()
            if queued_ns == os.pread(scheduling, 64, 0).split()[1]:
                return now_s, now_s - int(queued_ns) / 1e9, time.thread_time()

    def tick(before):
        now = clocks()
        spans = (after - earlier for after, earlier in zip(now, before, strict=True))
        FIGURES.pack_into(shared, 0, *map(max, FIGURES.unpack_from(shared), spans))
        loop.call_later(TICK_S, tick, now)

    tick(clocks())


def main():

    run_node = process.run_node

    async def run_probed_node(*arguments, **named):
        probe(asyncio.get_running_loop())
        await run_node(*arguments, **named)

    process.run_node = run_probed_node
    ledger()


if __name__ == "__main__":
    main()
