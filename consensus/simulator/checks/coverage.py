"""Which parts of the protocol a run reached. A search proves nothing about the others."""

from enum import StrEnum

from consensus.agreement.binary_agreement import RoundShare
from consensus.agreement.block_agreement import GiveUp
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import Status
from consensus.agreement.reliable_broadcast import Need
from consensus.message import Message
from consensus.recovery import Nudge
from consensus.simulator.stage import Stage
from consensus.sync.completion import FetchBatches
from consensus.sync.decisions import FetchDecisions


class Landmark(StrEnum):
    FAST_PATH = "fast path"
    LOCK = "lock carried to the slow path"
    AGREEMENT = "block agreement"
    LATER_ITERATION = "later iterations"
    GIVING_UP = "giving up"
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
}


def reached(stage: Stage) -> tuple[Landmark, ...]:
    """By any honest validator."""
    found: set[Landmark | None] = set()
    for node in (stage.network.nodes[index] for index in stage.scenario.honest):
        found.update(map(_shown_by, node.sent))
        found.update(_EXITS.get(report.subset_exit or 0) for report in node.slots)
        signs = {
            Landmark.FAST_PATH: any(report.path == "fast" for report in node.slots),
            Landmark.RESTART: node.lives > 1,
            Landmark.PRUNING: bool(node.pruned),
            Landmark.JOIN: node.joins > 0,
            Landmark.EVIDENCE: bool(node.evidence),
            Landmark.BLAME: bool(node.faults),
        }
        found.update(landmark for landmark, is_shown in signs.items() if is_shown)
    return tuple(each for each in Landmark if each in found)


def _shown_by(message: Message) -> Landmark | None:
    if isinstance(message, Status):
        return Landmark.LATER_ITERATION if message.iteration > 1 else Landmark.AGREEMENT
    if isinstance(message, Abandon) and message.lock:
        return Landmark.LOCK
    return _BY_KIND.get(type(message))
