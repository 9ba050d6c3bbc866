"""The checks on a run's final state, made with its permanent faults still in place."""

from collections import Counter
from hashlib import sha256

from consensus.chain.header import Header
from consensus.chain.manifest import named_tips
from consensus.simulator.checks.footprint import footprint
from consensus.simulator.checks.verdict import Check, Violation
from consensus.simulator.stage import Stage

MAX_EMPTY_BLOCKS_IN_A_ROW = 2
MAX_BLOCKS_PER_PAYLOAD = 30  # rival branches and a recovery's empty batches take blocks too


def resting_footprint_limit(n: int) -> int:
    """Return the most entries that an idle replica may hold, however long the chain is."""
    return 200 + 40 * n


def undone(stage: Stage) -> Violation | None:
    """Return the violation that it would be to end the run now, if any."""
    if waiting := _unfinished(stage):
        return Violation(Check.PROGRESS, waiting)
    if lost := _uncommitted(stage):
        return Violation(Check.EXACTLY_ONCE, lost)
    return None


def _unfinished(stage: Stage) -> str | None:
    """Describe what a running honest member still waits for, if any does."""
    members = filter(stage.committee.seats.__contains__, stage.scenario.honest)
    nodes = [stage.network.nodes[index] for index in members]
    replicas = [(node, node.replica) for node in nodes if node.replica]
    height = max((replica.decided_height for _, replica in replicas), default=0)
    height = max(height, stage.committee.first_height if stage.committee.epoch else 0)
    for node, replica in replicas:
        status, name = replica.status(), f"v{node.validator}"
        if status.awake or status.recovering or replica.decided_height < height:
            return f"{name} waits in slot {status.slot} for {status.waiting_for}"
        if replica.executed_height < height:
            return f"{name} cannot execute block {replica.executed_height + 1}"
        if node.mempool or replica.own_pending():
            return f"{name} has batches that do not commit"
        if node.archive.certified_header(height) is None:
            return f"{name} has no certificate for header {height}"
    return None


def _uncommitted(stage: Stage) -> str | None:
    """Describe an accepted batch that is not in the chain, if there is one."""
    nodes = stage.network.nodes
    committed = {sha256(each).digest() for each in nodes[stage.witness].payloads()}
    for index in stage.scenario.honest:
        # A validator that has left cannot resubmit a batch that lost its number in its recovery.
        is_excused = index in stage.scenario.wiped and index not in stage.committee.seats
        if not (is_excused or committed.issuperset(nodes[index].accepted)):
            return f"a batch that v{index} accepted is not in the chain"
    return None


def check_chains(stage: Stage, submitted: set[bytes]) -> None:
    """Check that honest validators hold each payload once, and executed the same blocks."""
    headers: dict[int, Header] = {}
    for index in stage.scenario.honest:
        node = stage.network.nodes[index]
        for payload, times in Counter(node.payloads()).items():
            if times > 1 and payload in submitted:
                raise Violation(Check.EXACTLY_ONCE, f"v{index} has {payload!r} {times} times")
        for height, header in node.headers.items():
            if headers.setdefault(height, header) != header:
                raise Violation(Check.FORK, f"v{index} executed another block {height}")


def check_blocks_are_of_use(stage: Stage, payloads: int) -> None:
    node, empty = stage.network.nodes[stage.witness], 0
    decided_height = node.archive.decided_height
    if decided_height > MAX_BLOCKS_PER_PAYLOAD * payloads:
        raise Violation(Check.PROGRESS, "the chain grows without end")
    for height in range(1, decided_height + 1):
        is_first = node.manifest(height - 1).change is not None
        is_of_use = is_first or named_tips(node.parent_of(height), node.manifest(height))
        empty = 0 if is_of_use else empty + 1
        if empty > MAX_EMPTY_BLOCKS_IN_A_ROW:
            raise Violation(Check.PROGRESS, f"block {height} is one of {empty} empty ones in a row")


def check_memory_at_rest(stage: Stage) -> None:
    index = stage.random.choice(stage.scenario.lasting)
    replica = stage.network.nodes[index].replica
    limit = resting_footprint_limit(stage.scenario.size)
    if replica and (entries := footprint(replica)) > limit:
        raise Violation(Check.MEMORY, f"v{index} holds {entries} entries at rest, over {limit}")
