"""The parameters of one run, and what the protocol promises under them.

A seed picks a row of the table of promises in docs/protocol.md. It then draws a committee, faults
and network conditions up to the limit of that row. The user's overrides replace what is drawn, and
may lie outside the table. So the promises are derived from the scenario, never from the row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial
from random import Random
from typing import TypeVar

from consensus.limits import LATEST_PROTOCOL, MAX_SEATS
from consensus.replica import Settings
from consensus.simulator.lineups import DELTA_MS as DELTA_MS
from consensus.simulator.lineups import Lineup, draw_delta_ms, draw_lineups
from consensus.simulator.world.network import Network
from consensus.simulator.world.stand_in import StandInCrypto
from consensus.validators.crypto import Ed25519Crypto
from consensus.validators.thresholds import MAX_VALIDATORS, Thresholds

# A slot costs about n³ messages.
SIZE_WEIGHTS = {3: 26, 4: 29, 5: 11, 6: 7, 7: 3, 8: 2, 9: 1, 10: 1}
MOST_SLOTS = {3: 3, 4: 2, 5: 2}  # otherwise one; most runs decide a slot or two more
REAL_SIGNATURES_EVERY = 50  # one seed in so many uses real signatures
CHANGES_WEIGHTS = {0: 70, 1: 19, 2: 8, 3: 3}  # how many changes a run of up to five founders has
ATTEMPTS = 200  # to draw changes under which the founders' promises still hold

Item = TypeVar("Item")


class ScenarioError(ValueError):
    """No scenario satisfies the user's overrides."""


class Timing(StrEnum):
    TIMELY = "timely"
    ASYNCHRONOUS = "asynchronous"
    SPELL = "slow-spell"


class Hazard(StrEnum):
    """A condition of the network or the machines, which needs no corrupt validator."""

    PARTITIONS = "partitions"
    ONE_WAY_PARTITIONS = "one-way-partitions"
    LINK_RESETS = "link-resets"
    COIN_AWARE = "coin-aware-scheduler"
    SLOW_BULK = "slow-bulk"
    SLOW_EXECUTION = "slow-execution"
    SLOW_MACHINES = "slow-machines"
    PAUSES = "pauses"
    PRUNING = "pruning"
    STRAGGLER = "straggling-broadcast"


class ByzantineAction(StrEnum):
    """A way in which corrupt validators misbehave. `adversary.coalition` has the class of each."""

    TURNCOAT = "turncoat"
    SILENT = "silent"
    LATE = "late"
    HASTY = "hasty"
    TWINS = "twins"
    LEADER = "equivocating-leader"
    PROPOSER = "equivocating-proposer"
    ORIGIN = "equivocating-origin"
    BROADCASTER = "equivocating-broadcaster"
    WITHHOLDING = "withholding"
    CENSORING = "censoring"
    FALSE_TIME = "false-time"
    BAD_SHARES = "bad-shares"
    STALE = "stale"
    FUTURE = "far-future"
    GARBAGE = "garbage"
    FLOOD = "flood"
    BAD_DEALS = "bad-deals"
    COLLECTOR = "withholding-collector"


# These soon get a validator ignored, which blunts its other actions, so they are drawn less often.
_BLATANT = (
    ByzantineAction.BAD_SHARES,
    ByzantineAction.STALE,
    ByzantineAction.FUTURE,
    ByzantineAction.GARBAGE,
    ByzantineAction.FLOOD,
)
SABOTAGE = (ByzantineAction.BAD_DEALS, ByzantineAction.COLLECTOR)
_UNTIMELY = (Hazard.PARTITIONS, Hazard.ONE_WAY_PARTITIONS, Hazard.STRAGGLER)
_EQUIVOCATIONS = (ByzantineAction.LEADER, ByzantineAction.PROPOSER, ByzantineAction.BROADCASTER)


@dataclass(frozen=True)
class ScenarioOverrides:
    """The parameters that the user has fixed. The seed decides those that are None or empty."""

    n: int | None = None
    t_s: int | None = None
    t_a: int | None = None
    timing: Timing | None = None
    corrupt: int | None = None
    crashed: int | None = None
    restarted: int | None = None
    actions: tuple[ByzantineAction, ...] = ()
    hazards: tuple[Hazard, ...] = ()  # besides those that are drawn
    slots: int | None = None
    fast_path: bool | None = None
    real_signatures: bool | None = None
    changes: int | None = None  # of validators; not drawn if `n` is given
    protocol: int | None = None  # of the first epoch


@dataclass(frozen=True)
class Promises:
    timely: bool  # the network is timely, so nobody gives up unless validators pause
    no_fork: bool
    no_fork_after_fast_path: bool
    progress: bool


@dataclass(frozen=True)
class Scenario:
    seed: int
    thresholds: Thresholds
    timing: Timing
    hazards: tuple[Hazard, ...] = ()
    corrupt: tuple[int, ...] = ()
    actions: tuple[ByzantineAction, ...] = ()
    crashed: tuple[int, ...] = ()  # never restarted
    wiped: tuple[int, ...] = ()  # lose their disks, and come back in recovery mode
    restarted: tuple[int, ...] = ()
    slots: int = 2  # how many times the clients submit payloads and wait for a block
    fast_path: bool = True
    real_signatures: bool = False
    changes: tuple[Lineup, ...] = ()
    protocol: int = LATEST_PROTOCOL  # of the founders, as is their Δ
    delta_ms: int = DELTA_MS

    @cached_property
    def lineups(self) -> tuple[Lineup, ...]:
        """The planned committee of each epoch, the first included."""
        founders = tuple(range(self.thresholds.n))
        return Lineup(founders, self.thresholds, self.delta_ms, self.protocol), *self.changes

    @cached_property
    def size(self) -> int:
        """The number of nodes: the founders and all that join later."""
        return 1 + max(each.members[-1] for each in self.lineups)

    def is_due(self, epoch: int) -> bool:
        """Whether enough honest validators stay up to guarantee the change that ends this epoch."""
        before, after = self.lineups[epoch : epoch + 2]
        is_approved = before.count(self.lasting) >= before.thresholds.sync_quorum
        return is_approved and after.count(self.lasting) >= after.thresholds.async_quorum

    @cached_property
    def honest(self) -> tuple[int, ...]:
        return tuple(i for i in range(self.size) if i not in self.corrupt)

    @cached_property
    def lasting(self) -> tuple[int, ...]:
        """The honest validators that keep their data and are up in the end."""
        return tuple(i for i in self.honest if i not in self.crashed + self.wiped)

    @cached_property
    def steady(self) -> tuple[int, ...]:
        """The honest validators that are never down."""
        return tuple(i for i in self.lasting if i not in self.restarted)

    @cached_property
    def promises(self) -> Promises:
        return self._promises(is_timely=self.timing is Timing.TIMELY)

    @cached_property
    def untimely_promises(self) -> Promises:
        """The promises that remain if an honest validator turns out to have been late."""
        return self._promises(is_timely=False)

    def _promises(self, *, is_timely: bool) -> Promises:
        """Derive what holds in every epoch. In an untimely network a restart is just a delay."""
        lineups, is_asynchronous = self.lineups, self.timing is Timing.ASYNCHRONOUS
        sizes = [(each.thresholds, each.count(self.corrupt), each) for each in lineups]
        timely = is_timely and all(each.count(self.steady) >= t.n - t.t_s for t, _, each in sizes)
        no_fork = timely or all(corrupt <= t.t_a for t, corrupt, _ in sizes)
        progress = no_fork and all(
            t.n - each.count(self.lasting) <= (t.t_a if is_asynchronous else t.t_s)
            for t, _, each in sizes
        )
        after_fast_path = no_fork or all(corrupt <= t.t_s for t, corrupt, _ in sizes)
        return Promises(timely, no_fork, after_fast_path, progress)

    def make_network(self) -> Network:
        network = Network(
            self.thresholds,
            seed=self.seed,
            delta_ms=self.delta_ms,
            protocol=self.protocol,
            max_seats=self.size if self.changes else MAX_SEATS,
            settings=Settings(fast_path=self.fast_path),
            crypto=Ed25519Crypto if self.real_signatures else partial(StandInCrypto, {}),
        )
        for _ in range(self.thresholds.n, self.size):
            network.add_candidate()
        return network

    def describe(self) -> dict[str, str]:
        thresholds = self.thresholds
        described = {
            "validators": f"{thresholds.n} (t_s={thresholds.t_s}, t_a={thresholds.t_a})",
            "protocol": str(self.protocol),
            "changes": "; ".join(each.describe() for each in self.changes),
            "network": ", ".join((self.timing, *self.hazards)),
            "corrupt": _listed(self.corrupt),
            "behaviours": ", ".join(self.actions),
            "crashed": _listed(self.crashed),
            "wiped": _listed(self.wiped),
            "restarted": _listed(self.restarted),
            "fast path": "on" if self.fast_path else "off",
            "signatures": "real" if self.real_signatures else "stand-in",
        }
        return {name: text for name, text in described.items() if text}


def draw_scenario(seed: int, overrides: ScenarioOverrides | None = None) -> Scenario:
    overrides, random = overrides or ScenarioOverrides(), Random(f"scenario {seed}")
    thresholds = _draw_thresholds(random, overrides)
    may_be_timely = not set(overrides.hazards).intersection(_UNTIMELY)
    timing = overrides.timing or random.choices(list(Timing), (42 * may_be_timely, 40, 18))[0]
    corrupt, crashed, wiped, restarted = _cast(
        random, thresholds.n, _count_faults(random, thresholds, timing, overrides)
    )
    if overrides.actions and not corrupt:
        raise ScenarioError("behaviours need at least one corrupt validator")
    most_slots = MOST_SLOTS.get(thresholds.n, 1) * (5 if random.random() < 0.03 else 1)
    scenario = Scenario(
        seed=seed,
        thresholds=thresholds,
        timing=timing,
        hazards=_draw_hazards(random, timing, overrides),
        corrupt=corrupt,
        actions=(overrides.actions or _draw_actions(random)) if corrupt else (),
        crashed=crashed,
        wiped=wiped,
        restarted=restarted,
        slots=_either(overrides.slots, random.randint(1, most_slots)),
        fast_path=_either(overrides.fast_path, random.random() < 0.8),
        real_signatures=_either(overrides.real_signatures, seed % REAL_SIGNATURES_EVERY == 0),
        protocol=_either(overrides.protocol, 1 if random.random() < 0.4 else LATEST_PROTOCOL),
    )
    return _with_changes(Random(f"changes {seed}"), scenario, overrides)


def _with_changes(random: Random, founded: Scenario, overrides: ScenarioOverrides) -> Scenario:
    """Add changes of validators, with faults that keep the founders' promises in every epoch."""
    count = overrides.changes
    if count is None and set(overrides.actions).intersection(SABOTAGE):
        count = 1
    elif count is None and overrides.n is None and founded.thresholds.n <= 5:
        [count] = random.choices(list(CHANGES_WEIGHTS), list(CHANGES_WEIGHTS.values()))
    for _ in range(ATTEMPTS if count and founded.promises.no_fork else 0):
        lineups = draw_lineups(random, founded.thresholds, founded.protocol, count or 0)
        scenario = replace(founded, changes=lineups, delta_ms=draw_delta_ms(random))
        roles = {
            role: getattr(founded, role) for role in ("corrupt", "crashed", "wiped", "restarted")
        }
        for candidate in range(founded.size, scenario.size):
            if roles[role := random.choice(list(roles))] and random.random() < 0.7:
                roles[role] += (candidate,)
        sabotage = [each for each in SABOTAGE if founded.corrupt and random.random() < 0.5]
        scenario = replace(
            scenario,
            **roles,
            actions=overrides.actions or (*founded.actions, *sabotage),
            slots=_either(overrides.slots, founded.slots + 2 * len(scenario.changes)),
        )
        if scenario.promises == founded.promises and _can_be_played(scenario):
            return scenario
    return founded


def _can_be_played(scenario: Scenario) -> bool:
    """Whether the run can end: only the last change may fail, and only if its terms can expire.

    False clocks can hold the blocks' time back, and then terms never expire.
    """
    sure = len(scenario.changes) - (ByzantineAction.FALSE_TIME not in scenario.actions)
    return all(map(scenario.is_due, range(sure))) and all(
        each.count(scenario.lasting) and (each.thresholds.t_s or not each.count(scenario.wiped))
        for each in scenario.lineups
    )


def _draw_thresholds(random: Random, overrides: ScenarioOverrides) -> Thresholds:
    if overrides.n is not None:
        return Thresholds.choose(overrides.n, overrides.t_s, overrides.t_a)
    if (overrides.t_s, overrides.t_a) != (None, None):
        raise ScenarioError("thresholds need a number of validators as well")
    fewest = min(_fixed_faults(overrides) + 1, MAX_VALIDATORS)
    sizes = {n: weight for n, weight in SIZE_WEIGHTS.items() if n >= fewest} or {fewest: 1}
    [n] = random.choices(list(sizes), list(sizes.values()))
    # Below n // 3 a larger t_s costs nothing, so those choices are of little interest.
    t_s = random.randint(1 if random.random() < 0.1 else n // 3, (n - 1) // 2)
    return Thresholds(n, t_s, min(t_s, n - 1 - 2 * t_s))


def _fixed_faults(overrides: ScenarioOverrides) -> int:
    return (overrides.corrupt or 0) + (overrides.crashed or 0) + (overrides.restarted or 0)


def _count_faults(
    random: Random, thresholds: Thresholds, timing: Timing, overrides: ScenarioOverrides
) -> tuple[int, int, int, int]:
    """Return how many validators are corrupt, crashed, wiped and restarted."""
    n, t_s, t_a = thresholds.n, thresholds.t_s, thresholds.t_a
    if (overrides.corrupt, overrides.crashed, overrides.restarted) != (None, None, None):
        if (overrides.corrupt or 0) + (overrides.crashed or 0) >= n or _fixed_faults(overrides) > n:
            raise ScenarioError(f"{n} validators are too few for these faults: none would be left")
        return overrides.corrupt or 0, overrides.crashed or 0, 0, overrides.restarted or 0
    most_corrupt, most = (t_s if timing is Timing.TIMELY else t_a), t_s
    if timing is Timing.ASYNCHRONOUS:
        rows = [(t_a, t_a), (t_a, n - 1), (t_s, t_s)]
        [(most_corrupt, most)] = random.choices(rows, (65, 10, 25))
    corrupt = most_corrupt if random.random() < 0.65 else random.randint(0, most_corrupt)
    if overrides.actions:
        corrupt = most_corrupt or min(1, t_s)
        most = max(most, corrupt)
    left = most - corrupt
    wiped = int(left > 0 and corrupt < t_s and random.random() < 0.3)
    crashed = random.randint(0, left - wiped)
    if timing is Timing.TIMELY:
        return corrupt, crashed, wiped, left - wiped - crashed
    others = n - corrupt - crashed - wiped
    return corrupt, crashed, wiped, random.randint(1, others) if random.random() < 0.4 else 0


def _cast(random: Random, n: int, counts: Sequence[int]) -> list[tuple[int, ...]]:
    """Pick the validators for each kind of fault, favouring those that lead the first slots."""
    order = iter(sorted(range(n), key=lambda index: random.random() * (1 + index)))
    return [tuple(sorted(next(order) for _ in range(count))) for count in counts]


def _draw_hazards(
    random: Random, timing: Timing, overrides: ScenarioOverrides
) -> tuple[Hazard, ...]:
    possible = [each for each in Hazard if timing is not Timing.TIMELY or each not in _UNTIMELY]
    if impossible := [each for each in overrides.hazards if each not in possible]:
        raise ScenarioError(f"a timely network has no {impossible[0]}")
    drawn = {each for each in possible if random.random() < 0.3}
    if timing is Timing.SPELL:  # a spell is too short for that schedule, which replaces all delays
        drawn.discard(Hazard.STRAGGLER)
    return tuple(each for each in possible if each in drawn or each in overrides.hazards)


def _draw_actions(random: Random) -> tuple[ByzantineAction, ...]:
    def chance(action: ByzantineAction) -> float:
        return 0.07 if action in _BLATANT else 0.5 if action in _EQUIVOCATIONS else 0.18

    drawn = tuple(
        each for each in ByzantineAction if each not in SABOTAGE and random.random() < chance(each)
    )
    return drawn or _draw_actions(random)


def _either(fixed: Item | None, drawn: Item) -> Item:
    return drawn if fixed is None else fixed


def _listed(validators: Sequence[int]) -> str:
    return ", ".join(f"v{each}" for each in validators)
