"""An operator's side of a change of validators or an upgrade: drafting terms, and reading them."""

import time
from collections.abc import Sequence
from pathlib import Path

from consensus.chain.terms import Terms, TermsError, check_terms, draft_terms
from consensus.validators.committee import Card, Committee
from ledger.errors import LedgerError
from ledger.formats.genesis import MAX_TIME_MS, Genesis
from ledger.formats.terms_file import TermsFile, keeps_committee
from ledger.formats.versions import LATEST_VERSIONS, require_runnable
from ledger.home import cards as documents
from ledger.home.chain_store import read_lineage
from ledger.home.folder import Home
from ledger.models import as_datetime
from ledger.primitives.typos import suggestion

DEFAULT_LIFETIME_MS = 24 * 3_600_000


def current_committee(home: Home) -> Committee:
    return read_lineage(home.chain_dir, home.load_genesis()).latest


def epoch_begun_by(path: Path, home: Home) -> Committee | None:
    """The committee that these terms have made, if they have taken effect."""
    terms, lineage = TermsFile.load(path).terms(), read_lineage(home.chain_dir, home.load_genesis())
    proof = next((each for each in lineage.proofs if each.charter.terms == terms), None)
    return lineage.committees[proof.epoch] if proof else None


def load_newcomer(path: Path, genesis: Genesis) -> Card:
    card = documents.Card.load_checked(path)
    if card.app and genesis.app and card.app != genesis.app:
        raise LedgerError(f"{path}: {card.name} runs {card.app!r}, and the chain {genesis.app!r}")
    return card.as_card()


def propose(
    committee: Committee,
    add: Sequence[Card] = (),
    remove: Sequence[str] = (),
    *,
    t_s: int | None = None,
    t_a: int | None = None,
    delta_ms: int | None = None,
    new_coin: bool = False,
    lifetime_ms: int = DEFAULT_LIFETIME_MS,
) -> Terms:
    """Thresholds default as at founding, unless the committee keeps its size."""
    cards = {member.card.name: member.card for member in committee.members}
    for name in set(remove) - cards.keys():
        fix = suggestion(name, list(cards)) or f"; they are {', '.join(cards)}"
        raise LedgerError(f"{name!r} is not a validator{fix}")
    staying = [card for name, card in cards.items() if name not in remove]
    for card in add:
        if card in staying:
            raise LedgerError(f"{card.name} is a validator already")
        if card.name in cards and card.name not in remove:
            raise LedgerError(
                f"{card.name} is taken; to replace its keys, add --remove {card.name}"
            )
    if (t_s, t_a) == (None, None) and len(staying) + len(add) == len(cards):
        t_s, t_a = committee.thresholds.t_s, committee.thresholds.t_a
    expiry_ms = _expiry_ms(lifetime_ms)
    try:
        terms = draft_terms(
            committee, [*staying, *add], expiry_ms=expiry_ms, t_s=t_s, t_a=t_a, delta_ms=delta_ms
        )
    except TermsError as error:
        raise LedgerError(str(error)) from None
    if keeps_committee(terms, committee) and not new_coin:
        raise LedgerError(
            "that would change nothing: give --add, --remove, --ts, --ta, --delta or --new-coin"
        )
    return terms


def propose_upgrade(committee: Committee, lifetime_ms: int = DEFAULT_LIFETIME_MS) -> Terms:
    """Terms that keep the committee, and move the chain to this release's protocol and rules."""
    require_runnable(committee)
    if committee.versions == LATEST_VERSIONS:
        raise LedgerError(
            f"there is nothing to upgrade: the chain runs protocol {LATEST_VERSIONS.protocol}, and "
            "every rule of this release"
        )
    return draft_terms(
        committee,
        [member.card for member in committee.members],
        expiry_ms=_expiry_ms(lifetime_ms),
        t_s=committee.thresholds.t_s,
        t_a=committee.thresholds.t_a,
        versions=LATEST_VERSIONS,
    )


def load_terms(path: Path, committee: Committee) -> Terms:
    """Terms that could end the committee's epoch."""
    terms = TermsFile.load(path).terms()
    try:
        check_terms(committee, terms)
    except TermsError as error:
        raise LedgerError(f"{path}: {error}") from None
    addresses = {member.card.address for member in committee.members}
    for card in terms.cards.values():
        if card.address not in addresses and (
            fault := documents.fault_in_new_address(card.address)
        ):
            raise LedgerError(f"{path}: the card of {card.name} is bad: {fault}")
    if terms.expiry_ms <= _now_ms():
        raise LedgerError(f"{path}: the terms expired at {as_datetime(terms.expiry_ms):%F %T} UTC")
    return terms


def _expiry_ms(lifetime_ms: int) -> int:
    return min(_now_ms() + lifetime_ms, MAX_TIME_MS)


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
