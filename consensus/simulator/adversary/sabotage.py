"""Corrupt validators that work against a change of validators, or try to make it go wrong."""

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from consensus.epochs.messages import (
    Accusation,
    Answer,
    Approval,
    Change,
    ChangeCertified,
    ChangeStored,
    Plan,
    Readiness,
    accusation_statement,
    approval_statement,
)
from consensus.message import Message
from consensus.simulator.adversary.behaviour import Behaviour
from consensus.step import Step
from consensus.sync.proofs import Succession


class BadDeals(Behaviour):
    """Deals bad shares or commitments, answers no accusation, and accuses every other dealer."""

    def prepare(self) -> None:
        self.network.observers.append(self._accuse)

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        if isinstance(message, Answer):
            return ()
        if not isinstance(message, Approval):
            return (message,)
        spoil = partial(self._spoiled, sender, message)
        return (self.plot.settle(("deal", message.deal.digest), spoil),)

    def _spoiled(self, sender: int, approval: Approval) -> Approval:
        deal, stage = approval.deal, self.stage
        if stage.chance(0.2):
            deal = replace(deal, proof=deal.proof[::-1])
        else:
            shares = (each[::-1] if stage.chance(0.7) else each for each in deal.shares)
            deal = replace(deal, shares=tuple(shares))
        statement = approval_statement(approval.terms.digest, deal.digest)
        return Approval(approval.terms, deal, self.network.nodes[sender].crypto.sign(statement))

    def _accuse(self, collector: int, step: Step) -> None:
        plans = dict.fromkeys(message for _, message in step.sends if isinstance(message, Plan))
        for plan in plans if collector in self.stage.scenario.honest else ():
            for accuser in filter(plan.terms.cards.__contains__, self.plot.members()):
                for deal in plan.deals:
                    subject = plan.terms.digest, deal.digest
                    signature = self.network.nodes[accuser].crypto.sign(
                        accusation_statement(*subject)
                    )
                    self.plot.send(accuser, collector, Accusation(*subject, accuser, signature))


class Collector(Behaviour):
    """Sends each message of a change to only a few validators, and some late or not at all."""

    def rewrite(self, sender: int, receiver: int, message: Message) -> Iterable[Message]:
        kinds = Approval | Plan | Readiness | Change | ChangeStored | ChangeCertified | Succession
        if not isinstance(message, kinds):
            return (message,)
        topic = ("collector", type(message), self.stage.committee.epoch)
        deltas = self.plot.settle(topic, partial(self.random.choice, (0, 0, 0, 15, None)))
        if deltas is not None and self.plot.singles_out(receiver, topic):
            self.plot.send(sender, receiver, message, deltas)
        return ()
