"""The record of a run: every message that a replica sent, and everything done to the network.

Recording only keeps references. The text is made when somebody wants to read it.
"""

from collections.abc import Iterator
from hashlib import sha256
from itertools import groupby
from typing import NamedTuple

from consensus.agreement.fast_path import Lock
from consensus.agreement.ranked import RankedValue
from consensus.chain.batch import Batch, Tip
from consensus.chain.decision import Decision
from consensus.chain.header import Header
from consensus.chain.manifest import Manifest
from consensus.message import Message
from consensus.simulator.world.network import Network
from consensus.step import Step
from consensus.wire import encode

_PROOFS = {"signature", "proposer_signature", "share", "timeouts", "notifies", "statuses", "basis"}


class _Entry(NamedTuple):
    time_ms: float
    node: int | None
    peer: int | None
    what: Message | str


class Trace:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._entries: list[_Entry] = []
        network.observers.append(self._observe)

    def note(self, node: int | None, text: str) -> None:
        self._entries.append(_Entry(self._network.now_ms, node, None, text))

    def forgery(self, sender: int, receiver: int, message: Message) -> None:
        """Record what a corrupt validator sent that its replica did not."""
        self._entries.append(_Entry(self._network.now_ms, ~sender, receiver, message))

    def fingerprint(self) -> str:
        """Return a hash of which bytes were sent at which times, to compare two runs."""
        entries = [
            (*entry[:3], entry.what if isinstance(entry.what, str) else encode(entry.what))
            for entry in self._entries
        ]
        return sha256(repr(entries).encode()).hexdigest()[:16]

    def lines(self) -> Iterator[str]:
        """Yield a line for each entry. A message sent to several peers at once takes one line."""
        delta_ms = self._network.committee.delta_ms
        for (time_ms, node, what), group in groupby(self._entries, lambda e: (*e[:2], e.what)):
            peers = [self._name(entry.peer) for entry in group if entry.peer is not None]
            who = "" if node is None else self._name(max(node, ~node))
            if isinstance(what, Message):
                verb = "forges" if node is not None and node < 0 else "sends"
                what = f"{verb} {describe(what)}" + (f" to {', '.join(peers)}" if peers else "")
            yield f"{time_ms / delta_ms:8.2f}Δ  {who:<4} {what}"

    def _name(self, node: int) -> str:
        validator = self._network.nodes[node].validator
        return f"v{validator}" + ("" if validator == node else "'")

    def _observe(self, node: int, step: Step) -> None:
        for peer, message in step.sends:
            place = None if peer is None else self._network.place_of(node, peer)
            self._entries.append(_Entry(self._network.now_ms, node, place, message))
        for fault in step.faults:
            self.note(
                node, f"blames v{self._network.place_of(node, fault.peer)} for {fault.reason}"
            )
        for evidence in step.evidence:
            self.note(node, f"has evidence that v{evidence.validator} signed {evidence.kind} twice")


def describe(message: Message) -> str:
    fields = (name for name in message.__struct_fields__ if name not in _PROOFS)
    shown = ", ".join(f"{name}={_show(getattr(message, name))}" for name in fields)
    return f"{type(message).__name__}({shown})"


def short(digest: bytes) -> str:
    return digest[:3].hex()


def _show(value: object) -> str:
    match value:
        case bytes():
            return short(value)
        case Manifest():
            return short(value.hash)
        case Lock():
            return short(value.manifest.hash)
        case RankedValue():
            return f"{short(value.hash)} of rank {value.rank}"
        case Decision():
            return f"{short(value.hash)} for slot {value.height}, {value.path}"
        case Header():
            return f"{short(value.app_hash)} at height {value.height}"
        case Batch():
            return _show(value.tip)
        case Tip():
            return f"v{value.origin}#{value.number}:{short(value.digest)}"
        case frozenset():
            return str(sorted(value))
        case tuple():
            return f"[{len(value)}]"
        case Message():
            return describe(value)
    return str(value)
