"""Follows the chain by server-sent events: each block once, in order, across reconnections."""

import asyncio
import time

import aiohttp

from ledger.client.nodes import MAX_ANSWER_BYTES, RETRY_S, Nodes, RemoteNode
from ledger.client.reader import Reader
from ledger.client.transport import NodeFaultError, error_from, network_faults, parse_answer
from ledger.errors import LedgerError, UnavailableError
from ledger.models import Block, ErrorBody

#: A node sends a heartbeat after 10 s of quiet, so this much silence means that it is gone.
SILENCE_S = 25


class BlockStream:
    def __init__(self, nodes: Nodes, reader: Reader, first_height: int) -> None:
        # With a current node of its own, so that the stream's moves do not reorder submissions.
        self._nodes = Nodes(nodes.all, nodes.timeout_s)
        self._reader = reader
        self._height = first_height
        self._genesis_hash: str | None = None
        self._connection: _Subscription | None = None

    async def next_block(self) -> Block:
        """Raises UnavailableError once no node has served the stream for the client's timeout."""
        while True:
            block = await self._block_or_heartbeat()
            if block is not None:
                self._height += 1
                return block
            # An idle chain and a node that is cut off look alike, so listen to another.
            self._nodes.leave(self._nodes.current)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.response.close()
            self._connection = None

    async def _block_or_heartbeat(self) -> Block | None:
        give_up_at = None
        while True:
            try:
                return await self._nodes.ask(self._listen, self._nodes.deadline(), timed=False)
            except UnavailableError as error:
                give_up_at = give_up_at or self._nodes.deadline()
                if time.monotonic() >= give_up_at:
                    raise UnavailableError(f"{error}. Resume from height {self._height}") from None
            await asyncio.sleep(RETRY_S)

    async def _listen(self, node: RemoteNode) -> Block | None:
        try:
            if self._connection is None or self._connection.node is not node:
                self.close()
                response = await node.open("/v1/events", {"from": self._height}, None, SILENCE_S)
                self._connection = _Subscription(node, response)
                self._require_same_chain()
            name, data = await self._connection.next_event()
            self._require_same_chain()
            if name == b"error":
                raise error_from(parse_answer(ErrorBody, data).error)
            if name != b"block":
                return None
            return await self._reader.checked_block(node, parse_answer(Block, data), self._height)
        except BaseException:
            self.close()
            raise

    def _require_same_chain(self) -> None:
        present = self._reader.chain.genesis_hash
        self._genesis_hash = self._genesis_hash or present
        if self._genesis_hash != present:
            raise LedgerError(
                "the node now serves another chain, so this stream of blocks cannot go on"
            )


class _Subscription:
    def __init__(self, node: RemoteNode, response: aiohttp.ClientResponse) -> None:
        self.node = node
        self.response = response
        self._buffer = bytearray()
        self._greeted = False

    async def next_event(self) -> tuple[bytes, bytes]:
        """Return its name and data, both empty for a heartbeat."""
        fields: dict[bytes, bytes] = {}
        while line := await self._next_line():
            name, _, value = line.partition(b":")
            if name in (b"event", b"data"):
                fields[name] = value.strip()
        greeted, self._greeted = self._greeted, True
        if not fields and not greeted:  # every stream opens with a heartbeat
            return await self.next_event()
        return fields.get(b"event", b""), fields.get(b"data", b"")

    async def _next_line(self) -> bytes:
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            if searched > MAX_ANSWER_BYTES:
                raise NodeFaultError(f"an event is over the limit of {MAX_ANSWER_BYTES} bytes")
            with network_faults():
                chunk = await self.response.content.readany()
            if not chunk:
                raise NodeFaultError("the event stream ended")
            self._buffer += chunk
        line = bytes(self._buffer[:end]).removesuffix(b"\r")
        del self._buffer[: end + 1]
        return line
