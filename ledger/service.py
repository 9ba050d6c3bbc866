"""What a node offers its clients. The HTTP API and the CometBFT RPC both translate to this.

Every method raises `RequestError` for what it cannot serve.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Sequence
from functools import partial
from importlib.metadata import version

import msgspec

from app.errors import ApplicationUnavailableError
from app.interface import Query
from consensus.archive import Archive, CommittedBlock
from ledger.errors import BusyError, NotFoundError, PrunedError, RefusedError, UnavailableError
from ledger.execution import Execution
from ledger.executor import messages
from ledger.executor.handle import Executor
from ledger.executor.messages import Outcome, Reply, Request
from ledger.following.feed import Checkpoint, FeedPage, read_page
from ledger.genesis import Genesis
from ledger.mempool import Mempool, Wait
from ledger.models import (
    Block,
    Equivocation,
    NodeState,
    QueryAnswer,
    Receipt,
    ReceiptProof,
    SignedHeader,
    SnapshotInfo,
    StateProof,
    Status,
    ValidatorInfo,
    as_datetime,
)
from ledger.role import Role, RoleStatus
from ledger.signal import Signal
from ledger.views import committed_receipt, executed_txs, found_receipt, signed_header

DEFAULT_WAIT_S = 30
#: How long a read waits for a height or a certificate that should be about to come.
CATCH_UP_WAIT_S = 10
#: Reads at the application process at once. Few, so that blocks never queue behind many.
MAX_READS_IN_FLIGHT = 8
MAX_READS_WAITING = 1024
MAX_SUBSCRIBERS = 256
#: A node this many blocks behind the network is not ready, and takes no transactions.
MAX_LAG_BLOCKS = 64

_PAST_LAST_INDEX = 2**23
_VERSION = version("ledger-node")


class NodeService:
    def __init__(
        self,
        genesis: Genesis,
        archive: Archive,
        role: Role,
        mempool: Mempool,
        executor: Executor,
        execution: Execution,
        progress: Signal,
    ) -> None:
        self.genesis = genesis
        self._archive = archive
        self._role = role
        self._mempool = mempool
        self._executor = executor
        self._execution = execution
        self._progress = progress
        self._read_turns = asyncio.Semaphore(MAX_READS_IN_FLIGHT)
        self._reads_waiting = 0
        self._subscribers = 0

    @property
    def height(self) -> int:
        """The last block executed."""
        return self._execution.header.height

    def require_room_for_batches(self) -> None:
        self._mempool.require_room_for_batches()

    async def submit(
        self, txs: Sequence[bytes], wait: Wait, timeout_s: float = DEFAULT_WAIT_S
    ) -> list[Receipt]:
        """Queue transactions in order, all or none. On a timeout each is reported as it stands."""
        self._require_state()
        if lag := self._lag():
            raise UnavailableError(lag)
        return await self._mempool.submit(txs, wait, timeout_s)

    async def receipt(self, tx_hash: bytes, *, prove: bool = False, body: bool = False) -> Receipt:
        if pending := self._mempool.pending_receipt(tx_hash):
            return pending
        found = await self._read(messages.Locate(tx_hash, prove))
        if found is None or found.height < self._archive.first_height:
            return self._mempool.dropped_receipt(tx_hash) or self._unknown(tx_hash)
        receipt = found_receipt(found)
        if prove:
            receipt.proof = ReceiptProof(
                header=await self.header(found.height),
                tx_path=found.tx_path,
                result_path=found.result_path,
                covers_log=found.covers_log,
            )
        if body:
            await self._attach_bodies([receipt])
        return receipt

    async def search(
        self,
        terms: Sequence[str],
        *,
        after: tuple[int, int] | None = None,
        descending: bool = False,
        limit: int,
        body: bool = False,
    ) -> list[Receipt]:
        """Find transactions with any of the `type.key=value` terms, past a (height, index)."""
        # Receipts are pruned a moment after their blocks.
        first = self._archive.first_height
        if not descending:
            after = max(after or (0, 0), (first - 1, _PAST_LAST_INDEX))
        hits = await self._read(messages.Search(list(terms), after, descending, limit))
        receipts = [found_receipt(found) for found in hits if found.height >= first]
        if body:
            await self._attach_bodies(receipts)
        return receipts

    async def count(self, term: str, at_most: int) -> int:
        return await self._read(messages.Count(term, at_most))

    async def block(
        self, height: int, *, part: slice = slice(None), receipts: bool = False, body: bool = False
    ) -> Block:
        """`part` picks the transactions; `body` puts each, decoded, in its receipt too."""
        stored, outcome = await self._executed_block(height)
        txs = executed_txs(stored, outcome)
        block = Block(
            height=height,
            hash=stored.hash,
            time=as_datetime(stored.time_ms),
            app_hash=outcome.header.app_hash,
            path=stored.path,
            contributors=list(stored.contributors),
            tx_count=len(txs),
            txs=txs[part],
        )
        if height == 1:
            block.previous_hash = self.genesis.hash
        elif previous := self._archive.decision(height - 1):
            block.previous_hash = previous.hash
        if receipts or body:
            block.receipts = [
                committed_receipt(outcome.tx_hash(index), height, index, outcome.results[index])
                for index in range(len(txs))[part]
            ]
            if body:
                await self._describe(block.receipts, block.txs)
        return block

    async def height_of(self, block_hash: bytes) -> int:
        height = await self._read(messages.LocateBlock(block_hash))
        if not height:
            raise NotFoundError(f"this node holds no block with the hash {block_hash.hex()}")
        return height

    async def header(self, height: int) -> SignedHeader:
        if height > self.height:
            raise NotFoundError(f"block {height} is not executed yet; the latest is {self.height}")
        stored = partial(self._archive.certified_header, height)
        if stored() is None:
            self._require_kept(max(height, 1))
            await self._progress.until(stored, CATCH_UP_WAIT_S)
        certified = stored()
        if certified is None:
            raise UnavailableError(f"too few validators have signed header {height} so far")
        return signed_header(certified)

    async def query(
        self, path: str, data: bytes, *, prove: bool = False, min_height: int = 0
    ) -> QueryAnswer:
        self._require_state()
        if not await self._progress.until(lambda: self.height >= min_height, CATCH_UP_WAIT_S):
            raise UnavailableError(f"this node is at height {self.height}, short of {min_height}")
        answer = await self._read(messages.Ask(Query(path, data, prove)))
        result = answer.result
        if result.code:
            raise RefusedError(result.log or "the application refused the query", result.code)
        if answer.height < min_height:  # the application went back, to replay after a restart
            raise UnavailableError(f"the application is replaying block {answer.height}")
        proof = None
        if prove:
            if result.proof is None:
                raise RefusedError(f"the application has no proof for the query {path}")
            await self._progress.until(lambda: self.height >= answer.height, CATCH_UP_WAIT_S)
            proof = StateProof(header=await self.header(answer.height), path=result.proof)
        reply = QueryAnswer(value=result.value, height=answer.height, proof=proof)
        if result.log:
            reply.log = result.log
        return reply

    async def follow(
        self, first: int, heartbeat_s: float | None = None
    ) -> AsyncGenerator[int | None, None]:
        """Yield each height from `first` on once it is executed, and None after a quiet spell.

        Subscribers read blocks at their own pace, so nothing is buffered for them.
        """
        if self._subscribers >= MAX_SUBSCRIBERS:
            raise BusyError(f"this node already has its {MAX_SUBSCRIBERS} subscribers")
        self._require_kept(first)
        self._subscribers += 1
        try:
            yield None
            while True:
                if await self._progress.until(partial(self._reached, first), heartbeat_s):
                    yield first
                    first += 1
                else:
                    yield None
        finally:
            self._subscribers -= 1

    async def feed(self, first: int) -> FeedPage:
        """The certified blocks from a height on; none if the first does not come in time."""
        self._require_kept(max(first, 1))
        await self._progress.until(partial(self._archive.certified_header, first), CATCH_UP_WAIT_S)
        return read_page(self._archive, first)

    async def snapshots(self) -> list[SnapshotInfo]:
        snapshots = []
        for summary in await self._read(messages.ListSnapshots()):
            decision = self._archive.decision(summary.height)
            header = self._archive.certified_header(summary.height)
            if decision and header:
                checkpoint = msgspec.msgpack.encode(Checkpoint(decision, header))
                fields = msgspec.structs.asdict(summary)
                snapshots.append(SnapshotInfo(**fields, checkpoint=checkpoint))
        return snapshots

    async def snapshot_chunk(self, height: int, index: int) -> bytes:
        chunk = await self._read(messages.ReadChunk(height, index))
        if chunk is None:
            raise NotFoundError(f"this node has no chunk {index} of a snapshot at height {height}")
        return chunk

    def evidence(self) -> list[Equivocation]:
        return [
            Equivocation(
                validator=each.validator,
                name=self.genesis.validators[each.validator].name,
                kind=each.kind,
                slot=each.slot,
                first=each.first,
                second=each.second,
            )
            for each in self._archive.evidence()
        ]

    def status(self) -> Status:
        role = self._role.status()
        state, waiting_for = self._state(role)
        header, thresholds = self._execution.header, self.genesis.thresholds
        return Status(
            chain_id=self.genesis.chain_id,
            genesis_hash=self.genesis.hash,
            version=_VERSION,
            name=self._role.name,
            state=state,
            waiting_for=waiting_for,
            height=header.height,
            app_hash=header.app_hash,
            block_hash=header.manifest_hash,
            block_time=as_datetime(header.time_ms),
            first_height=self._archive.first_height,
            network_height=max(self._role.network_height, header.height),
            clock=as_datetime(time.time_ns() // 1_000_000),
            n=thresholds.n,
            t_s=thresholds.t_s,
            t_a=thresholds.t_a,
            delta_ms=self.genesis.delta_ms,
            validators=[
                ValidatorInfo(name=each.name, verify_key=each.verify_key)
                for each in self.genesis.validators
            ],
            peers=role.peers,
            mempool_txs=self._mempool.size,
            mempool_bytes=self._mempool.size_bytes,
            evidence_count=len(self._archive.evidence()),
        )

    def _state(self, role: RoleStatus) -> tuple[NodeState, str]:
        if self._role.halted:
            return "halted", self._role.halted
        if self._execution.obstacle:
            return self._execution.obstacle
        if role.state in ("idle", "active") and (lag := self._lag()):
            return "behind", lag
        return role.state, role.waiting_for

    def _lag(self) -> str | None:
        network_height = self._role.network_height
        if network_height - self.height > MAX_LAG_BLOCKS:
            return f"catching up: at height {self.height} of {network_height}"
        return None

    def _reached(self, height: int) -> bool:
        return self.height >= height

    def _require_state(self) -> None:
        self._require_running()
        if self._execution.obstacle:
            raise UnavailableError(self._execution.obstacle[1])

    def _require_running(self) -> None:
        if self._role.halted:
            raise UnavailableError(f"this node has halted: {self._role.halted}")

    def _require_kept(self, height: int) -> None:
        first = self._archive.first_height
        if height < first:
            raise PrunedError(f"block {height} was pruned; this node holds blocks from {first} on")

    def _unknown(self, tx_hash: bytes) -> Receipt:
        first = self._archive.first_height
        scope = f" (blocks before {first} were pruned)" if first > 1 else ""
        raise NotFoundError(f"this node knows no transaction {tx_hash.hex()}{scope}")

    async def _read(self, request: Request[Reply]) -> Reply:
        self._require_running()
        if self._reads_waiting >= MAX_READS_WAITING:
            raise BusyError(f"{MAX_READS_WAITING} reads are waiting already")
        self._reads_waiting += 1
        try:
            async with self._read_turns:
                reply = await self._executor.call(request)
        except ApplicationUnavailableError as error:
            raise UnavailableError(str(error)) from None
        finally:
            self._reads_waiting -= 1
        self._require_running()
        return reply

    async def _executed_block(self, height: int) -> tuple[CommittedBlock, Outcome]:
        outcome = await self._read(messages.Recall(height)) if height >= 1 else None
        stored = self._archive.block(height) if outcome else None
        if outcome and stored:
            return stored, outcome
        if height >= 1:
            self._require_kept(height)
        if not self.height:
            raise NotFoundError("the chain has no block yet")
        raise NotFoundError(f"there is no block {height}; the latest is {self.height}")

    async def _attach_bodies(self, receipts: Sequence[Receipt]) -> None:
        bodies = []
        height, txs = None, []
        for receipt in receipts:
            assert receipt.height is not None and receipt.index is not None
            if receipt.height != height:
                height = receipt.height
                txs = executed_txs(*await self._executed_block(height))
            bodies.append(txs[receipt.index])
        await self._describe(receipts, bodies)

    async def _describe(self, receipts: Sequence[Receipt], txs: list[bytes]) -> None:
        descriptions = await self._read(messages.Describe(txs))
        for receipt, tx, description in zip(receipts, txs, descriptions, strict=True):
            receipt.tx = tx
            receipt.decoded = msgspec.json.decode(description)
