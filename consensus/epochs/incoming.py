"""This node's role as a member of the next committee: it checks plans and signs its readiness.

A node is ready for a plan when it has a good share of the coin, has executed the chain with the
certified results, and is linked to n-t_s current members and n-t_a next ones. So a wrong key,
address or application keeps a change from being made, and cannot stop the chain. A node that has
signed its readiness must stay up until the terms end.
"""

from dataclasses import dataclass, field
from functools import partial

from consensus.chain.staging import Action
from consensus.chain.terms import Terms
from consensus.epochs.context import ChangeContext
from consensus.epochs.deals import coin_keys, is_well_formed
from consensus.epochs.messages import (
    Accusation,
    Plan,
    Readiness,
    accusation_statement,
    readiness_statement,
)
from consensus.epochs.plans import Plans, secret_in, shares_in
from consensus.limits import PLANS_MARGIN, READY_LAG_BLOCKS
from consensus.sync.decisions import DecisionLog
from consensus.sync.headers import Certifier
from consensus.validators.feldman import is_share_of


def most_plans(context: ChangeContext) -> int:
    """Return how many plans a collector may offer for one set of terms.

    An honest collector may have to pass over every dealer.
    """
    return context.runtime.thresholds.n + PLANS_MARGIN


@dataclass(slots=True)
class _Offered:
    """The latest plan of one collector for some terms."""

    plan: Plan
    collector: int
    seat: int  # this node's seat under the terms
    height: int  # the network's height when the first plan came
    ids: set[bytes] = field(default_factory=set)  # of all the plans that this collector has offered
    checked: Plan | None = None
    is_checking: bool = False
    is_good: bool = False


class Incoming:
    def __init__(
        self, context: ChangeContext, plans: Plans, decisions: DecisionLog, certifier: Certifier
    ) -> None:
        self._context = context
        self._runtime = context.runtime
        self._plans = plans
        self._decisions = decisions
        self._certifier = certifier
        self._offered: dict[tuple[bytes, int], _Offered] = {}  # by terms and collector

    @property
    def terms(self) -> list[Terms]:
        return [each.plan.terms for each in self._offered.values()]

    def receive(self, collector: int, plan: Plan) -> None:
        context, terms = self._context, plan.terms
        seat = terms.seat_of(context.my_key)
        if seat is None or not context.is_fresh(terms):
            return
        if self._plans.is_ready_for(plan.charter.id):
            self.repeat(self._runtime.committee.key_of(collector), plan.charter.id)
            return
        context.check_plan(plan)
        first = _Offered(plan, collector, seat, self._decisions.network_height)
        offered = self._offered.setdefault((terms.digest, collector), first)
        offered.ids.update(
            each.charter.id
            for each in self._plans.open
            if (each.ready_for, each.charter.terms.digest) == (collector, terms.digest)
        )
        if plan.charter.id in offered.ids or len(offered.ids) < most_plans(context):
            offered.ids.add(plan.charter.id)
            offered.plan, offered.checked, offered.is_good = plan, None, False

    def advance(self) -> None:
        for offered in self._offered.values():
            if offered.checked is None and not offered.is_checking:
                offered.is_checking = True
                self._runtime.step.lookups.append(partial(self._check, offered, offered.plan))
            elif offered.is_good and self._obstacle(offered) is None:
                offered.is_good = False
                self._sign(offered)

    def repeat(self, key: bytes, change_id: bytes | None = None) -> None:
        """Resend this node's readiness for one plan, or else for the latest plan of all terms."""
        signed = [each.charter for each in self._plans.open if each.ready_for is not None]
        latest = {each.terms.digest: each for each in signed if change_id in (None, each.id)}
        for digest, charter in latest.items():
            readiness = self._readiness(digest, charter.id)
            self._runtime.store.when_synced(partial(self._context.send, key, readiness))

    def waiting_for(self, terms: Terms) -> str | None:
        good = (e for e in self._offered.values() if e.is_good and e.plan.terms == terms)
        return next(map(self._obstacle, good), None)

    def drop_ended(self) -> None:
        is_open = self._context.is_open
        self._offered = {at: each for at, each in self._offered.items() if is_open(each.plan.terms)}

    def _check(self, offered: _Offered, plan: Plan) -> Action:
        """Check the deals and this node's shares. This takes O(n²), so it runs as a lookup."""
        terms, identity, seat = plan.terms, self._runtime.identity, offered.seat
        is_sound = all(is_well_formed(terms, deal) for deal in plan.deals)
        # Without this check, an invented answer would make this node accuse a good deal, and the
        # real answer would then reveal its share.
        revealed = plan.revealed_to(seat)
        is_sound = is_sound and all(
            is_share_of(deal.commitments, seat, revealed[deal.dealer])
            for deal in plan.deals
            if deal.dealer in revealed
        )
        if not (is_sound and coin_keys(terms, plan.deals) == plan.charter.coin_keys):
            return partial(self._conclude, offered, plan, None)
        if secret_in(plan, identity, seat):
            return partial(self._conclude, offered, plan, [])
        shares = zip(plan.deals, shares_in(plan, identity, seat), strict=True)
        bad = [
            deal.digest for deal, share in shares if not is_share_of(deal.commitments, seat, share)
        ]
        return partial(self._conclude, offered, plan, bad)

    def _conclude(self, offered: _Offered, plan: Plan, bad_deals: list[bytes] | None) -> None:
        runtime, digest = self._runtime, plan.terms.digest
        offered.is_checking = False
        if offered.plan is not plan or not self._context.is_open(plan.terms):
            return
        offered.checked, offered.is_good = plan, bad_deals == []
        if bad_deals is None:
            runtime.blame_member(offered.collector, "a plan with a false deal, answer or coin key")
        for deal_digest in bad_deals or ():
            signature = runtime.crypto.sign(accusation_statement(digest, deal_digest))
            accusation = Accusation(digest, deal_digest, offered.seat, signature)
            self._context.send(runtime.committee.key_of(offered.collector), accusation)

    def _obstacle(self, offered: _Offered) -> str | None:
        context, runtime, terms = self._context, self._runtime, offered.plan.terms
        if lacking := context.lacks(terms):
            return f"this node to be upgraded, since it cannot run {lacking}"
        if context.withdrawals.undo(offered.plan):
            return "new approvals to replace those that were withdrawn"
        needed_height = max(offered.height, self._decisions.height - READY_LAG_BLOCKS)
        has_caught_up = self._certifier.settled_height >= needed_height
        if self._decisions.is_behind or not (runtime.may_sign and has_caught_up):
            return "this node to catch up with the chain"
        current = context.count_linked(runtime.committee.verify_keys)
        if (missing := runtime.thresholds.sync_quorum - current) > 0:
            return f"this node to connect to {missing} more of the current validators"
        following = context.count_linked(card.verify_key for card in terms.cards.values())
        if (missing := terms.thresholds.async_quorum - following) > 0:
            return f"this node to connect to {missing} more of the next validators"
        return None

    def _sign(self, offered: _Offered) -> None:
        plan = offered.plan
        assert self._runtime.may_sign and offered.checked is plan
        if not self._plans.is_ready_for(plan.charter.id):
            self._plans.keep(plan, ready_for=offered.collector)
        readiness = self._readiness(plan.terms.digest, plan.charter.id)
        self._runtime.store.when_synced(partial(self._context.broadcast, readiness))

    def _readiness(self, terms_digest: bytes, change_id: bytes) -> Readiness:
        signature = self._runtime.crypto.sign(readiness_statement(change_id))
        return Readiness(terms_digest, change_id, signature)
