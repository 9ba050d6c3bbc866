"""Block agreement (the paper's appendix B), which in a timely network gives everyone one value.

A validator keeps the highest-ranked value that it has seen, and runs iterations (see `iteration`)
until n-t_s Notifies give an output. It enters the first when it holds a value, and each later one
with n-t_s Timeouts of the one before. A Status carries that evidence, so honest validators start
an iteration within Δ of each other. Before it leaves an iteration it reads its sockets, so that a
value that came in time counts even if a pause let the Timeouts overtake it.

Iterations come in *rounds* of κ. A round draws its leaders without replacement, so one is honest
and a timely network outputs in the first round. Each later round doubles all the times. With n-t_a
Timeouts of the last round's last iteration, the validator *gives up* and takes the value that it
holds to the common subset. With more than t_a validators down the common subset could not reconcile
different inputs, but then that quorum does not form, and iterations go on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from consensus.agreement.context import SlotContext
from consensus.agreement.iteration import (
    Commit,
    Forward,
    Iteration,
    IterationMessage,
    IterationNumber,
    Notify,
    Propose,
    Ranked,
    Status,
    Timeout,
    notify_statement,
)
from consensus.agreement.ranked import RankedValue, Values
from consensus.limits import ITERATION_MARGIN
from consensus.message import SlotMessage, require
from consensus.validators.committee import Committee, Signatures


class Output(SlotMessage, frozen=True, tag=27):
    iteration: IterationNumber
    value: RankedValue
    notifies: Signatures


class GiveUp(SlotMessage, frozen=True, tag=28):
    value: RankedValue
    timeouts: Signatures  # n-t_a of the committee's `last_iteration`


class _Entry(NamedTuple):
    """An entry into an iteration, which has not been announced yet."""

    left: int  # the last iteration that was announced
    timeouts: Signatures
    caused_ms: float  # the message that caused the entry arrived no earlier than this
    due_ms: float  # and no later than this


def elect_leader(
    committee: Committee,
    contributors: Sequence[int],
    iteration: int,
    coin_of: Callable[[int], int | None],
) -> int | None:
    """Return an iteration's leader, or None while a coin that it depends on is unknown.

    The leader is a contributor to the previous block who has not led in this round. After the last
    round it is any member.
    """
    if iteration > committee.last_iteration:
        coin = coin_of(iteration)
        return None if coin is None else committee.seats[coin % len(committee.seats)]
    candidates, leader = list(contributors), None
    for earlier in range(_round_start(committee, iteration), iteration + 1):
        if (coin := coin_of(earlier)) is None:
            return None
        leader = candidates.pop(coin % len(candidates))
    return leader


def _round_start(committee: Committee, iteration: int) -> int:
    return committee.round_of(iteration) * committee.thresholds.kappa + 1


class BlockAgreement:
    def __init__(self, context: SlotContext, values: Values) -> None:
        self._context = context
        self._committee = context.runtime.committee
        self._values = values
        self.iteration = 0
        self.best: RankedValue | None = None
        self.result: RankedValue | None = None
        self.gave_up = False
        self._iterations: dict[int, Iteration] = {}
        self._entry: _Entry | None = None

    def restore(self, message: SlotMessage) -> None:
        if isinstance(message, Status | Notify | Output | GiveUp):
            self.adopt(message.value)
        if isinstance(message, Status):
            self.iteration = message.iteration
            self._at(message.iteration).resume()
        elif isinstance(message, Output | GiveUp):
            self._finish(message)

    def adopt(self, value: RankedValue | None) -> None:
        if value and (self.best is None or value.rank > self.best.rank):
            self.best = value

    def wants(self, message: SlotMessage) -> bool:
        if self.result:
            return False
        if not isinstance(message, IterationMessage):
            return True
        number, is_kept = message.iteration, self._is_kept(message.iteration)
        outranks = self.best is None or number > self.best.rank
        match message:
            case Status():
                return number >= self.iteration
            case Propose() | Forward():
                return is_kept and number >= self.iteration
            case Commit():
                return is_kept and outranks
            case Ranked():
                return outranks
            case Notify():
                return is_kept or outranks
        return is_kept

    def receive(self, sender: int, message: SlotMessage) -> None:
        context, thresholds = self._context, self._context.thresholds
        match message:
            case Status() if message.iteration > self.iteration:
                self._follow(sender, message)
            case Ranked():
                require(message.value.rank == message.iteration, "a value of another rank")
                self.adopt(self._values.check(message.value))
            case IterationMessage():
                self.adopt(self._at(message.iteration).receive(sender, message))
            case Output():
                statement = notify_statement(context.slot, message.iteration, message.value.hash)
                context.require_quorum(statement, message.notifies, thresholds.sync_quorum)
                value = self._values.check(message.value)
                self._finish(Output(context.slot, message.iteration, value, message.notifies))
            case GiveUp():
                statement = Timeout(context.slot, self._committee.last_iteration).statement
                context.require_quorum(statement, message.timeouts, thresholds.async_quorum)
                value = self._values.check(message.value)
                self.adopt(value)
                self._finish(GiveUp(context.slot, self.best or value, message.timeouts))

    def advance(self) -> None:
        if self.result:
            return
        for iteration in self._iterations.values():
            if self.best is None or iteration.number > self.best.rank:
                self.adopt(iteration.committed())
        if self.best is None:
            return
        if ending := self._output() or self._giving_up(self.best):
            self._finish(ending)
            return
        self._move_on()
        if self._entry:
            if not self._context.runtime.has_read_up_to(self._entry.due_ms):
                return
            self._announce(self._entry, self.best)
        current = self._at(self.iteration)
        current.advance(self.best, self.leader(self.iteration) if current.clean else None)

    def tick(self) -> None:
        if self._is_iterating and not self._entry:
            self._at(self.iteration).tick()

    @property
    def deadline_ms(self) -> float | None:
        if not self._is_iterating:
            return None
        return self._entry.due_ms if self._entry else self._at(self.iteration).deadline_ms

    def leader(self, number: int) -> int | None:
        committee, contributors = self._committee, self._context.parent.contributors
        return elect_leader(committee, contributors, number, lambda i: self._at(i).coin.value())

    @property
    def _is_iterating(self) -> bool:
        return self.iteration > 0 and self.result is None

    def _at(self, number: int) -> Iteration:
        if number not in self._iterations:
            self._iterations[number] = Iteration(self._context, self._values, number)
        return self._iterations[number]

    def _is_kept(self, number: int) -> bool:
        """Whether to keep an iteration's messages.

        A leader depends on the coins of its whole round, and giving up on the last Timeouts.
        """
        # Past the rounds, links are ordered and a Status comes first, so nothing is far ahead.
        is_near = abs(number - self.iteration) <= ITERATION_MARGIN
        first = _round_start(self._committee, self.iteration)
        return is_near or first <= number <= self._committee.last_iteration

    def _follow(self, sender: int, status: Status) -> None:
        context, timeouts = self._context, status.timeouts if status.iteration > 1 else ()
        if status.iteration > 1:
            statement = Timeout(context.slot, status.iteration - 1).statement
            context.require_quorum(statement, timeouts, context.thresholds.sync_quorum)
        self.adopt(self._at(status.iteration).receive(sender, status))
        self._enter(status.iteration, timeouts)

    def _move_on(self) -> None:
        size = self._context.thresholds.sync_quorum
        for number in sorted(self._iterations, reverse=True):
            if number >= self.iteration and (timeouts := self._at(number).timeouts(size)):
                self._enter(number + 1, timeouts)
                return
        if self.iteration == 0:
            self._enter(1, ())

    def _enter(self, number: int, timeouts: Signatures) -> None:
        assert number > self.iteration
        now, left = self._context.runtime.now, self._entry.left if self._entry else self.iteration
        # Before iteration 1 no value has a rank, so there is no need to read the sockets first.
        due_ms = now.monotonic_ms if number > 1 else now.read_ms
        self.iteration, self._entry = number, _Entry(left, timeouts, now.read_ms, due_ms)

    def _announce(self, entry: _Entry, best: RankedValue) -> None:
        first = max(entry.left + 1, _round_start(self._committee, self.iteration))
        skipped = range(first, min(self.iteration, self._committee.last_iteration + 1))
        for left in (entry.left, *skipped):
            if left:
                self._at(left).time_out()
        self._entry = None
        self._at(self.iteration).enter(best, entry.timeouts, entry.caused_ms)
        self._forget_old_iterations()

    def _forget_old_iterations(self) -> None:
        def is_obsolete(number: int) -> bool:
            # The slot's other messages have iteration 0, and must never be forgotten.
            return 0 < number < self.iteration and not self._is_kept(number)

        if obsolete := [number for number in self._iterations if is_obsolete(number)]:
            for number in obsolete:
                del self._iterations[number]
            self._context.forget_iterations(is_obsolete)
            self._values.forget()

    def _output(self) -> Output | None:
        for iteration in self._iterations.values():
            if notified := iteration.notified():
                return Output(self._context.slot, iteration.number, *notified)
        return None

    def _giving_up(self, best: RankedValue) -> GiveUp | None:
        committee = self._committee
        timeouts = self._at(committee.last_iteration).timeouts(committee.thresholds.async_quorum)
        return GiveUp(self._context.slot, best, timeouts) if timeouts else None

    def _finish(self, ending: Output | GiveUp) -> None:
        """Stop iterating, and broadcast the proof that lets every other validator stop too."""
        self.result = ending.value
        self.gave_up = isinstance(ending, GiveUp)
        self._context.say(ending)
