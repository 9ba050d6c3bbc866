"""The events that a subscription's query picks out of one block."""

from collections.abc import AsyncIterator

from app.abci.records import BlockReport
from ledger.errors import RequestError
from ledger.node.api.comet import shapes, streaming
from ledger.node.api.comet.conditions import (
    EVENT_KIND,
    Attributes,
    emitted_by,
    matches,
    parse_query,
    tx_attributes,
)
from ledger.node.api.comet.methods import header_at
from ledger.node.api.comet.shapes import Json
from ledger.node.core.blocks import BlockReader
from ledger.node.core.service import NodeService


class EventFilter:
    def __init__(self, query: str) -> None:
        self._query = query
        self.conditions = parse_query(query)
        on_kind = [each for each in self.conditions if each.name == EVENT_KIND]
        self._wants_txs = matches(on_kind, {EVENT_KIND: ["Tx"]})
        self._wants_blocks = matches(on_kind, {EVENT_KIND: ["NewBlock"]})
        self._wants_headers = matches(self.conditions, {EVENT_KIND: ["NewBlockHeader"]})
        if not (self._wants_txs or self._wants_blocks or self._wants_headers):
            raise RequestError(
                "the query can match no event: tm.event is NewBlock, NewBlockHeader or Tx, and "
                "NewBlockHeader has no other attributes"
            )

    async def events(self, service: NodeService, height: int) -> AsyncIterator[Json]:
        if self._wants_headers:
            yield self._event("NewBlockHeader", {"header": await header_at(service, height)})
        if self._wants_blocks:
            report = await service.report(height)
            attributes = emitted_by(report.events) | {EVENT_KIND: ["NewBlock"]}
            if matches(self.conditions, attributes):
                yield self._event("NewBlock", await _new_block(service, height, report), attributes)
        if self._wants_txs:
            async for event in self._tx_events(await service.open_block(height)):
                yield event

    async def _tx_events(self, block: BlockReader) -> AsyncIterator[Json]:
        async for receipts in block.receipts(slice(None)):
            for receipt in receipts:
                attributes = tx_attributes(receipt)
                if matches(self.conditions, attributes):
                    assert receipt.index is not None
                    value = {
                        "height": str(receipt.height),
                        "index": receipt.index,
                        "tx": await block.tx(receipt.index),
                        "result": shapes.tx_result(receipt),
                    }
                    yield self._event("Tx", {"TxResult": value}, attributes)

    def _event(self, kind: str, value: Json, attributes: Attributes | None = None) -> Json:
        return {
            "query": self._query,
            "data": {"type": f"tendermint/event/{kind}", "value": value},
            "events": attributes or {EVENT_KIND: [kind]},
        }


async def _new_block(service: NodeService, height: int, report: BlockReport) -> Json:
    block = await service.open_block(height)
    outcome = {
        "tx_results": streaming.tx_results(block),
        "validator_updates": shapes.validator_updates(report),
        "app_hash": block.head.app_hash,
    }
    if report.events:
        outcome["events"] = shapes.block_events(report)
    shape = streaming.block_with_id(block, await header_at(service, height))
    return shape | {"result_finalize_block": outcome}
