"""Two schedules for one binary agreement among (4, 1, 1), on ordered links with the real coin."""

from collections import deque
from itertools import permutations

from consensus.agreement.binary_agreement import (
    FIXED_COINS,
    Aux,
    BinaryAgreement,
    BVal,
    Conf,
    RoundShare,
    round_coin_name,
)
from consensus.simulator.checks.verdict import Check, Violation
from tests.consensus.rig import Cast

A, B, LAGGARD, X = range(4)
STEERED_ROUNDS = 12


class Trio:
    """Three honest validators. The schedule speaks for X, and moves each message."""

    def __init__(self, inputs):
        self.cast = Cast(4, 1, 1)
        self.contexts = [self.cast.context(me) for me in range(3)]
        self.agreements = [BinaryAgreement(context, 0) for context in self.contexts]
        self.links = {link: deque() for link in permutations(range(3), 2)}
        self.said = [[], [], []]
        for me, value in enumerate(inputs):
            self.agreements[me].start(value)
            self._speak(me)

    def tell(self, receiver, *messages, sender=X):
        for message in messages:
            self.agreements[receiver].receive(sender, message)
            self._speak(receiver)

    def deliver(self, sender, receiver, through):
        """Everything on the link up to the first message of this kind, or this very message."""
        link, message = self.links[sender, receiver], None
        while through not in (message, type(message)):
            self.tell(receiver, message := link.popleft(), sender=sender)

    def deliver_all(self, last_round=float("inf")):
        while ready := [
            route
            for route, link in self.links.items()
            if link and getattr(link[0], "round", 0) <= last_round
        ]:
            sender, receiver = ready[0]
            self.tell(receiver, self.links[sender, receiver].popleft(), sender=sender)

    def estimates(self, number):
        firsts = (
            (m for m in said if isinstance(m, BVal) and m.round == number) for said in self.said
        )
        return [next(bvals).value for bvals in firsts]

    def learn_coin(self, number):
        """From X's share and the one that A has released."""
        if number in FIXED_COINS:
            return FIXED_COINS[number]
        crypto, name = self.cast.crypto[X], round_coin_name(1, 0, number)
        [share] = [m.share for m in self.said[A] if isinstance(m, RoundShare) and m.round == number]
        return bool(crypto.combine_shares(name, {A: share, X: crypto.make_share(name)})[-1] % 2)

    def share_of_x(self, number):
        return RoundShare(
            1, 0, number, self.cast.crypto[X].make_share(round_coin_name(1, 0, number))
        )

    def finish(self):
        """X falls silent, and everything else arrives."""
        self.deliver_all()
        if not all(agreement.stopped for agreement in self.agreements):
            raise Violation(Check.PROGRESS, "binary agreement is stuck")
        assert len({agreement.output for agreement in self.agreements}) == 1

    def _speak(self, me):
        while self.contexts[me].own_messages:
            message = self.contexts[me].own_messages.popleft()
            self.said[me].append(message)
            for other in {A, B, LAGGARD} - {me}:
                self.links[me, other].append(message)
            self.agreements[me].receive(me, message)


def a_scheduler_that_learns_the_coin_first():
    """A and B are led to take the coin. Knowing it, X leads the laggard to the other value."""
    trio = Trio([False, False, True])
    for number in range(1, STEERED_ROUNDS):
        ours, _, theirs = trio.estimates(number)
        if ours == theirs:
            trio.finish()
            return
        _steer_round(trio, number, ours)
    raise Violation(Check.PROGRESS, f"the estimates still differ in round {STEERED_ROUNDS}")


def _steer_round(trio, number, ours):
    bval = {value: BVal(1, 0, number, value) for value in (False, True)}
    # A accepts the laggard's value first and B their own, so their Aux differ.
    trio.deliver(LAGGARD, A, bval[not ours])
    trio.tell(A, bval[not ours], bval[ours])
    trio.deliver(A, B, bval[ours])
    trio.tell(B, bval[ours], bval[not ours])
    trio.deliver(LAGGARD, B, bval[not ours])
    for sender, receiver in ((A, B), (B, A)):
        trio.tell(receiver, Aux(1, 0, number, ours), Conf(1, 0, number, frozenset(bval)))
        trio.deliver(sender, receiver, Aux)
    for sender, receiver in ((A, B), (B, A)):
        trio.deliver(sender, receiver, Conf)
    against = not trio.learn_coin(number)
    trio.tell(LAGGARD, bval[against], Aux(1, 0, number, against))
    trio.tell(LAGGARD, Conf(1, 0, number, frozenset([against])), trio.share_of_x(number))
    trio.deliver(B if against == ours else A, LAGGARD, Aux)
    assert Conf(1, 0, number, frozenset([against])) in trio.said[LAGGARD]
    trio.deliver_all(last_round=number)


def a_laggard_that_needs_a_past_round():
    """A leaves round 1 knowing only False. B cannot, until A relays the True that came too late."""
    trio = Trio([False, True, True])
    false = BVal(1, 0, 1, False), Aux(1, 0, 1, False)
    trio.tell(A, *false, Conf(1, 0, 1, frozenset([False])))
    trio.tell(B, *false)
    trio.deliver(A, B, BVal)
    trio.deliver(B, A, Aux)
    trio.deliver(A, B, Aux)
    trio.deliver(B, A, Conf)
    assert [agreement.round for agreement in trio.agreements] == [2, 1, 1]
    trio.tell(LAGGARD, BVal(1, 0, 1, True))
    trio.deliver(B, LAGGARD, BVal)
    assert Aux(1, 0, 1, True) in trio.said[LAGGARD]
    trio.finish()
