"""What passes between a replica and its driver: the time goes in, and a step comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from consensus.chain.decision import Decision, Path
from consensus.chain.evidence import Evidence
from consensus.chain.header import CertifiedHeader
from consensus.chain.staging import Action, StagedWrite
from consensus.message import Message


class Time(NamedTuple):
    monotonic_ms: float  # for every timer
    wall_ms: int  # only for the time of blocks
    read_ms: float  # every message that reached a consensus lane by then has been handled


class Send(NamedTuple):
    peer: int | None  # None sends to every peer
    message: Message


class Fault(NamedTuple):
    peer: int
    reason: str


class Halt(NamedTuple):
    reason: str
    fork: tuple[Decision, ...] = ()  # two certified blocks that cannot be of one chain
    split: tuple[CertifiedHeader, ...] = ()  # two certified results of one block

    @property
    def has_proof(self) -> bool:
        """Whether peers must be shown the cause, so that they halt too."""
        return bool(self.fork or self.split)


class SlotReport(NamedTuple):
    """How far this validator had come in a slot when it was decided."""

    slot: int
    path: Path
    iteration: int  # of block agreement; 0 if it never began
    gave_up: bool
    subset_exit: int | None  # 1, 2 or 3, if the common subset had output


@dataclass(slots=True)
class Step:
    """The writes, messages and news that a burst of inputs produced. `Sequencer` acts on them."""

    journal: list[StagedWrite] = field(default_factory=list)  # on disk before `sends` leave
    sends: list[Send] = field(default_factory=list)
    once_sent: list[Action] = field(default_factory=list)
    writes: list[StagedWrite] = field(default_factory=list)  # to the store
    # Run off the loop; each returns an action.
    lookups: list[Callable[[], Action]] = field(default_factory=list)
    accepted: list[bytes] = field(default_factory=list)  # payload hashes of own certified batches
    certified: list[int] = field(default_factory=list)  # heights whose header is now on disk
    slots: list[SlotReport] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    halt: Halt | None = None
    deadline_ms: float | None = None  # when to call `tick`, on the monotonic clock


def earliest(*deadlines_ms: float | None) -> float | None:
    pending = [each for each in deadlines_ms if each is not None]
    return min(pending) if pending else None
