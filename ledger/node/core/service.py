"""What a node offers its clients. The HTTP API and the CometBFT RPC both translate to this.

Every method raises `RequestError` for what it cannot serve.
"""

import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

import msgspec

from app.abci.records import AbciAnswer, AbciIdentity, AbciQuery, BlockReport
from app.interface import Query, TxResult
from app.kit.listing import Scan
from consensus.chain.archive import Archive
from consensus.validators.committee import Committee
from ledger.errors import NotFoundError, PrunedError, RefusedError, UnavailableError
from ledger.executor import messages
from ledger.executor.client import ExecutorClient
from ledger.executor.messages import Reply, Request
from ledger.formats.epochs import describe_members, epochs_page
from ledger.formats.feed import Checkpoint, begin_page
from ledger.formats.genesis import Genesis
from ledger.models import (
    AppDescription,
    EpochList,
    Equivocation,
    NodeState,
    QueryAnswer,
    Receipt,
    ReceiptProof,
    ScanPage,
    SignedHeader,
    Simulation,
    SnapshotInfo,
    StateProof,
    Status,
    as_datetime,
)
from ledger.node.core.blocks import BlockReader, describe, with_bodies
from ledger.node.core.dispatcher import Dispatcher
from ledger.node.core.listing import list_receipts
from ledger.node.core.mempool import Mempool, Wait
from ledger.node.core.pending import RequestReceipts
from ledger.node.core.reading import Reading
from ledger.node.core.role import Role, RoleStatus
from ledger.node.core.views import receipt_of, scan_page, signed_header, simulation
from ledger.node.net.fairness import Quota, give_way
from ledger.util.signal import Signal
from storage.postings import Location

AtHeight = TypeVar("AtHeight", messages.QueryReply, messages.ScanReply, messages.DryRunReply)

DEFAULT_WAIT_S = 30
UPSTREAM_VERDICT_WAIT_S = 1
#: How long a read waits for a block, or for a header's signatures, that should arrive soon.
CATCH_UP_WAIT_S = 10
#: Searches go in small requests, as each hit can make the application process read a large block.
HITS_PER_READ = 10
MAX_SUBSCRIBERS = 256
#: Transactions that requests wait for. Repeats of pending ones take no room in the mempool.
MAX_TXS_AWAITED = 500_000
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
        executor: ExecutorClient,
        dispatcher: Dispatcher,
        progress: Signal,
    ) -> None:
        self.genesis = genesis
        self._archive = archive
        self._role = role
        self._mempool = mempool
        self._dispatcher = dispatcher
        self._progress = progress
        self._reading = Reading(executor)
        self._subscribers = Quota(MAX_SUBSCRIBERS, "subscribers")
        self._awaited_txs = Quota(MAX_TXS_AWAITED, "transactions that requests wait for")

    @property
    def height(self) -> int:
        """The last block executed."""
        return self._dispatcher.header.height

    def require_room_for_batches(self) -> None:
        self._mempool.require_room_for_batches()

    def pending_txs(self, limit: int) -> list[bytes]:
        return self._mempool.oldest(limit)

    async def submit(
        self, txs: Sequence[bytes], wait: Wait, timeout_s: float = DEFAULT_WAIT_S
    ) -> RequestReceipts:
        """Queue transactions in order, all or none. On a timeout, report each one's stage."""
        self._require_able_to_submit()
        with self._awaited_txs.hold(len(txs)) if len(txs) > 1 else nullcontext():
            # An observer's own check is not the last: its upstream may yet refuse.
            grace_s = (
                UPSTREAM_VERDICT_WAIT_S if wait == "checked" and self._role.index is None else 0
            )
            return await self._mempool.submit(txs, wait, timeout_s, grace_s)

    async def receipt(self, tx_hash: bytes, *, prove: bool = False, body: bool = False) -> Receipt:
        await self._mempool.settled.wait()
        if pending := self._mempool.pending_receipt(tx_hash):
            return pending
        self._require_receipts()
        found = await self._read(messages.GetTx(tx_hash, prove))
        if found is None or found.height < self._archive.first_height:
            return self._mempool.dropped_receipt(tx_hash) or self._unknown(tx_hash)
        receipt = receipt_of(found)
        if prove:
            receipt.proof = ReceiptProof(
                header=await self.header(found.height),
                tx_path=found.tx_path,
                result_path=found.result_path,
                covers_log=found.covers_log,
            )
        if body:
            tx = await (await self.open_block(found.height)).tx(found.index)
            await describe(self._read, [receipt], [tx])
        return receipt

    async def search(
        self,
        tags: Sequence[str],
        *,
        after: tuple[int, int] | None = None,
        descending: bool = False,
        limit: int,
    ) -> list[Receipt]:
        """Find transactions with any of the `type.key=value` tags, or all if there are none."""
        self._require_receipts()
        # Receipts are pruned a moment after their blocks.
        first = self._archive.first_height
        if not tags:
            source = self._archive, self._reading.look_up, self.open_block
            heights = range(first, self.height + 1)
            return await list_receipts(
                *source, heights, after=after, descending=descending, limit=limit
            )
        if not descending:
            after = max(after or (0, 0), (first - 1, _PAST_LAST_INDEX))
        hits: list[messages.TxRecord] = []
        while wanted := min(HITS_PER_READ, limit - len(hits)):
            more = await self._read(messages.Search(list(tags), after, descending, wanted))
            hits += more
            if len(more) < wanted:
                break
            after = (more[-1].height, more[-1].index)
        return [receipt_of(found) for found in hits if found.height >= first]

    def with_bodies(self, receipts: Sequence[Receipt]) -> AsyncIterator[list[Receipt]]:
        """Yield copies of committed receipts, a few at a time, each with its transaction."""
        return with_bodies(self._read, self.paired_with_txs(receipts))

    async def match(
        self, tags: Sequence[str], low: Location, high: Location, *, descending: bool, limit: int
    ) -> tuple[list[Location], Location | None]:
        """See `ReceiptLog.match`."""
        self._require_receipts()
        return await self._read(messages.Match(list(tags), low, high, descending, limit))

    async def receipts_at(self, places: Sequence[Location]) -> list[Receipt]:
        blocks = [list(of_block) for _, of_block in groupby(places, itemgetter(0))]
        receipts: list[Receipt] = []
        for start in range(0, len(blocks), HITS_PER_READ):
            wanted = [place for block in blocks[start : start + HITS_PER_READ] for place in block]
            found = await self._read(messages.GetTxsAt(wanted))
            if len(found) < len(wanted):
                raise PrunedError(f"block {min(wanted)[0]} was pruned during the search")
            receipts += map(receipt_of, found)
        return receipts

    async def open_block(self, height: int) -> BlockReader:
        summary = None
        if height > self._archive.genesis_height:
            summary = await self._summary(height)
            self._require_kept(height)
        if summary:
            opening = partial(
                BlockReader,
                self._archive,
                self._read,
                self._reading.look_up,
                summary,
                self.genesis.hash,
            )
            return opening() if height == self.height else await self._reading.look_up(opening)
        if self.height == self._archive.genesis_height:
            raise NotFoundError("the chain has no block yet")
        raise NotFoundError(f"there is no block {height}; the latest is {self.height}")

    async def report(self, height: int) -> BlockReport:
        """Return an ABCI application's response to a block. It is empty for other applications."""
        summary = await self._summary(height)
        if summary is None:
            raise PrunedError(f"block {height} was pruned")
        return summary.report or BlockReport()

    async def height_of(self, block_hash: bytes) -> int:
        self._require_receipts()
        height = await self._read(messages.GetHeight(block_hash))
        if not height:
            raise NotFoundError(f"this node holds no block with the hash {block_hash.hex()}")
        return height

    async def header(self, height: int) -> SignedHeader:
        if height > self.height:
            raise NotFoundError(f"block {height} is not executed yet; the latest is {self.height}")
        stored = partial(self._archive.certified_header, height)
        certified = stored() if height == self.height else await self._reading.look_up(stored)
        if certified is None:
            self._require_header_kept(height)
            await self._progress.until(stored, CATCH_UP_WAIT_S)
            certified = stored()
        if certified is None:
            raise UnavailableError(f"too few validators have signed header {height} so far")
        return signed_header(certified)

    async def query(
        self, path: str, data: bytes, *, prove: bool = False, min_height: int = 0
    ) -> QueryAnswer:
        answer = await self._read_state(messages.RunQuery(Query(path, data, prove)), min_height)
        result = answer.result
        if result.code:
            raise RefusedError(result.log or "the application refused the query", result.code)
        proof = None
        if prove:
            if result.proof is None:
                raise RefusedError(f"the application has no proof for the query {path}")
            proof = StateProof(header=await self._header_of_read(answer.height), path=result.proof)
        reply = QueryAnswer(value=result.value, height=answer.height, proof=proof)
        if result.log:
            reply.log = result.log
        return reply

    async def ask_abci(self, query: AbciQuery) -> AbciAnswer | None:
        """Pass a query to an ABCI application. Return None for any other application."""
        self._require_state()
        await self._mempool.until_rechecked()  # the SDK simulates on its CheckTx state
        return await self._read(messages.AskAbci(query))

    async def identify_abci(self) -> AbciIdentity | None:
        """Ask an ABCI application for its name and versions. Return None for any other."""
        self._require_state()
        return await self._read(messages.IdentifyAbci())

    async def check(self, tx: bytes) -> TxResult:
        """Have the application check a transaction, without queueing it."""
        self._require_state()
        await self._mempool.until_rechecked()
        return await self._read(messages.CheckTx(tx))

    async def scan(self, scan: Scan, min_height: int = 0) -> ScanPage:
        found = await self._read_state(messages.ScanKeys(scan), min_height)
        page = scan_page(found)
        if scan.prove:
            page.header = await self._header_of_read(found.height)
        return page

    async def simulate(self, tx: bytes, min_height: int = 0) -> Simulation:
        return simulation(await self._read_state(messages.Simulate(tx), min_height))

    async def describe_application(self) -> AppDescription:
        self._require_state()
        return AppDescription.model_validate_json(await self._read(messages.DescribeApplication()))

    async def follow(
        self, first: int, heartbeat_s: float | None = None
    ) -> AsyncGenerator[int | None, None]:
        """Yield each height from `first` on once it is executed, and None as a heartbeat.

        Subscribers read blocks at their own pace, so nothing is buffered for them.
        """
        self._require_kept(first)
        with self._subscribers.hold():
            yield None
            while True:
                if await self._progress.until(partial(self._reached, first), heartbeat_s):
                    await give_way()
                    yield first
                    first += 1
                else:
                    yield None

    async def feed(self, first: int) -> AsyncIterator[bytes]:
        """Encode the certified blocks from a height on; none if the first does not come in time."""
        self._require_header_kept(first)
        stored = partial(self._archive.certified_header, first)
        if first > self.height or await self._reading.look_up(stored) is None:
            # Each block evaluates every waiter's condition, so test the height before the store.
            await self._progress.until(lambda: self.height >= first and stored(), CATCH_UP_WAIT_S)
        beginning, unread = await self._reading.look_up(partial(begin_page, self._archive, first))
        yield beginning
        for key in unread:
            batch = await self._reading.look_up(partial(self._archive.batch, key))
            if batch is None:
                raise PrunedError(f"a block from {first} on was pruned as it was being read")
            yield msgspec.msgpack.encode(batch)

    async def snapshots(self) -> list[SnapshotInfo]:
        snapshots = []
        for summary in await self._read(messages.ListSnapshots()):
            decision = self._archive.decision(summary.height)
            header = self._archive.certified_header(summary.height)
            # A validator that joined past a header with no certificate would never sign it.
            settled = self._archive.settled_height
            if decision and header and (settled is None or summary.height <= settled):
                checkpoint = msgspec.msgpack.encode(Checkpoint(decision, header))
                fields = msgspec.structs.asdict(summary)
                snapshots.append(SnapshotInfo(**fields, checkpoint=checkpoint))
        return snapshots

    async def snapshot_chunk(self, height: int, index: int) -> bytes:
        chunk = await self._read(messages.ReadChunk(height, index))
        if chunk is None:
            raise NotFoundError(f"this node has no chunk {index} of a snapshot at height {height}")
        return chunk

    def committee_at(self, height: int) -> Committee:
        return self._archive.committee_at(height)

    def epochs(self, first: int) -> EpochList:
        return epochs_page(self._archive.lineage, first)

    def evidence(self) -> list[Equivocation]:
        return [
            Equivocation(
                validator=each.validator,
                name=self._holder_name(each.validator, each.slot),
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
        header = self._dispatcher.header
        committee = self.committee_at(header.height + 1)
        thresholds = committee.thresholds
        status = Status(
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
            initial_height=self.genesis.first_block_height,
            first_height=self._archive.first_height,
            network_height=max(self._role.network_height, header.height),
            clock=as_datetime(time.time_ns() // 1_000_000),
            role=role.role,
            epoch=committee.epoch,
            n=thresholds.n,
            t_s=thresholds.t_s,
            t_a=thresholds.t_a,
            delta_ms=committee.delta_ms,
            validators=describe_members(committee.members),
            changes=role.changes,
            peers=role.peers,
            mempool_txs=self._mempool.size,
            mempool_bytes=self._mempool.size_bytes,
            evidence_count=len(self._archive.evidence()),
            slowed_origins=role.slowed_origins,
            lacks_coin_share=role.lacks_coin_share,
            **msgspec.structs.asdict(committee.versions),
        )
        if mismatch := self._dispatcher.validator_mismatch:
            status.validator_mismatch = mismatch
        return status

    def _holder_name(self, seat: int, height: int) -> str:
        """For conflicting batches `height` is a batch number, whose committee may lack the seat."""
        holders = self.committee_at(height).holders
        return (holders if seat < len(holders) else self._archive.lineage.latest.holders)[
            seat
        ].card.name

    def _state(self, role: RoleStatus) -> tuple[NodeState, str]:
        if self._role.halted:
            return "halted", self._role.halted
        if obstacle := self._obstacle():
            return obstacle
        if role.state in ("idle", "active") and (lag := self._lag()):
            return "behind", lag
        return role.state, role.waiting_for

    def _obstacle(self) -> tuple[NodeState, str] | None:
        """Return why this node cannot answer for its state, if it cannot."""
        dispute = self._role.dispute
        return self._dispatcher.obstacle or (("stalled", dispute) if dispute else None)

    def _lag(self) -> str | None:
        network_height = self._role.network_height
        if network_height - self.height > MAX_LAG_BLOCKS:
            return f"catching up: at height {self.height} of {network_height}"
        return None

    def _reached(self, height: int) -> bool:
        return self.height >= height

    def _require_able_to_submit(self) -> None:
        self._require_state()
        if obstacle := self._lag() or self._role.refusal:
            raise UnavailableError(obstacle)

    def _require_state(self) -> None:
        self._require_running()
        if obstacle := self._obstacle():
            raise UnavailableError(obstacle[1])

    def _require_receipts(self) -> None:
        """After a crash, the latest receipts are missing until their blocks are replayed."""
        if self._dispatcher.obstacle and self._dispatcher.obstacle[0] == "starting":
            self._require_state()

    def _require_running(self) -> None:
        if self._role.halted:
            raise UnavailableError(f"this node has halted: {self._role.halted}")

    def _require_header_kept(self, height: int) -> None:
        self._require_kept(height + 1 if height == self._archive.genesis_height else height)

    def _require_kept(self, height: int) -> None:
        first, initial = self._archive.first_height, self.genesis.first_block_height
        if height < initial and initial > 1:
            raise PrunedError(f"there is no block {height}; this chain begins at {initial}")
        if height < first:
            raise PrunedError(f"block {height} was pruned; this node holds blocks from {first} on")

    def _unknown(self, tx_hash: bytes) -> Receipt:
        first = self._archive.first_height
        is_pruned = first > self.genesis.first_block_height
        scope = f" (blocks before {first} were pruned)" if is_pruned else ""
        raise NotFoundError(f"this node knows no transaction {tx_hash.hex()}{scope}")

    async def _summary(self, height: int) -> messages.Outcome | None:
        self._require_running()
        latest = self._dispatcher.outcome
        if latest and latest.header.height == height:
            return latest
        return await self._read(messages.GetOutcomePart(height, 0, 0))

    async def _read_state(self, request: Request[AtHeight], min_height: int) -> AtHeight:
        self._require_state()
        if not await self._progress.until(lambda: self.height >= min_height, CATCH_UP_WAIT_S):
            raise UnavailableError(f"this node is at height {self.height}, short of {min_height}")
        reply = await self._read(request)
        if reply.height < min_height:  # the application went back, to replay after a restart
            raise UnavailableError(f"the application is replaying block {reply.height}")
        return reply

    async def _header_of_read(self, height: int) -> SignedHeader:
        """A read can be answered a moment before the node hears that its block is executed."""
        await self._progress.until(lambda: self.height >= height, CATCH_UP_WAIT_S)
        return await self.header(height)

    async def _read(self, request: Request[Reply]) -> Reply:
        self._require_running()
        reply = await self._reading.ask(request)
        self._require_running()
        return reply

    async def paired_with_txs(
        self, receipts: Sequence[Receipt]
    ) -> AsyncIterator[tuple[Receipt, bytes]]:
        block = None
        for receipt in receipts:
            assert receipt.height is not None and receipt.index is not None
            if block is None or block.head.height != receipt.height:
                block = await self.open_block(receipt.height)
            yield receipt.model_copy(), await block.tx(receipt.index)
