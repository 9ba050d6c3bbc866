"""The common subset (the paper's section 4.2), which turns the slow path's inputs into a decision.

Each validator reliably broadcasts its input, and a binary agreement for each says whether it is
in the set S: with input 1 once the broadcast delivers, and 0 once n-t_a agreements have output 1.

- Exit 1: n-t_s broadcasts delivered the same value. Output it.
- Exit 2: all agreements have output, and a majority of S delivered the same value. Output it.
- Exit 3: all agreements have output, and all of S delivered. Output the merger of those values.

With at most t_a faults everyone outputs the same, whatever the inputs. With up to t_s faults and
equal honest inputs, everyone outputs that input, though the agreements may never end.

A validator takes part before it has an input, and after its output, which it announces as Decided.
t_s+1 Decided are a commit certificate.
"""

from collections import Counter
from collections.abc import Iterable

from consensus.agreement.binary_agreement import BinaryAgreement, RoundMessage, Term
from consensus.agreement.context import SlotContext
from consensus.agreement.ranked import RankedValue, Values
from consensus.agreement.reliable_broadcast import Echoed, InstanceMessage, ReliableBroadcast
from consensus.chain.decision import Decision, commit_quorum, commit_statement
from consensus.chain.manifest import Manifest, merge_manifests
from consensus.message import UNSIGNED, SlotMessage, require
from consensus.validators.committee import SignatureBytes, Statement
from consensus.validators.quorum import Tally


class Input(SlotMessage, frozen=True, tag=30):
    """The sender's input, which begins its reliable broadcast."""

    value: RankedValue


class Decided(SlotMessage, frozen=True, tag=36):
    manifest: Manifest
    signature: SignatureBytes = UNSIGNED

    @property
    def statement(self) -> Statement:
        return commit_statement("subset", self.slot, self.manifest.hash)


class CommonSubset:
    def __init__(self, context: SlotContext, values: Values) -> None:
        self._context = context
        self._values = values
        self._manifests: dict[bytes, Manifest] = {}
        seats = context.runtime.committee.seats
        self._broadcasts = {i: ReliableBroadcast(context, i, self._manifests) for i in seats}
        self._agreements = {i: BinaryAgreement(context, i) for i in seats}
        self._decided: Tally[bytes] = Tally()
        self._common: bytes | None = None  # the value of Exit 1
        self.exit: int | None = None

    def restore(self, message: SlotMessage) -> None:
        if isinstance(message, Echoed):
            self._broadcasts[message.instance].echo(message.manifest)
        elif isinstance(message, RoundMessage):
            self._agreements[message.instance].restore(message)

    def give_input(self, value: RankedValue) -> None:
        self._context.say(Input(self._context.slot, value))

    def round_of(self, instance: int) -> int:
        return self._agreements[instance].round

    def wants(self, message: SlotMessage) -> bool:
        if isinstance(message, InstanceMessage):
            require(message.instance in self._broadcasts, "an unknown instance")
        if isinstance(message, RoundMessage | Term):
            return self._common is None and not self._agreements[message.instance].stopped
        return True

    def receive(self, sender: int, message: SlotMessage) -> None:
        match message:
            case Input():
                self._broadcasts[sender].echo(self._values.check(message.value).manifest)
            case Decided():
                self._manifests[message.manifest.hash] = message.manifest
                self._decided.add(message.manifest.hash, sender, message.signature)
            case RoundMessage() | Term():
                self._agreements[message.instance].receive(sender, message)
            case InstanceMessage():
                self._broadcasts[message.instance].receive(message)
        self._common = self._common or self._delivered_by(
            self._broadcasts, self._context.thresholds.sync_quorum
        )
        if self._common is None:
            self._start_agreements()
        if self.exit is None:
            self._try_exits()

    def decision(self) -> Decision | None:
        decided = self._decided.quorum(commit_quorum("subset", self._context.thresholds))
        return Decision(self._manifests[decided[0]], "subset", decided[1]) if decided else None

    def _start_agreements(self) -> None:
        has_enough = len(self._chosen()) >= self._context.thresholds.async_quorum
        for instance, broadcast in self._broadcasts.items():
            if broadcast.delivered or has_enough:
                self._agreements[instance].start(broadcast.delivered is not None)

    def _try_exits(self) -> None:
        if self._common:
            self._output(1, self._manifests.get(self._common))
            return
        chosen = self._chosen()
        is_settled = all(agreement.output is not None for agreement in self._agreements.values())
        if not is_settled or len(chosen) < self._context.thresholds.async_quorum:
            return
        if majority := self._delivered_by(chosen, len(chosen) // 2 + 1):
            self._output(2, self._manifests.get(majority))
            return
        delivered = (self._broadcasts[instance].delivered for instance in chosen)
        manifests = [self._manifests[each] for each in delivered if each in self._manifests]
        if len(manifests) == len(chosen):
            self._output(3, merge_manifests(self._context.parent, manifests))

    def _output(self, exit_number: int, manifest: Manifest | None) -> None:
        """Announce the output, unless its manifest is missing. A Need has asked for it then."""
        if manifest:
            self.exit = exit_number
            self._context.say(Decided(self._context.slot, manifest))

    def _chosen(self) -> list[int]:
        """Return the instances whose agreements have output 1 (the paper's S*)."""
        return [i for i, agreement in self._agreements.items() if agreement.output]

    def _delivered_by(self, instances: Iterable[int], size: int) -> bytes | None:
        """Return the value that at least `size` of these broadcasts delivered."""
        counts = Counter(self._broadcasts[instance].delivered for instance in instances)
        return next((value for value, count in counts.items() if value and count >= size), None)
