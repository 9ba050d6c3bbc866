"""Whom a node links with, and what it is to the committee.

The last holder of every seat is welcome, since one that has left may still hold an accepted batch.
So are the members under terms that an honest validator has approved.
"""

from collections.abc import Iterable
from typing import Literal

from consensus.chain.terms import Terms
from consensus.gossip.pool import Pool
from consensus.limits import DIAL_DEPARTED_MS
from consensus.runtime import Contact, Runtime
from consensus.sync.headers import Certifier
from consensus.validators.committee import NO_SEAT

Role = Literal["candidate", "member", "departing", "retired"]


def contacts(runtime: Runtime, backed: Iterable[Terms], block_time_ms: int) -> list[Contact]:
    """Members dial those who left a short while ago: they may not have heard of it."""
    lineage, my_key = runtime.lineage, runtime.identity.verify_key
    incoming = {card.verify_key: card for terms in backed for card in terms.cards.values()}
    holders = {holder.card.verify_key: holder for holder in lineage.latest.holders}
    is_member = lineage.latest.seat_of(my_key) is not None
    is_known = my_key in holders or my_key in incoming
    ends = (proof.decision for proof in lineage.proofs)
    recent = {last.height for last in ends if block_time_ms < last.time_ms + DIAL_DEPARTED_MS}
    dials_incoming = is_member or my_key in incoming
    found = {key: Contact(card, dials_incoming) for key, card in incoming.items()}
    for key, holder in holders.items():
        if holder.left_height is None:
            found[key] = Contact(holder.card, is_known)
        elif key not in incoming:
            found[key] = Contact(holder.card, is_known and holder.left_height in recent)
    return [contact for key, contact in found.items() if key != my_key]


class Departure:
    """One that has left *retires* when the next committee has certified all that it holds."""

    def __init__(self, runtime: Runtime, pool: Pool, certifier: Certifier) -> None:
        self._runtime = runtime
        self._pool = pool
        self._certifier = certifier
        self._handed_over: tuple[int, int] | None = None  # for the height it left at, by height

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
