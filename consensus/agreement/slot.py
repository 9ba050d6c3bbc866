"""One slot: the paper's SMR protocol (section 5.2), with a fast path in front.

    buffers ─┬─ fast path ──────────────────────────────────────────────┬─ decision
             └─ n-t_s Abandons ─ pair ─ block agreement ─ common subset ─┘

Each part only records what it receives. `advance` then applies the rules, and feeds this
validator's own messages back, one at a time, until nothing more follows.
"""

from consensus.agreement.binary_agreement import RoundMessage
from consensus.agreement.block_agreement import BlockAgreement, GiveUp, Output
from consensus.agreement.buffers import Buffers, Wake
from consensus.agreement.common_subset import CommonSubset, Decided, Input
from consensus.agreement.context import SlotContext, Subprotocol
from consensus.agreement.fast_path import FastPath, Vote
from consensus.agreement.invariants import assert_may_say
from consensus.agreement.iteration import IterationMessage
from consensus.agreement.journal import Journal
from consensus.agreement.ranked import Values
from consensus.agreement.reliable_broadcast import InstanceMessage
from consensus.chain.decision import Decision, Path
from consensus.gossip.acknowledgements import Certificates
from consensus.limits import ITERATION_MARGIN
from consensus.message import SlotMessage
from consensus.runtime import Runtime
from consensus.step import SlotReport, earliest


class Slot:
    def __init__(
        self, runtime: Runtime, journal: Journal, certificates: Certificates, *, fast_path: bool
    ) -> None:
        """Open the slot after the committed manifest, going on from whatever the journal holds."""
        context = SlotContext(runtime, journal, certificates.committed, assert_may_say)
        self._context = context
        self.number = context.slot
        self.buffers = Buffers(context, certificates)
        self.fast_path = FastPath(context, self.buffers, enabled=fast_path)
        self._values = Values(context, self.buffers)
        self.agreement = BlockAgreement(context, self._values)
        self.subset = CommonSubset(context, self._values)
        self._is_decided = False
        for message in list(journal):
            assert message.slot == self.number
            self._part_for(message).restore(message)
        for message in journal.said():
            runtime.broadcast(message)
            self.receive(runtime.me, message)

    def receive(self, sender: int, message: SlotMessage) -> None:
        is_new = self._context.deliver(self._part_for(message), sender, message)
        if is_new and sender != self._context.runtime.me and not self._is_far_ahead(message):
            self._context.runtime.note_useful()

    def tick(self) -> None:
        self.fast_path.tick()
        self.agreement.tick()

    def advance(self) -> Decision | None:
        context = self._context
        while True:
            if decision := self.fast_path.decision() or self.subset.decision():
                self._is_decided = True
                return decision
            self._apply_rules()
            if not context.own_messages:
                return None
            while context.own_messages:
                self.receive(context.runtime.me, context.own_messages.popleft())

    @property
    def deadline_ms(self) -> float | None:
        """When the next timer is due. A decided slot that awaits its change's charter has none."""
        if self._is_decided:
            return None
        return earliest(self.fast_path.deadline_ms, self.agreement.deadline_ms)

    @property
    def is_closing(self) -> bool:
        """Whether the slot will probably be decided before a new batch could be certified."""
        if self.fast_path.abandoned:
            return self.agreement.result is not None
        return self._context.has_said(Vote)

    def report(self, path: Path) -> SlotReport:
        agreement = self.agreement
        return SlotReport(
            self.number, path, agreement.iteration, agreement.gave_up, self.subset.exit
        )

    def waiting_for(self) -> str:
        if not self.buffers.awake:
            return "transactions"
        if self.agreement.result:
            return "validators to finish the slow path (the common subset)"
        if self.agreement.iteration:
            iteration = self.agreement.iteration
            return f"validators to agree on the slow path (block agreement, iteration {iteration})"
        if self.fast_path.abandoned:
            needed = self._context.thresholds.sync_quorum
            return f"{needed} validators to leave the fast path, so that the slow path can begin"
        leader = self._context.runtime.committee.holders[self.fast_path.leader].card.name
        return f"the proposal of {leader} and the votes for it (the fast path)"

    def _apply_rules(self) -> None:
        if self.buffers.is_due and not self.fast_path.holds_back_buffer():
            self.buffers.wake()
        self.fast_path.advance()
        if self.agreement.best is None:
            self.agreement.adopt(self._values.form_pair(self.fast_path.abandons))
        if self.agreement.best or self.agreement.result:
            self.buffers.wake()
            self.fast_path.abandon()
        self.agreement.advance()
        if self.agreement.result:
            self.subset.give_input(self.agreement.result)

    def _is_far_ahead(self, message: SlotMessage) -> bool:
        """Whether a message is too far ahead to count as useful. A peer could flood with those."""
        if isinstance(message, RoundMessage):
            return message.round > self.subset.round_of(message.instance) + ITERATION_MARGIN
        return message.key.iteration > self.agreement.iteration + ITERATION_MARGIN

    def _part_for(self, message: SlotMessage) -> Subprotocol:
        if isinstance(message, Wake):
            return self.buffers
        if isinstance(message, IterationMessage | Output | GiveUp):
            return self.agreement
        if isinstance(message, InstanceMessage | Input | Decided):
            return self.subset
        return self.fast_path
