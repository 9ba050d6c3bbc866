"""Judges how a validator is doing, and warns its operator when that changes for the worse."""

import asyncio
import logging
import time

from consensus.replica import Replica
from consensus.validators.committee import Committee
from ledger.formats.epochs import NO_COIN_SHARE
from ledger.models import NodeRole, NodeState, PeerStatus
from ledger.node.core.metrics import Metrics
from ledger.node.core.role import RoleStatus
from ledger.node.validator.approver import Approver
from ledger.node.validator.links.mesh import Mesh
from ledger.node.validator.machine import clock

LOOK_INTERVAL_S = 1
#: Work that has not been decided for this long, or for 50Δ if that is longer, is a stall.
STALL_AFTER_S = 5
#: The share of Δ that a peer's delay and this node's pauses may take before the operator is warned.
THIN_MARGIN = 0.5
#: The same warning is not repeated sooner than this.
WARN_INTERVAL_S = 60

_ROLES: dict[str, NodeRole] = {
    "member": "validator",
    "candidate": "candidate",
    "departing": "departing",
    "retired": "retired",
}

log = logging.getLogger(__name__)


class Watch:
    def __init__(
        self, own_key: bytes, replica: Replica, mesh: Mesh, approver: Approver, metrics: Metrics
    ) -> None:
        self._own_key = own_key
        self._replica = replica
        self._mesh = mesh
        self._approver = approver
        self._metrics = metrics
        self._slot = 0
        self._moved_s = time.monotonic()
        self._settled = (0, time.monotonic())  # the height, and since when it has been that
        self._warned_s: dict[tuple[str, str], float] = {}

    @property
    def _committee(self) -> Committee:
        return self._replica.committee

    def status(self) -> RoleStatus:
        replica, peers, committee = self._replica.status(), self._peers(), self._committee
        busy = replica.awake or self._replica.own_undecided > 0
        if not busy or replica.slot != self._slot:
            self._slot, self._moved_s = replica.slot, time.monotonic()
        settled = replica.settled_height
        if settled == self._replica.executed_height or settled != self._settled[0]:
            self._settled = (settled, time.monotonic())
        stalled_since_s = time.monotonic() - max(STALL_AFTER_S, 50 * committee.delta_ms / 1000)
        state: NodeState = "active" if busy else "idle"
        waiting_for = replica.waiting_for
        if replica.dispute and self._replica.is_stalled:
            state, waiting_for = "stalled", replica.dispute
        elif shortage := self._shortage(peers):
            state, waiting_for = "short_of_peers", shortage
        elif replica.pruned_away:
            state = "behind"
            waiting_for = "its peers have pruned the blocks that it lacks: run `ledger join`"
        elif replica.recovering:
            state = "behind"
        elif self._settled[1] < stalled_since_s:
            unsigned = f"too few validators have signed the result of block {settled + 1}"
            state, waiting_for = "stalled", replica.dispute or unsigned
        elif self._moved_s < stalled_since_s:
            state = "stalled"
        if state not in ("idle", "active") and waiting_for == replica.waiting_for:
            waiting_for = f"waiting for {waiting_for}"  # every other cause is a clause too
        origins = self._replica.slowed_origins(clock())
        slowed = [committee.holders[each].card.name for each in origins]
        role, changes = _ROLES[self._replica.role], self._approver.pending()
        lacks_coin_share = role == "validator" and not self._replica.has_coin_share
        return RoleStatus(state, waiting_for, peers, slowed, role, changes, lacks_coin_share)

    def note_fault(self, name: str, reason: str) -> None:
        self._metrics.peer_faults.labels(name).inc()
        self._warn("fault", name, f"{name} sent an invalid message: {reason}")

    def note_give_up(self, slot: int) -> None:
        self._metrics.give_ups.inc()
        text = "the network was not timely, so only t_a faults were tolerated"
        self._warn("give-up", "", f"gave up on block agreement for block {slot}: {text}")

    async def run(self) -> None:
        troubled = False
        while True:
            await asyncio.sleep(LOOK_INTERVAL_S)
            status = self.status()
            was_troubled, troubled = troubled, status.state not in ("idle", "active")
            if troubled:
                self._warn(status.state, "", f"{status.state}: {status.waiting_for}")
            elif was_troubled:
                log.info("following the chain again, at height %d", self._replica.decided_height)
            self._check_margins(status.peers)
            if (replica := self._replica.status()).round:
                failing = f"block agreement for block {replica.slot} has failed for a whole round"
                self._warn("round", "", f"{failing}: the network is slower than Δ, or overloaded")
            if status.lacks_coin_share:
                self._warn("coin", "", NO_COIN_SHARE)
            for name in status.slowed_origins:
                text = f"most transactions from {name} fail, so its batches are being slowed"
                self._warn("slowed", name, text)

    def _peers(self) -> list[PeerStatus]:
        others = (each for each in self._committee.members if each.card.verify_key != self._own_key)
        return [
            PeerStatus(
                index=member.seat,
                name=member.card.name,
                connected=bool(peer and peer.is_connected),
                delay_ms=peer.delay_ms if peer else None,
                version=peer.release if peer else None,
                flooding=bool(peer and peer.is_cut_off),
                latest_protocol=peer.latest_protocol if peer else None,
            )
            for member in others
            for peer in [self._mesh.peer(member.card.verify_key)]
        ]

    def _shortage(self, peers: list[PeerStatus]) -> str | None:
        needed = 1 if self._replica.seat is None else self._committee.thresholds.sync_quorum - 1
        absent = [peer.name for peer in peers if not peer.connected]
        connected = len(peers) - len(absent)
        if connected >= needed:
            return None
        return f"{connected} of the {needed} peers needed; no link to {', '.join(absent)}"

    def _check_margins(self, peers: list[PeerStatus]) -> None:
        delta_ms = self._committee.delta_ms
        pause_ms, sync_ms = self._metrics.pauses.longest_ms, self._metrics.syncs.longest_ms
        spare_ms = THIN_MARGIN * delta_ms - pause_ms - sync_ms
        own = f"this node has paused for {pause_ms:.0f} ms and synced a vote in {sync_ms:.0f} ms"
        if peers and spare_ms < 0:
            self._warn("pause", "", f"thin synchrony margin: {own}, and Δ is {delta_ms} ms")
            spare_ms = THIN_MARGIN * delta_ms  # so that only peers who are slow too are named
        for peer in peers:
            if peer.delay_ms is not None and peer.delay_ms > spare_ms:
                self._warn(
                    "margin",
                    peer.name,
                    f"thin synchrony margin: messages from {peer.name} take up to "
                    f"{peer.delay_ms:.0f} ms, {own}, and Δ is {delta_ms} ms",
                )

    def _warn(self, kind: str, subject: str, text: str) -> None:
        now_s = time.monotonic()
        last_s = self._warned_s.get((kind, subject))
        if last_s is None or now_s - last_s > WARN_INTERVAL_S:
            self._warned_s[kind, subject] = now_s
            log.warning("%s", text)
