"""The results of executed blocks, and the searches and proofs over them."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import msgspec

from app.abci.records import BlockReport
from app.interface import OK, TxResult
from consensus.chain.header import Header
from ledger.executor.messages import (
    HASH_BYTES,
    GetHeight,
    GetOutcomePart,
    GetTx,
    GetTxsAt,
    Match,
    Outcome,
    Search,
    TxRecord,
)
from ledger.formats.results import result_digest
from ledger.primitives.list_tree import list_proof, list_root
from storage.postings import Location
from storage.receipts import BlockRecord, ReceiptLog

_CACHED_BLOCKS = 8


class _Body(msgspec.Struct, array_like=True):
    results: list[TxResult]
    batch_sizes: list[int | None]
    covers_log: bool
    report: BlockReport | None = None


class History:
    def __init__(self, directory: Path) -> None:
        self.log = ReceiptLog(directory)
        self._stored = lru_cache(_CACHED_BLOCKS)(self._read)

    def close(self) -> None:
        self.log.close()

    def append(self, outcome: Outcome, covers_log: bool) -> None:
        failed = []
        tags = [(_block_tag(outcome.header.manifest_hash), 0)]
        for event in outcome.report.events if outcome.report else ():
            tags += [
                (block_event_tag(f"{event.type}.{key}={value}"), 0)
                for key, value in event.attributes
            ]
        for index, result in enumerate(outcome.results):
            if result.code:
                failed.append(index)
            for event in result.events:
                tags += [(f"{event.type}.{key}={value}", index) for key, value in event.attributes]
        self.log.append(
            BlockRecord(
                height=outcome.header.height,
                header=msgspec.msgpack.encode(outcome.header),
                tx_hashes=outcome.tx_hashes,
                failed=tuple(failed),
                tags=tags,
                body=msgspec.msgpack.encode(
                    _Body(outcome.results, outcome.batch_sizes, covers_log, outcome.report)
                ),
            )
        )

    def outcome(self, height: int) -> Outcome | None:
        first, last = self.log.first_height, self.log.last_height
        if first is None or last is None or not first <= height <= last:
            return None
        return self._stored(height)[0]

    def excerpt(self, request: GetOutcomePart) -> Outcome | None:
        whole, start, stop = self.outcome(request.height), request.start, request.stop
        if whole is None:
            return None
        hashes = whole.tx_hashes[start * HASH_BYTES : stop * HASH_BYTES]
        return Outcome(
            whole.header, hashes, whole.results[start:stop], whole.batch_sizes, whole.report
        )

    def results_root(self, height: int) -> bytes:
        outcome, covers_log = self._stored(height)
        return list_root(result_leaves(outcome.results, covers_log))

    def succeeded(self, hashes: Sequence[bytes]) -> dict[int, TxRecord]:
        places = self.log.succeeded(hashes)
        # In the chain's order, so that each block is decoded once however they were shuffled.
        found = sorted((place, position) for position, place in enumerate(places) if place)
        return {position: self._record_at(*place) for place, position in found}

    def locate(self, request: GetTx) -> TxRecord | None:
        place = self.log.locate(request.hash)
        if place is None:
            return None
        found = self._record_at(*place)
        if request.prove:
            outcome, found.covers_log = self._stored(found.height)
            leaves = result_leaves(outcome.results, found.covers_log)
            found.tx_path = list_proof(outcome.tx_hashes, found.index)
            found.result_path = list_proof(leaves, found.index)
        return found

    def locate_block(self, request: GetHeight) -> int | None:
        places = self.log.search([_block_tag(request.hash)], after=None, descending=False, limit=1)
        return places[0][0] if places else None

    def search(self, request: Search) -> list[TxRecord]:
        tags = [tag for tag in request.tags if "=" in tag]
        places = self.log.search(
            tags, after=request.after, descending=request.descending, limit=request.limit
        )
        return [self._record_at(*place) for place in places]

    def match(self, request: Match) -> tuple[list[Location], Location | None]:
        return self.log.match(
            request.tags,
            request.low,
            request.high,
            descending=request.descending,
            limit=request.limit,
        )

    def records_at(self, request: GetTxsAt) -> list[TxRecord]:
        return [self._record_at(*place) for place in request.places if self.outcome(place[0])]

    def _record_at(self, height: int, index: int) -> TxRecord:
        outcome, _ = self._stored(height)
        time_ms = outcome.header.time_ms
        return TxRecord(outcome.tx_hash(index), height, time_ms, index, outcome.results[index])

    def _read(self, height: int) -> tuple[Outcome, bool]:
        record = self.log.record(height)
        assert record, "only heights that the log holds are asked for"
        header = msgspec.msgpack.decode(record.header, type=Header)
        body = msgspec.msgpack.decode(record.body, type=_Body)
        outcome = Outcome(header, record.tx_hashes, body.results, body.batch_sizes, body.report)
        return outcome, body.covers_log


def result_leaves(results: Sequence[TxResult], covers_log: bool) -> bytes:
    def digest(result: TxResult) -> bytes:
        events = [(event.type, event.attributes) for event in result.events]
        return result_digest(result.code, result.data, result.log, events, covers_log=covers_log)

    plain_success = digest(OK)
    return b"".join([plain_success if result is OK else digest(result) for result in results])


def _block_tag(block_hash: bytes) -> str:
    """Return the search tag for a block's hash. It lacks `=`, so no event can have it."""
    return f"block {block_hash.hex()}"


def block_event_tag(tag: str) -> str:
    """Return the search tag for a block's event, which no search for transactions can match."""
    return f"block event {sha256(tag.encode()).hexdigest()}"
