"""`ledger`, as a validator that follows the protocol but for one vice, its first argument."""

import asyncio
import os
import signal
import sys

from msgspec.structs import replace
from nacl.signing import SigningKey

from consensus.gossip.fetch import Reply
from consensus.gossip.pool import RepeatGossip
from consensus.sync.completion import Batches
from consensus.sync.decisions import Decisions, FetchDecisions
from ledger.formats.payload import MAX_BATCH_TXS, pack_txs
from ledger.node.validator.batcher import Batcher
from ledger.node.validator.links.mesh import Mesh
from ledger.primitives.envelope import RawMessage, sign_tx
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


async def fill_the_window_with_junk(batcher):
    """From SIGUSR1 on. Each signature is well formed, so that refusing it takes a full check."""
    begun, replica = asyncio.Event(), batcher._replica
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, begun.set)
    message = RawMessage("Transfer", b"{}")
    tx = sign_tx(SigningKey.generate(), message, chain_id=os.environ["CHAIN_ID"], nonce=0)
    await begun.wait()
    while True:
        await asyncio.sleep(0.01)
        if replica.can_submit:
            junk = [tx[:-32] + os.urandom(31) + b"\0" for _ in range(MAX_BATCH_TXS)]
            batcher._submit(pack_txs(junk))


def corrupt(vice):
    send = Mesh.send

    def send_corruptly(mesh, peer, message):
        for each in vice(message):
            send(mesh, peer, each)

    Mesh.send = send_corruptly


if __name__ == "__main__":
    if (name := sys.argv.pop(1)) == "junk":
        Batcher.run = fill_the_window_with_junk
    else:
        corrupt({"lie": lie, "stall": stall, "flood": flood}[name])
    main()
