"""Approvals, in which a member signs the terms together with its deal for the next coin key.

A dealer keeps the entropy behind its deal, to answer accusations, and erases it when the terms end.
Other members' approvals are kept in memory only, since each signer repeats its own on every new
link.
"""

from dataclasses import dataclass

import msgspec

from consensus.chain.store import APPROVAL_MARK, MARKS, delete, put, scan_marks
from consensus.chain.terms import Terms, TermsError, check_terms
from consensus.epochs.context import ChangeContext
from consensus.epochs.deals import make_deal
from consensus.epochs.messages import (
    Accusation,
    Answer,
    Approval,
    SignedWithdrawal,
    Withdrawal,
    accusation_statement,
    approval_statement,
)
from consensus.limits import MAX_OPEN_APPROVALS, MAX_WITHDRAWALS
from consensus.message import MisbehaviourError, require


@dataclass(slots=True)
class _Own:
    approval: Approval
    shares: dict[int, bytes]
    on_disk: bool = False


class Approvals:
    def __init__(self, context: ChangeContext) -> None:
        self._context = context
        self._runtime = context.runtime
        self._own: dict[bytes, _Own] = {}  # by the digest of the terms
        self.held: dict[bytes, dict[int, Approval]] = {}  # by the terms' digest, then by signer
        for key, data in scan_marks(self._runtime.store, APPROVAL_MARK):
            terms, entropy = msgspec.msgpack.decode(data, type=tuple[Terms, bytes])
            if context.is_open(terms):
                self._publish(self._deal(terms, entropy))
            else:
                self._runtime.store.stage(delete(MARKS, key))

    @property
    def own_terms(self) -> list[Terms]:
        return [own.approval.terms for own in self._own.values()]

    def approve(self, terms: Terms, entropy: bytes) -> None:
        runtime = self._runtime
        if terms.digest in self._own:
            return
        check_terms(runtime.committee, terms)
        if not self._context.is_fresh(terms):
            raise TermsError("the terms have expired; propose them again")
        if len(self._own) >= MAX_OPEN_APPROVALS:
            raise TermsError(f"{MAX_OPEN_APPROVALS} approvals are open already; withdraw one first")
        if len(self._own) + self._context.withdrawals.count(runtime.me) >= MAX_WITHDRAWALS:
            raise TermsError("this validator has withdrawn too often; wait for those terms to end")
        own = self._deal(terms, entropy)
        runtime.store.stage(put(MARKS, APPROVAL_MARK + terms.digest, (terms, entropy)))
        runtime.store.when_synced(lambda: self._publish(own))

    def withdraw(self, terms_digest: bytes) -> None:
        if terms_digest not in self._own:
            raise TermsError("this validator has no open approval of these terms")
        approval = self._own[terms_digest].approval
        self._erase(terms_digest)
        self.forget(self._runtime.me, terms_digest)
        self._context.withdrawals.withdraw(approval)
        if self._runtime.committee.versions.protocol == 1:
            self._runtime.broadcast(Withdrawal(terms_digest))

    def receive_withdrawal(self, withdrawal: SignedWithdrawal) -> None:
        withdrawals, signer = self._context.withdrawals, withdrawal.signer
        withdrawals.receive(withdrawal)
        for digest, approvals in list(self.held.items()):
            if signer in approvals and withdrawals.covers(signer, approvals[signer].deal.digest):
                self.forget(signer, digest)

    def receive(self, signer: int, approval: Approval) -> None:
        runtime, terms = self._runtime, approval.terms
        if (
            not self._context.is_open(terms)
            or self.held.get(terms.digest, {}).get(signer) == approval
            or self._context.withdrawals.covers(signer, approval.deal.digest)
        ):
            return
        statement = approval_statement(terms.digest, approval.deal.digest)
        is_genuine = runtime.crypto.verify(signer, statement, approval.signature)
        require(is_genuine and approval.deal.dealer == signer, "a bad approval")
        if terms.digest not in self.held:
            try:
                check_terms(runtime.committee, terms)
            except TermsError:
                raise MisbehaviourError("an approval of illegal terms") from None
        self.held.setdefault(terms.digest, {})[signer] = approval
        its_terms = [each[signer].terms for each in self.held.values() if signer in each]
        if len(its_terms) > MAX_OPEN_APPROVALS:  # an honest signer has seen this one expire
            self.forget(signer, min(its_terms, key=lambda each: each.expiry_ms).digest)

    def forget(self, signer: int, terms_digest: bytes | None = None) -> None:
        """Forget the signer's approval of these terms, or with None all its approvals."""
        for digest in [each for each in self.held if terms_digest in (None, each)]:
            self.held[digest].pop(signer, None)
            if not self.held[digest]:
                del self.held[digest]

    def answer(self, collector: bytes, accusation: Accusation) -> None:
        """Reveal the accuser's share. If the deal is good, the accuser is corrupt and has it."""
        own = self._own.get(accusation.terms_digest)
        if own is None or own.approval.deal.digest != accusation.deal_digest:
            return
        terms, dealer = own.approval.terms, own.approval.deal.dealer
        check_accusation(self._context, terms, accusation)
        share = own.shares[accusation.accuser]
        self._context.send(collector, Answer(terms.digest, dealer, accusation.accuser, share))

    def repeat(self, key: bytes) -> None:
        for own in self._own.values():
            if own.on_disk:
                self._context.send(key, own.approval)

    def drop_ended(self) -> None:
        is_open = self._context.is_open
        for terms in self.own_terms:
            if not is_open(terms):
                self._erase(terms.digest)
        self.held = {d: each for d, each in self.held.items() if is_open(terms_of(each))}

    def _deal(self, terms: Terms, entropy: bytes) -> _Own:
        """Make a deal from the entropy and the signing key, so the store alone cannot reveal it."""
        runtime = self._runtime
        deal, shares = make_deal(terms, runtime.me, runtime.identity.signing_seed + entropy)
        signature = runtime.crypto.sign(approval_statement(terms.digest, deal.digest))
        self._own[terms.digest] = own = _Own(Approval(terms, deal, signature), shares)
        return own

    def _publish(self, own: _Own) -> None:
        if self._own.get(own.approval.terms.digest) is own:
            own.on_disk = True
            self._context.broadcast(own.approval)

    def _erase(self, terms_digest: bytes) -> None:
        del self._own[terms_digest]
        self._runtime.store.stage(delete(MARKS, APPROVAL_MARK + terms_digest))


def terms_of(approvals: dict[int, Approval]) -> Terms:
    return next(iter(approvals.values())).terms


def check_accusation(context: ChangeContext, terms: Terms, accusation: Accusation) -> None:
    card = terms.cards.get(accusation.accuser)
    statement = accusation_statement(terms.digest, accusation.deal_digest)
    is_signed_by = context.runtime.crypto.is_signed_by
    is_genuine = card and is_signed_by(card.verify_key, statement, accusation.signature)
    require(is_genuine, "a forged accusation")
