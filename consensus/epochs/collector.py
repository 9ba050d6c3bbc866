"""Collects one change, from n-t_s approvals to a certificate that buffers can name.

Every approver is a collector. They start one after another, so usually only the first does any
work. A collector is not trusted and keeps nothing on disk: the worst that a corrupt one can do is
fail.

1. Pick t_s+1 deals, and send the next members the plan that they give.
2. Pass each accusation to its dealer, and the answer back. If none comes, pick again without it.
   In protocol 2 answers change the id, so they are gathered for a while and make a new plan.
3. When enough are ready, send the members the change. t_s+1 acknowledgements certify it.
"""

import math
from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from consensus.chain.batch import Certificate
from consensus.chain.staging import Action
from consensus.chain.terms import Charter, Terms
from consensus.epochs.approvals import check_accusation
from consensus.epochs.context import ChangeContext
from consensus.epochs.deals import Deal, coin_keys, is_well_formed
from consensus.epochs.incoming import most_plans
from consensus.epochs.messages import (
    Accusation,
    Answer,
    Approval,
    Change,
    ChangeCertified,
    ChangeStored,
    Plan,
    Readiness,
    SignedApproval,
    readiness_statement,
    tip_of,
)
from consensus.limits import ANSWER_DELTAS, COLLECTOR_STAGGER_DELTAS
from consensus.message import require
from consensus.validators.committee import Member, Signature, Signatures
from consensus.validators.feldman import is_share_of


class Collector:
    def __init__(self, context: ChangeContext, terms: Terms) -> None:
        self._context = context
        self._runtime = context.runtime
        self.terms = terms
        self._due_ms: float | None = None  # when to make the next plan
        self._plans_made = 0
        self._is_planning = False
        self._plan: Plan | None = None
        self._change: Change | None = None
        self._malformed: set[int] = set()  # dealers
        # Unanswered; by dealer and accuser.
        self._accusations: dict[tuple[int, int], Accusation] = {}
        self._answers: dict[tuple[Deal, int], Answer] = {}
        self._accused: dict[int, Deal] = {}  # by dealer
        self._ready: dict[int, bytes] = {}
        self._stored: dict[int, bytes] = {}

    def advance(self, approvals: dict[int, Approval]) -> float | None:
        """Take the next step with the current approvals, and return when to be called again."""
        runtime = self._runtime
        if self._is_planning or len(approvals) < runtime.thresholds.sync_quorum:
            return None
        plan = self._update_approvals(approvals)
        if plan and self._context.are_enough_ready(self.terms, self._ready):
            self._complete(plan)
            return None
        if plan and any(self._is_passed_over(deal.dealer) for deal in plan.deals):
            plan = None
        if plan and plan.answers == self._answers_for(plan):
            self._due_ms = None
            return None
        if self._due_ms is None:
            wait = sum(seat < runtime.me for seat in approvals) * COLLECTOR_STAGGER_DELTAS
            self._due_ms = runtime.after(ANSWER_DELTAS * self._plans_made**2 or wait)
        if not runtime.has_come(self._due_ms):
            return self._due_ms
        if self._plans_made < most_plans(self._context):
            if plan:
                self._offer(plan)
            else:
                self._pick(approvals)
        return None

    def repeat(self, key: bytes) -> None:
        """Send the node with this key whatever it has yet to respond to."""
        send, seat = self._context.send, self._runtime.committee.seat_of(key)
        if self._change:
            if seat is not None and seat not in self._stored:
                send(key, self._change)
        elif self._plan:
            if self.terms.seat_of(key) not in (None, *self._ready):
                send(key, self._plan)
            for (dealer, _), accusation in self._accusations.items():
                if dealer == seat:
                    send(key, accusation)

    def receive_accusation(self, accusation: Accusation) -> None:
        deals = self._plan.deals if self._plan else ()
        deal = next((each for each in deals if each.digest == accusation.deal_digest), None)
        if deal is None or (deal, accusation.accuser) in self._answers:
            return
        if (deal.dealer, accusation.accuser) not in self._accusations:
            check_accusation(self._context, self.terms, accusation)
            self._accusations[deal.dealer, accusation.accuser] = accusation
            self._accused[deal.dealer] = deal
            self._context.send(self._runtime.committee.key_of(deal.dealer), accusation)

    def receive_answer(self, answer: Answer) -> None:
        if (answer.dealer, answer.accuser) in self._accusations:
            deal = self._accused[answer.dealer]
            require(is_share_of(deal.commitments, answer.accuser, answer.share), "a bad answer")
            del self._accusations[answer.dealer, answer.accuser]
            self._answers[deal, answer.accuser] = answer
            plan = self._plan
            if plan and (answered := self._with_answers(plan)).charter == plan.charter:
                self._plan = answered
                self.repeat(self.terms.cards[answer.accuser].verify_key)

    def receive_readiness(self, key: bytes, readiness: Readiness) -> None:
        seat, change_id = self.terms.seat_of(key), readiness.change_id
        if self._plan and self._plan.charter.id == change_id and seat is not None:
            is_signed_by = self._runtime.crypto.is_signed_by
            is_genuine = is_signed_by(key, readiness_statement(change_id), readiness.signature)
            require(is_genuine, "a forged readiness")
            self._ready[seat] = readiness.signature

    def receive_acknowledgement(self, seat: int, stored: ChangeStored) -> None:
        runtime, charter = self._runtime, self._change.plan.charter if self._change else None
        if charter is None or charter.id != stored.change_id or seat in self._stored:
            return
        tip = tip_of(charter)
        require(runtime.crypto.verify(seat, tip.statement, stored.signature), "a bad signature")
        self._stored[seat] = stored.signature
        if len(self._stored) == runtime.thresholds.one_honest:
            self._context.broadcast(ChangeCertified(Certificate(tip, _listed(self._stored))))

    def _update_approvals(self, approvals: dict[int, Approval]) -> Plan | None:
        """Return the plan, if it has enough approvals that were not withdrawn.

        Late approvals are added, since a corrupt approver may have shown its withdrawal to others
        and not to this collector. A dealer's approval must stay, even if it has approved anew.
        """
        if (plan := self._plan) is None:
            return None
        withdrawals, dealers = self._context.withdrawals, {deal.dealer for deal in plan.deals}
        signed = {each.signer: each for each in plan.approvals}
        for seat, approval in approvals.items():
            old = signed.get(seat)
            if not old or (seat not in dealers and withdrawals.covers(seat, old.deal_digest)):
                signed[seat] = _signed(approval)
        if (updated := tuple(signed.values())) != plan.approvals:
            self._plan = plan = replace(plan, approvals=updated)
            self._change = None
            self._repeat_to(self.terms.members)
        return None if withdrawals.undo(plan) else plan

    def _complete(self, plan: Plan) -> None:
        if self._change is None:
            self._change = Change(plan, _listed(self._ready))
            self._repeat_to(self._runtime.committee.members)

    def _repeat_to(self, members: Iterable[Member]) -> None:
        for member in members:
            self.repeat(member.card.verify_key)

    def _is_passed_over(self, dealer: int) -> bool:
        return dealer in self._malformed or any(each == dealer for each, _ in self._accusations)

    def _pick(self, approvals: dict[int, Approval]) -> None:
        """Pick the deals of the lowest usable seats, so that collectors tend to make one plan."""
        size = self._runtime.thresholds.one_honest
        usable = [seat for seat in sorted(approvals) if not self._is_passed_over(seat)]
        usable.sort(key=self._accused.__contains__)
        if len(usable) >= size:
            self._is_planning = True
            deals = tuple(approvals[seat].deal for seat in sorted(usable[:size]))
            signed = tuple(map(_signed, approvals.values()))
            self._runtime.step.lookups.append(partial(self._compute, signed, deals))

    def _compute(self, approvals: tuple[SignedApproval, ...], deals: tuple[Deal, ...]) -> Action:
        """Check the deals and derive the coin keys. This takes O(n²), so it runs as a lookup."""
        terms = self.terms
        if malformed := [deal.dealer for deal in deals if not is_well_formed(terms, deal)]:
            return partial(self._pass_over, malformed)
        charter = Charter(terms, coin_keys(terms, deals), tuple(deal.digest for deal in deals))
        return partial(self._offer, Plan(charter, approvals, deals, ()))

    def _pass_over(self, dealers: list[int]) -> None:
        self._is_planning, self._due_ms = False, -math.inf
        self._malformed.update(dealers)

    def _offer(self, plan: Plan) -> None:
        self._is_planning, self._due_ms = False, None
        self._plan, self._change = self._with_answers(plan), None
        self._ready, self._stored = {}, {}
        self._plans_made += 1
        self._repeat_to(self.terms.members)

    def _answers_for(self, plan: Plan) -> tuple[Answer, ...]:
        return tuple(each for (deal, _), each in self._answers.items() if deal in plan.deals)

    def _with_answers(self, plan: Plan) -> Plan:
        plan = replace(plan, answers=self._answers_for(plan))
        digests = plan.digests(self._context.versions_under(self.terms).protocol)
        return replace(plan, charter=replace(plan.charter, deals=digests))


def _signed(approval: Approval) -> SignedApproval:
    return SignedApproval(approval.deal.dealer, approval.deal.digest, approval.signature)


def _listed(signatures: dict[int, bytes]) -> Signatures:
    return tuple(Signature(*each) for each in signatures.items())
