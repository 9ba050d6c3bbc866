"""What a replica tells its operator about where it stands."""

from dataclasses import dataclass

from consensus.agreement.slot import Slot
from consensus.message import Lane
from consensus.recovery import Recovery
from consensus.runtime import Runtime
from consensus.sync.decisions import DecisionLog


@dataclass(frozen=True)
class ReplicaStatus:
    slot: int
    awake: bool
    waiting_for: str
    recovering: bool
    network_height: int  # of the highest certified decision seen
    pruned_away: bool  # the peers no longer hold the next block that this validator lacks


def consensus_waits_for(runtime: Runtime, decisions: DecisionLog, recovery: Recovery) -> str | None:
    """What keeps the next slot from opening, if anything does."""
    if runtime.halted:
        return "the operator"
    if decisions.unexplained:
        return f"the committee that follows block {decisions.height + 1}"
    if decisions.is_behind:
        return f"the decisions up to block {decisions.network_height}"
    if missing := recovery.greetings_missing:
        return f"{missing} more of its peers to connect"
    if recovery.is_recovering:
        return f"slot {recovery.resume_slot}, where its recovery ends"
    return None


def slot_waits_for(slot: Slot | None, decided: int, complete: int, executable: int) -> str:
    if not (slot and slot.buffers.awake):
        if complete < decided:
            return f"the batches of block {complete + 1}"
        if executable < complete:
            return "other validators to sign the headers that it has executed"
    return slot.waiting_for() if slot else "the validators' next block"


def is_pruned_away(runtime: Runtime, needed: int, network_height: int) -> bool:
    peers = [runtime.peers[peer] for peer in runtime.connected(Lane.BULK)]
    is_offered = any(peer.first_height <= needed <= peer.height for peer in peers)
    return needed <= network_height and runtime.have_pruned(peers, needed) and not is_offered
