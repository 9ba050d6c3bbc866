"""Asynchronous binary agreement for t_a faults: Mostéfaoui, Moumen and Raynal, with confirmation.

In each round:

1. Broadcast BVal(estimate). Relay a value seen from t_a+1; from 2*t_a+1 it is *accepted*. Keep
   relaying in past rounds, where a slower validator may need it.
2. Broadcast Aux with the first accepted value. With n-t_a Aux of accepted values, broadcast Conf
   with the set of those values.
3. With n-t_a Confs of accepted values, V is their union. Only now release the coin share: without
   this step, a scheduler that learns the coin early can keep the estimates apart for ever.
4. If V = {0, 1} the next estimate is the coin. If V = {b} it is b, and if the coin is b as well,
   broadcast Term(b).
5. On t_a+1 Term(b), broadcast Term(b) and output b. Keep running rounds until 2*t_a+1 have sent it.

With more than t_a faults it may output anything or nothing, but it neither fails nor grows
without bound. A round is entered by saying its first BVal, so the journal tells which is current.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from consensus.agreement.context import SlotContext
from consensus.agreement.reliable_broadcast import InstanceMessage
from consensus.agreement.toss import Share, Toss
from consensus.limits import MAX_ROUNDS
from consensus.message import Key
from consensus.validators.committee import Statement

FIXED_COINS = {1: True, 2: False}  # unanimous inputs finish without tossing


def round_coin_name(slot: int, instance: int, number: int) -> Statement:
    return ("round", slot, instance, number)


class RoundMessage(InstanceMessage, frozen=True):
    round: Annotated[int, msgspec.Meta(ge=1, le=MAX_ROUNDS)]

    @property
    def key(self) -> Key:
        return Key(type(self), 0, (self.instance, self.round))


class BVal(RoundMessage, frozen=True, tag=40):
    value: bool

    @property
    def key(self) -> Key:
        return Key(BVal, 0, (self.instance, self.round, self.value))


class Aux(RoundMessage, frozen=True, tag=41):
    value: bool


class Conf(RoundMessage, frozen=True, tag=42):
    values: Annotated[frozenset[bool], msgspec.Meta(min_length=1, max_length=2)]


class RoundShare(RoundMessage, frozen=True, tag=43):
    share: Share


class Term(InstanceMessage, frozen=True, tag=44):
    value: bool


@dataclass(slots=True)
class Round:
    coin: Toss
    bvals: Counter[bool] = field(default_factory=Counter)
    accepted: list[bool] = field(default_factory=list)  # in the order of acceptance
    auxes: list[frozenset[bool]] = field(default_factory=list)
    confs: list[frozenset[bool]] = field(default_factory=list)
    values: frozenset[bool] | None = None  # V

    def union(self, sets: list[frozenset[bool]], size: int) -> frozenset[bool] | None:
        """Return the union of the sets whose values are all accepted, once there are `size`."""
        supported = [each for each in sets if each.issubset(self.accepted)]
        return frozenset().union(*supported) if len(supported) >= size else None


class BinaryAgreement:
    def __init__(self, context: SlotContext, instance: int) -> None:
        self._context = context
        self._instance = instance
        self.round = 0  # until there is an input
        self.output: bool | None = None
        self.stopped = False
        self._rounds: dict[int, Round] = {}
        self._term_counts: Counter[bool] = Counter()

    def restore(self, message: InstanceMessage) -> None:
        if isinstance(message, BVal):
            self.round = max(self.round, message.round)

    def start(self, value: bool) -> None:
        """Give the agreement its input. Any later input is ignored."""
        if self.round == 0 and not self.stopped:
            self._enter(1, value)
            self._advance()

    def receive(self, sender: int, message: InstanceMessage) -> None:
        match message:
            case BVal():
                self._at(message.round).bvals[message.value] += 1
                if message.round <= self.round:
                    self._relay_and_accept(message.round)
            case Aux():
                self._at(message.round).auxes.append(frozenset([message.value]))
            case Conf():
                self._at(message.round).confs.append(message.values)
            case RoundShare():
                self._at(message.round).coin.add(sender, message.share)
            case Term():
                self._count_term(message.value)
        self._advance()

    def _at(self, number: int) -> Round:
        if number not in self._rounds:
            name = round_coin_name(self._context.slot, self._instance, number)
            self._rounds[number] = Round(Toss(self._context.runtime, name))
        return self._rounds[number]

    def _enter(self, number: int, estimate: bool) -> None:
        self.round = number
        self._context.say(BVal(self._context.slot, self._instance, number, estimate))
        self._relay_and_accept(number)

    def _relay_and_accept(self, number: int) -> None:
        """Take step 1 of this round."""
        context, state = self._context, self._at(number)
        for value, count in state.bvals.items():
            if count > context.thresholds.t_a:
                context.say(BVal(context.slot, self._instance, number, value))
            if count > 2 * context.thresholds.t_a and value not in state.accepted:
                state.accepted.append(value)

    def _advance(self) -> None:
        while self.round and not self.stopped:
            state = self._at(self.round)
            state.values = state.values or self._gather_values(state)
            if state.values is None or (coin := self._toss(state)) is None:
                return
            # This is step 4.
            estimate = coin if len(state.values) == 2 else True in state.values
            if state.values == {coin}:
                self._context.say(Term(self._context.slot, self._instance, coin))
            if self.round == MAX_ROUNDS:
                return
            self._enter(self.round + 1, estimate)

    def _gather_values(self, state: Round) -> frozenset[bool] | None:
        """Take steps 2 and 3, and return V once it is known."""
        context = self._context
        if not state.accepted:
            return None
        context.say(Aux(context.slot, self._instance, self.round, state.accepted[0]))
        values = state.union(state.auxes, context.thresholds.async_quorum)
        if values:
            context.say(Conf(context.slot, self._instance, self.round, values))
        # After a restart, our Conf may rest on an Aux that a corrupt validator does not resend.
        has_confirmed = context.has_said(Conf, self._instance, self.round)
        return self._confirmed_values(state) if has_confirmed else None

    def _confirmed_values(self, state: Round) -> frozenset[bool] | None:
        return state.union(state.confs, self._context.thresholds.async_quorum)

    def _toss(self, state: Round) -> bool | None:
        context = self._context
        if self.round in FIXED_COINS:
            return FIXED_COINS[self.round]
        is_due = not context.has_said(RoundShare, self._instance, self.round)
        if is_due and (share := state.coin.own_share()):
            context.say(RoundShare(context.slot, self._instance, self.round, share))
        coin = state.coin.value()
        return None if coin is None else bool(coin % 2)

    def _count_term(self, value: bool) -> None:
        """Count a Term, and take step 5."""
        context = self._context
        self._term_counts[value] += 1
        if self._term_counts[value] > context.thresholds.t_a and self.output is None:
            self.output = value
            context.say(Term(context.slot, self._instance, value))
        if self._term_counts[value] > 2 * context.thresholds.t_a:
            self.stopped = True
