"""The network's side of the adversary: delays, partitions, link resets and slow spells.

Delays follow a pattern that changes every few Δ, and lie between almost nothing and a bound. The
bound is just under Δ while the network is timely, and several Δ while it is not. A timely network
promises nothing of the bulk lane, of execution, or of a faulty validator's links.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

from consensus.agreement.binary_agreement import Aux, BVal
from consensus.agreement.buffers import Wake
from consensus.agreement.common_subset import Input
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import IterationMessage, Status
from consensus.agreement.reliable_broadcast import InstanceMessage, Ready
from consensus.message import Lane, Message
from consensus.simulator.scenario import DELTA_MS, Hazard, Timing
from consensus.simulator.stage import Stage

SHORTEST_MS = 0.001 * DELTA_MS
TIMELY_MS = 0.999 * DELTA_MS
SLOW_DELTAS = (1.5, 2.5, 4, 8, 12, 20)
SUBSET_STEP = 0.1  # as a share of the delay bound; used by `_race`

Pattern = Callable[[int, int], float]  # a link's delay, as a share of the bound


class NetworkModel:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._network, self._random = stage.network, stage.random
        self._scenario = scenario = stage.scenario
        self._has_straggler = self._has(Hazard.STRAGGLER) and scenario.thresholds.t_a > 0
        self._straggler = self._random.choice(scenario.honest)
        self._doubters = scenario.lasting[: scenario.thresholds.t_a + 1]
        self._slow_ms = self._random.choice(SLOW_DELTAS[-2 * self._has_straggler :]) * DELTA_MS
        # Some delays outlast even the last round's times, or nobody would ever give up late.
        self._slow_ms *= self._random.choice((1, 1, 2 ** (stage.committee.rounds - 1)))
        self._timely_ms = TIMELY_MS / 2 if self._has(Hazard.SLOW_MACHINES) else TIMELY_MS
        self.bound_ms = self._slow_ms if scenario.timing is Timing.ASYNCHRONOUS else self._timely_ms
        self._spell_wave = self._random.randrange(scenario.slots)
        self._bulk_factor = self._random.choice((2, 6)) if self._has(Hazard.SLOW_BULK) else 1
        self._sees_coins = self._has(Hazard.COIN_AWARE)
        self._is_rushing = stage.chance(0.6)  # corrupt validators hear and are heard at once
        self._blocked_until_ms: dict[tuple[int, int], float] = {}
        self._pattern: Pattern = lambda _sender, _receiver: 0
        self._pattern_until_ms = 0.0
        self._laggards: list[int] = []
        self._network.delay_ms = self._delay_ms
        for index in scenario.honest:
            self._network.nodes[index].clock_offset_ms = self._random.randint(0, 3 * DELTA_MS)

    def disturb(self, wave: int) -> None:
        """Plan the network's disturbances for the slot that begins now."""
        stage, timing = self._stage, self._scenario.timing
        if timing is Timing.ASYNCHRONOUS:
            self._upset(self._random.uniform(4, 25))
        elif timing is Timing.SPELL and wave == self._spell_wave:
            stage.after(self._random.uniform(0, 3), self._begin_spell)
        elif self._has(Hazard.LINK_RESETS):
            self._plan_resets(8, steady=self._scenario.steady)
        if self._has(Hazard.SLOW_EXECUTION):
            for index in stage.some(self._scenario.honest):
                self._set_execution(index, running=False)
                resume = partial(self._set_execution, index, running=True)
                stage.after(self._random.uniform(1, 20), resume)

    def _has(self, hazard: Hazard) -> bool:
        return hazard in self._scenario.hazards

    def _delay_ms(self, sender: int, receiver: int, message: Message) -> float:
        now_ms, nodes = self._network.now_ms, self._network.nodes
        if now_ms >= self._pattern_until_ms:
            self._change_pattern()
        ends = nodes[sender].validator, nodes[receiver].validator
        corrupt = self._scenario.corrupt
        share: float | None
        if self._has_straggler:
            share = self._race(*ends, message)
        elif self._is_rushing and (ends[0] in corrupt or ends[1] in corrupt):
            return SHORTEST_MS
        else:
            share = self._steer(*ends, message) if self._sees_coins else None
        delay_ms = self.bound_ms * (self._pattern(*ends) if share is None else share)
        if message.lane is Lane.BULK:
            delay_ms *= self._bulk_factor
        return max(delay_ms, SHORTEST_MS, self._blocked_until_ms.get(ends, 0) - now_ms)

    def _change_pattern(self) -> None:
        random, everyone = self._random, range(self._scenario.size)
        self._pattern_until_ms = self._network.now_ms + random.uniform(1, 8) * self.bound_ms
        self._laggards = camp = self._draw_camp()
        links = {link: random.choice((0, 0, 0.5, 1)) for link in product(everyone, repeat=2)}
        patterns: list[Pattern] = [
            lambda _sender, _receiver: 0.05,
            lambda _sender, _receiver: 1,
            lambda _sender, _receiver: random.random(),
            lambda sender, receiver: links[sender, receiver],
            lambda sender, receiver: (sender in camp) != (receiver in camp),
            lambda sender, _receiver: sender in camp,
            lambda _sender, receiver: receiver in camp,
        ]
        [self._pattern] = random.choices(patterns, (1, 1, 2, 4, 4, 1, 1))

    def _draw_camp(self) -> list[int]:
        stage = self._stage
        return stage.half if stage.chance(0.4) else stage.some(range(self._scenario.size))

    def _steer(self, sender: int, receiver: int, message: Message) -> float | None:
        """Delay a known leader's messages to the laggards, and rush them the opposite of a coin."""
        coins = self._stage.coins
        if isinstance(message, IterationMessage):
            if coins.leader(message.slot, message.iteration) == sender:
                return receiver in self._laggards
        elif isinstance(message, BVal | Aux):
            coin = coins.round_coin(message.slot, message.instance, message.round)
            if coin is not None:
                return (message.value == coin) == (receiver in self._laggards)
        return None

    def _race(self, sender: int, receiver: int, message: Message) -> float:
        """Steer a slot into a binary agreement that has to toss its coin.

        Each validator gets different buffers, every iteration fails, and one reliable broadcast is
        delayed. Most validators deliver it just before the other agreements end, and the t_a+1
        *doubters* just after. So the two groups enter its agreement with different inputs, and each
        accepts the other's input first.
        """
        thresholds, doubters = self._scenario.thresholds, self._doubters
        is_to_doubter = receiver in doubters and sender not in doubters
        match message:
            case Wake() | Abandon():
                return 1 if (receiver - sender) % thresholds.n <= thresholds.t_s else 0.4
            case Status():
                return 1
            case Input() if sender == self._straggler:
                return SUBSET_STEP * self._random.uniform(4, 5.5)
            case Ready(instance=self._straggler):
                return SUBSET_STEP * 3 * is_to_doubter
            case BVal(instance=self._straggler, round=1, value=False) if is_to_doubter:
                return SUBSET_STEP * 4
            case Input() | InstanceMessage():
                return SUBSET_STEP * self._random.uniform(0.9, 1)
        return 0

    def _begin_spell(self) -> None:
        deltas = self._random.uniform(2, 12 * self._scenario.thresholds.kappa)
        self._stage.trace.note(None, f"the network turns slow for {deltas:.1f}Δ")
        self.bound_ms = self._slow_ms
        self._upset(deltas)
        self._stage.after(deltas, self._end_spell)

    def _end_spell(self) -> None:
        self.bound_ms, self._pattern_until_ms = self._timely_ms, 0
        done = partial(self._stage.trace.note, None, "the network is timely again")
        self._stage.after(self._slow_ms / DELTA_MS, done)

    def _upset(self, deltas: float) -> None:
        """Plan partitions and link resets within so many Δ, as only an untimely network may."""
        for hazard in (Hazard.PARTITIONS, Hazard.ONE_WAY_PARTITIONS):
            if self._has(hazard):
                begin = self._random.uniform(0, deltas / 2)
                self._stage.after(begin, partial(self._partition, hazard, deltas - begin))
        if self._has(Hazard.LINK_RESETS):
            self._plan_resets(deltas, steady=())

    def _partition(self, hazard: Hazard, deltas: float) -> None:
        """Partition the network. Messages across it either wait until it heals, or are lost."""
        stage, everyone = self._stage, range(self._scenario.size)
        camp = sorted(self._draw_camp())
        crossing = [(a, b) for a in camp for b in everyone if b not in camp]
        is_two_way = hazard is Hazard.PARTITIONS
        way = "both ways" if is_two_way else "outwards"
        stage.trace.note(None, f"validators {camp} are cut off {way} for {deltas:.1f}Δ")
        for link in crossing + [(b, a) for a, b in crossing if is_two_way]:
            self._blocked_until_ms[link] = self._network.now_ms + deltas * DELTA_MS
        stage.after(deltas, partial(stage.trace.note, None, f"validators {camp} are back"))
        if is_two_way and stage.chance(0.5):
            for a, b in crossing:
                self._break(a, b, list(Lane), deltas)

    def _plan_resets(self, deltas: float, steady: Sequence[int]) -> None:
        """Plan link resets, sparing the consensus lane between any two `steady` validators."""
        random, n = self._random, self._scenario.size
        for _ in range(random.randint(1, n) if n > 1 else 0):
            a, b = random.sample(range(n), 2)
            lanes = [[Lane.BULK], [Lane.CONSENSUS], list(Lane)]
            chosen = lanes[0] if a in steady and b in steady else random.choice(lanes)
            reset = partial(self._break, a, b, chosen, random.choice((0, 0.5, 3)))
            self._stage.after(random.uniform(0, deltas) * random.random(), reset)

    def _break(self, a: int, b: int, lanes: list[Lane], deltas: float) -> None:
        names = " and ".join(lane.value for lane in lanes)
        self._stage.trace.note(a, f"loses its {names} link to v{b} for {deltas:.1f}Δ")
        self._network.disconnect(a, b, lanes)
        self._stage.after(deltas, partial(self._mend, a, b, lanes))

    def _mend(self, a: int, b: int, lanes: list[Lane]) -> None:
        if self._network.nodes[a].replica and self._network.nodes[b].replica:
            self._network.connect(a, b, lanes)

    def _set_execution(self, index: int, *, running: bool) -> None:
        self._stage.trace.note(index, "executes again" if running else "stops executing")
        self._network.nodes[index].is_executing = running
        self._network.drive(index)
