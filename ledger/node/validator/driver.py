"""A validator's role in a node: feeds the consensus replica, and acts on what it reports."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from functools import partial

from consensus.chain.decision import CommittedBlock
from consensus.chain.header import Header
from consensus.chain.lineage import EpochProof
from consensus.message import Lane, Message
from consensus.replica import Replica, Settings
from consensus.runtime import Contact
from consensus.sequencer import Sequencer
from consensus.step import Halt, Step
from consensus.validators.committee import Committee
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Outcome
from ledger.formats.genesis import Genesis
from ledger.formats.versions import LATEST_VERSIONS
from ledger.home.chain_store import INCOMPLETE_LABEL
from ledger.home.config import Config
from ledger.home.epochs import save_proofs
from ledger.home.folder import Home
from ledger.models import Receipt
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.role import RoleStatus
from ledger.node.validator.approver import Approver
from ledger.node.validator.batcher import Batcher
from ledger.node.validator.choosing import Chooser
from ledger.node.validator.control import serve_control
from ledger.node.validator.links.mesh import Mesh
from ledger.node.validator.machine import RealMachine, clock
from ledger.node.validator.watch import Watch
from ledger.util.signal import Signal
from ledger.util.threads import in_thread
from storage.database.log import Log
from storage.database.tables import Tables

#: A batch that the application rejects whole counts as one failure for so many bytes.
REJECTED_BYTES_PER_FAILURE = 256
#: The Cosmos SDK serves nothing before block 1, and its clocks move only with blocks.
ABCI_EMPTY_BLOCK_INTERVAL_MS = 1000
NO_SEAT_REFUSAL = "this node is no validator now, and has no upstreams; use another node"

_NEWS = {
    "candidate": "this node is a candidate",
    "member": "this node is now a validator",
    "departing": "this node has lost its seat; keep it running until it has retired",
    "retired": "this node has retired, and may be switched off",
}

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
        executor: ExecutorClient,
        progress: Signal,
        metrics: Metrics,
        *,
        recover: bool,
    ) -> None:
        identity = home.load_identity(genesis)
        interval_ms = _empty_block_interval_ms(config, genesis)
        settings = Settings(config.fast_path, interval_ms, LATEST_VERSIONS)
        self._replica = Replica(
            genesis.committee(), identity, store, journal, settings, clock(), recover=recover
        )
        self._home = home
        self._own_key = identity.verify_key
        self._store = store
        self._mempool = mempool
        self._progress = progress
        self._forwards = bool(config.observer.upstreams)
        self._mesh = Mesh(home, config, genesis, self, metrics)
        self._machine = RealMachine(store, journal, self._mesh, metrics.syncs, self._report)
        self._sequencer = Sequencer(self._replica, self._machine)
        self._approver = Approver(
            genesis, self._replica, self._mesh, self._machine.now, self._synced
        )
        self._watch = Watch(self._own_key, self._replica, self._mesh, self._approver, metrics)
        batcher = Batcher(self._replica, mempool, self._submit)
        self._jobs = [self._watch.run, batcher.run, self._turn_away, self._save_proofs]
        if genesis.app_chooses_validators:
            self._jobs.append(Chooser(self._replica, self._approver, executor).run)
        self._stepped = Signal()
        self._entered = Signal()  # an epoch
        self._halt: Halt | None = None
        self._contacts: Mapping[int, Contact] = {}
        self._committee: Committee | None = None
        self._role = self._replica.role
        self.index: int | None = None
        self.name: str | None = None
        self._follow_membership()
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

    @property
    def dispute(self) -> str | None:
        return self._replica.status().dispute if self._replica.is_stalled else None

    @property
    def is_recovering(self) -> bool:
        return self._replica.status().recovering

    @property
    def is_member(self) -> bool:
        return self._role == "member"

    @property
    def is_needed(self) -> bool:
        """Whether it has a seat or is offered one, or members still have use for its last."""
        replica = self._replica
        named = (each.terms.seat_of(self._own_key) for each in replica.pending_changes())
        has_left = self._role in ("departing", "retired")
        # As an observer it would never come back to the headers that it still has to sign.
        owes_signatures = replica.status().settled_height < replica.executed_height
        return (
            replica.lineage.is_welcome(self._own_key, clock().wall_ms)
            or (self._role == "departing" and owes_signatures)
            or (has_left and any(peer.connected for peer in self.status().peers))
            or any(seat is not None for seat in named)
        )

    @property
    def refusal(self) -> str | None:
        return None if self.is_member or self._forwards else NO_SEAT_REFUSAL

    def learn_epoch(self, proof: EpochProof) -> None:
        self._replica.learn_epoch(self._machine.now(), proof)
        self._sequencer.step_soon()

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

    def receive(self, peer: int, message: Message) -> bool:
        latest = self._replica.lineage.latest
        was_useful = self._replica.receive(self._machine.now(), peer, message)
        if self._replica.lineage.latest is not latest:
            self._follow_members()  # now, since a read that is under way must include newcomers
        self._sequencer.step_soon()
        return was_useful

    async def run(self) -> None:
        """Take part in consensus. A halt closes the links, unless there is a fork to show."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._machine.run())
            await self._synced()
            if self._store.label(INCOMPLETE_LABEL) and not self._replica.has_halted:
                # From here on the replica itself remembers that it is recovering.
                self._store.set_label(INCOMPLETE_LABEL, None)
            links = group.create_task(self._mesh.run())
            others = [group.create_task(job()) for job in self._jobs]
            others.append(group.create_task(serve_control(self._home, self._approver)))
            await self._stepped.until(lambda: self._halt)
            for task in others if self._halt and self._halt.has_proof else (*others, links):
                task.cancel()

    async def _synced(self) -> None:
        synced = asyncio.Event()
        self._replica.when_synced(synced.set)
        self._sequencer.step_soon()
        await synced.wait()

    async def _save_proofs(self) -> None:
        proofs, saved = self._replica.lineage.proofs, 0

        def has_more() -> bool:
            return len(proofs) > saved

        while True:
            await self._entered.until(has_more)
            unsaved = proofs[saved:]
            try:
                await in_thread(partial(save_proofs, self._home, unsaved))
            except OSError as error:
                log.warning("cannot keep a copy of the epochs' proofs: %s", error)
            saved += len(unsaved)

    async def _turn_away(self) -> None:
        """Refuse the transactions that were waiting for a batch when this node lost its seat."""
        while True:
            await self._mempool.filled.until(lambda: self.refusal and self._mempool.unbatched)
            for entry in self._mempool.take():
                self._mempool.drop(Receipt(hash=entry.hash, status="refused", log=self.refusal))

    def _follow_membership(self) -> None:
        replica, committee = self._replica, self._replica.committee
        if replica.contacts is not self._contacts:
            self._contacts = replica.contacts
            self._mesh.set_peers(self._contacts)
        self._follow_members()
        if committee is not self._committee:
            if self._committee:
                names = ", ".join(member.card.name for member in committee.members)
                began = (committee.epoch, committee.first_height, names)
                log.info("epoch %d begins at block %d, with the validators %s", *began)
            self._committee = committee
            self._mesh.enter_epoch(committee)
            self._entered.notify()
            own = (
                i
                for i, each in enumerate(committee.holders)
                if each.card.verify_key == self._own_key
            )
            self.index = next(own, None)
            self.name = None if self.index is None else committee.holders[self.index].card.name
        if replica.role != self._role:
            self._role = replica.role
            log.info("%s", _NEWS[self._role])

    def _follow_members(self) -> None:
        committee, latest = self._replica.committee, self._replica.lineage.latest
        self._mesh.members = {*committee.verify_keys, *latest.verify_keys}

    def _submit(self, payload: bytes) -> None:
        self._replica.submit(self._machine.now(), payload)
        self._sequencer.step_soon()

    def _report(self, step: Step) -> None:
        known = self._contacts
        self._follow_membership()
        for payload_hash in step.accepted:
            self._mempool.accept_batch(payload_hash)
        for fault in step.faults:
            if contact := known.get(fault.peer):
                self._watch.note_fault(contact.card.name, fault.reason)
        for report in step.slots:
            if report.gave_up:
                self._watch.note_give_up(report.slot)
        for evidence in step.evidence:
            name = self._replica.lineage.latest.holders[evidence.validator].card.name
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
    """Yield each batch's origin, and how many of its transactions succeeded and failed."""
    start = 0
    for position, (batch, size) in enumerate(zip(block.batches, outcome.batch_sizes, strict=True)):
        if position in outcome.rejected:
            yield batch.origin, 0, 1 + len(batch.payload) // REJECTED_BYTES_PER_FAILURE
        elif size is not None:  # or the block had no room, which is not the origin's fault
            failed = sum(1 for result in outcome.results[start : start + size] if result.code)
            yield batch.origin, size - failed, failed
            start += size
