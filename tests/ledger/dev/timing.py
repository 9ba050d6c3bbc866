"""How long `ledger dev` takes to serve, and to reload: `python -m tests.ledger.dev.timing`."""

import shutil
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import psutil

from examples.poll.poll import Ask
from tests.ledger.dev.running import Dev

ROUNDS = 5
BLOCKS = (10, 1000)
POLL = Path(__file__).parents[3] / "examples/poll/poll.py"


def cpu_s(dev):
    process = psutil.Process(dev.process.pid)
    return sum(sum(each.cpu_times()[:4]) for each in [process, *process.children(recursive=True)])


def main():
    samples = defaultdict(list)

    @contextmanager
    def started(dev, name, *flags):
        began_s = time.monotonic()
        with dev.running("poll.py", *flags):
            dev.until("Ready.")
            samples[name].append((time.monotonic() - began_s, cpu_s(dev)))
            yield

    with tempfile.TemporaryDirectory() as folder:
        dev = Dev(Path(folder))
        shutil.copy(POLL, folder)
        for _ in range(ROUNDS):
            with started(dev, "a new chain", "--reset"):
                pass
            with started(dev, "an existing chain"):
                pass
        with started(dev, "an existing chain"), dev.client() as client:
            wallet = dev.wallet()
            for blocks in BLOCKS:
                for nonce in range(client.status().height, blocks):
                    topic = "".join(chr(ord("a") + int(digit)) for digit in str(nonce))
                    ask = Ask(topic=topic, choices=["yes", "no"], minutes=1)
                    client.submit(wallet.sign(ask, chain_id=client.chain().id, nonce=nonce))
                    dev.until("  ok")
                for _ in range(ROUNDS):
                    time.sleep(2)  # for the node to come to rest
                    began_s, before_s = time.monotonic(), cpu_s(dev)
                    dev.save(poll=POLL.read_text())
                    dev.until("Reloaded.")
                    taken = (time.monotonic() - began_s, cpu_s(dev) - before_s)
                    samples[f"a reload of {blocks} blocks"].append(taken)
    for name, taken in samples.items():
        wall_s, used_s = map(median, zip(*taken, strict=True))
        print(f"{name}: {wall_s:.2f} s, {used_s:.2f} s of CPU")


if __name__ == "__main__":
    main()
