"""Runs an `accounts` cluster under load through every fault, and checks what it promised.

The seed fixes the faults and their victims. It cannot fix how the processes interleave.
"""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import time
from base64 import b64decode
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import combinations
from pathlib import Path

from tests.support.cluster import Cluster, run_ledger, wait_until
from tests.support.disks import limit_file_size
from tests.support.power import Disk, NoLoopMountError
from tests.support.proxy import Proxies
from tests.system.faults.history import Model, violations
from tests.system.faults.load import BALANCES, Load
from tests.system.faults.witnessed_node import WITNESSED, statements


class Faults:
    """Each fault is a method that returns once the fault is over."""

    def __init__(self, cluster, proxies, seed, disks):
        self._cluster = cluster
        self._disks = disks
        self._proxies = proxies
        self._draw = random.Random(seed)
        self._nodes = range(len(cluster.homes))
        self._envs = [proxies.between(cluster, index) for index in self._nodes]
        self._kinds = [self.kill_one, self.kill_all, self.kill_starting, self.pause]
        self._kinds += [self.partition, self.delay, self.limit_file_size]
        self._kinds += (
            [self.fill_disk, self.cut_power_of_one, self.cut_power_of_all] if disks else []
        )

    def round(self):
        """Every fault once, in a new order. Some come with slow links as well."""
        for fault in self._draw.sample(self._kinds, len(self._kinds)):
            victim = self._draw.choice(self._nodes)
            is_slow = fault != self.delay and self._draw.random() < 0.3
            yield fault.__name__ + (" with slow links" if is_slow else "")
            with self._slow_links() if is_slow else nullcontext():
                fault(victim)

    def launch(self, *indexes):
        for index in indexes:
            self._cluster.launch(index, env=self._envs[index], program=WITNESSED)

    def kill_one(self, victim):
        self._cluster.kill(victim)
        self._linger()
        self.launch(victim)

    def kill_all(self, _):
        self._cluster.kill(*self._nodes)
        self.launch(*self._nodes)

    def kill_starting(self, victim):
        """Before it serves, then as it opens the application, then as it replays and catches up."""
        cluster = self._cluster
        for sign in (None, "serves http", "the application is at height"):
            cluster.kill(victim)
            seen = len(cluster.log(victim))
            self.launch(victim)
            wait_until(lambda s=sign, n=seen: not s or s in cluster.log(victim)[n:])
            time.sleep(self._draw.uniform(0, 0.1 if sign else 1))
        cluster.kill(victim)
        self.launch(victim)

    def pause(self, _):
        victims = self._draw.sample(self._nodes, self._draw.randint(1, 2))
        for number in (signal.SIGSTOP, signal.SIGCONT):
            for index in victims:
                self._cluster.signal(index, number)
            if number == signal.SIGSTOP:
                self._linger()

    def partition(self, _):
        side = self._draw.sample(self._nodes, self._draw.randint(1, len(self._nodes) // 2))
        pairs = combinations(self._nodes, 2)
        self._proxies.cut([(a, b) for a, b in pairs if (a in side) != (b in side)])
        self._linger()
        self._proxies.cut([])

    def delay(self, _):
        with self._slow_links():
            self._linger()

    def limit_file_size(self, victim):
        limit_file_size(self._cluster, victim)
        self._await_full_disk(victim)
        self.launch(victim)

    def fill_disk(self, victim):
        with self._disks[victim].filled():
            self._await_full_disk(victim)
        self.launch(victim)

    def cut_power_of_one(self, victim):
        cut_power(self._cluster, self._disks, [victim])
        self._linger()
        self.launch(victim)

    def cut_power_of_all(self, _):
        cut_power(self._cluster, self._disks, self._nodes)
        self.launch(*self._nodes)

    def _await_full_disk(self, victim):
        assert self._cluster.exit_status(victim) == 1
        assert "the disk has no room" in self._cluster.log(victim).splitlines()[-1]

    @contextmanager
    def _slow_links(self):
        self._proxies.delay_s = self._draw.uniform(0.05, 0.3)
        yield
        self._proxies.delay_s = 0

    def _linger(self):
        time.sleep(self._draw.uniform(1, 3))


@contextmanager
def disks_of(cluster):
    with ExitStack() as stack:
        yield [stack.enter_context(Disk(home.data_dir)) for home in cluster.homes]


def cut_power(cluster, disks, victims):
    """The signals come first, so that no node lives to see its disk fail."""
    for index in victims:
        cluster.signal(index, signal.SIGKILL)
    for index in victims:
        disks[index].cut()
    for index in victims:
        cluster.exit_status(index)
        wait_until(disks[index].restore)


def run(directory, seed, duration_s, nodes=4):
    """Go through whole rounds of faults until the duration has passed, and at least one."""
    with (
        Cluster(directory, nodes, "accounts", app_state={"balances": BALANCES}) as cluster,
        ExitStack() as mounted,
        Proxies() as proxies,
    ):
        try:
            disks = mounted.enter_context(disks_of(cluster))
        except NoLoopMountError as error:
            disks = None
            print(f"No power is cut and no file system filled: {error}")
        faults = Faults(cluster, proxies, seed, disks)
        faults.launch(*range(nodes))
        began_s = time.monotonic()
        with Load(cluster, seed) as load:
            while True:
                for name in faults.round():
                    await_recovery(cluster, load)
                    print(f"{time.monotonic() - began_s:6.1f} s  {name}", flush=True)
                if time.monotonic() - began_s >= duration_s:
                    break
            await_recovery(cluster, load)
        check(cluster, load.history)


def await_recovery(cluster, load):
    """Every node is ready again, and every writer gets something new committed."""
    for index in cluster.processes:
        cluster.wait_for(index)
    before = list(load.nonces)
    wait_until(lambda: all(now > then for now, then in zip(load.nonces, before, strict=True)))


def check(cluster, history):
    nodes = list(cluster.processes)
    wait_until(lambda: not any(cluster.get(i, "/v1/status")["mempool_txs"] for i in nodes))
    blocks = cluster.agreed_blocks()
    balances = cluster.homes[0].load_genesis().app_state["balances"]
    model = Model(balances, [[b64decode(tx) for tx in block["txs"]] for block in blocks])
    broken = violations(history, model)
    signed = [statements(home.path) for home in cluster.homes]
    for index, by_subject in enumerate(signed):
        assert by_subject, f"node{index} was not witnessed"
        broken += [f"contradiction: node{index}, {s}" for s in by_subject.values() if len(s) > 1]
    kinds = Counter(finding.partition(":")[0] for finding in broken)
    assert not broken, "\n".join([str(kinds), *broken[:20]])
    for index in nodes:
        held = {address: int(cluster.query(index, "/balance", address)) for address in balances}
        assert held == dict(model.balances)
        assert sum(held.values()) == int(cluster.query(index, "/supply")) == sum(balances.values())
        assert not cluster.get(index, "/v1/evidence")["evidence"]
    for index in nodes:
        cluster.stop(index)
    for index in nodes:
        assert "Traceback" not in cluster.log(index)
        assert "invalid message" not in cluster.log(index)
        audit = run_ledger("verify", "--home", cluster.homes[index].path)
        assert audit.returncode == 0, audit.stderr
    said = Counter(report.status for report in history.reports)
    assert said["accepted"] and said["committed"] and history.reads
    print(
        f"Every promise held: {len(blocks)} blocks, {len(model.first_place)} transactions, "
        f"{said['accepted']} reports of accepted, {said['committed']} of committed, "
        f"{len(history.reads)} reads, {sum(map(len, signed))} signed statements."
    )


@contextmanager
def in_scratch(seed):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the disks are unmounted
    directory = Path(tempfile.mkdtemp(prefix="ledger-chaos-"))
    print(f"Seed {seed}. After a failure the logs stay in {directory}.")
    yield directory
    shutil.rmtree(directory)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--duration", type=float, default=300, help="in seconds")
    parser.add_argument("--nodes", type=int, default=4, choices=range(3, 11))
    given = parser.parse_args()
    with in_scratch(given.seed) as directory:
        run(directory, given.seed, given.duration, given.nodes)


if __name__ == "__main__":
    main()
