"""The attack of the paper's section 6, which forks any protocol with t_a + 2*t_s = n.

Two groups of t_s honest validators cannot hear each other. Each of the other t_a is corrupt, and
runs one copy of itself for each group. A group and its copies are n-t_s, and see just what they
would see in a timely network where the other group had crashed, so they must decide alone.
"""

from dataclasses import dataclass
from itertools import product

from consensus.chain.decision import Decision
from consensus.simulator.scenario import DELTA_MS, Scenario, ScenarioError, Timing
from consensus.validators.thresholds import MAX_VALIDATORS, Thresholds

PARTITION_DELTAS = 100
PAYLOADS = (b"pay Alice", b"pay Bob")


class _Unchecked(Thresholds):
    """Thresholds that no real network would accept."""

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True)
class Side:
    validators: tuple[int, ...]  # the honest ones
    submitted: bytes
    decision: Decision | None  # for slot 1
    committed: tuple[bytes, ...]


@dataclass(frozen=True)
class Attack:
    thresholds: Thresholds
    corrupt: tuple[int, ...]
    sides: tuple[Side, ...]

    @property
    def has_forked(self) -> bool:
        return len({side.decision.hash for side in self.sides if side.decision}) > 1


def attack(t_s: int, t_a: int, *, spare: int = 0) -> Attack:
    """With a spare honest validator in the first group, the thresholds are legal."""
    if not 1 <= t_a <= t_s or t_a + 2 * t_s >= MAX_VALIDATORS:
        raise ScenarioError(
            f"the attack needs 1 <= t_a <= t_s and t_a + 2*t_s < {MAX_VALIDATORS}, "
            f"not t_s={t_s} and t_a={t_a}"
        )
    n = t_a + 2 * t_s + spare
    thresholds = Thresholds(n, t_s, t_a) if spare else _Unchecked(n, t_s, t_a)
    network = Scenario(0, thresholds, Timing.ASYNCHRONOUS, real_signatures=True).make_network()
    groups = tuple(range(t_s + spare)), tuple(range(t_s + spare, n - t_a))
    corrupt = tuple(range(n - t_a, n))
    worlds = (*groups[0], *corrupt), (*groups[1], *map(network.add_twin, corrupt))
    across = {*product(*worlds), *product(*reversed(worlds))}
    network.tamper = lambda sender, receiver, said: () if (sender, receiver) in across else (said,)
    network.start()
    for group, payload in zip(groups, PAYLOADS, strict=True):
        network.submit(group[0], payload)
    network.run(PARTITION_DELTAS * DELTA_MS)
    nodes = [network.nodes[group[0]] for group in groups]
    sides = (
        Side(group, payload, node.archive.decision(1), tuple(node.payloads()))
        for group, payload, node in zip(groups, PAYLOADS, nodes, strict=True)
    )
    return Attack(thresholds, corrupt, tuple(sides))
