"""The checks that hold at every step. They see only what a replica stores, sends and reports."""

from collections.abc import Hashable

from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Abandon, Confirm, Vote
from consensus.agreement.iteration import Ranked
from consensus.chain.batch import CHANGE
from consensus.chain.decision import Decision
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import Message, SlotMessage
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.scenario import Hazard
from consensus.simulator.stage import Stage
from consensus.simulator.world.trace import describe, short
from consensus.step import Step
from consensus.sync.headers import HeaderVote


class Safety:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._scenario = stage.scenario
        self._honest = frozenset(stage.scenario.honest)
        self.decisions: dict[int, Decision] = {}  # the first for each slot
        self.gave_up: set[int] = set()  # slots
        self._first_decider: dict[int, int] = {}
        self._heights = dict.fromkeys(self._honest, 0)
        self._fast_slots: set[int] = set()
        self._said: dict[tuple[bytes, Hashable], Message] = {}
        self._wakes: dict[int, list[Wake]] = {}
        stage.network.observers.append(self._observe)

    def _observe(self, index: int, step: Step) -> None:
        if index not in self._honest:
            return
        for _, message in step.sends:
            self._check_message(index, message)
        self._check_decisions(index)
        accused = [
            (self._stage.network.place_of(index, fault.peer), fault.reason) for fault in step.faults
        ]
        accused += [(each.validator, f"signing {each.kind} twice") for each in step.evidence]
        for peer, reason in accused:
            if peer in self._honest:
                raise Violation(Check.BLAME, f"v{index} blames v{peer} for {reason}")
        if step.halt and step.halt.fork:
            is_fast = any(each.path == "fast" for each in step.halt.fork)
            is_one_slot = len({each.height for each in step.halt.fork}) == 1
            check = Check.FAST_FORK if is_fast and is_one_slot else Check.FORK
            raise Violation(check, f"v{index} halted: {step.halt.reason}")
        if step.halt:
            raise Violation(Check.SOUNDNESS, f"v{index} halted: {step.halt.reason}")

    # Decisions

    def _check_decisions(self, index: int) -> None:
        if (replica := self._stage.network.nodes[index].replica) is None:
            return
        height = replica.decided_height
        for slot in range(self._heights[index] + 1, height + 1):
            if decision := replica.archive.decision(slot):
                self._check_decision(index, decision)
        self._heights[index] = height

    def _check_decision(self, index: int, decision: Decision) -> None:
        slot = decision.height
        self._stage.trace.note(index, f"decides {short(decision.hash)} for slot {slot}")
        if decision.path == "fast":
            self._fast_slots.add(slot)
        if slot not in self.decisions:
            self.decisions[slot], self._first_decider[slot] = decision, index
            self._check_strong_liveness(decision)
            self._check_time(decision)
        elif (first := self.decisions[slot]).hash != decision.hash:
            raise Violation(
                Check.FAST_FORK if slot in self._fast_slots else Check.FORK,
                f"in slot {slot}, v{self._first_decider[slot]} decided {short(first.hash)} "
                f"and v{index} decided {short(decision.hash)}",
            )

    def _check_strong_liveness(self, decision: Decision) -> None:
        """Check that the block includes whatever every honest buffer for its slot has named."""
        buffers = [
            {tip.origin: tip.number for tip in wake.tips}
            for wake in self._wakes.get(decision.height, ())
        ]
        expiry_ms = min((buffer.get(CHANGE, 0) for buffer in buffers), default=0)
        if expiry_ms > decision.time_ms and decision.manifest.change is None:
            detail = f"every honest buffer for slot {decision.height} named a change, in vain"
            raise Violation(Check.STRONG_LIVENESS, detail)
        for origin in self._scenario.honest:
            held = min((buffer.get(origin, 0) for buffer in buffers), default=0)
            if decision.manifest.number_of(origin) < held:
                raise Violation(
                    Check.STRONG_LIVENESS,
                    f"every honest buffer for slot {decision.height} had batch {held} of "
                    f"v{origin}, and the block does not",
                )

    def _check_time(self, decision: Decision) -> None:
        parent = self.decisions.get(decision.height - 1)
        clocks_ms = (self._stage.network.clock_of(index).wall_ms for index in self._honest)
        earlier_ms = parent.time_ms if parent else self._stage.network.committee.genesis_time_ms
        if not earlier_ms < decision.time_ms <= max(earlier_ms + 1, *clocks_ms):
            raise Violation(Check.TIME, f"block {decision.height} has time {decision.time_ms}")

    # Messages

    def _check_message(self, index: int, message: Message) -> None:
        match message:
            case Ranked():
                pass  # another quorum of Commits may prove the same value
            case SlotMessage():
                if self._is_new(index, (message.slot, message.key), message):
                    self._check_in_slot(index, message)
            case Offer(batch=batch) if batch.origin == index:
                self._is_new(index, (Offer, batch.incarnation, batch.number), message)
            # A validator that lost its disk cannot know which of two rival batches it acknowledged.
            case Acknowledgement(tip=tip) if index not in self._scenario.wiped:
                self._is_new(index, (tip.origin, tip.incarnation, tip.number), message)
            case HeaderVote(header=header):
                self._is_new(index, (HeaderVote, header.height), message)

    def _is_new(self, index: int, topic: Hashable, message: Message) -> bool:
        """Whether this is the validator's first message on the topic. A repeat must be equal."""
        if (first := self._said.get(place := (self._key_of(index), topic))) is None:
            self._said[place] = message
        elif first is not message and first != message:
            raise _contradiction(index, first, message)
        return first is None

    def _check_in_slot(self, index: int, message: SlotMessage) -> None:
        slot = message.slot
        match message:
            case Wake():
                self._wakes.setdefault(slot, []).append(message)
            case Vote() | Confirm():
                if abandon := self._earlier(index, Abandon(slot, None)):
                    raise _contradiction(index, abandon, message)
            case Abandon():
                confirm = self._earlier(index, Confirm(slot, b""))
                if isinstance(confirm, Confirm) and confirm.manifest_hash != message.locked:
                    raise _contradiction(index, confirm, message)
            case GiveUp():
                self.gave_up.add(slot)
                # Pauses long enough for this amount to a slow spell.
                if Hazard.PAUSES in self._scenario.hazards:
                    self._stage.end_timeliness()
                if self._stage.promises.timely:
                    raise Violation(Check.GIVING_UP, f"v{index} gave up in slot {slot}")

    def _earlier(self, index: int, like: SlotMessage) -> Message | None:
        return self._said.get((self._key_of(index), (like.slot, like.key)))

    def _key_of(self, index: int) -> bytes:
        return self._stage.network.nodes[index].identity.verify_key


def _contradiction(index: int, first: Message, second: Message) -> Violation:
    detail = f"v{index} sent {describe(first)} and then {describe(second)}"
    return Violation(Check.CONTRADICTION, detail)
