"""Keeps two links to each of a changing set of peers: one for consensus, one for bulk data.

Either of a pair dials while they have no link, so one of them may be unreachable. If both get
through, both keep the link dialled by the one that comes first: founders in the genesis's order,
then the others by key. Each shows the certificate on its card, and then they compare greetings.

Each lane of a peer has its time slice. A peer that wastes more time than its allowance is flooding,
and is cut off for a while: its links are dropped with their inboxes, and it gets no new ones.
"""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from aiohttp import web

from consensus import wire
from consensus.message import Lane, Message
from consensus.validators.committee import Card, Committee
from consensus.wire import MalformedMessageError
from ledger.executor.software import differences
from ledger.formats.genesis import Genesis, fault_in_card
from ledger.home import tls
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.node.core.metrics import Metrics
from ledger.node.net import descriptors
from ledger.node.net.connections import Connection
from ledger.node.net.fairness import TimeSlicer
from ledger.node.net.listening import listening
from ledger.node.validator.links import greeting
from ledger.node.validator.links.allowance import Allowance
from ledger.node.validator.links.dialling import dial, session_for
from ledger.node.validator.links.link import Link, LinkBrokenError, Socket, max_frame_bytes
from ledger.util.signal import Signal
from ledger.util.text import printable

_STOPPING = "this node is stopping"

FIRST_REDIAL_S = 0.05
LONGEST_REDIAL_S = 1
#: The later validator of a pair redials this much later, so that their dials seldom cross.
YIELD_S = 0.25
#: A link is given up after this much silence, or 20Δ if that is longer.
SILENCE_LIMIT_S = 15
#: Each new link costs a repeat of all that is open, so a peer gets one a lane this often.
RELINK_INTERVAL_S = 0.25
#: Connections that are not links yet.
MAX_INBOUND_CONNECTIONS = 512
#: For how long one link's messages are handled in each pass of the event loop.
SLICES_S = {Lane.CONSENSUS: 0.005, Lane.BULK: 0.001}
#: A peer that floods is cut off for this long, or for 100Δ if that is longer.
CUT_OFF_S = 30

log = logging.getLogger(__name__)


class Listener(Protocol):
    @property
    def is_recovering(self) -> bool: ...

    def link_up(self, peer: int, lane: Lane) -> None: ...

    def link_down(self, peer: int, lane: Lane) -> None: ...

    def receive(self, peer: int, message: Message) -> bool:
        """Handle a message, and return False if the time that it took was wasted."""


@dataclass(eq=False)
class Peer:
    number: int
    card: Card
    comes_first: bool
    is_wanted: bool = False  # whether this node dials it
    is_gone: bool = False
    links: dict[Lane, Link] = field(default_factory=dict)
    first_dialled: dict[Lane, bool] = field(default_factory=dict)  # each link, by who comes first
    answered_s: dict[Lane, float] = field(default_factory=dict)
    features: list[str] = field(default_factory=list)
    problem: str | None = None
    differences: str = ""
    release: str | None = None
    # These three outlast a link, so that linking again forgives nothing.
    slicers: dict[Lane, TimeSlicer] = field(
        default_factory=lambda: {lane: TimeSlicer(SLICES_S[lane]) for lane in Lane}
    )
    allowance: Allowance = field(default_factory=Allowance)
    cut_off_until_s: float = -math.inf

    @property
    def is_cut_off(self) -> bool:
        return time.monotonic() < self.cut_off_until_s

    @property
    def is_connected(self) -> bool:
        return len(self.links) == len(Lane)

    @property
    def latest_protocol(self) -> int | None:
        return greeting.latest_protocol_in(self.features) if self.links else None

    @property
    def delay_ms(self) -> float | None:
        link = self.links.get(Lane.CONSENSUS)
        return link.delay_ms if link else None

    def may_link(self, lane: Lane, *, it_dialled: bool) -> bool:
        has_better_link = self.first_dialled.get(lane, False) and it_dialled != self.comes_first
        return not (has_better_link or self.is_gone or self.is_cut_off)

    def log_problem(self, problem: str, address: object = None) -> None:
        """Log a problem when it is new, not at every attempt, whichever side dialled."""
        if not (self.is_gone or self.is_cut_off or (self.problem or "").endswith(problem)):
            self.problem = f"at {address}: {problem}" if address else problem
            log.warning("no link to %s: %s", self.card.name, printable(self.problem))


class Mesh:
    def __init__(
        self, home: Home, config: Config, genesis: Genesis, listener: Listener, metrics: Metrics
    ) -> None:
        self._home = home
        self._config = config.peers
        self._listener = listener
        self._founders = genesis.committee()
        self._own_rank = self._rank(home.load_keys().verify_key)
        self._sent_bytes = {lane: metrics.peer_bytes.labels(lane.name.lower()) for lane in Lane}
        self._floods = metrics.peer_floods
        self._peers: dict[int, Peer] = {}
        self._changed = Signal()
        self._context = tls.server_context(home, [])
        self._greeting = greeting.own_greeting(genesis.hash, config.app)
        self.delta_ms = genesis.delta_ms
        #: The keys of the validators, whose links alone count for timers.
        self.members = set(self._founders.verify_keys)

    def enter_epoch(self, committee: Committee) -> None:
        self.delta_ms = committee.delta_ms
        # A release that is too old for the founders' protocol cannot even read the genesis.
        if (protocol := committee.versions.protocol) > self._founders.versions.protocol:
            self._greeting = greeting.upgraded(self._greeting, protocol)

    def set_peers(self, contacts: Mapping[int, tuple[Card, bool]]) -> None:
        """Say whom to take links from, by peer number, and whether to dial each of them too."""
        for number in self._peers.keys() - contacts.keys():
            gone = self._peers.pop(number)
            gone.is_gone = True
            for lane, link in gone.links.items():
                link.end("it is no peer any more")
                self._listener.link_down(number, lane)  # now, before it can be a peer again
        for number, (card, is_wanted) in contacts.items():
            known = self._peers.get(number)
            if (known and known.card == card) or self._is_usable(card):
                comes_first = self._rank(card.verify_key) < self._own_rank
                peer = self._peers.setdefault(number, Peer(number, card, comes_first))
                peer.card, peer.is_wanted = card, is_wanted
        self._context = tls.server_context(self._home, [p.card for p in self._peers.values()])
        self._changed.notify()

    def peer(self, verify_key: bytes) -> Peer | None:
        return next((p for p in self._peers.values() if p.card.verify_key == verify_key), None)

    def send(self, number: int | None, message: Message) -> None:
        """Send to one peer, or to all. What is sent to a link that is down is dropped."""
        lane, feature = message.lane, wire.FEATURES.get(type(message))
        peers = self._peers.values() if number is None else [self._peers.get(number)]
        links = [
            link
            for peer in peers
            if peer and (link := peer.links.get(lane)) and (not feature or feature in peer.features)
        ]
        if not links:
            return
        data = wire.encode(message)
        for link in links:
            link.send(data, may_linger=message.may_linger)
        self._sent_bytes[lane].inc(len(data) * len(links))

    async def read_sockets(self) -> None:
        """Handle all that has reached the members' consensus links by now.

        What is read can make another peer a member, so every link is read, and theirs awaited.
        """
        reads = {
            asyncio.create_task(link.read_arrived()): peer.card.verify_key
            for peer in self._peers.values()
            if (link := peer.links.get(Lane.CONSENSUS))
        }
        try:
            while due := [read for read, key in reads.items() if key in self.members]:
                for read in due:
                    await read
                    del reads[read]
        finally:
            for read in reads:
                read.cancel()

    async def flush_sockets(self) -> None:
        links = (peer.links.get(Lane.CONSENSUS) for peer in self._peers.values())
        await Link.flush_all(list(filter(None, links)))

    async def run(self) -> None:
        known: set[Peer] = set()
        async with asyncio.TaskGroup() as self._tasks, self._answering():
            while True:
                for peer in set(self._peers.values()) - known:
                    for lane in Lane:
                        self._tasks.create_task(self._keep_dialling(peer, lane))
                known.clear()
                known.update(self._peers.values())
                await self._changed.until(lambda: not known.issuperset(self._peers.values()))

    def _rank(self, verify_key: bytes) -> tuple[int, bytes]:
        seat = self._founders.seat_of(verify_key)
        return len(self._founders.seats) if seat is None else seat, verify_key

    def _is_usable(self, card: Card) -> bool:
        if fault := self._founders.seat_of(card.verify_key) is None and fault_in_card(card):
            log.warning("no link to %r: its card is bad: %s", card.name, fault)
        return not fault

    @asynccontextmanager
    async def _answering(self) -> AsyncIterator[None]:
        application = web.Application()
        application.router.add_get(greeting.STANDING_PATH, self._tell_if_recovering)
        for lane, path in greeting.PATHS.items():
            application.router.add_get(path, partial(self._answer, lane))
        context = tls.server_context(self._home, [])
        context.sni_callback = self._trust_present_peers
        async with listening(
            application,
            self._config.listen,
            context,
            MAX_INBOUND_CONNECTIONS,
            descriptors.for_peer_port(),
            "peers.listen",
        ):
            try:
                yield
            finally:
                for peer in self._peers.values():
                    for link in peer.links.values():
                        link.end(_STOPPING)

    def _trust_present_peers(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context = self._context

    async def _tell_if_recovering(self, _: web.Request) -> web.Response:
        return web.Response(body=greeting.RECOVERING if self._listener.is_recovering else b"")

    async def _answer(self, lane: Lane, request: web.Request) -> web.StreamResponse:
        secured = request.get_extra_info("ssl_object")
        shown = secured.getpeercert(binary_form=True) if secured else b""
        peer = next((p for p in self._peers.values() if tls.is_certificate_on(p.card, shown)), None)
        if peer is None:
            raise web.HTTPForbidden
        if mismatch := greeting.mismatch(request.headers, self._greeting):
            peer.log_problem(mismatch)
            raise web.HTTPConflict(headers=self._greeting)
        now_s = time.monotonic()
        waited_s = now_s - peer.answered_s.get(lane, -RELINK_INTERVAL_S)
        if waited_s < RELINK_INTERVAL_S or not peer.may_link(lane, it_dialled=True):
            raise web.HTTPTooManyRequests
        peer.answered_s[lane] = now_s
        self._read_greeting(peer, request.headers)
        connection = Connection.of(request)
        socket = web.WebSocketResponse(
            autoping=False,
            autoclose=False,
            compress=False,
            max_msg_size=max_frame_bytes(lane),
            timeout=1,
        )
        socket.headers.update(self._greeting)
        with suppress(ConnectionError):
            await socket.prepare(request)
            connection.trust()
            # In our task group a failure ends the node; aiohttp would only log it.
            carrying = self._carry(peer, lane, socket, it_dialled=True)
            await asyncio.wait([self._tasks.create_task(carrying)])
        connection.drop()
        return socket

    async def _keep_dialling(self, peer: Peer, lane: Lane) -> None:
        def is_due() -> bool:
            return peer.is_gone or (peer.is_wanted and lane not in peer.links)

        pause_s = FIRST_REDIAL_S
        loop = asyncio.get_running_loop()
        await self._changed.until(lambda: peer.is_gone or peer.is_wanted)
        context = tls.client_context(self._home, peer.card)
        while not peer.is_gone:
            began_s = loop.time()
            if is_due() and not peer.is_cut_off:
                await self._try_to_link(peer, lane, context)
            await self._changed.until(is_due)
            lasted = loop.time() - began_s > LONGEST_REDIAL_S
            pause_s = FIRST_REDIAL_S if lasted else min(2 * pause_s, LONGEST_REDIAL_S)
            await asyncio.sleep(pause_s + (YIELD_S if peer.comes_first else 0))

    async def _try_to_link(self, peer: Peer, lane: Lane, context: ssl.SSLContext) -> None:
        address = self._config.addresses.get(peer.card.name) or peer.card.address
        async with session_for(context, partial(self._read_greeting, peer)) as session:
            try:
                socket = await dial(session, address, lane, self._greeting, self._silence_limit_s)
            except LinkBrokenError as error:
                if lane not in peer.links:
                    peer.log_problem(str(error), address)
            else:
                await self._carry(peer, lane, socket, it_dialled=False)

    @property
    def _silence_limit_s(self) -> float:
        return max(SILENCE_LIMIT_S, 20 * self.delta_ms / 1000)

    async def _carry(self, peer: Peer, lane: Lane, socket: Socket, *, it_dialled: bool) -> None:
        if not peer.may_link(lane, it_dialled=it_dialled):
            return
        peer.first_dialled[lane] = it_dialled == peer.comes_first
        if earlier := peer.links.get(lane):
            earlier.end("it connected again")
            self._listener.link_down(peer.number, lane)
        deliver = partial(self._deliver, peer.number, lane)
        count_waste = partial(self._count_waste, peer)
        link = Link(socket, lane, self._silence_limit_s, peer.slicers[lane], deliver, count_waste)
        peer.links[lane] = link
        if lane is Lane.CONSENSUS and not earlier:
            peer.problem = None
            log.info("connected to %s", peer.card.name)
        began_s = time.thread_time()
        self._listener.link_up(peer.number, lane)
        count_waste(time.thread_time() - began_s)
        reason = await link.run()
        if peer.links.get(lane) is link:
            del peer.links[lane], peer.first_dialled[lane]
            self._changed.notify()
            if reason != _STOPPING and peer.is_wanted:
                peer.log_problem(reason)
            if not peer.is_gone:
                self._listener.link_down(peer.number, lane)

    def _deliver(self, number: int, lane: Lane, data: bytes) -> bool:
        message = wire.decode(data)
        if message.lane is not lane:
            raise MalformedMessageError(f"{type(message).__name__} on the wrong lane")
        return self._listener.receive(number, message)

    def _count_waste(self, peer: Peer, wasted_s: float) -> None:
        delta_s, others = self.delta_ms / 1000, max(1, len(self.members) - 1)
        if peer.is_cut_off or peer.allowance.spend(wasted_s, others, delta_s):
            return
        duration_s = max(CUT_OFF_S, 100 * delta_s)
        peer.cut_off_until_s, peer.allowance = time.monotonic() + duration_s, Allowance()
        for link in peer.links.values():
            link.end("it floods this node")
        self._floods.labels(peer.card.name).inc()
        log.warning(
            "%s floods this node with useless messages, and is cut off for %g s",
            *(peer.card.name, duration_s),
        )

    def _read_greeting(self, peer: Peer, headers: Mapping[str, str]) -> None:
        peer.features, peer.release = greeting.features_in(headers), greeting.release_in(headers)
        found = printable(differences(headers, self._greeting))
        if found and found != peer.differences:
            log.warning("%s has %s. A node whose results differ halts.", peer.card.name, found)
        peer.differences = found
