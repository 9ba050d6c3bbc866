"""Replaces validators under load, killing nodes and cutting their power in each step of a change.

Nobody approves a second time, so a change that forgot anything would never take effect.
"""

import argparse
import random
import time
from contextlib import ExitStack

from tests.support.changing import add_candidate, approve, await_status, propose, status_of
from tests.support.cluster import PATIENCE_S, Cluster, wait_until
from tests.support.power import Disk, NoLoopMountError
from tests.system.faults.chaos import await_recovery, check, cut_power, in_scratch
from tests.system.faults.load import BALANCES, Load
from tests.system.faults.witnessed_node import WITNESSED

NODES = 4


class Replacements:
    def __init__(self, cluster, mounted, seed):
        self._cluster = cluster
        self._mounted = mounted
        self._draw = random.Random(seed)
        self._disks = {}
        self._members = list(range(NODES))
        self._start(*self._members)

    def replace_one(self):
        """Yield each step as it is reached, with the nodes that matter most in it."""
        cluster, draw = self._cluster, self._draw
        leaving, newcomer = draw.choice(self._members), add_candidate(cluster)
        first, *others = draw.sample(self._members, NODES - 1)
        self._start(newcomer)
        yield "the candidate follows", [newcomer]
        path = propose(cluster, first, add=[newcomer], remove=[leaving])
        epoch = approve(cluster, path, first).epoch + 1
        yield "one has approved", [first]
        cluster.kill(newcomer)  # or the change would be over before the next fault
        approve(cluster, path, *others)
        yield "enough have approved", [first, *others]

        def ready():
            return [
                name for c in status_of(cluster, first).get("changes", ()) for name in c["ready"]
            ]

        wait_until(lambda: len(ready()) == NODES - 1)
        yield "those who stay are ready", self._members
        self._launch([newcomer])
        deadline_s = time.monotonic() + PATIENCE_S
        while status_of(cluster, first).get("epoch") != epoch and len(ready()) < NODES:
            assert time.monotonic() < deadline_s  # no pause: this step lasts milliseconds
        yield "the newcomer is ready", [newcomer, first]
        await_status(cluster, first, epoch=epoch)
        yield "the epoch has begun", [newcomer, leaving]
        await_status(cluster, newcomer, role="validator")
        await_status(cluster, leaving, role="retired")
        cluster.kill(leaving)
        self._members = [newcomer, *(each for each in self._members if each != leaving)]
        yield "the old one is off", self._members

    def strike(self, suspects):
        cluster, draw = self._cluster, self._draw
        victims = list(cluster.processes) if draw.random() < 0.4 else [draw.choice(suspects)]
        time.sleep(draw.choice([0, draw.uniform(0, 0.05)]))
        is_power_cut = self._disks is not None and draw.random() < 0.6
        cut_power(cluster, self._disks, victims) if is_power_cut else cluster.kill(*victims)
        self._launch(victims)
        return f"{'cut the power of' if is_power_cut else 'killed'} {victims}"

    def _start(self, *indexes):
        try:
            for index in indexes if self._disks is not None else ():
                disk = Disk(self._cluster.homes[index].data_dir)
                self._disks[index] = self._mounted.enter_context(disk)
        except NoLoopMountError as error:
            self._disks = None
            print(f"No power is cut: {error}")
        self._launch(indexes)

    def _launch(self, indexes):
        for index in indexes:
            self._cluster.launch(index, program=WITNESSED)
        for index in indexes:
            self._cluster.wait_for(index, "/healthz")


def run(directory, seed, changes):
    with (
        ExitStack() as mounted,
        Cluster(directory, NODES, "accounts", app_state={"balances": BALANCES}) as cluster,
    ):
        replacements, began_s = Replacements(cluster, mounted, seed), time.monotonic()
        with Load(cluster, seed) as load:
            for _ in range(changes):
                await_recovery(cluster, load)
                for step, suspects in replacements.replace_one():
                    fault = replacements.strike(suspects)
                    print(f"{time.monotonic() - began_s:6.1f} s  {step}: {fault}", flush=True)
            await_recovery(cluster, load)
        check(cluster, load.history)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--changes", type=int, default=5)
    given = parser.parse_args()
    with in_scratch(given.seed) as directory:
        run(directory, given.seed, given.changes)


if __name__ == "__main__":
    main()
