"""The order in which a validator reads, syncs, sends and lets its timers fire.

A real node and the simulator both run a replica through this, so what the one shows holds for the
other. A process may pause anywhere, and for any time, so no timer may take a pause for silence:

1. A wait starts when its message has left: after the journal's sync and the write to the sockets.
2. A wait ends only when all that had reached the sockets by its end has been handled.
3. A cut-off counts from the earliest moment at which its cause can have arrived.
4. Nobody commits to a leader of whom it has by then seen a second header.
5. Votes wait for the journal alone. Batches and blocks are written and read beside them.

Rules 3 and 4 stand in `agreement.iteration`. For 2 and 3 the time carries `read_ms`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

from consensus.chain.staging import Action, encoded
from consensus.chain.store import Write
from consensus.replica import Replica
from consensus.step import Step, Time


class Machine(Protocol):
    """What a validator runs on. No call blocks: each calls `then` later, between two inputs."""

    def now(self) -> Time: ...

    def after_burst(self, then: Action) -> None:
        """Let the inputs that are ready come first, so that they share a step."""

    def set_alarm(self, time_ms: float | None, then: Action) -> None:
        """Replace the one alarm."""

    def read_sockets(self, then: Action) -> None:
        """Hand over all that has reached the consensus lanes, and move `read_ms` up to now."""

    def write_journal(self, writes: Iterable[Write], then: Action) -> None:
        """Atomically and durably."""

    def write_store(self, writes: Iterable[Write], then: Action) -> None:
        """Atomically and durably, holding up nothing else."""

    def look_up(self, read: Callable[[], Action], then: Callable[[Action], object]) -> None:
        """Read from the store, holding up nothing else."""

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
        """Call after every input to the replica."""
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
