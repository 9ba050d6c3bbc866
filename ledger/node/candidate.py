"""The role of a node that has validator keys and upstreams, and so can gain or lose a seat.

It starts as an observer that also listens on its peer port. A validator dials it only when the
terms of a change name it. It then starts a replica on the same store, which receives those terms.
Whenever it has no vote, it forwards transactions to its upstreams.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle

from consensus.chain.archive import Archive
from consensus.chain.decision import CommittedBlock, InvalidBlockError
from consensus.chain.header import Header
from consensus.message import Lane, Message
from ledger.client.epochs import proofs_from
from ledger.client.upstream import Upstream, UpstreamError
from ledger.executor.messages import Outcome
from ledger.node.core.role import RoleStatus
from ledger.node.observer.follower import Observer
from ledger.node.validator.driver import Driver
from ledger.node.validator.links.mesh import Listener, Mesh
from ledger.node.validator.machine import clock
from ledger.util.signal import Signal
from storage.database.tables import Tables

LOOK_INTERVAL_S = 0.5
#: A replica that has never had a seat goes back to observing after this long with no offer of one.
UNNEEDED_AFTER_S = 10
#: How often a validator that is short of peers asks whether the committee has changed.
EPOCHS_INTERVAL_S = 2

log = logging.getLogger(__name__)


class Candidate:
    refusal = None

    def __init__(
        self,
        own_key: bytes,
        store: Tables,
        archive: Archive,
        progress: Signal,
        observer: Observer,
        make_driver: Callable[[], Driver],
        make_mesh: Callable[[Listener], Mesh],
    ) -> None:
        self._own_key = own_key
        self._store = store
        self._archive = archive
        self._progress = progress
        self._observer = observer
        self._make_driver = make_driver
        self._make_mesh = make_mesh
        self._role: Observer | Driver = observer
        if archive.settled_height is not None:  # it was stopped as a replica
            self._role = make_driver()

    @property
    def name(self) -> str | None:
        return self._role.name

    @property
    def index(self) -> int | None:
        return self._role.index

    @property
    def executable_height(self) -> int:
        return self._role.executable_height

    @property
    def network_height(self) -> int:
        return self._role.network_height

    @property
    def executed_height(self) -> int:
        return self._role.executed_height

    @property
    def dispute(self) -> str | None:
        return self._role.dispute

    @property
    def halted(self) -> str | None:
        return self._role.halted

    def count_results(self, block: CommittedBlock, outcome: Outcome) -> None:
        self._role.count_results(block, outcome)

    def executed(self, header: Header) -> None:
        self._role.executed(header)

    def status(self) -> RoleStatus:
        status = self._role.status()
        return replace(status, role="candidate") if self._role is self._observer else status

    async def run(self) -> None:
        async with self._observer.forwarding(self._has_no_vote) as upstreams:
            while True:
                if isinstance(driver := self._role, Driver):
                    jobs = (driver.run(), self._follow_epochs(driver, upstreams))
                    await _run_until(self._is_unneeded(driver), *jobs)
                    self._observe()
                else:
                    probe = _InboundProbe()
                    mesh = self._make_mesh(probe)
                    jobs = (self._observer.follow(upstreams), mesh.run())
                    await _run_until(self._is_needed(probe, mesh), *jobs)
                    self._validate()
                self._progress.notify()

    def _has_no_vote(self) -> bool:
        return not (isinstance(self._role, Driver) and self._role.is_member)

    def _validate(self) -> None:
        log.info("this node has a seat or is offered one; linking to the validators")
        self._store.write(self._archive.mark_settled(self._observer.executed_height))
        self._role = self._make_driver()

    def _observe(self) -> None:
        log.info("this node has no seat and is offered none; following its upstreams")
        self._store.write(self._archive.mark_settled(None))
        self._observer.go_on_from_store(self._role.executed_height)
        self._role = self._observer

    async def _is_needed(self, probe: "_InboundProbe", mesh: Mesh) -> None:
        epoch = None
        while True:
            committee = self._archive.lineage.latest
            is_welcome = self._archive.lineage.is_welcome(self._own_key, clock().wall_ms)
            if self.halted:
                await asyncio.Event().wait()
            if probe.dialled.is_set() or is_welcome:
                return
            if committee.epoch != epoch:
                epoch = committee.epoch
                mesh.set_peers({each.seat: (each.card, False) for each in committee.members})
            with suppress(TimeoutError):
                await asyncio.wait_for(probe.dialled.wait(), LOOK_INTERVAL_S)

    async def _is_unneeded(self, driver: Driver) -> None:
        unneeded_s = 0.0
        while unneeded_s < UNNEEDED_AFTER_S:
            await asyncio.sleep(LOOK_INTERVAL_S)
            unneeded_s = 0 if driver.is_needed or driver.halted else unneeded_s + LOOK_INTERVAL_S

    async def _follow_epochs(self, driver: Driver, upstreams: Sequence[Upstream]) -> None:
        """Ask the upstreams for new epochs, in case every known peer has been replaced."""
        for upstream in cycle(upstreams):
            if driver.status().state == "short_of_peers":
                with suppress(UpstreamError, InvalidBlockError):
                    first = self._archive.lineage.latest.epoch + 1
                    async for proof in proofs_from(upstream.epochs, first):
                        driver.learn_epoch(proof)
            await asyncio.sleep(EPOCHS_INTERVAL_S)


class _InboundProbe:
    """A mesh listener that only records that a validator has dialled this node."""

    is_recovering = False

    def __init__(self) -> None:
        self.dialled = asyncio.Event()

    def link_up(self, peer: int, lane: Lane) -> None:
        self.dialled.set()

    def link_down(self, peer: int, lane: Lane) -> None:
        pass

    def receive(self, peer: int, message: Message) -> bool:
        return True  # with no replica, nothing tells a useful message from a useless one


async def _run_until(end: Coroutine[None, None, None], *jobs: Coroutine[None, None, None]) -> None:
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(job) for job in jobs]
        await end
        for task in tasks:
            task.cancel()
