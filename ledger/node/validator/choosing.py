"""Where the application chooses the validators, approves the terms that follow from its state.

Every validator does so by itself, and the terms must come out alike on all of them. So they depend
only on the committee, the state, and the period in which the block's time falls.
"""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

from app.errors import ApplicationUnavailableError
from consensus.chain.terms import Terms, TermsError, draft_terms
from consensus.replica import Replica
from consensus.validators.committee import Card, Committee
from consensus.validators.thresholds import MAX_VALIDATORS
from ledger.errors import LedgerError
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import GetChosenValidators
from ledger.home import cards as documents
from ledger.node.validator.approver import Approver

LOOK_INTERVAL_S = 0.25
#: Terms expire at the end of the next period of this length.
PERIOD_MS = 10 * 60_000

log = logging.getLogger(__name__)


def chosen_terms(
    committee: Committee, chosen: Mapping[bytes, str | None], time_ms: int
) -> tuple[Terms | None, list[str]]:
    """The terms, unless nothing is to change, and why any key was left out."""
    known = {holder.card.verify_key: holder.card for holder in committee.holders}
    cards: list[Card] = []
    problems = []
    # Members come first, so that no newcomer can displace one by copying its name or address.
    for key in sorted(chosen, key=lambda key: (committee.seat_of(key) is None, key)):
        try:
            card = known.get(key) or _read_card(key, chosen[key])
            _require_distinct(card, cards)
            cards.append(card)
        except LedgerError as error:
            problems.append(f"{key.hex()} is left out: {error}")
    if not cards or set(cards) == {member.card for member in committee.members}:
        return None, problems
    expiry_ms = (time_ms // PERIOD_MS + 2) * PERIOD_MS
    return draft_terms(committee, cards, expiry_ms=expiry_ms, awaits_newcomers=False), problems


@lru_cache(maxsize=2 * MAX_VALIDATORS)
def _read_card(key: bytes, text: str | None) -> Card:
    if text is None:
        raise LedgerError("it has no card")
    card = documents.Card.parse(text, "its card")
    if fault := card.fault() or (card.verify_key != key and "it is of another key"):
        raise LedgerError(f"its card is bad: {fault}")
    return card.as_card()


def _require_distinct(card: Card, others: list[Card]) -> None:
    if len(others) == MAX_VALIDATORS:
        raise LedgerError(f"a committee has at most {MAX_VALIDATORS} members")
    for other in others:
        if card.name == other.name or card.address == other.address:
            raise LedgerError(f"{other.name} has the same name or address")


class Chooser:
    def __init__(self, replica: Replica, approver: Approver, executor: ExecutorClient) -> None:
        self._replica = replica
        self._approver = approver
        self._executor = executor
        self._problems: list[str] = []

    async def run(self) -> None:
        replica, seen = self._replica, None
        while True:
            await asyncio.sleep(LOOK_INTERVAL_S)
            position = (replica.executed_height, replica.committee.epoch)
            if position != seen and replica.seat is not None:
                with suppress(ApplicationUnavailableError):
                    seen = position if await self._look() else None

    async def _look(self) -> bool:
        """Say whether this state is dealt with."""
        height, chosen = await self._executor.call(GetChosenValidators())
        committee, decision = self._replica.committee, self._replica.archive.decision(height)
        if height < committee.first_height - 1 or decision is None or chosen is None:
            return height == self._replica.executed_height
        problems: list[str] = []
        try:
            terms, problems = chosen_terms(committee, chosen, decision.time_ms)
            await self._settle_on(terms)
        except TermsError as error:
            problems.append(str(error))
            return False
        finally:
            for problem in set(problems) - set(self._problems):
                log.warning("of the validators that the application chose: %s", problem)
            self._problems = problems
        return True

    async def _settle_on(self, terms: Terms | None) -> None:
        is_approved = False
        for change in self._replica.pending_changes():
            is_operators = change.terms.awaits_newcomers  # such as an upgrade
            if is_operators or self._replica.seat not in change.approved:
                continue
            if change.terms == terms:
                is_approved = True
            else:
                with suppress(TermsError):  # too late, so it may yet take office
                    await self._approver.withdraw(change.terms.digest)
        if terms and not is_approved:
            await self._approver.approve(terms)
