"""What passes between a replica and its driver: the time goes in, and a step comes out."""

from dataclasses import dataclass, field
from typing import NamedTuple

from consensus.chain.decision import Path
from consensus.chain.evidence import Evidence
from consensus.chain.store import Write
from consensus.message import Message


class Time(NamedTuple):
    monotonic_ms: float  # for every timer
    wall_ms: int  # only for the time of blocks


class Send(NamedTuple):
    peer: int | None  # None: all the others
    message: Message


class Fault(NamedTuple):
    peer: int
    reason: str


class Halt(NamedTuple):
    reason: str


class SlotReport(NamedTuple):
    """How far this validator had come in a slot when it was decided."""

    slot: int
    path: Path
    iteration: int  # of block agreement; 0 if it never began
    gave_up: bool
    subset_exit: int | None  # 1, 2 or 3, if the common subset had output


@dataclass(slots=True)
class Step:
    """The driver commits `writes` atomically and durably, then sends, before any further input."""

    writes: list[Write] = field(default_factory=list)
    sends: list[Send] = field(default_factory=list)
    accepted: list[bytes] = field(default_factory=list)  # payload hashes of own certified batches
    certified: list[int] = field(default_factory=list)  # heights whose header is in `writes`
    slots: list[SlotReport] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    halt: Halt | None = None
    deadline_ms: float | None = None  # when to call `tick`, on the monotonic clock


def earliest(*deadlines_ms: float | None) -> float | None:
    pending = [each for each in deadlines_ms if each is not None]
    return min(pending) if pending else None
