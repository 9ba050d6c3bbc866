"""Corrupt validators that flood their links while they push each slot towards giving up."""

import asyncio
import time
from itertools import count, cycle, product

from msgspec.structs import replace

from consensus import wire
from consensus.agreement.buffers import Wake
from consensus.agreement.fast_path import Abandon
from consensus.agreement.iteration import Status, Timeout
from consensus.message import Lane, SlotMessage
from tests.support.cluster import Cluster
from tests.system.byzantine.floods import BY_NAME, Flooder
from tests.system.byzantine.links import PING, frames_of, websocket_frame
from tests.system.byzantine.siege import FLOODS, Siege, meanwhile, named_by

DELTA_MS = 250
NAMING_PATIENCE_S = 30
#: Messages are made ahead and sent round and round, or making them would slow the flood.
STOCK_MESSAGES, STOCK_BYTES, STOCK_LASTS_S = 512, 2 * 1024 * 1024, 1

#: Floods of frames that hold no message, by name.
BARE_FRAMES = {
    f"{name}/{lane}": (lane, websocket_frame(*frame) * 4096)
    for name, frame in {"pings": (b"", PING), "empty frames": (b"\x90",)}.items()
    for lane in Lane
}
EVERYTHING = "everything"
NAMES = [*BY_NAME, *BARE_FRAMES, EVERYTHING]


def push_towards_giving_up(siege):
    """Have the corrupt validators say all that giving up needs, and nothing else of any slot.

    Only the first honest validator gets their buffers, so that the honest ones' values differ.
    They abandon at once, and send each Timeout an iteration early.
    """
    network, favoured = siege.network, siege.honest[0]

    def tamper(sender, receiver, message):
        is_withheld = sender in siege.corrupt and isinstance(message, SlotMessage)
        return [] if is_withheld else [message]

    def answer(speaker, message):
        if isinstance(message, Wake):
            ahead_ms = message.time_ms + 1000
            yield from [Wake(message.slot, ahead_ms, ())] if speaker == favoured else []
            yield from (Abandon(message.slot, None), Timeout(message.slot, 1))
        elif isinstance(message, Status):
            yield Timeout(message.slot, message.iteration + 1)

    def observe(speaker, step):
        for (_, message), sender in product(step.sends, siege.corrupt):
            for each in answer(speaker, message) if speaker in siege.honest else ():
                signature = network.nodes[sender].crypto.sign(each.statement)
                network.transmit(sender, speaker, replace(each, signature=signature))

    network.tamper = tamper
    network.observers.append(observe)


async def flood(network, link, forms):
    """Send messages of these types and forms in turn, without end and as fast as they are read."""
    makers = [
        (Flooder(network.nodes[link.own], kind), form)
        for kind, form in forms
        if kind.lane is link.lane and link.understands(kind)
    ]
    messages = (form(flooder, serial) for serial, (flooder, form) in zip(count(), cycle(makers)))
    while makers:
        stock, size = [], 0
        while len(stock) < STOCK_MESSAGES and size < STOCK_BYTES:
            stock.append(next(messages))
            size += len(wire.encode(stock[-1]))
        frames, stale_s = b"".join(frames_of(stock)), time.monotonic() + STOCK_LASTS_S
        while time.monotonic() < stale_s:
            await link.pour(frames)


async def _flood_by_name(network, link, name):
    if name in BARE_FRAMES:
        lane, frames = BARE_FRAMES[name]
        while link.lane is lane:
            await link.pour(frames)
    else:
        await flood(network, link, BY_NAME.values() if name == EVERYTHING else [BY_NAME[name]])


async def run(directory, names, *, report=print, **testnet):
    """Try each flood in turn on one cluster. Return those for which a flooder was not named."""
    unnamed = []
    with Cluster(directory, delta_ms=DELTA_MS, **testnet) as cluster:
        siege = Siege(cluster)
        flooders = [siege.network.nodes[each] for each in siege.corrupt]
        async with siege.running():
            await siege.commit()
            await siege.until(
                lambda: all(e.archive.certified_header(1) for e in flooders), "a block"
            )
            push_towards_giving_up(siege)
            for number, name in enumerate(names):
                if number:
                    await siege.restart()
                began_s = time.monotonic()
                is_named = await _withstand(siege, name)
                unnamed += [] if is_named else [name]
                outcome = "named" if is_named else "NOT NAMED"
                report(f"{name}: committed, {outcome}, {time.monotonic() - began_s:.1f} s")
    return unnamed


async def _withstand(siege, name):
    """Commit during a flood, and say whether each honest node names each flooder."""
    network = siege.network

    def are_all_named():
        named = (named_by(siege.cluster, index, [FLOODS]) for index in siege.honest)
        return all(each.issuperset(siege.corrupt) for each in named)

    async with meanwhile(*(_flood_by_name(network, link, name) for link in network.links.values())):
        await siege.commit()
        deadline_s = time.monotonic() + NAMING_PATIENCE_S
        await siege.until(lambda: are_all_named() or time.monotonic() > deadline_s, "the naming")
    return await asyncio.to_thread(are_all_named)
