"""`ledger`, as a validator that follows the protocol but for one vice, its first argument."""

import sys

from msgspec.structs import replace

from consensus.gossip.fetch import Reply
from consensus.gossip.pool import RepeatGossip
from consensus.sync.completion import Batches
from consensus.sync.decisions import Decisions, FetchDecisions
from ledger.node.validator.links.mesh import Mesh
from ledger_command import main


def lie(message):
    """Serve forged blocks to whoever catches up."""
    if isinstance(message, Decisions):
        forged = (replace(d, manifest=replace(d.manifest, time_ms=1)) for d in message.decisions)
        return [replace(message, decisions=tuple(forged))]
    if isinstance(message, Batches):
        forged = (replace(batch, payload=b"\x91\xc4\x08forged=1") for batch in message.batches)
        return [replace(message, batches=tuple(forged))]
    return [message]


def stall(message):
    """Never answer whoever catches up."""
    if isinstance(message, Reply):
        print("withheld a reply", flush=True)
        return []
    return [message]


def flood(message):
    """Say everything over and over, and keep asking for the whole chain."""
    return [message] * 200 + [FetchDecisions(1), RepeatGossip()] * 100


def corrupt(vice):
    send = Mesh.send

    def send_corruptly(mesh, peer, message):
        for each in vice(message):
            send(mesh, peer, each)

    Mesh.send = send_corruptly


if __name__ == "__main__":
    corrupt({"lie": lie, "stall": stall, "flood": flood}[sys.argv.pop(1)])
    main()
