"""Measures the longest gap between commits during a change of validators, and between changes.

One client writes to a validator that stays, each write as soon as the last has committed.
"""

import argparse
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from statistics import median

from tests.support.changing import add_candidate, approve, await_status, propose
from tests.support.cluster import Cluster

SETTLE_S = 1


@contextmanager
def commit_times(cluster):
    times_s, stopping = [], threading.Event()

    def write():
        while not stopping.is_set():
            cluster.submit(0, b"k=%d" % time.monotonic_ns())
            times_s.append(time.monotonic())

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(write)
        try:
            yield times_s
        finally:
            stopping.set()
    job.result()


def report(label, times_s):
    gaps_ms = [1000 * (later - earlier) for earlier, later in pairwise(times_s)]
    print(f"{label:<28}{len(gaps_ms):>8}{median(gaps_ms):>11.1f}{max(gaps_ms):>12.1f}", flush=True)


def measure(cluster, label, members, add=(), remove=()):
    """From the first approval until a second after every node has its new role."""
    path = propose(cluster, 0, add=add, remove=remove)
    needed = len(members) - cluster.get(0, "/v1/status")["t_s"]
    with commit_times(cluster) as times_s:
        time.sleep(SETTLE_S)
        del times_s[:-1]
        terms = approve(cluster, path, *members[:needed])
        await_status(cluster, 0, epoch=terms.epoch + 1)
        for indexes, role in ((add, "validator"), (remove, "retired")):
            for index in indexes:
                await_status(cluster, index, role=role)
        time.sleep(SETTLE_S)
    report(label, times_s)
    cluster.kill(*remove)
    return [*(index for index in members if index not in remove), *add]


def run(directory, rounds, delta_ms):
    with Cluster(directory, delta_ms=delta_ms) as cluster:

        def candidate():
            index = add_candidate(cluster, upstreams=[0])
            cluster.start(index)
            await_status(cluster, index, height=cluster.height(0))
            return [index]

        members = [0, 1, 2, 3]
        cluster.start()
        print(f"{'':<28}{'commits':>8}{'median ms':>11}{'longest ms':>12}")
        for _ in range(rounds):
            with commit_times(cluster) as times_s:
                time.sleep(3 * SETTLE_S)
            report(f"no change, in epoch {cluster.get(0, '/v1/status')['epoch']}", times_s)
            members = measure(cluster, "replacing one of four", members, candidate(), members[1:2])
            members = measure(cluster, "adding a fifth", members, add=candidate())
            members = measure(cluster, "removing the fifth", members, remove=members[-1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--delta-ms", type=int, default=100)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="ledger-gap-") as scratch:
        run(scratch, given.rounds, given.delta_ms)
