"""What all peer messages have in common. Each subprotocol defines its own beside its rules.

A message's tag is its first element on the wire, and can never be given another meaning.
"""

from enum import StrEnum
from typing import ClassVar, NamedTuple

from consensus.validators.committee import Count, Record, Statement

UNSIGNED = b""
"""The signature of a slot message before it is said: saying it signs it."""


class Key(NamedTuple):
    """A validator says one slot message for each key, and only its first is heard."""

    kind: type
    iteration: int = 0  # of block agreement
    place: tuple[int, ...] = ()  # such as an instance and a round


class Lane(StrEnum):
    """Each pair of validators has two connections, so that Δ never has to cover bulk data."""

    CONSENSUS = "consensus"
    BULK = "bulk"


class Message(Record, frozen=True):
    lane: ClassVar[Lane] = Lane.CONSENSUS
    #: No slot waits for it, so it can wait a moment to share a frame.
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
        """What the sender signs, if anything: kind, slot, iteration or 0, and then the content."""
        return None


class Note(SlotMessage, frozen=True):
    """Something that a validator must still know after a restart. It is journalled, never sent."""


class MisbehaviourError(Exception):
    """A peer sent what no honest validator would. Raised before the message has any effect."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise MisbehaviourError(complaint)
