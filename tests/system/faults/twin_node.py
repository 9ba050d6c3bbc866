"""`ledger`, as one twin of a faulty validator.

It does not wait Δ, and lets a full window of large batches be stored just as its header is out.
"""

import os

from consensus.agreement import iteration
from consensus.chain.batch import NO_DIGEST, Batch
from consensus.gossip.pool import Offer
from consensus.limits import MAX_BRANCHES, WINDOW
from consensus.message import Lane
from ledger.node.validator.driver import Driver
from ledger.node.validator.links.mesh import Mesh
from ledger_command import main

TWINS, BATCH_BYTES = 2, 1024 * 1024
FIRST = Batch(TWINS, 0, 1, NO_DIGEST, b"")
link_up, send, held = Driver.link_up, Mesh.send, []


def offer_all_but_the_first(driver, peer, lane):
    """None can be stored before the batch that they all follow."""

    def offer(batch):
        return Offer(batch, driver._replica._runtime.crypto.sign(batch.tip.statement))

    link_up(driver, peer, lane)
    if lane is Lane.BULK:
        held.append(offer(FIRST))
        for incarnation in range(MAX_BRANCHES):
            batch = FIRST
            for number in range(2, WINDOW + 1):
                batch = Batch(TWINS, incarnation, number, batch.tip.digest, os.urandom(BATCH_BYTES))
                send(driver._mesh, peer, offer(batch))


def send_the_first_with_the_header(mesh, peer, message):
    send(mesh, peer, message)
    if held and isinstance(message, iteration.Forward) and message.proposer == TWINS:
        send(mesh, None, held.pop())


if __name__ == "__main__":
    iteration.CLEAN_DELTAS = 0
    Driver.link_up, Mesh.send = offer_all_but_the_first, send_the_first_with_the_header
    main()
