"""The order in which a validator reads, syncs, sends and lets its timers fire.

A real node and the simulator both run a replica through this, so what the simulator shows holds for
a node. A process may pause anywhere and for any time, so no timer may take a pause for a peer's
silence. The five rules that ensure this are under "A validator's own pauses" in docs/protocol.md.
This module keeps rules 1, 2 and 5, and `agreement.iteration` keeps 3 and 4.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

from consensus.chain.staging import Action, encoded
from consensus.chain.store import Write
from consensus.replica import Replica
from consensus.step import Step, Time


class Machine(Protocol):
    """A validator's clock, disk and sockets. No call blocks: each calls `then` between inputs."""

    def now(self) -> Time: ...

    def after_burst(self, then: Action) -> None:
        """Call `then` after the inputs that are ready now, so that they share a step."""

    def set_alarm(self, time_ms: float | None, then: Action) -> None:
        """Call `then` at this time, in place of any earlier alarm. None only cancels."""

    def read_sockets(self, then: Action) -> None:
        """Hand over all that has reached members' consensus lanes, and move `read_ms` up to now."""

    def write_journal(self, writes: Iterable[Write], then: Action) -> None:
        """Write to the journal, atomically and durably."""

    def write_store(self, writes: Iterable[Write], then: Action) -> None:
        """Write to the store, atomically and durably, without holding up anything else."""

    def look_up(self, read: Callable[[], Action], then: Callable[[Action], object]) -> None:
        """Run a slow read off the event loop, and pass its result to `then`."""

    def publish(self, step: Step) -> None:
        """Queue the step's messages on the links, and tell the rest of the node its news."""

    def flush_sockets(self, then: Action) -> None:
        """Write what is queued on the consensus lanes to the sockets, except to full ones."""


class Sequencer:
    def __init__(self, replica: Replica, machine: Machine) -> None:
        self._replica = replica
        self._machine = machine
        self._is_step_due = False
        self._is_syncing_journal = False
        self._alarm_ms: float | None = None

    def step_soon(self) -> None:
        """Schedule a step. Call this after every input to the replica."""
        if not self._is_step_due:
            self._is_step_due = True
            self._machine.after_burst(self._step)

    def _step(self) -> None:
        self._is_step_due = False
        if self._is_syncing_journal:
            return  # inputs gather meanwhile, and share the next sync
        replica, machine = self._replica, self._machine
        step = replica.take_step(machine.now())
        self._set_alarm(step.deadline_ms)
        if step.writes:
            machine.write_store(encoded(step.writes), partial(self._resume, replica.store_synced))
        for read in step.lookups:
            machine.look_up(read, self._resume)
        if step.journal:
            self._is_syncing_journal = True
            machine.write_journal(encoded(step.journal), partial(self._journal_synced, step))
        else:
            self._send(step)

    def _journal_synced(self, step: Step) -> None:
        self._is_syncing_journal = False
        self._replica.journal_synced()
        self._send(step)
        self.step_soon()

    def _send(self, step: Step) -> None:
        self._machine.publish(step)
        if step.once_sent:
            self._machine.flush_sockets(partial(self._resume, *step.once_sent))

    def _resume(self, *actions: Action) -> None:
        self._replica.resume(self._machine.now(), actions)
        self.step_soon()

    def _set_alarm(self, time_ms: float | None) -> None:
        if time_ms != self._alarm_ms:
            self._alarm_ms = time_ms
            self._machine.set_alarm(time_ms, partial(self._machine.read_sockets, self._tick))

    def _tick(self) -> None:
        self._alarm_ms = None
        self._replica.tick(self._machine.now())
        self.step_soon()
