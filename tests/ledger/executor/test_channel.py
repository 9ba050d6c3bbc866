"""Blocks of any size cross the channel whole."""

import asyncio
import socket

import msgspec
import pytest

from app.interface import Event, TxResult
from consensus.chain.header import Header
from consensus.validators.committee import Versions
from ledger.executor.channel import Channel
from ledger.executor.framing import frames, receive
from ledger.executor.messages import Execute, Outcome


def block_of(payloads):
    epoch = (bytes(32), (b"key",), Versions(), Versions())
    return Execute(1, bytes(32), 2, [0] * len(payloads), *epoch, [b"tx"], payloads)


@pytest.mark.parametrize("payloads", [[], [b""], [b"a", bytes(70_000)], [b"b"] * 20])
def test_a_block_is_framed_without_a_copy_of_its_payloads(payloads):
    parts = frames(block_of(payloads))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.sendall(b"".join(parts))
        assert receive(theirs, msgspec.msgpack.Decoder(Execute)) == block_of(payloads)
    assert all(any(part is payload for part in parts) for payload in payloads)


@pytest.mark.parametrize("count", [1, 20_000])
async def test_an_outcome_arrives_whole_and_in_order(count):
    results = [TxResult(at, events=(Event("tx", (("at", str(at)),)),)) for at in range(count)]
    header = Header(1, bytes(32), 2, bytes(32), bytes(32), bytes(32), b"")
    outcome = Outcome(header, bytes(32 * count), results, [count, None], rejected=(1,))
    ours, theirs = socket.socketpair()
    with theirs:
        channel = await Channel.open(ours)
        reply = channel.ask(block_of([]))
        sending = asyncio.to_thread(theirs.sendall, b"".join(frames(outcome)))
        await asyncio.gather(sending, channel.receive())
        channel.close()
    assert await reply == outcome
