"""A validator's role in a node: gives the consensus replica its inputs, and hands out its news."""

import asyncio
import logging
from collections.abc import Iterator

from consensus.chain.decision import CommittedBlock
from consensus.chain.header import Header
from consensus.message import Lane, Message
from consensus.replica import Replica, Settings
from consensus.sequencer import Sequencer
from consensus.step import Halt, Step
from ledger.executor.messages import Outcome
from ledger.formats.genesis import Genesis
from ledger.home.chain_store import INCOMPLETE_LABEL
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.role import RoleStatus
from ledger.node.validator.batcher import Batcher
from ledger.node.validator.links.mesh import Mesh
from ledger.node.validator.machine import RealMachine, clock
from ledger.node.validator.watch import Watch
from ledger.util.signal import Signal
from storage.database.log import Log
from storage.database.tables import Tables

#: A batch that the application rejects whole counts as one failure for so many bytes.
REJECTED_BYTES_PER_FAILURE = 256
#: The Cosmos SDK serves nothing before block 1, and its clocks move only with blocks.
ABCI_EMPTY_BLOCK_INTERVAL_MS = 1000

log = logging.getLogger(__name__)


class Driver:
    def __init__(
        self,
        home: Home,
        config: Config,
        genesis: Genesis,
        store: Tables,
        journal: Log,
        mempool: Mempool,
        progress: Signal,
        metrics: Metrics,
        *,
        recover: bool,
    ) -> None:
        identity = home.load_identity(genesis)
        settings = Settings(config.fast_path, _empty_block_interval_ms(config, genesis))
        self._replica = Replica(
            genesis.committee(), identity, store, journal, settings, clock(), recover=recover
        )
        self._names = [validator.name for validator in genesis.validators]
        self._delta_ms = genesis.delta_ms
        self._store = store
        self._mempool = mempool
        self._progress = progress
        self._metrics = metrics
        self._mesh = Mesh(home, config, genesis, identity.index, self, metrics)
        self._machine = RealMachine(store, journal, self._mesh, metrics.syncs, self._report)
        self._sequencer = Sequencer(self._replica, self._machine)
        self._watch = Watch(genesis, self._replica, self._mesh, metrics)
        self._batcher = Batcher(self._replica, mempool, genesis.delta_ms, self._submit)
        self._stepped = Signal()
        self._halt: Halt | None = None
        self.index = identity.index
        self.name = self._names[identity.index]
        self.executable_height = self._replica.executable_height
        for payload in self._replica.own_pending():
            mempool.restore_batch(payload)

    @property
    def executed_height(self) -> int:
        return self._replica.executed_height

    @property
    def network_height(self) -> int:
        return self._replica.network_height

    @property
    def halted(self) -> str | None:
        return self._halt.reason if self._halt else None

    def status(self) -> RoleStatus:
        return self._watch.status()

    def count_results(self, block: CommittedBlock, outcome: Outcome) -> None:
        for counts in _results_by_batch(block, outcome):
            self._replica.count_results(self._machine.now(), *counts)

    def executed(self, header: Header) -> None:
        self._replica.executed(self._machine.now(), header)
        self._sequencer.step_soon()

    def link_up(self, peer: int, lane: Lane) -> None:
        self._replica.link_up(self._machine.now(), peer, lane)
        self._sequencer.step_soon()

    def link_down(self, peer: int, lane: Lane) -> None:
        self._replica.link_down(self._machine.now(), peer, lane)
        self._sequencer.step_soon()

    def receive(self, peer: int, message: Message) -> None:
        self._replica.receive(self._machine.now(), peer, message)
        self._sequencer.step_soon()

    async def run(self) -> None:
        """Take part in consensus. A halt closes the links, unless there is a fork to show."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._machine.run(self._delta_ms))
            self._sequencer.step_soon()
            await self._stepped.until(lambda: self._replica.is_synced)
            if self._store.label(INCOMPLETE_LABEL) and not self._replica.has_halted:
                # From here on the replica itself remembers that it is recovering.
                self._store.set_label(INCOMPLETE_LABEL, None)
            links = group.create_task(self._mesh.run())
            others = [group.create_task(job.run()) for job in (self._watch, self._batcher)]
            await self._stepped.until(lambda: self._halt)
            for task in others if self._halt and self._halt.fork else (*others, links):
                task.cancel()

    def _submit(self, payload: bytes) -> None:
        self._replica.submit(self._machine.now(), payload)
        self._sequencer.step_soon()

    def _report(self, step: Step) -> None:
        for payload_hash in step.accepted:
            self._mempool.accept_batch(payload_hash)
        for fault in step.faults:
            self._metrics.peer_faults.labels(self._names[fault.peer]).inc()
            self._watch.note_fault(fault.peer, fault.reason)
        for evidence in step.evidence:
            name = self._names[evidence.validator]
            log.warning(
                "%s signed conflicting messages (%s); see the evidence", name, evidence.kind
            )
        if step.halt and not self._halt:
            self._halt = step.halt
            log.error("halted: %s", self.halted)
        if step.certified or step.halt or self._replica.executable_height != self.executable_height:
            self.executable_height = self._replica.executable_height
            self._progress.notify()
        self._mempool.filled.notify()
        self._stepped.notify()


def _empty_block_interval_ms(config: Config, genesis: Genesis) -> int | None:
    if config.empty_block_interval_ms is None and genesis.abci:
        return ABCI_EMPTY_BLOCK_INTERVAL_MS
    return config.empty_block_interval_ms or None


def _results_by_batch(block: CommittedBlock, outcome: Outcome) -> Iterator[tuple[int, int, int]]:
    """Each batch's origin, and how many of its transactions succeeded and failed."""
    start = 0
    for position, (batch, size) in enumerate(zip(block.batches, outcome.batch_sizes, strict=True)):
        if position in outcome.rejected:
            yield batch.origin, 0, 1 + len(batch.payload) // REJECTED_BYTES_PER_FAILURE
        elif size is not None:  # or the block had no room, which is not the origin's fault
            failed = sum(1 for result in outcome.results[start : start + size] if result.code)
            yield batch.origin, size - failed, failed
            start += size
