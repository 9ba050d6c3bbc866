"""Obtains this member's share of the epoch's coin from the plan that began the epoch.

A member that missed the change asks its peers for that plan. Until it has a good share, it takes
part in everything but tossing the coin.
"""

from consensus.epochs.context import ChangeContext
from consensus.epochs.messages import NeedPlan, Plan
from consensus.epochs.plans import Plans, secret_in


class CoinShare:
    def __init__(self, context: ChangeContext, plans: Plans) -> None:
        self._context = context
        self._runtime = context.runtime
        self._plans = plans
        self._asked: set[bytes] = set()
        self._served: dict[bytes, bytes] = {}  # by key, the plan last sent on the present link
        self.enter_epoch()

    def enter_epoch(self) -> None:
        runtime = self._runtime
        self._asked.clear()
        if self._is_lacking and (plan := self._plans.get(self._change_id)):
            self._take(plan)
        for peer in runtime.peers.values():
            self.ask(peer.verify_key)

    def link_up(self, key: bytes) -> None:
        self._served.pop(key, None)

    def ask(self, key: bytes) -> None:
        if self._is_lacking:
            self._asked.add(key)
            self._context.send(key, NeedPlan(self._change_id))

    def serve(self, key: bytes, request: NeedPlan) -> None:
        change_id = request.change_id
        is_decided = change_id == self._runtime.lineage.latest.change_id
        if is_decided and self._served.get(key) != change_id:
            self._served[key] = change_id
            if plan := self._plans.get(change_id):
                self._context.send(key, plan)

    def receive(self, key: bytes, plan: Plan) -> None:
        """Take a peer's copy of this epoch's plan. In protocol 1, copies may differ in answers."""
        if key in self._asked and self._is_lacking:
            self._asked.remove(key)
            if self._context.matches_its_charter(plan) and self._take(plan):
                self._plans.keep(plan)

    @property
    def _change_id(self) -> bytes:
        return self._runtime.committee.change_id or b""

    @property
    def _is_lacking(self) -> bool:
        return self._runtime.is_member and not self._runtime.has_coin_share

    def _take(self, plan: Plan) -> bool:
        runtime = self._runtime
        if secret := secret_in(plan, runtime.identity, runtime.me):
            runtime.take_coin_secret(secret)
        return secret is not None
