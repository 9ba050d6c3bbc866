"""Cuts the power of an `accounts` cluster under load, and checks what it promised. Run as root."""

import argparse
import random
import sys
import time

from tests.support.cluster import Cluster
from tests.support.power import NoLoopMountError
from tests.system.faults.chaos import await_recovery, check, cut_power, disks_of, in_scratch
from tests.system.faults.load import BALANCES, Load
from tests.system.faults.witnessed_node import WITNESSED

NODES = range(4)


def run(directory, seed, cuts, env=None):
    """The first of each three cuts is of every node, and the others of one."""
    draw = random.Random(seed)

    def launch(indexes):
        for index in indexes:
            path = draw.choice(["--fast-path", "--fast-path", "--no-fast-path"])
            cluster.launch(index, path, program=WITNESSED)
        for index in indexes:
            cluster.wait_for(index)

    with (
        Cluster(
            directory, len(NODES), "accounts", env, app_state={"balances": BALANCES}
        ) as cluster,
        disks_of(cluster) as disks,
    ):
        launch(NODES)
        if env:  # nodes that do not sync would not even find their stores again
            for disk in disks:
                disk.sync()
        began_s = time.monotonic()
        with Load(cluster, seed) as load:
            for cut in range(cuts):
                await_recovery(cluster, load)
                time.sleep(draw.uniform(0, 0.3))
                victims = [draw.choice(NODES)] if cut % 3 else list(NODES)
                cut_power(cluster, disks, victims)
                print(f"{time.monotonic() - began_s:6.1f} s  cut {cut + 1}: {victims}", flush=True)
                launch(victims)
        check(cluster, load.history)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--cuts", type=int, default=100)
    given = parser.parse_args()
    try:
        with in_scratch(given.seed) as directory:
            run(directory, given.seed, given.cuts)
    except NoLoopMountError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
