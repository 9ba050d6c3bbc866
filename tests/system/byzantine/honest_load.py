"""The other side of naming a flooder: validators that work as hard as they can are not named."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.cluster import Cluster
from tests.system.byzantine.siege import GIVE_UPS, counter, named_by

LATECOMER = 3
#: The number of transactions in each request of a client, and the size of each.
CLIENTS = [(1, 16), (1, 16), (500, 16), (2, 200_000)]


def run(directory, duration_s):
    """Saturate three validators, and have the fourth start halfway and catch up."""
    with Cluster(directory) as cluster:
        cluster.start(*range(LATECOMER))
        end_s = time.monotonic() + duration_s

        def write(index, count, size):
            while time.monotonic() < end_s:
                txs = [os.urandom(8).hex().encode() + b"=" + bytes(size) for _ in range(count)]
                statuses = {each["status"] for each in cluster.submit_many(index, txs)}
                assert statuses == {"committed"}

        with ThreadPoolExecutor(LATECOMER * len(CLIENTS)) as pool:
            jobs = [pool.submit(write, i, *each) for i in range(LATECOMER) for each in CLIENTS]
            time.sleep(duration_s / 2)
            cluster.start(LATECOMER)
            for job in jobs:
                job.result()
        cluster.submit(LATECOMER, b"caught=up")
        for index in cluster.processes:
            assert named_by(cluster, index) == set()
            assert counter(cluster, index, GIVE_UPS) == {None: 0}
