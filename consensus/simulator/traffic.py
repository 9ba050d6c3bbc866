"""Counts the messages and bytes that one block costs in a healthy network, over all links.

Block 1 holds one batch. While it is being decided every validator makes another, so block 2 holds
n. Payloads are left out: each travels once to each peer, whatever the protocol does.
"""

from dataclasses import dataclass

from consensus.chain.decision import Path
from consensus.gossip.acknowledgements import Acknowledgement
from consensus.gossip.pool import Offer
from consensus.message import Message, SlotMessage
from consensus.simulator.scenario import DELTA_MS, Scenario, Timing
from consensus.step import Step
from consensus.sync.decisions import Announcement
from consensus.sync.headers import HeaderVote
from consensus.validators.thresholds import Thresholds
from consensus.wire import encode

HOP_MS = DELTA_MS / 100


@dataclass(frozen=True)
class Traffic:
    n: int
    path: Path
    batches: int
    messages: int
    total_bytes: int


def count_traffic(thresholds: Thresholds, *, fast_path: bool) -> list[Traffic]:
    """Measure a block of one batch, and then a block with one batch from each validator."""
    n = thresholds.n
    network = Scenario(0, thresholds, Timing.TIMELY, fast_path=fast_path).make_network()
    network.delay_ms = lambda _sender, _receiver, _message: HOP_MS
    network.start()
    network.run(DELTA_MS)
    sent: dict[int, list[tuple[int, int]]] = {1: [], 2: []}  # copies and size, by height

    def count(_index: int, step: Step) -> None:
        for peer, message in step.sends:
            sent[_height_of(message)].append((n - 1 if peer is None else 1, len(encode(message))))

    network.observers.append(count)
    network.submit(0, b"")
    network.run(2.5 * HOP_MS)  # everyone has woken for slot 1
    for index in range(n):
        network.submit(index, b"")
    network.run(100 * DELTA_MS)
    blocks = filter(None, map(network.nodes[0].archive.block, sent))
    return [
        Traffic(
            n,
            block.path,
            len(block.batches),
            sum(copies for copies, _ in sent[block.height]),
            sum(copies * size for copies, size in sent[block.height]),
        )
        for block in blocks
    ]


def _height_of(message: Message) -> int:
    match message:
        case SlotMessage():
            return message.slot
        case Announcement():
            return message.decision.height
        case HeaderVote():
            return message.header.height
        case Offer() | Acknowledgement():
            tip = message.batch.tip if isinstance(message, Offer) else message.tip
            return 1 if (tip.origin, tip.number) == (0, 1) else 2
    raise ValueError(f"a healthy network sent {type(message).__name__}")
