"""The checks on changes of validators, made at every step of an honest node."""

from consensus.chain.lineage import EpochProof
from consensus.chain.store import MARKS, PLAN_MARK
from consensus.chain.terms import Terms
from consensus.epochs.messages import ChangeStored, Plan, Readiness
from consensus.message import Message, SlotMessage
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.stage import Stage
from consensus.step import Step
from consensus.sync.headers import HeaderVote


class Epochs:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._scenario = stage.scenario
        self._checked = 0  # how many epochs' proofs have been checked
        self._ready: dict[bytes, set[int]] = {}  # honest nodes, by the id of the change
        self._terms: dict[bytes, Terms] = {}  # by the id of the change
        stage.network.observers.append(self._observe)

    def _observe(self, index: int, step: Step) -> None:
        for _, message in step.sends:
            if isinstance(message, Plan):
                self._terms[message.charter.id] = message.terms
            if index in self._scenario.honest:
                self._check_message(index, message)
        for proof in self._stage.lineage.proofs[self._checked :]:
            self._checked += 1
            self._check_change(proof)
            self._count_the_late(proof)

    def _check_message(self, index: int, message: Message) -> None:
        stage, node = self._stage, self._stage.network.nodes[index]
        match message:
            case SlotMessage() if index not in stage.lineage.at(message.slot).seats:
                raise Violation(Check.CHANGE, f"v{index} speaks in slot {message.slot}, unseated")
            case Readiness() | ChangeStored():
                if node.store.get(MARKS, PLAN_MARK + message.change_id):
                    if isinstance(message, Readiness):
                        self._ready.setdefault(message.change_id, set()).add(index)
                elif self._is_pending(index, message.change_id):
                    raise Violation(Check.CHANGE, f"v{index} vouches for a plan that it lacks")
            case HeaderVote(header=header) if node.replica:
                committee, archive = stage.lineage.at(header.height), node.replica.archive
                last = committee.first_height - 1
                is_kept = committee.epoch > 0 and archive.first_height <= last and not node.joins
                if index not in committee.seats or (is_kept and self._lacks_header(index, last)):
                    raise Violation(Check.CHANGE, f"v{index} signs header {header.height} unduly")

    def _is_pending(self, index: int, change_id: bytes) -> bool:
        replica = self._stage.network.nodes[index].replica
        pending = replica.pending_changes() if replica else []
        return any(each.terms == self._terms.get(change_id) for each in pending)

    def _lacks_header(self, index: int, height: int) -> bool:
        """Whether the node lacks this header's certificate, though no peer has pruned it."""
        nodes = self._stage.network.nodes
        replica, is_pruned = nodes[index].replica, any(height in each.pruned for each in nodes)
        return not (is_pruned or replica is None or replica.archive.certified_header(height))

    def _check_change(self, proof: EpochProof) -> None:
        scenario, terms = self._scenario, proof.charter.terms
        before, after = scenario.lineups[terms.epoch], scenario.lineups[proof.epoch]
        approved = self._stage.approvals.get(terms.digest, set()).intersection(scenario.honest)
        if len(approved) + before.count(scenario.corrupt) < before.thresholds.sync_quorum:
            raise Violation(Check.CHANGE, f"epoch {proof.epoch} has too few approvals")
        if proof.decision.time_ms >= terms.expiry_ms:
            raise Violation(Check.CHANGE, f"epoch {proof.epoch} began after its terms expired")
        nodes, key = self._stage.network.nodes, PLAN_MARK + proof.charter.id
        holders = {each for each in after.members if nodes[each].store.get(MARKS, key)}
        faulty = {*scenario.corrupt, *scenario.wiped}.intersection(after.members)
        if len(holders | faulty) < after.thresholds.async_quorum:
            raise Violation(Check.CHANGE, f"too few members of epoch {proof.epoch} have its coin")

    def _count_the_late(self, proof: EpochProof) -> None:
        """Drop the timely promises if a newcomer is not ready, since it then counts as crashed."""
        stage, ready = self._stage, self._ready.get(proof.charter.id, ())
        for index in filter(self._scenario.steady.__contains__, proof.charter.terms.cards):
            replica = stage.network.nodes[index].replica
            is_behind = replica is None or replica.decided_height < proof.decision.height - 1
            is_new = index not in stage.lineage.committees[proof.epoch - 1].seats
            if is_new and (is_behind or index not in ready):
                stage.trace.note(index, "may be late for its epoch")
                stage.end_timeliness()
