"""What a page of a list costs, by where it lies: `python -m tests.app.kit.pages`."""

import time
from statistics import median

from app.kit.listing import Scan
from ledger import Application, LocalChain

KEYS, KEYS_PER_TX, ROUNDS = 1_000_000, 10_000, 21


class Filler(Application):
    def execute(self, tx):
        for number in range(int(tx), int(tx) + KEYS_PER_TX):
            self.state.set(f"item/{number:07}", "value")


def cpu_ms(host, scan):
    began_s = time.thread_time()
    assert len(host.scan(scan).items) == scan.limit
    return 1000 * (time.thread_time() - began_s)


def main():
    with LocalChain(Filler) as chain:
        for first in range(0, KEYS, KEYS_PER_TX):
            chain.block(b"%d" % first)
        chain.restart()
        for name, start in {"first": 0, "middle": KEYS // 2, "last": KEYS - 100}.items():
            scan = Scan("/item", after=b"%07d" % (start - 1) if start else None)
            taken = [cpu_ms(chain._recorder.host, scan) for _ in range(ROUNDS)]
            print(f"the {name} page: {median(taken):.2f} ms of CPU")


if __name__ == "__main__":
    main()
