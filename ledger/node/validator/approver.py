"""Approves and withdraws terms on a running replica, and says how far each change has come."""

import logging
import secrets
from collections.abc import Awaitable, Callable, Iterable

from msgspec.structs import asdict

from consensus.chain.terms import Terms, TermsError
from consensus.replica import Replica
from consensus.step import Time
from consensus.validators.committee import Card, Committee
from ledger.formats.epochs import describe_members
from ledger.formats.genesis import MAX_TIME_MS, Genesis
from ledger.formats.terms_file import require_open_to_operators
from ledger.models import PendingChange, as_datetime
from ledger.node.validator.links.mesh import Mesh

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
        require_open_to_operators(self._genesis, self.committee, terms)
        members = [member.card for member in self.committee.members]
        if self.committee.versions.protocol == 1 and (names := self._lacking(members, "epochs")):
            raise TermsError(
                f"the release of {names} cannot change validators, and would count "
                "as faulty from now on: upgrade every validator first"
            )
        if problem := self._too_old_for(terms):
            raise TermsError(f"{problem}: install this release there first")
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
                waiting_for="; ".join([change.waiting_for, *self._link_problems(terms)]),
                **asdict(terms.versions or self.committee.versions),
            )
            for change in self._replica.pending_changes()
            for terms in [change.terms]
        ]

    def _too_old_for(self, terms: Terms) -> str | None:
        """Name the linked members that an upgrade would leave behind.

        Once a protocol is in force, a node that is too old for it gets no link at all.
        """
        if terms.versions is None:
            return None
        protocol = max(terms.versions.protocol, 2)  # an older release cannot decode such terms
        names = self._lacking(terms.cards.values(), f"protocol-{protocol}")
        return f"the release of {names} is too old for protocol {protocol}" if names else None

    def _lacking(self, cards: Iterable[Card], feature: str) -> str:
        """Name those that are linked and have not announced the feature."""
        peers = filter(None, (self._mesh.peer(card.verify_key) for card in cards))
        return ", ".join(p.card.name for p in peers if p.links and feature not in p.features)

    def _link_problems(self, terms: Terms) -> list[str]:
        unreachable = [
            f"no link to {card.name}: {peer.problem}"
            for card in terms.cards.values()
            if (peer := self._mesh.peer(card.verify_key))
            if peer.problem and not peer.is_connected
        ]
        return [*unreachable, *filter(None, [self._too_old_for(terms)])]
