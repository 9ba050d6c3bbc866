"""Messages for a slot that is not open here yet.

Only those of a peer's latest slot are held, since it has decided the earlier ones, and only as
many as it can say within Δ. If there were more, it is asked to repeat itself when the slot opens.
"""

from dataclasses import dataclass, field

from consensus.limits import EARLY_MESSAGES_MARGIN
from consensus.message import Message, SlotMessage
from consensus.runtime import Runtime
from consensus.validators.committee import Count


class RepeatSlot(Message, frozen=True, tag=62):
    slot: Count


@dataclass(slots=True)
class _Held:
    slot: int
    since_ms: float  # none of them arrived before this
    messages: list[SlotMessage] = field(default_factory=list)
    overflowed: bool = False


class EarlyMessages:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._held: dict[int, _Held] = {}  # by peer

    def hold(self, peer: int, message: SlotMessage) -> None:
        held = self._held.get(peer)
        if held is None or held.slot < message.slot:
            held = self._held[peer] = _Held(message.slot, self._runtime.now.read_ms)
        if held.slot == message.slot:
            if len(held.messages) < self._runtime.thresholds.n + EARLY_MESSAGES_MARGIN:
                held.messages.append(message)
            else:
                held.overflowed = True

    def since_ms(self, slot: int) -> float:
        """Before this time nothing arrived that is held for the slot, or is still unread."""
        held_ms = (held.since_ms for held in self._held.values() if held.slot == slot)
        return min(held_ms, default=self._runtime.now.read_ms)

    def release(self, slot: int) -> list[tuple[int, SlotMessage]]:
        released: list[tuple[int, SlotMessage]] = []
        for peer in [peer for peer, held in self._held.items() if held.slot <= slot]:
            held = self._held.pop(peer)
            if held.slot == slot:
                released += [(peer, message) for message in held.messages]
                if held.overflowed:
                    self._runtime.send(peer, RepeatSlot(slot))
        return released

    def forget(self, peer: int) -> None:
        """On a new connection the peer says everything again."""
        self._held.pop(peer, None)
