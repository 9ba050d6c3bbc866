"""A short life of a simulated network, which takes it through every part of the protocol."""

from consensus.replica import Settings
from consensus.simulator.world.network import Network
from consensus.validators.crypto import Ed25519Crypto
from consensus.validators.thresholds import Thresholds
from tests.consensus.epochs.operators import add_candidates, approve, draft
from tests.consensus.scenario import DELTA_MS, load

ABSENT = 3


def found(seed=0, *, fast_path=True, crypto=Ed25519Crypto):
    settings = Settings(fast_path=fast_path)
    return Network(Thresholds(4, 1, 1), seed=seed, settings=settings, crypto=crypto)


def play(network):
    """Commit blocks, add a validator, let one founder catch up, and restart everyone."""
    founders = range(4)
    network.start(*founders)
    (newcomer,) = add_candidates(network, 1)
    network.run(DELTA_MS)
    rival = draft(network, founders, delta_ms=2 * DELTA_MS)
    approve(network, rival, by=[0, 1])
    approve(network, draft(network, [*founders, newcomer]), by=founders)
    for index in (0, 1):
        network.tell(index, lambda replica, now: replica.withdraw(now, rival.digest))
    network.run(DELTA_MS / 4)
    network.crash(ABSENT)
    load(network, 1, gap_ms=8 * DELTA_MS)
    network.start(ABSENT)
    load(network, 1, origins=[0], gap_ms=12 * DELTA_MS)
    network.crash(*network.running)
    network.start()
    network.run(2 * DELTA_MS)
    return network
