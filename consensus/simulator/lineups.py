"""The committees that the operators of a run mean to have, one after another."""

from dataclasses import dataclass
from random import Random

from consensus.validators.thresholds import Thresholds

DELTA_MS = 100
MOST_MEMBERS = 6  # unless the founders are more
MOST_CANDIDATES = 4


@dataclass(frozen=True)
class Lineup:
    members: tuple[int, ...]  # places in the network, which are their seats too
    thresholds: Thresholds
    delta_ms: int = DELTA_MS  # never less, since the weather keeps to that

    def count(self, validators: tuple[int, ...]) -> int:
        return len(set(self.members).intersection(validators))

    def describe(self) -> str:
        names = " ".join(f"v{each}" for each in self.members)
        return f"{names} (t_s={self.thresholds.t_s}, t_a={self.thresholds.t_a})"


def draw_lineups(random: Random, founders: Thresholds, count: int) -> tuple[Lineup, ...]:
    """Members leave, return and come new, also all at once."""
    members, known, lineups = list(range(founders.n)), founders.n, []
    for _ in range(count):
        leaving = random.choice((0, 1, 1, 1, 2, len(members)))
        staying = random.sample(members, max(0, len(members) - leaving))
        returning = [each for each in range(known) if each not in members and random.random() < 0.3]
        wanted = random.choice((0, 1, 1, leaving, leaving))
        new = min(wanted, founders.n + MOST_CANDIDATES - known, MOST_MEMBERS - len(staying))
        chosen = [*range(known, known + new), *staying, *returning]
        members = sorted(chosen[: max(MOST_MEMBERS, founders.n)]) or members
        known, n = known + max(0, new), len(members)
        t_s = random.randint(n // 3 if n != 3 else 1, (n - 1) // 2) if n > 2 else 0
        thresholds = Thresholds(n, t_s, min(t_s, n - 1 - 2 * t_s))
        lineups.append(Lineup(tuple(members), thresholds, random.choice((2, 2, 3)) * DELTA_MS // 2))
    return tuple(lineups)
