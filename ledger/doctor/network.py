"""The checks that ask others: this home's node, its peers or upstreams, and their clocks.

A peer is asked for `/` over the validators' mutual TLS. Any answer proves that both ends know
each other's certificate, and its Date header tells the peer's time. No link is opened, so a
running node is not disturbed.
"""

import ssl
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import partial

from pydantic import ValidationError

from consensus.validators.committee import Card, Committee
from ledger.client import probe
from ledger.client.transport import HttpReply
from ledger.doctor.findings import Finding
from ledger.errors import LedgerError
from ledger.formats.epochs import NO_COIN_SHARE
from ledger.formats.genesis import Genesis
from ledger.home import tls
from ledger.home.chain_store import read_lineage
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.models import Status
from storage.errors import StoreError

MAX_CLOCK_SKEW_S = 2
MAX_PARALLEL_PROBES = 16


@dataclass(frozen=True)
class PeerCheck:
    """`ahead_s` is how far this machine's clock is ahead of the other's, at the least."""

    name: str
    finding: Finding
    ahead_s: float | None = None


def known_committee(home: Home, genesis: Genesis) -> Committee:
    try:
        return read_lineage(home.chain_dir, genesis).latest
    except (LedgerError, StoreError):  # the store has a check of its own
        return genesis.committee()


def check_network(home: Home, config: Config, genesis: Genesis) -> Iterator[Finding]:
    committee = known_committee(home, genesis)
    own_key = b"" if config.is_observer else home.load_keys().verify_key
    with ThreadPoolExecutor(MAX_PARALLEL_PROBES) as pool:
        if (upstreams := config.observer.upstreams) and committee.seat_of(own_key) is None:
            contacts = list(pool.map(partial(_contact_upstream, genesis), upstreams))
            may_lack = len(upstreams) - 1
        else:
            others = [each.card for each in committee.members if each.card.verify_key != own_key]
            contacts = list(pool.map(partial(_contact_peer, home, config), others))
            may_lack = committee.thresholds.t_s
    yield from (contact.finding for contact in contacts)
    lacking = sum(contact.finding.verdict != "ok" for contact in contacts)
    if lacking > may_lack:
        problem = (
            f"{lacking} of {len(contacts)} are out of reach; the node can do without {may_lack}"
        )
        yield Finding("fail", "peers", problem)
    yield check_clock(genesis, contacts)


def check_own_node(config: Config, genesis: Genesis) -> Iterator[Finding]:
    try:
        status = Status.model_validate_json(probe.get_from_own_node(config, "/v1/status").body)
    except ConnectionRefusedError:
        yield Finding("warn", "node", f"not running: nothing listens at {config.api_url}")
        return
    except OSError as error:
        yield Finding("fail", "node", f"no answer from {config.api_url}: {error}")
        return
    except ValidationError:
        yield Finding("fail", "node", f"what answers at {config.api_url} is not a Ledger node")
        return
    if status.genesis_hash != genesis.hash:
        yield Finding("fail", "node", f"a node of another genesis holds {config.api_url}")
        return
    summary = f"{status.state} at height {status.height} (waiting for: {status.waiting_for})"
    stuck = status.state in ("stalled", "halted")
    yield Finding("ok" if status.ready else "fail" if stuck else "warn", "node", summary)
    if status.lacks_coin_share:
        yield Finding("fail", "coin", NO_COIN_SHARE)
    for peer in status.peers:
        if not peer.connected:
            yield Finding("warn", "node", f"has no link to {peer.name}")
        elif peer.delay_ms is not None and peer.delay_ms > status.delta_ms / 2:
            delay = f"{peer.delay_ms:.0f} ms away, over half of delta ({status.delta_ms} ms)"
            yield Finding("warn", "node", f"{peer.name} is {delay}")


def _contact_peer(home: Home, config: Config, card: Card) -> PeerCheck:
    name, address = card.name, config.peers.addresses.get(card.name, card.address)
    where, asked_at = f"{name} at {address}", time.time()
    try:
        reply = probe.get(f"https://{address}/", tls.client_context(home, card))
    except ssl.SSLCertVerificationError:
        problem = f"{where} shows another certificate than its card has; has it moved?"
        return PeerCheck(name, Finding("warn", "peers", problem))
    except OSError as error:
        return PeerCheck(name, Finding("warn", "peers", f"{where}: {error.strerror or error}"))
    return PeerCheck(name, Finding("ok", "peers", f"{where} answers"), _ahead_s(reply, asked_at))


def _contact_upstream(genesis: Genesis, url: str) -> PeerCheck:
    asked_at = time.time()
    try:
        reply = probe.get(f"{url}/v1/status")
        status = Status.model_validate_json(reply.body)
    except OSError as error:
        return PeerCheck(url, Finding("warn", "peers", f"{url}: {error.strerror or error}"))
    except ValidationError:
        problem = f"{url} answers HTTP {reply.status}, but not with a Ledger node's status"
        return PeerCheck(url, Finding("warn", "peers", problem))
    if status.genesis_hash != genesis.hash:
        problem = f"{url} serves another genesis, of {status.chain_id}"
        return PeerCheck(url, Finding("fail", "peers", problem))
    finding = Finding("ok", "peers", f"{url} is at height {status.height}")
    return PeerCheck(url, finding, _ahead_s(reply, asked_at))


def _ahead_s(reply: HttpReply, asked_at: float) -> float | None:
    """Leaves out what the round trip and the header's whole seconds could explain."""
    try:
        theirs = parsedate_to_datetime(reply.headers.get("Date", "")).timestamp()
    except (ValueError, OverflowError):
        return None
    return max(0, asked_at - (theirs + 1)) + min(0, time.time() - theirs)


def check_clock(genesis: Genesis, contacts: Sequence[PeerCheck]) -> Finding:
    early_s = genesis.time_ms / 1000 - time.time()
    if early_s > MAX_CLOCK_SKEW_S:
        return Finding("warn", "clock", f"is {early_s:.0f} s before the genesis was made")
    offsets = {each.name: each.ahead_s for each in contacts if each.ahead_s is not None}
    if not offsets:
        return Finding("skip", "clock", "no other node to compare with")
    skews = [
        f"{abs(ahead_s):.0f} s {'ahead of' if ahead_s > 0 else 'behind'} {name}"
        for name, ahead_s in offsets.items()
        if abs(ahead_s) > MAX_CLOCK_SKEW_S
    ]
    if skews:
        return Finding("warn", "clock", f"{', '.join(skews)}; block times rely on it, so use NTP")
    return Finding("ok", "clock", f"agrees with all that answered ({len(offsets)})")
