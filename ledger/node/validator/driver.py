"""Runs the consensus replica against the real world: clock, disk and links.

Inputs go to the replica as they come. Once for each burst of them, its step is carried out, always
in the same order: store, then send, then tell the rest of the node.
"""

import asyncio
import logging
import time

from consensus.chain.header import Header
from consensus.replica import Replica, Settings, Step, Time
from consensus.wire import Lane, Message
from ledger.formats.genesis import Genesis
from ledger.home.chain_store import INCOMPLETE_LABEL
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.role import RoleStatus
from ledger.node.validator.batcher import Batcher
from ledger.node.validator.links.mesh import Mesh
from ledger.node.validator.watch import Watch
from ledger.util.signal import Signal
from storage.database.tables import Tables

log = logging.getLogger(__name__)


class Driver:
    def __init__(
        self,
        home: Home,
        config: Config,
        genesis: Genesis,
        store: Tables,
        mempool: Mempool,
        progress: Signal,
        metrics: Metrics,
        *,
        recover: bool,
    ) -> None:
        identity = home.load_identity(genesis)
        settings = Settings(config.fast_path, config.empty_block_interval_ms)
        self._replica = Replica(
            genesis.committee(), identity, store, settings, _now(), recover=recover
        )
        self._names = [validator.name for validator in genesis.validators]
        self._store = store
        self._mempool = mempool
        self._progress = progress
        self._metrics = metrics
        self._mesh = Mesh(home, config, genesis, identity.index, self, metrics)
        self._watch = Watch(genesis, self._replica, self._mesh)
        self._batcher = Batcher(self._replica, mempool, genesis.delta_ms, self._submit)
        self._step_due = asyncio.Event()
        self._deadline_ms: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.index = identity.index
        self.name = self._names[identity.index]
        self.executable_height = self._replica.executable_height
        self.halted: str | None = None
        for payload in self._replica.own_pending():
            mempool.restore_batch(payload)

    @property
    def executed_height(self) -> int:
        return self._replica.executed_height

    @property
    def network_height(self) -> int:
        return self._replica.network_height

    def status(self) -> RoleStatus:
        return self._watch.status()

    def executed(self, header: Header) -> None:
        self._replica.executed(_now(), header)
        self._step_due.set()

    def link_up(self, peer: int, lane: Lane) -> None:
        self._replica.link_up(_now(), peer, lane)
        self._step_due.set()

    def link_down(self, peer: int, lane: Lane) -> None:
        self._replica.link_down(_now(), peer, lane)
        self._step_due.set()

    def receive(self, peer: int, message: Message) -> None:
        self._replica.receive(_now(), peer, message)
        self._step_due.set()

    async def run(self) -> None:
        """Take part in consensus. Returns, with the links closed, if the replica halts."""
        self._carry_out(self._replica.take_step())
        if self._store.label(INCOMPLETE_LABEL) and not self.halted:
            # From here on the replica itself remembers that it is recovering.
            self._store.set_label(INCOMPLETE_LABEL, None)
        async with asyncio.TaskGroup() as group:
            jobs = (self._mesh.run(), self._watch.run(), self._batcher.run())
            tasks = [group.create_task(job) for job in jobs]
            while not self.halted:
                await self._step_due.wait()
                self._step_due.clear()
                now = _now()
                if self._deadline_ms is not None and now.monotonic_ms >= self._deadline_ms:
                    self._replica.tick(now)
                self._carry_out(self._replica.take_step())
            for task in tasks:
                task.cancel()

    def _carry_out(self, step: Step) -> None:
        if step.writes:
            self._store.write(step.writes)
        for send in step.sends:
            self._mesh.send(send.peer, send.message)
        for payload_hash in step.accepted:
            self._mempool.accept_batch(payload_hash)
        self._report(step)
        if step.certified or step.halt or self._replica.executable_height != self.executable_height:
            self.executable_height = self._replica.executable_height
            self._progress.notify()
        self._mempool.filled.notify()
        self._wake_at(step.deadline_ms)

    def _report(self, step: Step) -> None:
        for fault in step.faults:
            self._metrics.peer_faults.labels(self._names[fault.peer]).inc()
            self._watch.note_fault(fault.peer, fault.reason)
        for evidence in step.evidence:
            name = self._names[evidence.validator]
            log.warning(
                "%s signed conflicting messages (%s); see the evidence", name, evidence.kind
            )
        if step.halt:
            self.halted = step.halt.reason
            log.error("halted: %s", self.halted)

    def _wake_at(self, deadline_ms: float | None) -> None:
        if deadline_ms == self._deadline_ms and (deadline_ms or 0) > time.monotonic() * 1000 + 2:
            return  # its timer is still running
        self._deadline_ms = deadline_ms
        if self._timer:
            self._timer.cancel()
        if deadline_ms is not None:
            # The loop rounds to milliseconds; waking early would only find nothing due.
            delay_ms = deadline_ms - time.monotonic() * 1000 + 1
            self._timer = asyncio.get_running_loop().call_later(delay_ms / 1000, self._step_due.set)

    def _submit(self, payload: bytes) -> None:
        self._replica.submit(_now(), payload)
        self._step_due.set()


def _now() -> Time:
    return Time(time.monotonic() * 1000, time.time_ns() // 1_000_000)
