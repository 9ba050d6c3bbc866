"""All that the benchmark knows about an engine. Everything else is the same code for each."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

import aiohttp
import msgspec

from ledger.bench.plan import BenchError
from ledger.util.hostport import HostPort

#: What a node said to a transaction. There is a byte for each, so that millions cost little.
UNANSWERED, ACCEPTED, REFUSED = b"?", b"+", b"-"
READ_TIMEOUT_S = 60

Body = TypeVar("Body")
#: The height of each block that a node has executed, with its number of transactions.
Announcements = AsyncIterator[tuple[int, int]]


@dataclass(frozen=True)
class BlockContents:
    txs: list[bytes]
    failed: frozenset[int] = frozenset()
    fast_path: bool | None = None


class Engine(Protocol):
    name: str
    #: The most transactions that it takes in one request.
    max_batch: int
    #: How many transactions a closed loop keeps outstanding, unless told otherwise.
    window: int

    def found(
        self, directory: Path, base_port: int, dialled: Sequence[HostPort], app: str, app_state: Any
    ) -> list[list[str]]:
        """Make each node's home, with its ports as in a testnet, and return the commands.

        `dialled` has, for each node, the address by which the others must reach it.
        """

    def submission(self, txs: Sequence[bytes]) -> tuple[bytes, bytes]:
        """Return the path and the body to POST."""

    def outcomes(self, status: int, body: bytes, count: int) -> bytes:
        """Read the answer to a submission: UNANSWERED, ACCEPTED or REFUSED for each."""

    def subscribe(
        self, session: aiohttp.ClientSession, url: str
    ) -> AbstractAsyncContextManager[Announcements]: ...

    async def block(
        self, session: aiohttp.ClientSession, url: str, height: int, with_results: bool
    ) -> BlockContents: ...

    async def height(self, session: aiohttp.ClientSession, url: str) -> int:
        """The last block that the node has executed."""

    async def is_ready(self, session: aiohttp.ClientSession, url: str, peers: int) -> bool:
        """Whether the node takes part in consensus, with at least this many peers."""


async def get_json(session: aiohttp.ClientSession, url: str, shape: type[Body]) -> Body:
    timeout = aiohttp.ClientTimeout(total=READ_TIMEOUT_S)
    try:
        async with session.get(url, timeout=timeout, allow_redirects=False) as response:
            body = await response.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise BenchError(f"no answer from {url}: {str(error) or 'timed out'}") from None
    try:
        return msgspec.json.decode(body, type=shape)
    except msgspec.DecodeError:
        raise BenchError(f"unexpected answer from {url}: {excerpt(body)}") from None


def excerpt(body: bytes) -> str:
    return body[:300].decode(errors="replace")
