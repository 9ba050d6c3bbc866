"""One link over a scripted socket: no frame can do more than end it, and its queue is bounded."""

import asyncio
from types import SimpleNamespace

import msgspec
import pytest
from aiohttp import WSMessage, WSMsgType
from hypothesis import given, settings
from hypothesis import strategies as st

from consensus import wire
from consensus.message import Lane
from ledger.node.net.fairness import TimeSlicer
from ledger.node.validator.links import link as link_module
from ledger.node.validator.links.link import MAX_QUEUED_BYTES, Link

pack = msgspec.msgpack.encode

_LEAVES = st.none() | st.integers(-1, 2**64 - 1) | st.floats() | st.text() | st.binary()
_VALUES = st.recursive(
    _LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5
)
_MESSAGES = st.builds(
    lambda tag, rest: pack([tag, *rest]), st.integers(0, 70), st.lists(_VALUES, max_size=4)
)
FRAMES = (
    st.binary()
    | _VALUES.map(pack)
    | st.lists(_MESSAGES | st.just(pack([61])), max_size=3).map(pack)
)


class Socket:
    """Gives these frames, then nothing. It takes nothing either."""

    def __init__(self, *frames):
        self._frames = asyncio.Queue()
        self.give(*frames)

    def give(self, *frames):
        for frame in frames:
            self._frames.put_nowait(frame)

    async def receive(self):
        return await self._frames.get()

    async def send_frame(self, _data, _kind):
        await asyncio.Event().wait()

    def get_extra_info(self, _name):
        return None


def link_over(socket, lane, silence_limit_s, deliver, count_waste=lambda _: None):
    return Link(socket, lane, silence_limit_s, TimeSlicer(0.001), deliver, count_waste)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(FRAMES, st.sampled_from([0, 0, 0, 1]))
def test_any_frame_is_delivered_or_ends_the_link(data, cut):
    async def run():
        sent = WSMessage(WSMsgType.BINARY, data[: len(data) - cut], "")
        socket = Socket(sent, WSMessage(WSMsgType.CLOSE, 1000, ""))
        return await link_over(socket, Lane.CONSENSUS, 60, wire.decode).run()

    assert asyncio.run(run()).startswith(("it sent a malformed message", "it closed"))


async def test_a_peer_that_does_not_read_is_dropped_at_the_limit():
    link, message = link_over(Socket(), Lane.BULK, 60, print), bytes(1024 * 1024)
    running = asyncio.create_task(link.run())
    for _ in range(MAX_QUEUED_BYTES[Lane.BULK] // len(message) + 1):
        link.send(message)
    assert await asyncio.wait_for(running, 30) == "it does not keep up with what we send"


@pytest.mark.parametrize("linger_s", [3600, 0.01])
async def test_a_lingering_message_leaves_with_the_next_or_soon(monkeypatch, linger_s):
    class Recording(Socket):
        async def send_frame(self, data, _kind):
            frames.put_nowait(data)

    monkeypatch.setattr("ledger.node.validator.links.link.LINGER_S", linger_s)
    link, frames = link_over(Recording(), Lane.CONSENSUS, 60, print), asyncio.Queue()
    running = asyncio.create_task(link.run())
    assert await frames.get() == b""  # the first ping
    link.send(b"header", may_linger=True)
    await asyncio.sleep(0.05)
    link.send(b"vote")
    assert await frames.get() == pack([b"header", b"vote"] if linger_s > 1 else [b"header"])
    running.cancel()


async def test_a_silent_peer_is_dropped():
    link = link_over(Socket(), Lane.BULK, 0.01, print)
    assert await asyncio.wait_for(link.run(), 30) == "it was silent for 0.01 s"


async def test_a_link_that_was_replaced_delivers_nothing_more():
    class Replaced(Socket):
        async def receive(self):
            link.end("it connected again")
            return WSMessage(WSMsgType.BINARY, pack([b"stale"]), "")

    delivered = []
    link = link_over(Replaced(), Lane.BULK, 60, delivered.append)
    assert (await link.run(), delivered) == ("it connected again", [])


async def test_a_failed_write_does_not_hide_why_the_socket_closed():
    class Closing(Socket):
        async def receive(self):
            await asyncio.sleep(0.01)
            return await super().receive()

        async def send_frame(self, _data, _kind):
            raise ConnectionResetError("closing transport")

    frames = WSMessage(WSMsgType.PING, b"", ""), WSMessage(WSMsgType.ERROR, "too large", "")
    link = link_over(Closing(*frames), Lane.BULK, 60, print)
    link.send(b"message")
    assert await link.run() == "too large"


def frames_of(*messages):
    return [WSMessage(WSMsgType.BINARY, pack([each]), "") for each in messages]


@pytest.fixture
def work(monkeypatch):
    """Deliver a message that says how many ms it takes. Those that begin with 0 are useless."""
    clock = SimpleNamespace(worked_s=0.0, monotonic=link_module.time.monotonic)
    clock.thread_time = lambda: clock.worked_s
    monkeypatch.setattr(link_module, "time", clock)

    def work(message):
        clock.worked_s += int(message) / 1000
        work.done.append(message)
        return not message.startswith(b"0")

    work.done = []
    return work


async def test_a_message_that_overruns_its_slice_puts_off_the_next_by_as_much(work):
    link = link_over(Socket(*frames_of(b"40", b"1")), Lane.BULK, 60, work)
    running, passes = asyncio.create_task(link.run()), 0
    while len(work.done) < 2:
        passes += len(work.done)
        await asyncio.sleep(0)
    assert 39 <= passes <= 43
    running.cancel()


async def test_only_useless_messages_and_pings_are_waste_and_none_is_much(work):
    frames = *frames_of(b"30", b"020", b"05000"), WSMessage(WSMsgType.PING, b"", "")
    socket, wasted = Socket(*frames, WSMessage(WSMsgType.CLOSE, 1000, "")), []
    await link_over(socket, Lane.BULK, 60, work, wasted.append).run()
    assert wasted == pytest.approx([0.02, 0.1, 0.001], rel=0.01)


@pytest.mark.parametrize(("message", "handled"), [(b"1", 3000), (b"01", 50)])
async def test_a_read_waits_for_any_backlog_but_not_for_much_waste(work, message, handled):
    link = link_over(Socket(*frames_of(*[message] * 3000)), Lane.CONSENSUS, 60, work)
    running = asyncio.create_task(link.run())
    await link.read_arrived()
    assert len(work.done) == pytest.approx(handled, abs=0 if handled == 3000 else 5)
    running.cancel()


async def test_a_wasteful_peer_is_waited_for_again_once_its_backlog_is_gone(work):
    socket = Socket(*frames_of(*[b"01"] * 200))
    link = link_over(socket, Lane.CONSENSUS, 60, work)
    running = asyncio.create_task(link.run())
    for _ in range(3):
        await link.read_arrived()
    assert len(work.done) < 70
    while len(work.done) < 200:
        await asyncio.sleep(0)
    socket.give(*frames_of(*[b"1"] * 100))
    await link.read_arrived()
    assert len(work.done) == 300
    running.cancel()


async def test_a_garbage_collection_in_a_useless_message_does_not_end_a_read(work):
    link = link_over(Socket(*frames_of(b"0200", b"1")), Lane.CONSENSUS, 60, work)
    running = asyncio.create_task(link.run())
    await link.read_arrived()
    assert work.done == [b"0200", b"1"]
    running.cancel()
