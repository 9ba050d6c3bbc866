"""The client. Each method hands one attempt to `Nodes`, which finds a node that can serve it."""

import math
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from pydantic import BaseModel

from ledger.client.errors import FailedError
from ledger.client.lookups import note_lookup
from ledger.client.merging import Merger
from ledger.client.nodes import Answer, Nodes, RemoteNode, Sessions, parse_url
from ledger.client.reader import PageRequest, Reader, position
from ledger.client.stream import BlockStream
from ledger.client.submission import Submission, Wait
from ledger.errors import LedgerError, RefusedError, TooLargeError
from ledger.models import (
    MAX_TXS_PER_REQUEST,
    AppDescription,
    Block,
    Epoch,
    Equivocation,
    EvidenceList,
    QueryAnswer,
    Receipt,
    ScanPage,
    SignedHeader,
    Simulation,
    Status,
)
from ledger.util.shadowing import require_own_packages

if TYPE_CHECKING:
    from ledger.client.verifier import Verifier

DEFAULT_NODE = "http://127.0.0.1:26657"
DEFAULT_TIMEOUT_S = 30.0


class ChainIdentity(NamedTuple):
    id: str
    genesis_hash: bytes


class AsyncClient:
    """A client of one chain, through one or several of its nodes.

    With a `genesis` file it verifies what they answer. `token` is sent as a bearer token.
    It then follows changes of validators, and keeps them in the folder `epochs_dir` if given.
    With `trust`, an epoch's id, it believes only nodes whose history includes that epoch.
    `timeout_s` bounds each call, all its attempts together. Text is taken as UTF-8.
    """

    def __init__(
        self,
        nodes: str | Sequence[str] = DEFAULT_NODE,
        *,
        genesis: str | Path | None = None,
        token: str | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        epochs_dir: str | Path | None = None,
        trust: str | None = None,
    ) -> None:
        if trust is not None and genesis is None:
            raise LedgerError("trusting an epoch needs the genesis too")
        urls = dict.fromkeys(map(parse_url, [nodes] if isinstance(nodes, str) else nodes))
        if not urls:
            raise LedgerError("a client needs the URL of at least one node")
        if not 0 < timeout_s < math.inf:
            raise LedgerError(f"the timeout must be above zero and finite, not {timeout_s}")
        self.timeout_s = timeout_s
        self._connections = Sessions(token)
        verifier = None if genesis is None else _load_verifier(Path(genesis), epochs_dir, trust)
        self._reader = Reader(verifier)
        remotes = [RemoteNode(url, self._connections, self._reader.chain) for url in urls]
        self._nodes = Nodes(remotes, timeout_s)
        self._merger = Merger(self._nodes, self._reader)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connections.close()

    @property
    def node(self) -> str:
        """The URL of the node that is asked first."""
        return self._nodes.current.url

    async def submit(self, tx: bytes | str, *, wait: Wait = "committed") -> Receipt:
        """Send a transaction, and return its receipt once it has succeeded or been accepted.

        Raises RefusedError if it was not admitted, FailedError if it failed in a block, and
        OutcomeUnknownError if time ran out while a node may have it. Calls made at the same time
        share a request.
        """
        return require_success(await self._merger.submit(_bytes(tx), wait))

    async def submit_many(
        self, txs: Sequence[bytes | str], *, wait: Wait = "committed"
    ) -> list[Receipt]:
        """Send transactions in order, in one request. Check each receipt's status and code."""
        if len(txs) > MAX_TXS_PER_REQUEST:
            raise TooLargeError(f"one request takes at most {MAX_TXS_PER_REQUEST} transactions")
        if not txs:
            return []
        raw = [_bytes(tx) for tx in txs]
        return await Submission.of(self._nodes, self._reader, raw, wait).send(raw)

    async def wait_for(self, tx_hash: bytes | str) -> Receipt:
        """Wait until a transaction that was sent earlier has succeeded. Raises as `submit` does."""
        submission = Submission(self._nodes, self._reader, [_hash(tx_hash)], "committed")
        (receipt,) = await submission.follow()
        return require_success(note_lookup(receipt))

    async def receipt(self, tx_hash: bytes | str) -> Receipt:
        """Say where a transaction stands now. Raises NotFoundError if no node knows it."""
        return note_lookup(await peek_at_receipt(self, _hash(tx_hash)))

    async def query(
        self,
        path: str,
        data: bytes | str | BaseModel = b"",
        *,
        min_height: int = 0,
        verify: bool = True,
    ) -> QueryAnswer:
        """Read the state. `verify=False` lets a verifying client ask what has no proof."""
        if isinstance(data, BaseModel):
            data = data.model_dump_json(by_alias=True, round_trip=True)
        key = _bytes(data)
        return await self._ask(lambda node: self._reader.query(node, path, key, min_height, verify))

    async def scan(
        self,
        path: str,
        prefix: bytes | str = b"",
        *,
        after: bytes | str | None = None,
        cursor: str | None = None,
        reverse: bool = False,
        limit: int = 100,
        min_height: int = 0,
    ) -> ScanPage:
        """List a page of the keys that queries of `path` can read.

        It begins after the key `after`, or where the page that gave `cursor` ended.
        """
        wanted = PageRequest(path, _bytes(prefix), _start(after, cursor), reverse, limit)
        return await self._ask(lambda node: self._reader.scan(node, wanted, min_height))

    async def simulate(self, tx: bytes | str) -> Simulation:
        """Say what a transaction would do now, success or not. Nothing changes, or is proved."""
        body = _bytes(tx)
        return await self._ask(lambda node: self._reader.simulate(node, body))

    async def describe(self) -> AppDescription:
        """List the application's messages and queries with their JSON schemas, unproved."""
        return await self._ask(lambda node: node.fetch(AppDescription, "/v1/app"))

    async def search(
        self, *tags: str, after: Receipt | None = None, descending: bool = False, limit: int = 20
    ) -> list[Receipt]:
        """Find transactions by any of the `type.key=value` tags. `after` ended the last page."""
        start = position(after) if after else None
        return await self._ask(
            lambda node: self._reader.search(node, tags, start, descending, limit)
        )

    async def block(self, height: int | None = None) -> Block:
        """Read a block with its receipts; the latest by default."""
        return await self._ask(lambda node: self._reader.block(node, height))

    async def header(self, height: int) -> SignedHeader:
        return await self._ask(lambda node: self._reader.header(node, height))

    async def events(self, from_height: int | None = None) -> AsyncGenerator[Block, None]:
        """Yield each block with its receipts; by default from the one after the latest."""
        first = (await self.status()).height + 1 if from_height is None else max(from_height, 1)
        with closing(BlockStream(self._nodes, self._reader, first)) as stream:
            while True:
                yield await stream.next_block()

    async def status(self) -> Status:
        return await self._ask(self._reader.status)

    async def epochs(self) -> list[Epoch]:
        """List each committee that the chain has had, the founders' first."""
        return await self._ask(self._reader.epochs)

    async def evidence(self) -> list[Equivocation]:
        """List the validators that the node says it caught signing conflicting messages."""
        return (await self._ask(lambda node: node.fetch(EvidenceList, "/v1/evidence"))).evidence

    async def chain(self) -> ChainIdentity:
        """Name the chain: by the genesis if there is one, or else as a node reports it now."""
        if verifier := self._reader.verifier:
            return ChainIdentity(verifier.genesis.chain_id, verifier.genesis.hash)
        status = await self.status()
        return ChainIdentity(status.chain_id, status.genesis_hash)

    async def _ask(self, attempt: Callable[[RemoteNode], Awaitable[Answer]]) -> Answer:
        return await self._nodes.ask(attempt, self._nodes.deadline())


async def peek_at_receipt(client: AsyncClient, tx_hash: bytes) -> Receipt:
    """Look a transaction up for a wallet's own use, which does not tell its sender the outcome."""
    return await client._ask(lambda node: client._reader.receipt(node, tx_hash, body=True))


def require_success(receipt: Receipt) -> Receipt:
    if receipt.status == "left_out":
        raise RefusedError("the application left the transaction out of its batch or block")
    if receipt.status == "refused":
        raise RefusedError(f"the transaction was refused: {receipt.log}", receipt.code)
    if receipt.code:
        raise FailedError(receipt)
    return receipt


def _load_verifier(
    genesis_path: Path, epochs_dir: str | Path | None, trust: str | None
) -> "Verifier":
    """Imported late: only a client that verifies needs the `consensus` package."""
    require_own_packages("consensus")
    from ledger.client.epochs import KnownEpochs
    from ledger.client.verifier import Verifier
    from ledger.formats.genesis import Genesis

    genesis = Genesis.load(genesis_path)
    directory = None if epochs_dir is None else Path(epochs_dir)
    trusted_id = None if trust is None else _hash(trust, "an epoch's id")
    return Verifier(genesis, KnownEpochs(genesis.committee(), directory, trusted_id))


def _bytes(data: bytes | str) -> bytes:
    return data.encode(errors="surrogateescape") if isinstance(data, str) else data


def _start(after: bytes | str | None, cursor: str | None) -> bytes:
    if not cursor:
        return _bytes(after or b"")
    if after:
        raise LedgerError("give `after` or `cursor`, not both")
    if not re.fullmatch("([0-9a-f]{2})+", cursor):
        raise LedgerError(f"{cursor[:80]!r} is not the cursor of a page")
    return bytes.fromhex(cursor)


def _hash(given: bytes | str, what: str = "a transaction's hash") -> bytes:
    digits = given.strip().lower() if isinstance(given, str) else given.hex()
    if not (match := re.fullmatch("(?:0x)?([0-9a-f]{64})", digits)):
        raise LedgerError(f"{digits[:80]!r} is not {what}, which has 64 hex digits")
    return bytes.fromhex(match[1])
