"""The simulator's network in real time, with real processes as its honest validators.

The corrupt validators are simulated nodes in this process, so the simulator's adversary works on
them unchanged. What they say to an honest validator goes out on a real link, and what comes back
is shown to the adversary as if a simulated node had said it.

The adversary's timings assume the simulator's Δ, so virtual time runs at the pace that makes that
Δ as long as the cluster's.
"""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import product

from consensus.message import Lane, SlotMessage
from consensus.replica import Settings
from consensus.simulator.scenario import DELTA_MS
from consensus.simulator.world.network import Network
from consensus.simulator.world.node import Node
from consensus.step import Send, Step
from consensus.validators.crypto import Ed25519Crypto
from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.formats.feed import max_page_bytes
from tests.system.byzantine.links import Link

TICK_S = 0.005


class CopyingNode(Node):
    """Has no application. It executes a block by copying its certified header from the feed."""

    def work(self, now):
        self.is_executing = bool(self.replica) and self.replica.executed_height + 1 in self.headers
        return super().work(now)


class RemoteNode(Node):
    """Stands for a real process. It has no replica here."""

    informant = None  # a corrupt node that has decided the slot before the one in question

    def parent_of(self, slot):
        return self.informant.parent_of(slot)


class LiveNetwork(Network):
    def __init__(self, cluster, corrupt, seed):
        genesis = cluster.homes[0].load_genesis()
        super().__init__(genesis.thresholds, seed=seed)
        self.committee = replace(genesis.committee(), delta_ms=DELTA_MS)
        self.cards = [holder.card for holder in self.committee.holders]
        self._places = {card.verify_key: seat for seat, card in enumerate(self.cards)}
        self.nodes = [
            self._node(CopyingNode if seat in corrupt else RemoteNode, cluster.homes[seat], seat)
            for seat in self.committee.seats
        ]
        self.honest = [seat for seat in self.committee.seats if seat not in corrupt]
        self.links = {route: Link(cluster, *route) for route in product(corrupt, self.honest, Lane)}
        self.heard = Counter()  # by honest sender and type
        self._feed_url = cluster.urls[self.honest[0]]
        self._first_corrupt = corrupt[0]
        self._ms_per_s = 1000 * DELTA_MS / genesis.delta_ms
        self._began_s = time.monotonic()

    async def run_in_real_time(self):
        self.start(*(i for i, node in enumerate(self.nodes) if isinstance(node, CopyingNode)))
        async with asyncio.TaskGroup() as group:
            group.create_task(self._copy_headers())
            for link in self.links.values():
                group.create_task(link.run(self))
            while True:
                self._catch_up()
                await asyncio.sleep(TICK_S)

    # In place of the simulator's

    @property
    def now(self):
        return super().now._replace(wall_ms=time.time_ns() // 1_000_000)

    def clock_of(self, index):
        return self.now._replace(wall_ms=self.now.wall_ms + self.nodes[index].clock_offset_ms)

    def add_twin(self, index):
        twin = super().add_twin(index)
        self.nodes[twin].__class__ = CopyingNode
        return twin

    def start(self, *indexes, recover=False):
        super().start(*indexes, recover=recover)
        for link in self.links.values():
            link.hang_up()  # a peer repeats itself only on a new link

    def _enqueue(self, sender, receiver, message):
        if receiver in self.honest:
            self.links[self.nodes[sender].validator, receiver, message.lane].send(message)
        else:
            super()._enqueue(sender, receiver, message)

    # For the links

    def link_up(self, link):
        for index in self._ends_of(link):
            self.tell(index, lambda replica, now: replica.link_up(now, link.peer, link.lane))

    def link_down(self, link):
        for index in self._ends_of(link):
            self.tell(index, lambda replica, now: replica.link_down(now, link.peer, link.lane))

    def receive(self, link, message):
        self._catch_up()
        self.heard[link.peer, type(message)] += 1
        if link.own == self._first_corrupt:
            self._show_adversary(link.peer, message)
        for index in self._ends_of(link):
            for each in self.tamper(link.peer, index, message):
                self.tell(index, lambda replica, now, m=each: replica.receive(now, link.peer, m))

    def _show_adversary(self, speaker, message):
        node = self.nodes[speaker]
        node.sent.append(message)
        informant = max((self.nodes[i] for i in self.running), key=_decided_height)
        if not isinstance(message, SlotMessage) or message.slot <= _decided_height(informant) + 1:
            node.informant = informant
            for observe in self.observers:
                observe(speaker, Step(sends=[Send(None, message)]))

    def _node(self, kind, home, seat):
        identity = home.load_identity(home.load_genesis())
        settings = Settings(home.load_config().fast_path, can_run=self.committee.versions)
        crypto = Ed25519Crypto(self.committee, identity)
        return kind(self.committee, identity, settings, crypto, seat)

    def _ends_of(self, link):
        """Twins share their validator's links, since a node keeps one for each key and lane."""
        return [index for index in self.running if self.nodes[index].validator == link.own]

    def _catch_up(self):
        self.run(max(0, (time.monotonic() - self._began_s) * self._ms_per_s - self.now_ms))

    async def _copy_headers(self):
        headers = {}
        async with upstream_session() as session:
            upstream = Upstream(session, self._feed_url)
            while True:
                with suppress(UpstreamError):
                    page = await upstream.feed(len(headers), max_page_bytes(len(self.cards)))
                    headers |= {
                        each.header.header.height: each.header.header for each in page.items
                    }
                for index in self.running:
                    self.nodes[index].headers = headers
                    self.drive(index)
                await asyncio.sleep(0.1)


def _decided_height(node):
    return node.replica.decided_height
