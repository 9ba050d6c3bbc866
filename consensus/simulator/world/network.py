"""Nodes joined by links, in virtual time. A seed reproduces a run exactly.

Each replica runs on a machine of its own, through the same sequencer as in a real node. Links are
ordered, carry what has been through the encoding, and lose what is in flight when they break.
`delay_ms`, `costs` and `tamper` may be replaced to script a schedule or a corrupt node. Two nodes
are linked while each has the other as a contact, if one of them dials.
"""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from random import Random

from consensus.limits import LATEST_PROTOCOL, MAX_SEATS
from consensus.message import Lane, Message
from consensus.replica import Replica, Settings
from consensus.simulator.world.keys import GENESIS_TIME_MS, card_of, make_candidate, make_committee
from consensus.simulator.world.machine import Costs, SimulatedMachine
from consensus.simulator.world.node import Node
from consensus.step import Step, Time
from consensus.validators.committee import Committee, Identity
from consensus.validators.crypto import Crypto, Ed25519Crypto
from consensus.validators.thresholds import Thresholds
from consensus.wire import decode, encode

Route = tuple[int, int, Lane]  # sender, receiver, lane


@dataclass(slots=True, eq=False)
class _Link:
    """One direction of one connection."""

    sender: int  # the peer number by which the receiver knows the sender
    busy_until_ms: float = 0.0
    last_burst: list[Message] = field(default_factory=list)  # empty once it has arrived


class Network:
    """A node's *place* is its index in `nodes`: founders by seat, then candidates and twins."""

    def __init__(
        self,
        thresholds: Thresholds,
        *,
        seed: int = 0,
        delta_ms: int = 100,
        protocol: int = LATEST_PROTOCOL,
        max_seats: int = MAX_SEATS,
        settings: Settings | None = None,
        crypto: Callable[[Committee, Identity], Crypto] = Ed25519Crypto,
    ) -> None:
        """Create the founders' nodes. None runs until `start` is called."""
        self.random = Random(seed)
        self.committee, identities = make_committee(
            thresholds, self.random, delta_ms, protocol, max_seats
        )
        self.nodes = [
            Node(self.committee, each, settings or Settings(), crypto(self.committee, each), place)
            for place, each in enumerate(identities)
        ]
        self.cards = [holder.card for holder in self.committee.holders]  # by place; twins have none
        self._places = {card.verify_key: place for place, card in enumerate(self.cards)}
        self.now_ms = 0.0
        self.delay_ms: Callable[[int, int, Message], float] = self._timely_delay_ms
        self.costs = Costs()
        self.tamper: Callable[[int, int, Message], Iterable[Message]] = lambda _s, _r, m: [m]
        self.observers: list[Callable[[int, Step], None]] = []  # called before a step's sends leave
        self._links: dict[Route, _Link] = {}
        self._machines: dict[int, SimulatedMachine] = {}  # of the nodes that run
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._sequence = count()

    @property
    def now(self) -> Time:
        return Time(self.now_ms, GENESIS_TIME_MS + int(self.now_ms), self.now_ms)

    @property
    def running(self) -> list[int]:
        return [index for index, node in enumerate(self.nodes) if node.replica]

    def add_twin(self, index: int) -> int:
        """Add a second node with this validator's keys, and return its place."""
        node = self.nodes[index]
        self.nodes.append(Node(self.committee, node.identity, node.settings, node.crypto, index))
        return len(self.nodes) - 1

    def add_candidate(self, place: int | None = None) -> int:
        """Add a node with new keys, and return its place. Twins come after all candidates.

        Given the place of a node that is down, it replaces that node.
        """
        place = len(self.nodes) if place is None else place
        identity, first = make_candidate(self.random), self.nodes[0]
        crypto = first.crypto.for_epoch(self.committee, identity)
        node = Node(self.committee, identity, first.settings, crypto, place)
        self.nodes[place : place + 1] = [node]
        self.cards[place : place + 1] = [card_of(identity, place)]
        self._places[identity.verify_key] = place
        return place

    def place_of(self, index: int, peer: int) -> int:
        """Return the place of the node that node `index` knows by this peer number."""
        return self._places.get(self.nodes[index].peer_keys[peer], -1)

    def tell(self, index: int, give: Callable[[Replica, Time], object]) -> None:
        """Give a running node's replica an input, as its operator would."""
        if replica := self.nodes[index].replica:
            give(replica, self._machines[index].now())
            self.drive(index)

    def start(self, *indexes: int, recover: bool = False) -> None:
        """Start these nodes, or all, from their disks, and connect them to those that run."""
        for index in indexes or range(len(self.nodes)):
            others, node = self.running, self.nodes[index]
            replica = node.start(self.clock_of(index), recover=recover)
            self._machines[index] = SimulatedMachine(self, index, node, replica)
            self.drive(index)
            for other in others:
                self.connect(index, other)

    def crash(self, *indexes: int) -> None:
        """Stop these nodes at one instant. Messages in flight to and from them are lost."""
        for index in indexes:
            self.nodes[index].replica = None
            if machine := self._machines.pop(index, None):
                machine.lose_power()
        for index in indexes:
            for other in range(len(self.nodes)):
                self.disconnect(index, other)

    def connect(self, a: int, b: int, lanes: Iterable[Lane] = Lane) -> None:
        """Link two nodes, if each has the other as a contact and one of them dials."""
        to_b, to_a = self.nodes[a].contact(self.nodes[b]), self.nodes[b].contact(self.nodes[a])
        if not (to_b and to_a and (to_b[1].dial or to_a[1].dial)):
            return
        for lane in lanes:
            self._links[a, b, lane], self._links[b, a, lane] = _Link(to_a[0]), _Link(to_b[0])
            self._tell_both_ends((a, b), (to_b[0], to_a[0]), lane, Replica.link_up)

    def disconnect(self, a: int, b: int, lanes: Iterable[Lane] = Lane) -> None:
        for lane in lanes:
            if there := self._links.pop((a, b, lane), None):
                back = self._links.pop((b, a, lane))
                self._tell_both_ends((a, b), (back.sender, there.sender), lane, Replica.link_down)

    def submit(self, index: int, *payloads: bytes) -> None:
        self.nodes[index].mempool.extend(payloads)
        self.drive(index)

    def transmit(self, sender: int, receiver: int, message: Message) -> None:
        """Put a message on a link, if that is up."""
        self._enqueue(sender, receiver, decode(encode(message)))

    def at(self, time_ms: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time_ms, next(self._sequence), action))

    def step(self) -> bool:
        """Run the next event. Return False if there is none, so the network is idle or stuck."""
        if not self._events:
            return False
        time_ms, _, action = heapq.heappop(self._events)
        self.now_ms = max(self.now_ms, time_ms)
        action()
        return True

    def run_until(self, is_done: Callable[[], object], within_ms: float) -> bool:
        """Run until `is_done` holds, and return whether that happened in time."""
        end_ms = self.now_ms + within_ms
        while not is_done():
            if not self._events or self._events[0][0] > end_ms:
                self.now_ms = end_ms
                return False
            self.step()
        return True

    def run(self, duration_ms: float) -> None:
        self.run_until(lambda: False, duration_ms)

    def drive(self, index: int) -> None:
        """Let the node go on, until it has nothing more to execute or submit."""
        if machine := self._machines.get(index):
            machine.wake()

    def pause(self, index: int, duration_ms: float) -> None:
        if machine := self._machines.get(index):
            machine.pause(duration_ms)

    def carry(self, index: int, step: Step) -> None:
        """Put a node's messages on its links."""
        self._follow_contacts(index)
        for observe in self.observers:
            observe(index, step)
        for peer, message in step.sends:
            self._send(index, None if peer is None else self.place_of(index, peer), message)

    def clock_of(self, index: int) -> Time:
        wall_ms = GENESIS_TIME_MS + int(self.now_ms) + self.nodes[index].clock_offset_ms
        return Time(self.now_ms, wall_ms, self.now_ms)

    def _follow_contacts(self, index: int) -> None:
        """Make and drop the links that a change of this node's contacts calls for."""
        node = self.nodes[index]
        if node.replica and node.replica.contacts is not node.contacts:
            before = [node.contact(other) for other in self.nodes]
            node.note_contacts()
            for other, contact in enumerate(before):
                if node.contact(self.nodes[other]) != contact:
                    self.at(self.now_ms, partial(self._relink, index, other))

    def _relink(self, a: int, b: int) -> None:
        first, second = self.nodes[a], self.nodes[b]
        if not (first.replica and second.replica and first.contact(second)):
            self.disconnect(a, b)
        else:
            self.connect(a, b, [lane for lane in Lane if (a, b, lane) not in self._links])

    def _send(self, sender: int, peer: int | None, message: Message) -> None:
        node = self.nodes[sender]
        node.sent.append(message)
        message = decode(encode(message))  # once for all receivers, since it is immutable
        for receiver, other in enumerate(self.nodes):
            if other.validator != node.validator and peer in (None, other.validator):
                for each in self.tamper(sender, receiver, message):
                    (self._enqueue if each is message else self.transmit)(sender, receiver, each)

    def _enqueue(self, sender: int, receiver: int, message: Message) -> None:
        """Queue a message. If it would overtake the one before, both arrive together."""
        route = (sender, receiver, message.lane)
        if link := self._links.get(route):
            arrival_ms = self.now_ms + self.delay_ms(sender, receiver, message)
            if link.last_burst and arrival_ms <= link.busy_until_ms:
                link.last_burst.append(message)
            else:
                link.busy_until_ms, link.last_burst = arrival_ms, [message]
                self.at(arrival_ms, partial(self._deliver, route, link, link.last_burst))

    def _deliver(self, route: Route, link: _Link, burst: list[Message]) -> None:
        sender, receiver, _ = route
        if self._links.get(route) is link:
            messages = burst.copy()
            burst.clear()
            self._machines[receiver].arrive(sender, link.sender, messages)

    def _tell_both_ends(
        self,
        ends: tuple[int, int],
        numbers: tuple[int, int],
        lane: Lane,
        tell: Callable[[Replica, Time, int, Lane], None],
    ) -> None:
        for index, other, peer in zip(ends, reversed(ends), numbers, strict=True):
            if replica := self.nodes[index].replica:
                machine = self._machines[index]
                machine.close_socket(other, lane)
                tell(replica, machine.now(), peer, lane)
                machine.wake()

    def _timely_delay_ms(self, sender: int, receiver: int, message: Message) -> float:
        return self.random.uniform(0.01, 0.2) * self.committee.delta_ms
