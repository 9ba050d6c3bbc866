"""Measures a replica's memory in entries, which is the same on every machine."""

import gc
from collections import deque
from types import BuiltinFunctionType, FunctionType, ModuleType

from consensus.chain.staging import StagedStore
from consensus.replica import Replica
from consensus.simulator.world.stand_in import StandInCrypto
from consensus.validators.committee import Committee, Record
from consensus.validators.crypto import Ed25519Crypto

# These are not counted: code, objects that nodes share, and objects with a fixed limit of their
# own. The decoder bounds the size of a record.
_OPAQUE = (
    *(type, ModuleType, FunctionType, BuiltinFunctionType),
    *(Committee, Record, Ed25519Crypto, StandInCrypto, StagedStore),
)


def footprint(replica: Replica) -> int:
    """Count the entries in all the collections that the replica can reach."""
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
