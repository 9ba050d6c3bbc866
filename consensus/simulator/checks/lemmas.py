"""The steps of the safety argument, checked one by one.

A fork takes several things going wrong at once, which a random search seldom arranges. A check of a
single step fails sooner, and nearer to the cause.
"""

from collections.abc import Hashable

from consensus.agreement.binary_agreement import Term
from consensus.agreement.common_subset import Decided, Input
from consensus.agreement.fast_path import Confirm
from consensus.agreement.iteration import Commit, Notify, Status
from consensus.agreement.reliable_broadcast import Ready
from consensus.message import Message
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.stage import Stage
from consensus.simulator.world.trace import describe
from consensus.step import Step


class Lemmas:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._scenario = stage.scenario
        self._first: dict[Hashable, tuple[int, Message, object]] = {}
        self._notifies: dict[int, list[Notify]] = {}  # by slot
        self._statuses: dict[int, list[tuple[int, Status]]] = {}  # with their senders, by slot
        self._confirmers: dict[int, set[int]] = {}  # by slot
        self._values: dict[int, set[bytes]] = {}  # that were confirmed or shown, by slot
        stage.network.observers.append(self._observe)

    def _observe(self, index: int, step: Step) -> None:
        if step.sends and index in self._scenario.honest:
            is_timely = self._stage.promises.timely and index in self._scenario.steady
            for peer, message in step.sends:
                if peer is None:
                    self._check(index, message)
                    if is_timely:
                        self._check_timely(index, message)

    def _check(self, index: int, message: Message) -> None:
        match message:
            case Confirm():
                self._agree("a slot has one lock", message.slot, index, message, message.statement)
                self._confirmers.setdefault(message.slot, set()).add(index)
                self._check_lock(message.slot, message.manifest_hash)
            case Status():
                self._check_lock(message.slot, message.value.hash)
            case Ready() if self._few_are_corrupt(message.slot):
                topic = (message.slot, message.instance)
                self._agree("a broadcast has one value", topic, index, message, message)
            case Term() if self._few_are_corrupt(message.slot):
                topic = (message.slot, message.instance)
                self._agree("an agreement has one output", topic, index, message, message)
            case Decided() if self._stage.promises.no_fork:
                rule = "the common subset has one output"
                self._agree(rule, message.slot, index, message, message.manifest)

    def _few_are_corrupt(self, slot: int) -> bool:
        return len(self._stage.corrupt_in(slot)) <= self._stage.lineage.at(slot).thresholds.t_a

    def _check_lock(self, slot: int, value: bytes) -> None:
        """Check that a slot has one value if the corrupt validators could certify it in secret."""
        values = self._values.setdefault(slot, set())
        values.add(value)
        confirmers = len(self._confirmers.get(slot, ())) + len(self._stage.corrupt_in(slot))
        if len(values) > 1 and confirmers >= self._stage.lineage.at(slot).thresholds.async_quorum:
            detail = f"slot {slot} can be certified on the fast path, yet has another valid value"
            raise Violation(Check.LEMMA, detail)

    def _check_timely(self, index: int, message: Message) -> None:
        match message:
            case Commit():
                topic = (message.slot, message.iteration)
                rule = "an iteration has one clean proposal of its leader"
                self._agree(rule, topic, index, message, message.manifest_hash)
            case Input():
                rule = "the common subset gets equal inputs"
                self._agree(rule, message.slot, index, message, message.value.hash)
            case Notify():
                self._notifies.setdefault(message.slot, []).append(message)
                for sender, status in self._statuses.get(message.slot, ()):
                    _check_rank_is_kept(message, sender, status)
            case Status():
                self._statuses.setdefault(message.slot, []).append((index, message))
                for notify in self._notifies.get(message.slot, ()):
                    _check_rank_is_kept(notify, index, message)

    def _agree(self, rule: str, topic: Hashable, index: int, said: Message, value: object) -> None:
        other, first, first_value = self._first.setdefault((rule, topic), (index, said, value))
        if value != first_value:
            detail = f"{rule}, but v{other} sent {describe(first)} and v{index} {describe(said)}"
            raise Violation(Check.LEMMA, detail)


def _check_rank_is_kept(notify: Notify, sender: int, status: Status) -> None:
    if status.value.rank < notify.iteration < status.iteration:
        raise Violation(
            Check.LEMMA,
            f"the value of a Notify reaches everyone before they move on, but v{sender} sent "
            f"{describe(status)} despite {describe(notify)}",
        )
