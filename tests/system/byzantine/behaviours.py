"""The simulator's corrupt behaviours, played over real links against unmodified nodes."""

import asyncio
from functools import partial
from unittest.mock import patch

from consensus.chain.terms import draft_terms
from consensus.replica import Replica
from consensus.simulator.adversary import coalition, noise
from consensus.simulator.scenario import SABOTAGE, ByzantineAction
from ledger.formats.payload import pack_txs
from ledger.home import control
from tests.support.changing import status_of
from tests.support.cluster import Cluster
from tests.system.byzantine.siege import Siege

DELTA_MS = 250
MAX_COMMITS = 40

#: Behaviours that work together. Those that get a validator ignored would blunt the others.
GROUPS = {
    "two faces": (
        ByzantineAction.LEADER,
        ByzantineAction.ORIGIN,
        ByzantineAction.TWINS,
        ByzantineAction.FALSE_TIME,
    ),
    "two faces on the slow path": (
        ByzantineAction.PROPOSER,
        ByzantineAction.BROADCASTER,
        ByzantineAction.HASTY,
    ),
    "obstruction": (
        *(ByzantineAction.TURNCOAT, ByzantineAction.SILENT, ByzantineAction.LATE),
        *(ByzantineAction.WITHHOLDING, ByzantineAction.CENSORING),
    ),
    "noise on the slow path": (
        *(ByzantineAction.BAD_SHARES, ByzantineAction.STALE, ByzantineAction.FUTURE),
        *(ByzantineAction.GARBAGE, ByzantineAction.FLOOD),
    ),
    "sabotage": SABOTAGE,
}


class FloodOverLinks(noise.Flood):
    """The simulator hands this flood straight to a replica, whose memory it can measure."""

    def _flood(self, sender, victim, slot):
        for serial in range(2 * noise.FLOOD_ROUNDS):
            for message in self._far_messages(sender, slot, noise.FAR + serial):
                self.plot.send(sender, victim, message)


class Interference:
    """Notices whether the adversary has added, changed or withheld anything."""

    def __init__(self, network):
        self.is_seen = any(node.clock_offset_ms for node in network.nodes)
        self._tamper, self._transmit = network.tamper, network.transmit
        network.tamper, network.transmit = self.tamper, self.transmit

    def tamper(self, sender, receiver, message):
        messages = list(self._tamper(sender, receiver, message))
        self.is_seen |= messages != [message]
        return messages

    def transmit(self, *route):
        self.is_seen = True
        self._transmit(*route)


async def run(directory, actions, *, seed, commits, **testnet):
    """Commit so many transactions, and more until the adversary has had its chance."""
    makes_change = not set(actions).isdisjoint(SABOTAGE)
    if makes_change:  # which needs n-t_a members to be ready, so t_a must be t_s
        testnet |= {"nodes": 4, "t_s": 1}
    with Cluster(directory, delta_ms=DELTA_MS, **testnet) as cluster:
        siege = Siege(cluster, seed=seed, actions=actions)
        with patch.dict(coalition.BEHAVIOURS, {ByzantineAction.FLOOD: FloodOverLinks}):
            coalition.Adversary(siege.stage)
        interference = Interference(siege.network)
        async with siege.running():
            if makes_change:
                await change_validators(siege)
            for serial in range(MAX_COMMITS):
                for index in siege.network.running:
                    siege.network.submit(index, pack_txs([b"corrupt%d=%d" % (index, serial)]))
                await siege.commit()
                if serial + 1 >= commits and interference.is_seen:
                    break
            assert interference.is_seen, "the adversary did nothing"


async def run_group(directory, name, **options):
    await run(directory, GROUPS[name], fast_path="slow path" not in name, **options)


async def change_validators(siege):
    """Begin a new epoch with the same members, which deals a new coin."""
    network, cluster = siege.network, siege.cluster
    thresholds = network.committee.thresholds
    terms = draft_terms(
        network.committee,
        network.cards,
        expiry_ms=network.now.wall_ms + 3_600_000,
        t_s=thresholds.t_s,
        t_a=thresholds.t_a,
        delta_ms=DELTA_MS,
    )
    await siege.commit()
    for index in network.running:
        entropy = network.random.randbytes(32)
        network.tell(index, partial(Replica.approve, terms=terms, entropy=entropy))
    for index in siege.honest:
        await asyncio.to_thread(control.ask_own_node, cluster.homes[index], control.Approve(terms))
    await siege.until(
        lambda: all(status_of(cluster, index).get("epoch") for index in siege.honest), "the change"
    )
