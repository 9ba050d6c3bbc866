"""The ceremony's steps, over an operator's home and its folder of exchanged files.

A home keeps each paper that it signs, and hands out that same one if a step is repeated. So an
honest operator never has two deals or two approvals for one draft.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from app.loader import application_name
from consensus.limits import LATEST_PROTOCOL
from consensus.validators.thresholds import Thresholds
from ledger.ceremony.papers import Approval, CeremonyError, Deal, Draft
from ledger.ceremony.rules import Founder
from ledger.ceremony.succession import first_checkpoint, inherited_params, require_heir
from ledger.errors import LedgerError
from ledger.executor.trial import try_application
from ledger.formats.comet_files import CometGenesis, application_params
from ledger.formats.documents import Document
from ledger.formats.export import EXPORT_FOLDER, Export
from ledger.formats.feed import Checkpoint
from ledger.formats.genesis import Genesis
from ledger.home.cards import Card, SignedDocument
from ledger.home.folder import Home
from ledger.primitives.fsync import make_directory
from ledger.primitives.rules import RULES
from ledger.util.files import write_once
from ledger.util.hostport import HostPort

DRAFT_FILE = "draft.json"
MAX_DRAFT_AHEAD_MS = 60_000

P = TypeVar("P", bound=SignedDocument)


def introduce(
    home: Home,
    folder: Path,
    name: str,
    address: HostPort,
    settings: Mapping[str, object],
    passphrase: str | None = None,
    signing_seed: bytes | None = None,
) -> Path:
    """Make a validator's home, and return the path of its card."""
    card_path = _path(folder, name, Card)
    if card_path.exists():
        raise CeremonyError(f"{card_path} already exists; choose another name, or remove it")
    app = application_name(str(settings["app"]))
    folder.mkdir(parents=True, exist_ok=True)
    # A public name or address often belongs to a router, and cannot be bound on this machine.
    listen = address if address.is_loopback else HostPort("", address.port)
    member = home.create_validator(
        name, str(address), {"peers.listen": str(listen), **settings}, passphrase, signing_seed
    )
    keys = home.load_keys()
    card = Card.signed(keys, **dict(member), seal_key=keys.seal_key, app=app)
    make_directory(home.ceremony_dir)
    write_once(_path(home.ceremony_dir, name, Card), card.to_json())
    return _publish(card, card_path)


def write_draft(
    folder: Path,
    *,
    chain_id: str | None,
    t_s: int | None,
    t_a: int | None,
    delta_ms: int,
    app_state: Any,
    app: str | None = None,
    comet_genesis: CometGenesis | None = None,
    from_export: bool = False,
    app_chooses_validators: bool = False,
) -> Draft:
    """Make a validator of every card in the folder, in the order of their names."""
    if (folder / DRAFT_FILE).exists():
        raise CeremonyError(
            f"{folder / DRAFT_FILE} already exists; to start again, remove it and any deals and "
            "approvals"
        )
    cards = sorted(
        map(Card.load_checked, folder.glob("[!.]*.card*.json")), key=lambda card: card.name
    )
    if not cards:
        raise CeremonyError(f"{folder.absolute()} has no NAME.card.json; `ledger init` writes them")
    thresholds = Thresholds.choose(len(cards), t_s, t_a)
    if comet_genesis and chain_id not in (None, comet_genesis.chain_id):
        raise CeremonyError(
            f"--chain-id is {chain_id}, but the file given as --comet-genesis has "
            f"{comet_genesis.chain_id}; leave the flag out"
        )
    app_name = application_name(app) if app else _common_app(cards)
    committee = [card.verify_key for card in cards]
    params = application_params(app_name, committee, app_state, comet_genesis)
    params["app_chooses_validators"] = app_chooses_validators
    if from_export:
        if app_state is not None or comet_genesis:
            raise CeremonyError("the export gives the state: leave out the flag that gives another")
        params |= inherited_params(Export(folder / EXPORT_FOLDER), chain_id, _now_ms())
    draft = Draft.build(
        **{"chain_id": chain_id, "time_ms": _now_ms(), "rules": RULES} | params,
        t_s=thresholds.t_s,
        t_a=thresholds.t_a,
        delta_ms=delta_ms,
        protocol=LATEST_PROTOCOL,
        cards=cards,
    )
    _publish(draft, folder / DRAFT_FILE)
    return draft


def write_deal(home: Home, folder: Path) -> tuple[Draft, Path]:
    founder = _founder(home, folder)
    draft = founder.draft
    if home.genesis_path.exists():
        raise CeremonyError(f"{home.path} already belongs to a chain; a new one needs a new home")
    # Block times only rise, so a genesis from the future would hold the chain's clock there.
    # With ABCI parameters it is the time of the launch, as in CometBFT, and the nodes wait for it.
    if (ahead_ms := draft.time_ms - _now_ms()) > MAX_DRAFT_AHEAD_MS and not draft.abci:
        raise CeremonyError(
            f"the draft is dated {ahead_ms // 1000} s ahead of this machine; a clock is wrong"
        )
    if draft.succeeds:
        require_heir(draft, Export(folder / EXPORT_FOLDER))
    try_application(home.load_config().app, draft, draft.cards)
    deal = _keep_first(home, draft, founder.deal())
    return draft, _publish(deal, _path(folder, founder.card.name, Deal))


def write_approval(home: Home, folder: Path) -> tuple[Genesis, Path]:
    founder = _founder(home, folder)
    deals = _gather(folder, founder.draft, Deal, founder.fault_in_deal)
    genesis = founder.outcome(deals).genesis
    approval = founder.approve(deals, genesis)
    if _keep_first(home, founder.draft, approval) != approval:
        raise CeremonyError(
            "you have approved other deals for this draft; put those back, or make a new draft"
        )
    return genesis, _publish(approval, _path(folder, founder.card.name, Approval))


def finish(home: Home, folder: Path) -> tuple[Genesis, Checkpoint | None]:
    """A chain that succeeds another has a checkpoint, at which the state is still to be put."""
    founder = _founder(home, folder)
    deals = _gather(folder, founder.draft, Deal, founder.fault_in_deal)
    outcome = founder.outcome(deals)
    approvals = _gather(
        folder,
        founder.draft,
        Approval,
        lambda card, approval: founder.fault_in_approval(card, approval, deals, outcome.genesis),
    )
    with home.lock():
        home.found(outcome.genesis, outcome.coin_secret)
    return outcome.genesis, first_checkpoint(outcome.genesis, approvals)


def _common_app(cards: Sequence[Card]) -> str | None:
    """Return the application that the cards name, or None if all are of version 1."""
    named = {card.name: card.app for card in cards if card.app}
    if len(set(named.values())) > 1:
        listed = ", ".join(f"{name} has {app!r}" for name, app in named.items())
        raise CeremonyError(
            f"the cards name different applications: {listed}. Choose one with --app; the others "
            "then correct `app` in their config.toml"
        )
    return next(iter(named.values()), None)


def _founder(home: Home, folder: Path) -> Founder:
    home.require_exists()
    return Founder(Draft.load(folder / DRAFT_FILE), home.load_keys())


def _gather(
    folder: Path, draft: Draft, kind: type[P], fault_in: Callable[[Card, P], str | None]
) -> list[P]:
    """Return everyone's paper of this kind, or name each author whose paper is missing or bad."""
    papers, problems = [], []
    for card in draft.cards:
        path, whose = _path(folder, card.name, kind), f"the {_noun(kind)} of {card.name}"
        if not path.exists():
            problems.append(f"{whose} is missing: there is no {path}")
            continue
        try:
            papers.append(kind.load(path))
        except LedgerError as error:
            problems.append(f"{whose} is bad: {error}")
            continue
        if fault := fault_in(card, papers[-1]):
            problems.append(f"{whose} is bad: {path}: {fault}")
    if problems:
        raise CeremonyError("\n".join(problems))
    return papers


def _keep_first(home: Home, draft: Draft, paper: P) -> P:
    """Return the first paper of this kind that the home made for the draft."""
    path = _path(home.ceremony_dir, draft.hash.hex(), type(paper))
    if not path.exists():
        make_directory(home.ceremony_dir)
        write_once(path, paper.to_json())
    return type(paper).load(path)


def _publish(paper: Document, path: Path) -> Path:
    if not path.exists():
        # Not write_once: the folder may be on a USB stick, which has no hard links.
        path.write_text(paper.to_json())
    elif type(paper).load(path) != paper:
        raise CeremonyError(f"{path} is not yours for this draft; remove it and try again")
    return path


def _path(folder: Path, stem: str, kind: type[SignedDocument]) -> Path:
    return folder / f"{stem}.{_noun(kind)}.json"


def _noun(kind: type[SignedDocument]) -> str:
    return kind.FORMAT.removeprefix("ledger-")


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
