"""Coordinates this node's roles in every pending change: approver, collector and next member.

A member acknowledges a change once it has checked and stored it. So t_s+1 acknowledgements certify
that the change is valid, and that some honest validator can supply its charter when a manifest
names it.

Terms end with their epoch, or when a block's time reaches their expiry. Corrupt validators can make
that time lag, and an idle chain makes no blocks. So once their own clocks pass the expiry, members
make empty batches until a block does too.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from consensus.chain.batch import CHANGE
from consensus.chain.terms import Charter, Terms, TermsError
from consensus.epochs.approvals import Approvals, terms_of
from consensus.epochs.coin_share import CoinShare
from consensus.epochs.collector import Collector
from consensus.epochs.context import ChangeContext
from consensus.epochs.incoming import Incoming
from consensus.epochs.messages import (
    Accusation,
    Answer,
    Approval,
    Change,
    ChangeCertified,
    ChangeMessage,
    ChangeStored,
    NeedPlan,
    Plan,
    Readiness,
    SignedWithdrawal,
    Withdrawal,
    tip_of,
)
from consensus.epochs.plans import Plans
from consensus.gossip.acknowledgements import Certificates
from consensus.gossip.origin import Origin
from consensus.message import MisbehaviourError, require
from consensus.runtime import Runtime
from consensus.step import earliest
from consensus.sync.decisions import DecisionLog
from consensus.sync.headers import Certifier
from consensus.validators.committee import Committee, Versions


class PendingChange(NamedTuple):
    terms: Terms
    approved: tuple[int, ...]  # seats of the committee
    ready: tuple[int, ...]  # seats under the terms
    waiting_for: str


class Changes:
    def __init__(
        self,
        runtime: Runtime,
        certificates: Certificates,
        origin: Origin,
        decisions: DecisionLog,
        certifier: Certifier,
        can_run: Versions,
    ) -> None:
        self._runtime = runtime
        self._certificates = certificates
        self._origin = origin
        self._context = context = ChangeContext(runtime, certificates, can_run)
        self._approvals = Approvals(context)
        self._plans = Plans(context)
        self._incoming = Incoming(context, self._plans, decisions, certifier)
        self._coin_share = CoinShare(context, self._plans)
        self._collectors: dict[bytes, Collector] = {}  # by the digest of the terms
        self._ready: dict[bytes, set[int]] = {}  # the seats that claim to be ready; for status only
        self._acknowledged: set[bytes] = set()  # digests of terms
        self.deadline_ms: float | None = None
        self.is_busy = True

    # The operator

    def approve(self, terms: Terms, entropy: bytes) -> None:
        if not self._runtime.is_member:
            raise TermsError("this node is not a validator, so its approval would not count")
        if not self._runtime.may_sign:
            raise TermsError("this validator cannot sign yet; `ledger status` says why")
        if lacking := self._context.lacks(terms):
            raise TermsError(f"this node cannot run {lacking}; upgrade it first")
        self._approvals.approve(terms, entropy)
        self.is_busy = True

    def withdraw(self, terms_digest: bytes) -> None:
        terms = next((e for e in self._approvals.own_terms if e.digest == terms_digest), None)
        if terms and self._is_put_together(terms):
            raise TermsError("it is too late to withdraw: the change is already complete")
        self._approvals.withdraw(terms_digest)
        self._collectors.pop(terms_digest, None)

    def pending(self) -> list[PendingChange]:
        held = map(terms_of, self._approvals.held.values())
        return [self._describe(terms) for terms in _distinct([*self.backed_terms(), *held])]

    # The replica

    def backed_terms(self) -> list[Terms]:
        """Return the terms that an honest member has approved. Their cards are safe to dial."""
        size = self._runtime.thresholds.one_honest
        held = (terms_of(each) for each in self._approvals.held.values() if len(each) >= size)
        return _distinct([*self._vouched_terms(), *self._incoming.terms, *held])

    def is_or_may_be_member(self, key: bytes) -> bool:
        committees: list[Committee | Terms] = [self._runtime.lineage.latest, *self.backed_terms()]
        return any(each.seat_of(key) is not None for each in committees)

    def charter(self, change_id: bytes) -> Charter | None:
        kept = self._plans.kept.get(change_id)
        return kept.charter if kept else None

    @property
    def was_ready(self) -> bool:
        """Whether the store holds this node's readiness for the change that began the epoch."""
        return self._plans.is_ready_for(self._runtime.committee.change_id or b"")

    def receive(self, key: bytes, message: ChangeMessage) -> None:
        self.is_busy = True
        seat = self._runtime.committee.seat_of(key)
        match message:
            case NeedPlan():
                self._coin_share.serve(key, message)
            case Plan() if message.charter.id == self._runtime.committee.change_id:
                self._coin_share.receive(key, message)
            case Readiness():
                self._receive_readiness(key, message)
            case SignedWithdrawal():
                self._approvals.receive_withdrawal(message)
            case Accusation():
                self._receive_accusation(key, message)
            case _ if seat is not None:
                self._receive_from_member(key, seat, message)

    def link_up(self, key: bytes) -> None:
        """Forget the peer's approvals, which it will repeat unless withdrawn, and repeat ours."""
        if (seat := self._runtime.committee.seat_of(key)) is not None:
            self._approvals.forget(seat)
        self._coin_share.link_up(key)
        self.repeat(key)

    def repeat(self, key: bytes) -> None:
        self._coin_share.ask(key)
        self._context.withdrawals.repeat(key)
        self._approvals.repeat(key)
        for collector in self._collectors.values():
            collector.repeat(key)
        self._incoming.repeat(key)
        if certificate := self._certificates.best.get(CHANGE):
            self._context.send(key, ChangeCertified(certificate))

    def enter_epoch(self) -> None:
        self.is_busy = True
        self._coin_share.enter_epoch()

    def drop_ended(self) -> None:
        """Forget the changes whose terms have ended. Call this after each decision."""
        self._context.withdrawals.drop_ended()
        if self.is_busy:
            for part in (self._approvals, self._plans, self._incoming):
                part.drop_ended()
            known = {each.terms.digest for each in self.pending()}
            self._collectors = {d: each for d, each in self._collectors.items() if d in known}
            self._ready = {digest: each for digest, each in self._ready.items() if digest in known}
            self._acknowledged &= known

    def advance(self) -> None:
        """Take every step that is due. Call this once in each `Step` while `is_busy`."""
        context = self._context
        while True:
            while context.own_messages:
                self.receive(context.my_key, context.own_messages.popleft())
            self._incoming.advance()
            self.deadline_ms = earliest(self._collect(), self._make_time_pass())
            if not context.own_messages:
                break
        self.is_busy = bool(self._approvals.held or self.backed_terms())

    # Messages

    def _receive_from_member(self, key: bytes, seat: int, message: ChangeMessage) -> None:
        match message:
            case Approval():
                self._approvals.receive(seat, message)
            case Withdrawal():
                self._approvals.forget(seat, message.terms_digest)
            case Plan():
                self._incoming.receive(seat, message)
            case Answer() if collector := self._collectors.get(message.terms_digest):
                require(message.dealer == seat, "an answer for another dealer")
                collector.receive_answer(message)
            case Change():
                self._acknowledge(key, message)
            case ChangeStored():
                for collector in self._collectors.values():
                    collector.receive_acknowledgement(seat, message)
            case ChangeCertified(certificate=certificate):
                if certificate.tip.origin != CHANGE:
                    raise MisbehaviourError("a batch's certificate in place of a change's")
                if self._certificates.is_open(certificate.tip):
                    self._certificates.adopt(certificate)

    def _receive_accusation(self, key: bytes, accusation: Accusation) -> None:
        """Handle an accusation as its deal's dealer, as a collector, or as both."""
        if self._runtime.committee.seat_of(key) is not None:
            self._approvals.answer(key, accusation)
        if collector := self._collectors.get(accusation.terms_digest):
            collector.receive_accusation(accusation)

    def _receive_readiness(self, key: bytes, readiness: Readiness) -> None:
        digest = readiness.terms_digest
        if collector := self._collectors.get(digest):
            collector.receive_readiness(key, readiness)
        terms = next((each for each in self.backed_terms() if each.digest == digest), None)
        if terms and (seat := terms.seat_of(key)) is not None:
            self._ready.setdefault(digest, set()).add(seat)

    def _acknowledge(self, collector: bytes, change: Change) -> None:
        runtime, charter = self._runtime, change.plan.charter
        if not (runtime.may_vote and self._context.is_fresh(charter.terms)):
            return
        self._context.check_change(change)
        if self._context.withdrawals.undo(change.plan):
            return
        if charter.id not in self._plans.kept:
            self._plans.keep(change.plan)
        self._acknowledged.add(charter.terms.digest)
        stored = ChangeStored(charter.id, runtime.crypto.sign(tip_of(charter).statement))
        runtime.store.when_synced(partial(self._context.send, collector, stored))

    # Time

    def _vouched_terms(self) -> list[Terms]:
        return [*self._approvals.own_terms, *(each.charter.terms for each in self._plans.open)]

    def _collect(self) -> float | None:
        if not self._runtime.may_vote or CHANGE in self._certificates.best:
            return None
        deadlines_ms = []
        for terms in filter(self._context.is_fresh, self._approvals.own_terms):
            if terms.digest not in self._collectors:
                self._collectors[terms.digest] = Collector(self._context, terms)
            approvals = self._approvals.held.get(terms.digest, {})
            deadlines_ms.append(self._collectors[terms.digest].advance(approvals))
        return earliest(*deadlines_ms)

    def _make_time_pass(self) -> float | None:
        now, expiries_ms = self._runtime.now, [each.expiry_ms for each in self._vouched_terms()]
        if not (expiries_ms and self._runtime.may_vote):
            return None
        if (left_ms := min(expiries_ms) - now.wall_ms) > 0:
            return now.monotonic_ms + left_ms
        return self._origin.nudge()

    # Status

    def _is_put_together(self, terms: Terms) -> bool:
        certificate = self._certificates.best.get(CHANGE)
        is_certified = certificate is not None and certificate.tip.number == terms.expiry_ms
        return is_certified or terms.digest in self._acknowledged

    def _describe(self, terms: Terms) -> PendingChange:
        approved = tuple(sorted(self._approvals.held.get(terms.digest, ())))
        ready = tuple(sorted(self._ready.get(terms.digest, ())))
        missing = self._runtime.thresholds.sync_quorum - len(approved)
        if not self._context.is_fresh(terms):
            waiting_for = "a block dated after the terms' expiry, which will end them"
        elif self._is_put_together(terms):
            waiting_for = "the change to be committed in a block"
        elif missing > 0:
            waiting_for = f"{missing} more {'approval' if missing == 1 else 'approvals'}"
        else:
            waiting_for = self._incoming.waiting_for(terms) or self._unready(terms, ready)
        return PendingChange(terms, approved, ready, waiting_for)

    def _unready(self, terms: Terms, ready: tuple[int, ...]) -> str:
        context = self._context
        if context.are_enough_ready(terms, ready):
            return "an approver to collect the next validators' signatures"
        names = [
            card.name + ("" if context.count_linked([card.verify_key]) else " (not linked)")
            for seat, card in terms.cards.items()
            if seat not in ready
        ]
        return f"more of the next validators to be ready; not yet: {', '.join(names)}"


def _distinct(terms: Iterable[Terms]) -> list[Terms]:
    return list({each.digest: each for each in terms}.values())
