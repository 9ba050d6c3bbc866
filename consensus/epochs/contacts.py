"""Decides which peers a node links with, and its own role with respect to the committee.

A node links with the latest members, and with the next members under any terms that an honest
validator has approved. A validator that has left may still hold an accepted batch, or owe
signatures for its epoch's headers. But its keys may soon be in anyone's hands, so links with it are
allowed for an hour only. After that a node dials it again only if it cannot finish that epoch with
the help of the present members.
"""

from collections.abc import Iterable
from typing import Literal

from consensus.chain.decision import Decision
from consensus.chain.terms import Terms
from consensus.gossip.acknowledgements import Certificates
from consensus.gossip.pool import Pool
from consensus.limits import DEPARTED_GRACE_MS, HEADER_PATIENCE_DELTAS
from consensus.message import Lane
from consensus.runtime import Contact, Runtime
from consensus.sync.headers import Certifier
from consensus.validators.committee import NO_SEAT

Role = Literal["candidate", "member", "departing", "retired"]

_MINUTE_MS = 60_000


def contacts(runtime: Runtime, backed: Iterable[Terms], ends: Iterable[int]) -> list[Contact]:
    """List the peers to link with. A former member counts only if its last block is in `ends`."""
    latest, my_key = runtime.lineage.latest, runtime.identity.verify_key
    incoming = {card.verify_key: card for terms in backed for card in terms.cards.values()}
    holders = {holder.card.verify_key: holder for holder in latest.holders}
    is_known = my_key in holders or my_key in incoming
    dials_incoming = latest.seat_of(my_key) is not None or my_key in incoming
    found = {key: Contact(card, dials_incoming) for key, card in incoming.items()}
    welcome = set(ends)
    for key, holder in holders.items():
        if holder.left_height is None or (holder.left_height in welcome and key not in incoming):
            found[key] = Contact(holder.card, is_known)
    return [contact for key, contact in found.items() if key != my_key]


class Contacts:
    def __init__(self, runtime: Runtime, certificates: Certificates, certifier: Certifier) -> None:
        self._runtime = runtime
        self._certificates = certificates
        self._certifier = certifier
        self._updated_for: object = None
        self._settled_height = certifier.settled_height
        self._stuck_from_ms: float | None = None
        self._stuck_in: int | None = None  # the ended epoch that this node cannot finish

    @property
    def are_stale(self) -> bool:
        """Whether `update` is due for any other reason than a pending change."""
        return self._updated_for != self._basis()

    def update(self, backed: Iterable[Terms]) -> None:
        runtime = self._runtime
        self._updated_for = self._basis()
        ends = (each.decision for each in runtime.lineage.proofs)
        welcome = (last.height for last in ends if self._welcomes_leavers_of(last))
        runtime.set_contacts(contacts(runtime, backed, welcome))

    def poll(self) -> float | None:
        """Detect that an ended epoch's headers stay uncertified although members are linked."""
        runtime, settled = self._runtime, self._certifier.settled_height
        has_moved, self._settled_height = settled != self._settled_height, settled
        if (
            self._unsettled_epoch in (runtime.lineage.latest.epoch, self._stuck_in)
            or not self._has_honest_source()
        ):
            self._stuck_from_ms = None
        elif has_moved or self._stuck_from_ms is None:
            self._stuck_from_ms = runtime.after(HEADER_PATIENCE_DELTAS)
        elif runtime.has_come(self._stuck_from_ms):
            self._stuck_in, self._stuck_from_ms = self._unsettled_epoch, None
        return self._stuck_from_ms

    @property
    def _unsettled_epoch(self) -> int:
        return self._runtime.lineage.at(self._certifier.settled_height + 1).epoch

    def _basis(self) -> object:
        runtime = self._runtime
        times_ms = (self._certificates.committed.time_ms, runtime.now.wall_ms)
        minutes = (times_ms[0] // _MINUTE_MS, times_ms[1] // _MINUTE_MS)
        return runtime.lineage.latest.epoch, self._unsettled_epoch, self._stuck_in, minutes

    def _welcomes_leavers_of(self, last: Decision) -> bool:
        """Whether to link with the validators that left at this decision.

        A node that is catching up goes by its clock, since the times of its blocks are old.
        """
        until_ms = last.time_ms + DEPARTED_GRACE_MS
        if self._certifier.settled_height >= last.height:
            return self._certificates.committed.time_ms < until_ms
        return self._runtime.now.wall_ms < until_ms or self._stuck_in == self._unsettled_epoch

    def _has_honest_source(self) -> bool:
        runtime, latest = self._runtime, self._runtime.lineage.latest
        linked = [runtime.peers[peer].verify_key for peer in runtime.connected(Lane.BULK)]
        members = sum(latest.seat_of(key) is not None for key in linked)
        return members >= min(latest.thresholds.one_honest, latest.thresholds.sync_quorum - 1)


class Departure:
    """Tracks this node's role. A former member *retires* once the chain no longer needs it.

    That is when the next committee has certified a header that covers every batch it holds.
    """

    def __init__(self, runtime: Runtime, pool: Pool, certifier: Certifier) -> None:
        self._runtime = runtime
        self._pool = pool
        self._certifier = certifier
        # The height at which it left, and the one that must be certified.
        self._handed_over: tuple[int, int] | None = None

    def role(self) -> Role:
        runtime, certifier = self._runtime, self._certifier
        if runtime.me == NO_SEAT:
            return "candidate"
        left_height = runtime.committee.holders[runtime.me].left_height
        if left_height is None:
            return "member"
        if self._handed_over is None or self._handed_over[0] != left_height:
            if self._pool.holds_what_may_commit():
                return "departing"
            self._handed_over = left_height, max(left_height + 1, certifier.executed_height)
        is_returning = runtime.lineage.latest.seat_of(runtime.identity.verify_key) is not None
        is_covered = certifier.settled_height >= self._handed_over[1]
        return "retired" if is_covered and not is_returning else "departing"
