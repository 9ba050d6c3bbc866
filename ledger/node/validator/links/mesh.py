"""Keeps two links to every other validator: one for consensus, one for bulk data.

Either of a pair dials while they have no link, so one of them may be unreachable. If both get
through, both keep the link dialled by the one that comes first in the genesis. Each shows the
certificate that the genesis pins, and then they compare their protocol version and genesis hash.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from http import HTTPStatus
from typing import Protocol

import aiohttp
from aiohttp import web

from consensus import wire
from consensus.message import Lane, Message
from consensus.wire import MalformedMessageError
from ledger.executor.software import differences, software_of
from ledger.formats.genesis import Genesis
from ledger.home import tls
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.models import PeerStatus
from ledger.node.core.metrics import Metrics
from ledger.node.net import descriptors
from ledger.node.net.connections import Connection
from ledger.node.net.listening import listening
from ledger.node.validator.links.link import Link, LinkBrokenError, Socket, max_frame_bytes
from ledger.util.hostport import HostPort
from ledger.util.signal import Signal

_VERSION_HEADER = "Ledger-Protocol"
_GENESIS_HEADER = "Ledger-Genesis"
_FEATURES_HEADER = "Ledger-Features"
_STOPPING = "this node is stopping"
_PATHS = {Lane.CONSENSUS: "/consensus", Lane.BULK: "/bulk"}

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

log = logging.getLogger(__name__)


class Listener(Protocol):
    def link_up(self, peer: int, lane: Lane) -> None: ...

    def link_down(self, peer: int, lane: Lane) -> None: ...

    def receive(self, peer: int, message: Message) -> None: ...


class Mesh:
    def __init__(
        self,
        home: Home,
        config: Config,
        genesis: Genesis,
        index: int,
        listener: Listener,
        metrics: Metrics,
    ) -> None:
        self._home = home
        self._config = config.peers
        self._genesis = genesis
        self._index = index
        self._listener = listener
        self._sent_bytes = {lane: metrics.peer_bytes.labels(lane.name.lower()) for lane in Lane}
        self._others = [peer for peer in range(genesis.thresholds.n) if peer != index]
        self._links: dict[tuple[int, Lane], Link] = {}
        self._diallers: dict[tuple[int, Lane], int] = {}
        self._unlinked = Signal()
        self._answered_s: dict[tuple[int, Lane], float] = {}
        self._problems: dict[int, str] = {}
        self._features: dict[int, list[str]] = {}
        self._differences: dict[int, str] = {}
        self._silence_limit_s = max(SILENCE_LIMIT_S, 20 * genesis.delta_ms / 1000)
        self._greeting = {
            _VERSION_HEADER: str(wire.PROTOCOL_VERSION),
            _GENESIS_HEADER: genesis.hash.hex(),
            _FEATURES_HEADER: " ".join(wire.FEATURES.values()),
            **software_of(config.app),
        }

    def send(self, peer: int | None, message: Message) -> None:
        """Send to one peer, or to all. What is sent to a link that is down is dropped."""
        lane = message.lane
        peers = self._others if peer is None else [peer]
        if feature := wire.FEATURES.get(type(message)):
            peers = [each for each in peers if feature in self._features.get(each, ())]
        links = [link for each in peers if (link := self._links.get((each, lane)))]
        if not links:
            return
        data = wire.encode(message)
        for link in links:
            link.send(data)
        self._sent_bytes[lane].inc(len(data) * len(links))

    async def read_sockets(self) -> None:
        await Link.read_all(self._consensus_links())

    async def flush_sockets(self) -> None:
        await Link.flush_all(self._consensus_links())

    def _consensus_links(self) -> list[Link]:
        return [link for (_, lane), link in self._links.items() if lane is Lane.CONSENSUS]

    def peers(self) -> list[PeerStatus]:
        statuses = []
        for peer in self._others:
            link = self._links.get((peer, Lane.CONSENSUS))
            statuses.append(
                PeerStatus(
                    index=peer,
                    name=self._name(peer),
                    connected=link is not None and (peer, Lane.BULK) in self._links,
                    delay_ms=link.delay_ms if link else None,
                )
            )
        return statuses

    async def run(self) -> None:
        async with asyncio.TaskGroup() as self._tasks, self._answering():
            for peer in self._others:
                for lane in Lane:
                    self._tasks.create_task(self._keep_dialling(peer, lane))
            await asyncio.Event().wait()

    @asynccontextmanager
    async def _answering(self) -> AsyncIterator[None]:
        application = web.Application()
        for lane, path in _PATHS.items():
            application.router.add_get(path, partial(self._answer, lane))
        context = tls.server_context(self._home, self._genesis)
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
                for link in self._links.values():
                    link.end(_STOPPING)

    async def _answer(self, lane: Lane, request: web.Request) -> web.StreamResponse:
        secured = request.get_extra_info("ssl_object")
        peer = secured and tls.peer_index(self._genesis, secured.getpeercert(binary_form=True))
        if peer is None or peer == self._index:
            raise web.HTTPForbidden
        if mismatch := self._mismatch(request.headers):
            self._log_problem(peer, mismatch)
            raise web.HTTPConflict(headers=self._greeting)
        now_s = time.monotonic()
        waited_s = now_s - self._answered_s.get((peer, lane), -RELINK_INTERVAL_S)
        if waited_s < RELINK_INTERVAL_S or self._has_better_link(peer, lane, dialler=peer):
            raise web.HTTPTooManyRequests
        self._answered_s[peer, lane] = now_s
        self._read_greeting(peer, request.headers)
        connection = Connection.of(request)
        socket = web.WebSocketResponse(
            autoping=False, compress=False, max_msg_size=max_frame_bytes(lane), timeout=1
        )
        socket.headers.update(self._greeting)
        with suppress(ConnectionError):
            await socket.prepare(request)
            connection.trust()
            # In our task group a failure ends the node; aiohttp would only log it.
            carrying = self._carry(peer, lane, socket, dialler=peer)
            await asyncio.wait([self._tasks.create_task(carrying)])
        connection.drop()
        return socket

    async def _keep_dialling(self, peer: int, lane: Lane) -> None:
        validator = self._genesis.validators[peer]
        address = self._config.addresses.get(validator.name) or HostPort.parse(
            str(validator.address)
        )
        context = tls.client_context(self._home, self._genesis, peer)
        pause_s = FIRST_REDIAL_S
        loop = asyncio.get_running_loop()
        while True:
            began_s = loop.time()
            if (peer, lane) not in self._links:
                await self._try_to_link(peer, lane, address, context)
            await self._unlinked.until(lambda: (peer, lane) not in self._links)
            lasted = loop.time() - began_s > LONGEST_REDIAL_S
            pause_s = FIRST_REDIAL_S if lasted else min(2 * pause_s, LONGEST_REDIAL_S)
            await asyncio.sleep(pause_s + (YIELD_S if peer < self._index else 0))

    async def _try_to_link(
        self, peer: int, lane: Lane, address: HostPort, context: ssl.SSLContext
    ) -> None:
        async def read_greeting(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            response = await send(request)
            if response.status == HTTPStatus.SWITCHING_PROTOCOLS:
                self._read_greeting(peer, response.headers)
            return response

        # A session for each attempt: closing it drops the socket with no farewell to wait for.
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=context),
            middlewares=[_refuse_redirects, read_greeting],
        ) as session:
            try:
                socket = await self._dial(session, address, lane)
            except LinkBrokenError as error:
                if (peer, lane) not in self._links:
                    self._log_problem(peer, f"at {address}: {error}")
            else:
                await self._carry(peer, lane, socket, dialler=self._index)

    async def _dial(self, session: aiohttp.ClientSession, address: HostPort, lane: Lane) -> Socket:
        try:
            async with asyncio.timeout(self._silence_limit_s):
                return await session.ws_connect(
                    f"wss://{address}{_PATHS[lane]}",
                    headers=self._greeting,
                    autoping=False,
                    max_msg_size=max_frame_bytes(lane),
                )
        except aiohttp.WSServerHandshakeError as error:
            if error.status == 403:
                raise LinkBrokenError(
                    "it takes no dial from us, as an older Ledger takes none from a validator that "
                    "comes later in the genesis; waiting for it to dial"
                ) from None
            mismatch = self._mismatch(error.headers or {}) if error.status == 409 else None
            raise LinkBrokenError(mismatch or f"it answered with status {error.status}") from None
        except aiohttp.ClientConnectorCertificateError:
            raise LinkBrokenError(
                "its certificate is not the one in our genesis: it has another genesis, or the "
                "address is another node's"
            ) from None
        except aiohttp.ClientConnectorError as error:
            refused = isinstance(error.os_error, ConnectionRefusedError)
            cause = "nothing listens there" if refused else error.strerror or "no answer"
            raise LinkBrokenError(f"cannot connect: {cause}") from None
        except TimeoutError:
            raise LinkBrokenError("it does not answer") from None
        except (aiohttp.ClientError, OSError):
            raise LinkBrokenError("it hung up; does its genesis hold our certificate?") from None

    async def _carry(self, peer: int, lane: Lane, socket: Socket, *, dialler: int) -> None:
        if self._has_better_link(peer, lane, dialler=dialler):
            return
        self._diallers[peer, lane] = dialler
        if earlier := self._links.get((peer, lane)):
            earlier.end("it connected again")
            self._listener.link_down(peer, lane)
        deliver = partial(self._deliver, peer, lane)
        link = Link(socket, lane, self._silence_limit_s, deliver)
        self._links[peer, lane] = link
        if lane is Lane.CONSENSUS and not earlier:
            self._problems.pop(peer, None)
            log.info("connected to %s", self._name(peer))
        self._listener.link_up(peer, lane)
        reason = await link.run()
        if self._links.get((peer, lane)) is link:
            del self._links[peer, lane], self._diallers[peer, lane]
            self._unlinked.notify()
            if reason != _STOPPING:
                self._log_problem(peer, reason)
            self._listener.link_down(peer, lane)

    def _has_better_link(self, peer: int, lane: Lane, *, dialler: int) -> bool:
        return self._diallers.get((peer, lane), dialler) < dialler

    def _deliver(self, peer: int, lane: Lane, data: bytes) -> None:
        message = wire.decode(data)
        if message.lane is not lane:
            raise MalformedMessageError(f"{type(message).__name__} on the wrong lane")
        self._listener.receive(peer, message)

    def _mismatch(self, headers: Mapping[str, str]) -> str | None:
        for header, subject in (
            (_VERSION_HEADER, "protocol version"),
            (_GENESIS_HEADER, "genesis"),
        ):
            theirs, ours = headers.get(header, "(none)"), self._greeting[header]
            if theirs != ours:
                return f"it has another {subject}: {theirs[:64]}, and ours is {ours}"
        return None

    def _read_greeting(self, peer: int, headers: Mapping[str, str]) -> None:
        self._features[peer] = headers.get(_FEATURES_HEADER, "").split()
        found = differences(headers, self._greeting)
        if found and found != self._differences.get(peer):
            log.warning("%s has %s. A node whose results differ halts.", self._name(peer), found)
        self._differences[peer] = found

    def _log_problem(self, peer: int, problem: str) -> None:
        """Log a problem when it is new, not at every attempt."""
        if self._problems.get(peer) != problem:
            self._problems[peer] = problem
            log.warning("no link to %s: %s", self._name(peer), problem)

    def _name(self, peer: int) -> str:
        return self._genesis.validators[peer].name


async def _refuse_redirects(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Following one would let a peer send this node to any address, and without TLS."""
    response = await send(request)
    if 300 <= response.status < 400:
        response.close()
        raise LinkBrokenError("it answered with a redirect")
    return response
