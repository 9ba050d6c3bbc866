"""Approves and withdraws terms on a running replica, and says how far each change has come."""

import logging
import secrets
from collections.abc import Awaitable, Callable

from consensus.chain.terms import Terms, TermsError
from consensus.replica import Replica
from consensus.step import Time
from consensus.validators.committee import Committee
from ledger.formats.epochs import describe_members
from ledger.formats.genesis import MAX_TIME_MS, Genesis
from ledger.models import PendingChange, as_datetime
from ledger.node.validator.links.mesh import Mesh

FEATURE = "epochs"

log = logging.getLogger(__name__)


class Approver:
    def __init__(
        self,
        genesis: Genesis,
        replica: Replica,
        mesh: Mesh,
        now: Callable[[], Time],
        synced: Callable[[], Awaitable[None]],
    ) -> None:
        self._genesis = genesis
        self._replica = replica
        self._mesh = mesh
        self._now = now
        self._synced = synced

    @property
    def committee(self) -> Committee:
        return self._replica.committee

    async def approve_for_operator(self, terms: Terms) -> None:
        if self._genesis.app_chooses_validators:
            raise TermsError("this chain's application chooses the validators, so operators cannot")
        outdated = [
            member.card.name
            for member in self.committee.members
            if (peer := self._mesh.peer(member.card.verify_key))
            if peer.links and FEATURE not in peer.features
        ]
        if outdated:
            raise TermsError(
                f"the release of {', '.join(outdated)} cannot change validators, and would count "
                "as faulty from now on: upgrade every validator first"
            )
        await self.approve(terms)

    async def approve(self, terms: Terms) -> None:
        self._replica.approve(self._now(), terms, secrets.token_bytes(32))
        await self._synced()
        names = ", ".join(card.name for card in terms.cards.values())
        log.info("approved the terms %s, for the validators %s", terms.digest.hex(), names)

    async def withdraw(self, digest: bytes) -> None:
        self._replica.withdraw(self._now(), digest)
        await self._synced()
        log.info("withdrew its approval of the terms %s", digest.hex())

    def pending(self) -> list[PendingChange]:
        holders = self.committee.holders
        return [
            PendingChange(
                digest=terms.digest,
                expires=as_datetime(min(terms.expiry_ms, MAX_TIME_MS)),
                t_s=terms.t_s,
                t_a=terms.t_a,
                delta_ms=terms.delta_ms,
                validators=describe_members(terms.members),
                approved=[holders[seat].card.name for seat in change.approved],
                approvals_needed=self.committee.thresholds.sync_quorum,
                ready=[terms.cards[seat].name for seat in change.ready],
                waiting_for="; ".join([change.waiting_for, *self._unreachable(terms)]),
            )
            for change in self._replica.pending_changes()
            for terms in [change.terms]
        ]

    def _unreachable(self, terms: Terms) -> list[str]:
        return [
            f"no link to {card.name}: {peer.problem}"
            for card in terms.cards.values()
            if (peer := self._mesh.peer(card.verify_key))
            if peer.problem and not peer.is_connected
        ]
