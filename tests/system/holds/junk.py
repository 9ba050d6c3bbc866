"""Time honest payments while one origin of four fills its window with bad signatures."""

import signal
import sys
import tempfile
import time
from contextlib import contextmanager
from statistics import median

from ledger import Client, Wallet
from tests.support.cluster import PATIENCE_S, Cluster
from tests.system.faults import corrupt_node

SPANS_S = (5, 10, 15, 30, 60)


@contextmanager
def junk_from_node3(directory):
    """Yield the cluster and a way to pay, once the junk has begun."""
    with Cluster(directory, app="accounts") as cluster:
        chain = {"CHAIN_ID": cluster.homes[0].load_genesis().chain_id}
        cluster.launch(3, env=chain, program=[sys.executable, "-P", corrupt_node.__file__, "junk"])
        cluster.start(0, 1, 2).wait_for(3)
        wallets = cluster.directory / "wallets"
        payer, payee = (Wallet.open(name, directory=wallets) for name in ("treasury", "savings"))
        with Client(cluster.urls[0], timeout_s=PATIENCE_S) as client:
            payer.transfer(client, payee.address, 1)
            cluster.processes[3].send_signal(signal.SIGUSR1)
            yield cluster, lambda: payer.transfer(client, payee.address, 1)


def main():
    print("seconds of junk   payments   median ms   longest ms")
    with tempfile.TemporaryDirectory() as directory, junk_from_node3(directory) as (_, pay):
        began_s = time.monotonic()
        for from_s, until_s in zip((0, *SPANS_S), SPANS_S, strict=False):
            took_ms = []
            while (now_s := time.monotonic()) < began_s + until_s:
                pay()
                took_ms.append(1000 * (time.monotonic() - now_s))
                time.sleep(0.1)
            if took_ms:
                span = f"{from_s} to {until_s}"
                print(f"{span:>15} {len(took_ms):10} {median(took_ms):11.0f} {max(took_ms):12.0f}")


if __name__ == "__main__":
    main()
