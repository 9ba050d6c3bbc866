"""Records which parts of the protocol a run reached, since a search says nothing of the rest."""

from enum import StrEnum
from itertools import pairwise

from consensus.agreement.binary_agreement import RoundShare
from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import Status
from consensus.agreement.reliable_broadcast import Need
from consensus.epochs.messages import Answer, Approval, ChangeCertified, NeedPlan, SignedWithdrawal
from consensus.message import Message
from consensus.recovery import Nudge
from consensus.simulator.stage import Stage
from consensus.sync.completion import FetchBatches
from consensus.sync.decisions import FetchDecisions
from consensus.sync.proofs import FetchProofs


class Landmark(StrEnum):
    FAST_PATH = "fast path"
    LOCK = "lock carried to the slow path"
    AGREEMENT = "block agreement"
    LATER_ITERATION = "later iterations"
    LATER_ROUND = "later rounds"
    GIVING_UP = "giving up"
    GIVING_UP_LATE = "giving up after four rounds"
    EXIT_1 = "exit 1"
    EXIT_2 = "exit 2"
    EXIT_3 = "exit 3"
    COIN_ROUND = "binary agreement with a tossed coin"
    MANIFEST_FETCHED = "manifest fetched"
    DECISIONS_FETCHED = "decisions fetched"
    BATCHES_FETCHED = "batches fetched"
    RESTART = "restart"
    RECOVERY = "recovery"
    PRUNING = "pruning"
    JOIN = "join from a checkpoint"
    CHANGE = "change of validators"
    RIVAL_CHANGES = "rival changes certified"
    SECOND_CHANGE = "second change"
    NEW_COMMITTEE = "every member replaced"
    UPGRADE = "protocol raised"
    LOWER_DELTA = "Δ lowered"
    SEAT_REUSED = "seat used again"
    EXPIRY = "terms expired"
    WITHDRAWAL = "approval withdrawn"
    ACCUSATION = "accusation answered"
    PLAN_FETCHED = "coin share fetched"
    PROOFS_FETCHED = "proofs of epochs fetched"
    RETIRED = "validator retired"
    EVIDENCE = "evidence of equivocation"
    BLAME = "invalid message refused"


_EXITS = {1: Landmark.EXIT_1, 2: Landmark.EXIT_2, 3: Landmark.EXIT_3}
_BY_KIND: dict[type[Message], Landmark] = {
    GiveUp: Landmark.GIVING_UP,
    RoundShare: Landmark.COIN_ROUND,
    Need: Landmark.MANIFEST_FETCHED,
    FetchDecisions: Landmark.DECISIONS_FETCHED,
    FetchBatches: Landmark.BATCHES_FETCHED,
    Nudge: Landmark.RECOVERY,
    SignedWithdrawal: Landmark.WITHDRAWAL,
    Answer: Landmark.ACCUSATION,
    NeedPlan: Landmark.PLAN_FETCHED,
    FetchProofs: Landmark.PROOFS_FETCHED,
}


def reached(stage: Stage) -> tuple[Landmark, ...]:
    """Return the landmarks that any honest validator reached."""
    found: set[Landmark | None] = set()
    for node in (stage.network.nodes[index] for index in stage.scenario.honest):
        found.update(map(_shown_by, node.sent))
        found.update(_of_rounds(stage, message) for message in node.sent)
        found.update(_EXITS.get(report.subset_exit or 0) for report in node.slots)
        signs = {
            Landmark.FAST_PATH: any(report.path == "fast" for report in node.slots),
            Landmark.RESTART: node.lives > 1,
            Landmark.PRUNING: bool(node.pruned),
            Landmark.JOIN: node.joins > 0,
            Landmark.RETIRED: node.has_retired,
            Landmark.EVIDENCE: bool(node.evidence),
            Landmark.BLAME: bool(node.faults),
        }
        found.update(landmark for landmark, is_shown in signs.items() if is_shown)
    if stage.scenario.changes:
        found.update(landmark for landmark, is_shown in _of_changes(stage).items() if is_shown)
    return tuple(each for each in Landmark if each in found)


def _of_changes(stage: Stage) -> dict[Landmark, bool]:
    nodes, lineage = stage.network.nodes, stage.lineage
    sent = [message for node in nodes for message in node.sent]
    tips = {each.certificate.tip for each in sent if isinstance(each, ChangeCertified)}
    terms = (each.terms for each in sent if isinstance(each, Approval))
    witness = nodes[stage.witness]
    ends_ms = [proof.decision.time_ms for proof in lineage.proofs]  # by epoch
    ends_ms.append(witness.manifest(witness.archive.decided_height).time_ms)
    return {
        Landmark.CHANGE: lineage.latest.epoch >= 1,
        Landmark.SECOND_CHANGE: lineage.latest.epoch >= 2,
        Landmark.RIVAL_CHANGES: len(tips) > len({tip.incarnation for tip in tips}),
        Landmark.NEW_COMMITTEE: any(
            set(old.seats).isdisjoint(new.seats) for old, new in pairwise(lineage.committees)
        ),
        Landmark.UPGRADE: lineage.latest.versions != lineage.committees[0].versions,
        Landmark.LOWER_DELTA: any(
            new.delta_ms < old.delta_ms for old, new in pairwise(lineage.committees)
        ),
        Landmark.SEAT_REUSED: any(holder.floor for holder in lineage.latest.holders),
        Landmark.EXPIRY: any(each.expiry_ms <= ends_ms[each.epoch] for each in terms),
    }


def _of_rounds(stage: Stage, message: Message) -> Landmark | None:
    match message:
        case Status() if stage.lineage.at(message.slot).round_of(message.iteration):
            return Landmark.LATER_ROUND
        case GiveUp() if stage.lineage.at(message.slot).rounds > 1:
            return Landmark.GIVING_UP_LATE
    return None


def _shown_by(message: Message) -> Landmark | None:
    if isinstance(message, Status):
        return Landmark.LATER_ITERATION if message.iteration > 1 else Landmark.AGREEMENT
    if isinstance(message, Abandon) and message.lock:
        return Landmark.LOCK
    return _BY_KIND.get(type(message))
