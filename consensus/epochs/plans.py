"""Stores the plans for which this node has signed its readiness or an acknowledgement.

Each is kept until its terms end, even if its collector has moved on to another: whoever holds the
signatures can still complete it. The plan that wins is kept through its epoch, since it holds the
members' shares of the coin.
"""

from typing import NamedTuple

import msgspec

from consensus.chain.store import MARKS, PLAN_MARK, delete, put, read, scan_marks
from consensus.chain.terms import Charter
from consensus.epochs.context import ChangeContext
from consensus.epochs.deals import coin_secret, open_shares
from consensus.epochs.messages import Plan
from consensus.validators.committee import Identity, Record


class _Row(Record, frozen=True):
    plan: Plan
    ready_for: int | None


class Kept(NamedTuple):
    charter: Charter
    ready_for: int | None  # the collector's seat, if this node has signed its readiness


class Plans:
    def __init__(self, context: ChangeContext) -> None:
        self._context = context
        self._store = context.runtime.store
        self.kept: dict[bytes, Kept] = {}  # by id
        for _, data in scan_marks(self._store, PLAN_MARK):
            row = msgspec.msgpack.decode(data, type=_Row)
            self.kept[row.plan.charter.id] = Kept(row.plan.charter, row.ready_for)
        self.drop_ended()

    @property
    def open(self) -> list[Kept]:
        return [each for each in self.kept.values() if self._context.is_open(each.charter.terms)]

    def is_ready_for(self, change_id: bytes) -> bool:
        return change_id in self.kept and self.kept[change_id].ready_for is not None

    def get(self, change_id: bytes) -> Plan | None:
        row = read(self._store, MARKS, PLAN_MARK + change_id, _Row)
        return row.plan if row else None

    def keep(self, plan: Plan, ready_for: int | None = None) -> None:
        """Store a plan. It replaces any copy with other answers, so it must be no worse."""
        self.kept[plan.charter.id] = Kept(plan.charter, ready_for)
        self._store.stage(put(MARKS, PLAN_MARK + plan.charter.id, _Row(plan, ready_for)))

    def drop_ended(self) -> None:
        context = self._context
        for change_id, kept in list(self.kept.items()):
            is_in_force = change_id == context.runtime.committee.change_id
            if not (is_in_force or context.is_open(kept.charter.terms)):
                del self.kept[change_id]
                self._store.stage(delete(MARKS, PLAN_MARK + change_id))


def shares_in(plan: Plan, identity: Identity, seat: int) -> list[bytes]:
    return open_shares(plan.terms, plan.deals, identity, plan.revealed_to(seat))


def secret_in(plan: Plan, identity: Identity, seat: int) -> bytes | None:
    """Return this member's coin secret from a plan of well-formed deals, or None if it is bad."""
    coin_key = plan.charter.coin_keys[list(plan.terms.cards).index(seat)]
    return coin_secret(shares_in(plan, identity, seat), coin_key)
