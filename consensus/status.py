"""What a replica tells its operator about where it stands."""

from dataclasses import dataclass

from consensus.agreement.slot import Slot
from consensus.message import Lane
from consensus.recovery import Recovery
from consensus.runtime import Runtime
from consensus.sync.decisions import DecisionLog
from consensus.sync.headers import Dispute


@dataclass(frozen=True)
class ReplicaStatus:
    slot: int
    awake: bool
    waiting_for: str
    recovering: bool
    network_height: int  # of the highest certified decision seen
    pruned_away: bool  # the peers no longer hold the next block that this validator lacks
    settled_height: int  # every header up to here is certified
    dispute: str | None  # names the groups, if validators have signed differing headers
    round: int  # of block agreement in the open slot; above 0, validators are nearer to giving up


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


def describe_dispute(runtime: Runtime, dispute: Dispute | None) -> str | None:
    if dispute is None:
        return None
    own, holders = dispute.own, runtime.lineage.at(dispute.own.height).holders
    groups = (
        f"{', '.join(sorted(holders[seat].card.name for seat in seats))} signed header {header.id}"
        for header, seats in dispute.signers.items()
    )
    return (
        f"the validators disagree on the result of block {own.height}: {'; '.join(sorted(groups))}"
        f". This node has {own.id}. Those with the wrong code must fix it and run `ledger replay`"
    )


def is_pruned_away(runtime: Runtime, needed: int, network_height: int) -> bool:
    peers = [runtime.peers[peer] for peer in runtime.connected(Lane.BULK)]
    is_offered = any(peer.first_height <= needed <= peer.height for peer in peers)
    return needed <= network_height and runtime.have_pruned(peers, needed) and not is_offered
