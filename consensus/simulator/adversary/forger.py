"""Builds valid messages that no honest validator would send.

The forger hears everything that any replica says, and holds the corrupt validators' keys. From
those it builds rival manifests, pairs and proposals with proofs that pass every check.
"""

from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from consensus.agreement.block_agreement import GiveUp, Output
from consensus.agreement.buffers import Basis, Wake
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import Notify, Propose, SignedStatus, Status
from consensus.agreement.ranked import Pair, RankedValue, SignedAbandon
from consensus.chain.batch import Certificate, Tip
from consensus.chain.manifest import Buffer, Manifest, build_manifest, named_tips
from consensus.message import SlotMessage
from consensus.simulator.stage import Stage
from consensus.step import Step
from consensus.validators.thresholds import Thresholds

Said = TypeVar("Said", bound=SlotMessage)

_ATTEMPTS = 4


@dataclass(slots=True)
class _Heard:
    """What honest validators have said in one slot, and the values that anyone has shown."""

    parent: Manifest
    thresholds: Thresholds
    corrupt: list[int]
    wakes: dict[int, Wake] = field(default_factory=dict)
    abandons: dict[int, Abandon] = field(default_factory=dict)
    statuses: dict[int, dict[int, Status]] = field(default_factory=dict)  # by iteration
    certificates: dict[Tip, Certificate] = field(default_factory=dict)
    values: dict[bytes, RankedValue] = field(default_factory=dict)


class Forger:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._slots: dict[int, _Heard] = {}
        stage.network.observers.append(self._observe)

    def sign(self, node: int, message: Said) -> Said:
        if (statement := message.statement) is None:
            return message
        signature = self._stage.network.nodes[node].crypto.sign(statement)
        return msgspec.structs.replace(message, signature=signature)

    def basis(self, slot: int, *, without: int | None = None) -> tuple[Manifest, Basis] | None:
        """Build a manifest from forged and honest buffers, leaving an origin out if possible."""
        heard, random = self._slots[slot], self._stage.random
        honest = random.sample(list(heard.wakes.items()), len(heard.wakes))
        honest.sort(key=lambda each: any(tip.origin == without for tip in each[1].tips))
        forged = [(index, self._wake(index, slot, without)) for index in heard.corrupt]
        wakes = [*forged, *honest][: heard.thresholds.sync_quorum]
        if len(wakes) < heard.thresholds.sync_quorum:
            return None
        buffers = tuple(Buffer(i, wake.time_ms, wake.tips, wake.signature) for i, wake in wakes)
        manifest = build_manifest(heard.parent, buffers, heard.thresholds)
        certificates = (heard.certificates[tip] for tip in named_tips(heard.parent, manifest))
        return manifest, Basis(buffers, tuple(certificates))

    def rival_basis(self, slot: int, basis: Basis) -> tuple[Manifest, Basis] | None:
        taken = build_manifest(
            self._slots[slot].parent, basis.buffers, self._slots[slot].thresholds
        )
        attempts = filter(None, (self.basis(slot) for _ in range(_ATTEMPTS)))
        return next((each for each in attempts if each[0] != taken), None)

    def pair(self, slot: int, *, without: int | None = None) -> RankedValue | None:
        """Build a value of rank 0 that names no lock, if enough honest validators had none."""
        abandons = {i: self.sign(i, Abandon(slot, None)) for i in self._slots[slot].corrupt}
        abandons |= {i: each for i, each in self._slots[slot].abandons.items() if not each.lock}
        if len(abandons) < self._slots[slot].thresholds.sync_quorum:
            return None
        if (made := self.basis(slot, without=without)) is None:
            return None
        signed = tuple(SignedAbandon(i, None, each.signature) for i, each in abandons.items())
        return RankedValue(made[0], 0, Pair(signed, (), made[1]), ())

    def rival_value(self, slot: int, taken: bytes) -> RankedValue | None:
        pairs = (self.pair(slot) for _ in range(_ATTEMPTS))
        for values in (pairs, self._slots[slot].values.values()):
            if rival := next((each for each in values if each and each.hash != taken), None):
                return rival
        return None

    def propose(self, node: int, slot: int, iteration: int, value: RankedValue) -> Propose | None:
        """Build a Propose of this value, if enough honest Statuses do not outrank it."""
        statuses = {
            i: self.sign(i, Status(slot, iteration, value, ())) for i in self._slots[slot].corrupt
        }
        honest = self._slots[slot].statuses.get(iteration, {})
        statuses |= {i: each for i, each in honest.items() if each.value.rank <= value.rank}
        if len(statuses) < self._slots[slot].thresholds.sync_quorum:
            return None
        signed = tuple(
            SignedStatus(i, each.value.rank, each.value.hash, each.signature)
            for i, each in statuses.items()
        )
        return self.sign(node, Propose(slot, iteration, value, signed))

    def _wake(self, index: int, slot: int, without: int | None) -> Wake:
        stage = self._stage
        known = self._slots[slot].certificates.values()
        chosen = {each.tip.origin: each for each in known if stage.chance(0.5)}
        certificates = tuple(chosen[origin] for origin in sorted(chosen) if origin != without)
        time_ms = stage.network.now.wall_ms + stage.random.randint(-1000, 1000)
        return self.sign(index, Wake(slot, time_ms, certificates))

    def _observe(self, index: int, step: Step) -> None:
        node = self._stage.network.nodes[index]
        for _, message in step.sends:
            if isinstance(message, SlotMessage):
                if message.slot not in self._slots:
                    self._slots[message.slot] = self._begin(node.parent_of(message.slot))
                self._learn(node.validator, self._slots[message.slot], message)

    def _begin(self, parent: Manifest) -> _Heard:
        stage, slot = self._stage, parent.slot + 1
        return _Heard(parent, stage.lineage.at(slot).thresholds, stage.corrupt_in(slot))

    def _learn(self, validator: int, heard: _Heard, message: SlotMessage) -> None:
        if isinstance(message, Wake):
            heard.certificates |= {each.tip: each for each in message.certificates}
        elif isinstance(message, Status | Notify | Output | GiveUp):
            heard.values[message.value.hash] = message.value
        if validator in heard.corrupt:
            return
        match message:
            case Wake():
                heard.wakes[validator] = message
            case Abandon():
                heard.abandons[validator] = message
            case Status():
                heard.statuses.setdefault(message.iteration, {})[validator] = message
