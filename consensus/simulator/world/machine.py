"""A simulated node's process from start to crash: one event loop, its sockets and its disk.

Whenever the loop has a choice, it takes the worst for the protocol: it fires timers before it
reads, and reads its sockets in any order. Time passes only as `Costs` says, and by default nothing
costs any.
"""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from random import Random
from typing import Protocol

from consensus.chain.staging import Action
from consensus.chain.store import Write
from consensus.message import Lane, Message
from consensus.replica import Replica
from consensus.sequencer import Sequencer
from consensus.simulator.world.node import Node
from consensus.step import Step, Time


class Costs:
    """How many milliseconds each operation takes at the node `index`."""

    def handling_ms(self, index: int, message: Message) -> float:
        return 0

    def sync_ms(self, index: int, size_bytes: int) -> float:
        return 0

    def lookup_ms(self, index: int) -> float:
        return 0

    def pause_ms(self, index: int, step: Step) -> float:
        """Return how long the node pauses just before this step's messages leave."""
        return 0


class World(Protocol):
    now_ms: float
    random: Random
    costs: Costs

    def at(self, time_ms: float, action: Action) -> None: ...

    def clock_of(self, index: int) -> Time: ...

    def carry(self, index: int, step: Step) -> None: ...


class SimulatedMachine:
    def __init__(self, world: World, index: int, node: Node, replica: Replica) -> None:
        self._world = world
        self._index = index
        self._node = node
        self._replica = replica
        self._sequencer = Sequencer(replica, self)
        self._ready: deque[Action] = deque()
        self._after_burst: deque[Action] = deque()
        self._sockets: dict[tuple[int, Lane], deque[tuple[float, int, Message]]] = {}
        self._reads: deque[tuple[float, Action]] = deque()
        self._syncing: list[list[Write]] = []
        self._alarm: object = None
        self._paused_until_ms = 0.0
        self._is_running = False

    # For the network

    def wake(self) -> None:
        """Go on after an input that was given to the replica directly."""
        self._sequencer.step_soon()
        self._run()

    def arrive(self, sender: int, peer: int, messages: list[Message]) -> None:
        socket = self._sockets.setdefault((sender, messages[0].lane), deque())
        socket += ((self._world.now_ms, peer, message) for message in messages)
        self._run()

    def close_socket(self, sender: int, lane: Lane) -> None:
        self._sockets.pop((sender, lane), None)

    def pause(self, duration_ms: float) -> None:
        if duration_ms:
            self._paused_until_ms = max(self._paused_until_ms, self._world.now_ms) + duration_ms
            self._world.at(self._paused_until_ms, self._run)

    def lose_power(self) -> None:
        """Crash. Each sync that was in progress reaches the disk or not, at random."""
        for writes in self._syncing:
            if self._world.random.random() < 0.5:
                self._node.store.write(writes)

    # For the sequencer

    def now(self) -> Time:
        now = self._world.clock_of(self._index)
        return now._replace(read_ms=min(self._unread_ms())) if self._has_unread_votes() else now

    def after_burst(self, then: Action) -> None:
        self._after_burst.append(then)

    def set_alarm(self, time_ms: float | None, then: Action) -> None:
        def ring() -> None:
            if self._alarm is then:
                self._call(then)

        self._alarm = then
        if time_ms is not None:
            self._world.at(time_ms, ring)

    def read_sockets(self, then: Action) -> None:
        self._reads.append((self._world.now_ms, then))

    def write_store(self, writes: Iterable[Write], then: Action) -> None:
        def finish() -> None:
            if self._is_alive:
                self._syncing = [each for each in self._syncing if each is not rows]
                self._node.store.write(rows)
                self._node.syncs += 1
                self._call(then)

        rows = list(writes)
        self._syncing.append(rows)
        size_bytes = sum(len(value or b"") for _, _, value in rows)
        self._after(self._world.costs.sync_ms(self._index, size_bytes), finish)

    write_journal = write_store

    def look_up(self, read: Callable[[], Action], then: Callable[[Action], object]) -> None:
        finish = partial(self._call, lambda: then(read()))
        self._after(self._world.costs.lookup_ms(self._index), finish)

    def publish(self, step: Step) -> None:
        def write() -> None:
            self._node.note(step)
            self._world.carry(self._index, step)

        self._ready.append(write)
        self.pause(self._world.costs.pause_ms(self._index, step))

    def flush_sockets(self, then: Action) -> None:
        self._ready.append(then)

    # The loop

    @property
    def _is_alive(self) -> bool:
        return self._node.replica is self._replica

    def _after(self, delay_ms: float, action: Action) -> None:
        if delay_ms:
            self._world.at(self._world.now_ms + delay_ms, action)
        else:
            action()

    def _call(self, action: Action) -> None:
        self._ready.append(action)
        self._run()

    def _run(self) -> None:
        if self._is_running:
            return
        self._is_running = True
        try:
            while self._is_alive and self._world.now_ms >= self._paused_until_ms and self._work():
                pass
        finally:
            self._is_running = False

    def _work(self) -> bool:
        if self._ready:
            self._ready.popleft()()
        elif self._reads and all(each > self._reads[0][0] for each in self._unread_ms()):
            self._reads.popleft()[1]()
        elif self._sockets:
            self._read_one()
        elif self._after_burst:
            self._after_burst.popleft()()
        elif self._node.work(self.now()):
            self._sequencer.step_soon()
        else:
            return False
        return True

    def _read_one(self) -> None:
        routes = list(self._sockets)
        route = routes[0] if len(routes) == 1 else self._world.random.choice(routes)
        now, socket = self.now(), self._sockets[route]
        _, peer, message = socket.popleft()
        if not socket:
            del self._sockets[route]
        self._replica.receive(now, peer, message)
        self._sequencer.step_soon()
        self.pause(self._world.costs.handling_ms(self._index, message))

    def _has_unread_votes(self) -> bool:
        return bool(self._sockets and self._unread_ms())

    def _unread_ms(self) -> list[float]:
        """Return when the oldest message in each consensus socket arrived."""
        return [each[0][0] for (_, lane), each in self._sockets.items() if lane is Lane.CONSENSUS]
