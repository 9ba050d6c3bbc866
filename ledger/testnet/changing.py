"""Adds a node to a running testnet, or removes one, as its operators would have."""

import shutil
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from app.loader import is_socket_app
from consensus.chain.terms import Terms
from consensus.validators.committee import Committee
from ledger.ceremony.steps import introduce
from ledger.client import probe
from ledger.errors import LedgerError
from ledger.home import control
from ledger.home.cards import Card
from ledger.home.folder import Home
from ledger.maintenance.changes import current_committee, propose
from ledger.models import Status
from ledger.testnet.making import listen_addresses
from ledger.testnet.reuse import REMOVED_FILE, all_homes, homes_in_use
from ledger.testnet.supervisor import require_free_ports

PATIENCE_S = 60
_POLL_INTERVAL_S = 0.1


def add_node(directory: Path) -> Home:
    """A node that an earlier try left as a candidate is taken before a new one is made."""
    running, committee = _running(directory)
    seated = {holder.card.name for holder in committee.holders}
    waiting = [home for home in homes_in_use(directory) if home.path.name not in seated]
    home = waiting[0] if waiting else _make_candidate(directory, running)
    card = Card.load_checked(home.ceremony_dir / f"{home.path.name}.card.json").as_card()
    _wait(lambda: _status(home), lambda: f"{home.path.name} does not start; see {home.log_path}")
    _approve(running, committee, propose(committee, add=[card], lifetime_ms=PATIENCE_S * 1000))
    _wait_for_role(home, "validator", running[0])
    return home


def remove_node(directory: Path, name: str) -> None:
    running, committee = _running(directory)
    terms = propose(committee, remove=[name], lifetime_ms=PATIENCE_S * 1000)
    home = Home(directory / name)
    _approve(running, committee, terms)
    if home.is_in_use():
        _wait_for_role(home, "retired", running[0])
    else:
        _wait(lambda: current_committee(running[0]).epoch > terms.epoch, lambda: _why(running[0]))
    if home.path.is_dir():
        (home.path / REMOVED_FILE).touch()


def _running(directory: Path) -> tuple[list[Home], Committee]:
    running = [home for home in homes_in_use(directory) if home.is_in_use()]
    if not running:
        raise LedgerError(f"no testnet is running in {directory}; start it in another terminal")
    committee = max(map(current_committee, running), key=lambda each: each.epoch)
    names = {member.card.name for member in committee.members}
    members = [home for home in running if home.path.name in names]
    if len(members) < (needed := committee.thresholds.sync_quorum):
        raise LedgerError(f"a change needs {needed} validators, and {len(members)} are running")
    return members, committee


def _make_candidate(directory: Path, running: Sequence[Home]) -> Home:
    homes = all_homes(directory)
    first, index = homes[0].load_config(), len(homes)
    if is_socket_app(first.app):
        raise LedgerError("a new node needs an ABCI application: use `ledger init --candidate`")
    api, peer = listen_addresses(first.api.listen.port, index + 1)[index]
    require_free_ports([api, peer])
    settings = {
        "app": first.app,
        "fast_path": first.fast_path,
        "api.listen": str(api),
        "api.cors_origins": first.api.cors_origins,
        "observer.upstreams": [home.load_config().api_url for home in running],
        "observer.candidate": True,
    }
    draft = Home(directory / ".candidate")  # the supervisor starts a home as soon as it sees one
    shutil.rmtree(draft.path, ignore_errors=True)
    introduce(draft, draft.path, f"node{index}", peer, settings)
    draft.enlist(homes[0].load_genesis())
    return Home(draft.path.rename(directory / f"node{index}"))


def _approve(running: Sequence[Home], committee: Committee, terms: Terms) -> None:
    for home in running[: committee.thresholds.sync_quorum]:
        _wait(partial(_has_reached, home, terms.epoch), lambda: "a validator is behind")
        control.ask_own_node(home, control.Approve(terms))


def _has_reached(home: Home, epoch: int) -> bool:
    return (status := _status(home)) is not None and status.ready and status.epoch >= epoch


def _wait_for_role(home: Home, role: str, witness: Home) -> None:
    _wait(lambda: (status := _status(home)) and status.role == role, lambda: _why(witness))


def _why(witness: Home) -> str:
    changes = status.changes if (status := _status(witness)) else []
    return (
        f"the change is waiting for {changes[0].waiting_for}" if changes else "the change expired"
    )


def _status(home: Home) -> Status | None:
    try:
        reply = probe.get_from_own_node(home.load_config(), "/v1/status")
        return Status.model_validate_json(reply.body)
    except (OSError, ValueError):
        return None


def _wait(holds: Callable[[], object], problem: Callable[[], str]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise LedgerError(f"gave up after {PATIENCE_S} s: {problem()}")
        time.sleep(_POLL_INTERVAL_S)
