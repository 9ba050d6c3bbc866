"""Approvals that their signers have taken back.

A corrupt collector may keep an approval and use it later. So a withdrawal is signed too, and every
node stores it until its terms end and passes it on. Whoever holds it does not count that approval.
Approving the same terms again makes a new deal, which the withdrawal does not cover.
"""

from functools import partial

import msgspec

from consensus.chain.store import MARKS, WITHDRAWAL_MARK, delete, put, scan_marks
from consensus.epochs.messages import Approval, Plan, SignedWithdrawal, withdrawal_statement
from consensus.gossip.acknowledgements import Certificates
from consensus.limits import MAX_WITHDRAWALS
from consensus.message import require
from consensus.runtime import Runtime


class Withdrawals:
    def __init__(self, runtime: Runtime, certificates: Certificates) -> None:
        self._runtime = runtime
        self._certificates = certificates
        self._held: dict[tuple[int, bytes], SignedWithdrawal] = {}  # by signer and deal
        for _, data in scan_marks(runtime.store, WITHDRAWAL_MARK):
            stored = msgspec.msgpack.decode(data, type=SignedWithdrawal)
            self._held[stored.signer, stored.deal_digest] = stored
        self.drop_ended()

    def covers(self, signer: int, deal_digest: bytes) -> bool:
        return (signer, deal_digest) in self._held

    def undo(self, plan: Plan) -> bool:
        """Whether the plan has too few approvals without those that were withdrawn."""
        left = sum(not self.covers(each.signer, each.deal_digest) for each in plan.approvals)
        return left < self._runtime.thresholds.sync_quorum

    def count(self, signer: int) -> int:
        return sum(each == signer for each, _ in self._held)

    def withdraw(self, approval: Approval) -> None:
        runtime, terms = self._runtime, approval.terms
        subject = (terms.epoch, terms.expiry_ms, approval.deal.digest)
        signature = runtime.crypto.sign(withdrawal_statement(*subject))
        withdrawal = SignedWithdrawal(runtime.me, *subject, signature)
        self._keep(withdrawal)
        runtime.store.when_synced(partial(runtime.broadcast, withdrawal))

    def receive(self, withdrawal: SignedWithdrawal) -> None:
        signer, deal_digest = withdrawal.signer, withdrawal.deal_digest
        # An honest signer may be ahead of this node, and have seen older ones expire.
        has_room = self.count(signer) < 2 * MAX_WITHDRAWALS
        if has_room and self._is_open(withdrawal) and not self.covers(signer, deal_digest):
            statement = withdrawal_statement(withdrawal.epoch, withdrawal.expiry_ms, deal_digest)
            is_genuine = self._runtime.crypto.verify(signer, statement, withdrawal.signature)
            require(is_genuine, "a forged withdrawal")
            self._keep(withdrawal)

    def repeat(self, key: bytes) -> None:
        if (peer := self._runtime.peer_of(key)) is not None:
            for withdrawal in self._held.values():
                self._runtime.send(peer, withdrawal)

    def drop_ended(self) -> None:
        for place, withdrawal in list(self._held.items()):
            if not self._is_open(withdrawal):
                del self._held[place]
                self._runtime.store.defer(delete(MARKS, _key(withdrawal)))

    def _is_open(self, withdrawal: SignedWithdrawal) -> bool:
        is_current = withdrawal.epoch == self._runtime.committee.epoch
        return is_current and withdrawal.expiry_ms > self._certificates.committed.time_ms

    def _keep(self, withdrawal: SignedWithdrawal) -> None:
        self._held[withdrawal.signer, withdrawal.deal_digest] = withdrawal
        self._runtime.store.stage(put(MARKS, _key(withdrawal), withdrawal))


def _key(withdrawal: SignedWithdrawal) -> bytes:
    return WITHDRAWAL_MARK + bytes([withdrawal.signer]) + withdrawal.deal_digest
