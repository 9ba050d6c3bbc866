"""How much a replica holds in memory, counted in a way that no machine or run can change."""

import gc
from collections import deque
from types import BuiltinFunctionType, FunctionType, ModuleType

from consensus.chain.staging import StagedStore
from consensus.replica import Replica
from consensus.simulator.world.stand_in import StandInCrypto
from consensus.validators.committee import Committee, Record
from consensus.validators.crypto import Ed25519Crypto

# Code, what nodes share, and what has a fixed limit of its own: records are bounded by the decoder.
_OPAQUE = (
    *(type, ModuleType, FunctionType, BuiltinFunctionType),
    *(Committee, Record, Ed25519Crypto, StandInCrypto, StagedStore),
)


def footprint(replica: Replica) -> int:
    """The number of entries in all the collections that the replica can reach."""
    seen: set[int] = set()
    unvisited: list[object] = [replica]
    entries = 0
    while unvisited:
        each = unvisited.pop()
        if id(each) in seen or isinstance(each, _OPAQUE):
            continue
        seen.add(id(each))
        if isinstance(each, dict | list | set | deque):
            entries += len(each)
        unvisited += gc.get_referents(each)
    return entries
