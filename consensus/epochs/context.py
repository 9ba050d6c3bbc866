"""What the roles in a change share: sending messages, and checking terms, plans and changes."""

from collections import deque
from collections.abc import Iterable

from consensus.chain.terms import Terms
from consensus.epochs.messages import (
    Change,
    ChangeMessage,
    Plan,
    approval_statement,
    readiness_statement,
)
from consensus.epochs.withdrawals import Withdrawals
from consensus.gossip.acknowledgements import Certificates
from consensus.message import Lane, require
from consensus.runtime import Runtime
from consensus.validators.committee import Versions
from consensus.validators.quorum import are_enough, is_quorum


class ChangeContext:
    """Names nodes by key, since a node may have a seat now, another under the terms, or none."""

    def __init__(self, runtime: Runtime, certificates: Certificates, can_run: Versions) -> None:
        self.runtime = runtime
        self.certificates = certificates
        self.withdrawals = Withdrawals(runtime, certificates)
        self._can_run = can_run
        self.my_key = runtime.identity.verify_key
        self.own_messages: deque[ChangeMessage] = deque()

    def send(self, key: bytes, message: ChangeMessage) -> None:
        if key == self.my_key:
            self.own_messages.append(message)
        elif (peer := self.runtime.peer_of(key)) is not None:
            self.runtime.send(peer, message)

    def broadcast(self, message: ChangeMessage) -> None:
        self.runtime.broadcast(message)
        self.own_messages.append(message)

    def count_linked(self, keys: Iterable[bytes]) -> int:
        """Count the keys that are linked on both lanes, or are this node's own."""
        peers = self.runtime.peers
        linked = {peer.verify_key for peer in peers.values() if len(peer.lanes) == len(Lane)}
        return len({self.my_key, *linked}.intersection(keys))

    def is_open(self, terms: Terms) -> bool:
        """Whether a block can still name a change with these terms. Only blocks' times count."""
        is_current = terms.epoch == self.runtime.committee.epoch
        return is_current and terms.expiry_ms > self.certificates.committed.time_ms

    def is_fresh(self, terms: Terms) -> bool:
        """Whether the terms are open and also unexpired by this node's clock."""
        return self.is_open(terms) and terms.expiry_ms > self.runtime.now.wall_ms

    def lacks(self, terms: Terms) -> str | None:
        """Name what the next epoch would need that this node cannot run."""
        return self._can_run.lacks(self.versions_under(terms))

    def versions_under(self, terms: Terms) -> Versions:
        return terms.versions or self.runtime.committee.versions

    def matches_its_charter(self, plan: Plan) -> bool:
        return plan.charter.deals == plan.digests(self.versions_under(plan.terms).protocol)

    def newcomers(self, terms: Terms) -> list[int]:
        seat_of = self.runtime.committee.seat_of
        return [seat for seat, card in terms.cards.items() if seat_of(card.verify_key) is None]

    def are_enough_ready(self, terms: Terms, ready: Iterable[int]) -> bool:
        """Whether n-t_a next members are ready, so that t_s+1 honest ones hold coin shares."""
        awaited, seats = self.newcomers(terms) if terms.awaits_newcomers else (), set(ready)
        return len(seats) >= terms.thresholds.async_quorum and seats.issuperset(awaited)

    def check_plan(self, plan: Plan) -> None:
        """Check a plan's signatures and digests. An honest approver has checked its terms."""
        runtime, digest = self.runtime, plan.terms.digest
        signers = (each.signer for each in plan.approvals)
        require(are_enough(signers, runtime.thresholds.sync_quorum), "too few approvals")
        for each in plan.approvals:
            statement = approval_statement(digest, each.deal_digest)
            require(runtime.crypto.verify(each.signer, statement, each.signature), "a bad approval")
        approved = {(each.signer, each.deal_digest) for each in plan.approvals}
        dealers = (deal.dealer for deal in plan.deals)
        require(are_enough(dealers, runtime.thresholds.one_honest), "a coin from too few dealers")
        is_approved = approved.issuperset((deal.dealer, deal.digest) for deal in plan.deals)
        require(is_approved, "a plan with other deals than were approved")
        require(self.matches_its_charter(plan), "a plan with other deals or answers than it names")

    def check_change(self, change: Change) -> None:
        """Check a change's signatures. An honest ready member has checked its coin keys."""
        self.check_plan(change.plan)
        terms, crypto = change.plan.terms, self.runtime.crypto
        signers = [each.signer for each in change.ready]
        is_staffed = terms.cards.keys() >= set(signers) and self.are_enough_ready(terms, signers)
        require(is_staffed, "a change for which too few are ready")
        is_genuine = is_quorum(
            lambda seat, *signed: crypto.is_signed_by(terms.cards[seat].verify_key, *signed),
            readiness_statement(change.plan.charter.id),
            change.ready,
            len(signers),
        )
        require(is_genuine, "a change with a forged readiness")
