"""Describes a replica's state to its operator. Each `waiting_for` text follows "waiting for"."""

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
    network_height: int  # the height of the highest certified decision seen
    pruned_away: bool  # the peers no longer hold the next block that this validator lacks
    settled_height: int  # every header up to here is certified
    dispute: str | None  # names the groups, if validators have signed differing headers
    round: int  # of block agreement in the open slot; above 0, validators are nearer to giving up


def consensus_waits_for(runtime: Runtime, decisions: DecisionLog, recovery: Recovery) -> str | None:
    """Name what keeps the next slot from opening, if anything does."""
    if runtime.halted:
        return "its operator, since it has halted"
    if decisions.unexplained:
        return f"a peer to send the validator set that follows block {decisions.height + 1}"
    if decisions.is_behind:
        return f"peers to send the blocks that it missed, up to block {decisions.network_height}"
    if missing := recovery.greetings_missing:
        return f"{missing} more of its peers to connect, before it may sign"
    if recovery.is_recovering:
        return f"the chain to grow to block {recovery.resume_slot}, from which it signs again"
    return None


def slot_waits_for(slot: Slot | None, decided: int, complete: int, executable: int) -> str:
    if not (slot and slot.buffers.awake):
        if complete < decided:
            return f"peers to send the transactions of block {complete + 1}"
        if executable < complete:
            return "other validators to sign the headers that it has executed"
    return slot.waiting_for() if slot else "the validators to decide the next block"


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
    # A lone member of the latest committee has only those who left to go by.
    committees = (runtime.lineage.latest, runtime.lineage.at(needed))
    is_pruned = any(runtime.have_pruned(peers, needed, each) for each in committees)
    return needed <= network_height and is_pruned and not is_offered
