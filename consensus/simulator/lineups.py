"""Draws the sequence of committees that the operators of a run will try to install."""

from dataclasses import dataclass
from random import Random

from consensus.limits import LATEST_PROTOCOL
from consensus.validators.thresholds import Thresholds

DELTA_MS = 100
MOST_MEMBERS = 6  # unless the first committee is larger
MOST_CANDIDATES = 4


@dataclass(frozen=True)
class Lineup:
    members: tuple[int, ...]  # indexes of the network's nodes, which are also their seats
    thresholds: Thresholds
    delta_ms: int = DELTA_MS  # at least DELTA_MS, which bounds the delays of a timely network
    protocol: int = LATEST_PROTOCOL
    reused: int | None = None  # a seat whose last holder has left, and that goes to a new key

    def count(self, validators: tuple[int, ...]) -> int:
        return len(set(self.members).intersection(validators))

    def describe(self) -> str:
        names = " ".join(f"v{each}" for each in self.members)
        sizes = f"t_s={self.thresholds.t_s}, t_a={self.thresholds.t_a}, Δ={self.delta_ms} ms"
        return f"{names} ({sizes}, protocol {self.protocol})"


def draw_delta_ms(random: Random) -> int:
    return random.choice((2, 2, 3)) * DELTA_MS // 2


def draw_lineups(
    random: Random, founders: Thresholds, protocol: int, count: int
) -> tuple[Lineup, ...]:
    """Draw changes in which members leave, return or join, and the protocol may rise."""
    members, known, lineups = list(range(founders.n)), founders.n, []
    vacant: list[int] = []  # the longest vacant first
    for number in range(1, count + 1):
        before, reused = members, None
        leaving = random.choice((0, 1, 1, 1, 2, len(members)))
        staying = random.sample(members, max(0, len(members) - leaving))
        returning = [each for each in range(known) if each not in members and random.random() < 0.3]
        wanted = random.choice((0, 1, 1, leaving, leaving))
        new = min(wanted, founders.n + MOST_CANDIDATES - known, MOST_MEMBERS - len(staying))
        if number == count and vacant and random.random() < 0.6:
            reused, new = vacant[0], 0
            staying, returning = [reused, *staying], []
        chosen = [*range(known, known + new), *staying, *returning]
        members = sorted(chosen[: max(MOST_MEMBERS, founders.n)]) or members
        known, n = known + max(0, new), len(members)
        t_s = random.randint(n // 3 if n != 3 else 1, (n - 1) // 2) if n > 2 else 0
        thresholds = Thresholds(n, t_s, min(t_s, n - 1 - 2 * t_s))
        vacant = [each for each in (*vacant, *before) if each not in members]
        protocol = random.randint(protocol, LATEST_PROTOCOL)
        lineups.append(Lineup(tuple(members), thresholds, draw_delta_ms(random), protocol, reused))
    return tuple(lineups)
