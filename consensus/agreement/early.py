"""Holds the messages for a slot that is not open here yet.

Only those of a peer's latest slot are held, since it has decided the earlier ones, and only as many
as it can send within Δ. If there were more, it is asked to resend them when the slot opens.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from consensus.limits import EARLY_MESSAGES_MARGIN
from consensus.message import Message, SlotMessage
from consensus.runtime import Runtime
from consensus.validators.committee import Count


class RepeatSlot(Message, frozen=True, tag=62):
    slot: Count


class Early(NamedTuple):
    since_ms: float  # the message arrived no earlier than this
    peer: int
    message: SlotMessage


@dataclass(slots=True)
class _Held:
    slot: int
    messages: list[Early] = field(default_factory=list)
    overflowed: bool = False


class EarlyMessages:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._held: dict[int, _Held] = {}  # by peer

    def hold(self, peer: int, message: SlotMessage) -> None:
        held = self._held.get(peer)
        if held is None or held.slot < message.slot:
            held = self._held[peer] = _Held(message.slot)
        if held.slot == message.slot:
            if len(held.messages) < self._runtime.thresholds.n + EARLY_MESSAGES_MARGIN:
                held.messages.append(Early(self._runtime.now.read_ms, peer, message))
            else:
                held.overflowed = True

    def release(self, slot: int) -> list[Early]:
        """Return a slot's messages oldest first, so that timers count from the earliest cause."""
        released: list[Early] = []
        for peer in [peer for peer, held in self._held.items() if held.slot <= slot]:
            held = self._held.pop(peer)
            if held.slot == slot:
                released += held.messages
                if held.overflowed:
                    self._runtime.send(peer, RepeatSlot(slot))
        return sorted(released, key=lambda each: each.since_ms)

    def forget(self, peer: int) -> None:
        """Drop a peer's messages, since it sends them all again on a new connection."""
        self._held.pop(peer, None)
