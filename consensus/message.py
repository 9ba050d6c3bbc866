"""What all peer messages have in common. Each subprotocol defines its own beside its rules.

A message's tag is its first element on the wire, and can never be given another meaning.
"""

from enum import StrEnum
from typing import ClassVar, NamedTuple

from consensus.validators.committee import Count, Record, Statement

UNSIGNED = b""
"""The placeholder signature of a slot message, until `SlotContext.say` signs it."""


class Key(NamedTuple):
    """A validator sends one slot message for each key, and peers ignore any second."""

    kind: type
    iteration: int = 0  # of block agreement
    place: tuple[int, ...] = ()  # such as an instance and a round


class Lane(StrEnum):
    """Each pair of validators has two connections, so that Δ never has to cover bulk data."""

    CONSENSUS = "consensus"
    BULK = "bulk"


class Message(Record, frozen=True):
    lane: ClassVar[Lane] = Lane.CONSENSUS
    #: Whether the message may wait briefly to share a frame, because no slot waits for it.
    may_linger: ClassVar[bool] = False


class BulkMessage(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.BULK


class SlotMessage(Message, frozen=True):
    """A message within one slot. It goes to everyone, and is in the journal before it leaves."""

    slot: Count

    @property
    def key(self) -> Key:
        return Key(type(self))

    @property
    def statement(self) -> Statement | None:
        """What the sender signs, if anything: kind, slot, iteration or 0, and the content."""
        return None


class Note(SlotMessage, frozen=True):
    """State that a validator needs after a restart. It goes in the journal, and is never sent."""


class MisbehaviourError(Exception):
    """A peer sent what no honest validator would. Raised before the message has any effect."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise MisbehaviourError(complaint)
