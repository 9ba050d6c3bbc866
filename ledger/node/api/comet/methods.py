"""The RPC's methods. Each docstring is the method's description in /openapi.json."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from msgspec.structs import replace

from app.abci import conventions
from app.abci.records import AbciAnswer, AbciIdentity, AbciQuery
from app.interface import MAX_TX_BYTES
from ledger.errors import (
    NotFoundError,
    PrunedError,
    RefusedError,
    RequestError,
    UnavailableError,
    WaitTimeoutError,
)
from ledger.models import Receipt
from ledger.node.api.comet import genesis as comet_genesis
from ledger.node.api.comet import params, search, shapes, streaming
from ledger.node.api.comet.block_search import find_blocks
from ledger.node.api.comet.conditions import parse_query
from ledger.node.api.comet.shapes import Json, upper_hex
from ledger.node.core.mempool import Wait
from ledger.node.core.service import NodeService

BROADCAST_TIMEOUT_S = 30
MAX_BLOCK_METAS = 20

Item = TypeVar("Item")


async def health(service: NodeService, given: params.NoParams) -> Json:
    """Answer if the node is running."""
    return {}


async def status(service: NodeService, given: params.NoParams) -> Json:
    """Describe this node and its latest block."""
    now, earliest = service.status(), None
    with suppress(RequestError):  # it is not executed or not certified yet
        earliest = await service.header(now.first_height)
    return shapes.status(now, earliest)


async def abci_info(service: NodeService, given: params.NoParams) -> Json:
    """Say what the application is, and how far it has come."""
    now = service.status()
    response: Json = {"last_block_height": str(now.height), "last_block_app_hash": now.app_hash}
    with suppress(UnavailableError):  # the application is down, and its height is still known
        own = AbciIdentity(service.genesis.app or "", now.version, now.app_version)
        response |= shapes.identity(await service.identify_abci() or own)
    return {"response": response}


async def abci_query(service: NodeService, given: params.AbciQueryParams) -> Json:
    """Ask the application. Only an ABCI one may have past heights, and proofs in this form."""
    query = AbciQuery(given.path, given.data, given.height, given.prove)
    answer = await service.ask_abci(query) or await _ask_own_application(service, query)
    answer = replace(answer, key=answer.key or given.data, height=answer.height or service.height)
    return {"response": shapes.query_response(answer)}


async def broadcast_tx_async(service: NodeService, given: params.Broadcast) -> Json:
    """Queue a transaction, without waiting for the application to check it."""
    return _admission(await _submit(service, given.tx, "none"))


async def broadcast_tx_sync(service: NodeService, given: params.Broadcast) -> Json:
    """Submit a transaction, and wait for the application to check it."""
    return _admission(await _submit(service, given.tx, "checked"))


async def broadcast_tx_commit(service: NodeService, given: params.Broadcast) -> Json:
    """Submit a transaction, and wait until it is executed."""
    receipt = await _submit(service, given.tx, "committed")
    refused = receipt.status == "refused"
    return {
        "check_tx": shapes.tx_result(receipt if refused else None),
        "tx_result": shapes.tx_result(None if refused else receipt),
        "hash": upper_hex(receipt.hash),
        "height": str(receipt.height or 0),
    }


async def check_tx(service: NodeService, given: params.Broadcast) -> Json:
    """Have the application check a transaction, without submitting it."""
    if not 0 < len(given.tx) <= MAX_TX_BYTES:
        raise RequestError(f"a transaction must have 1 to {MAX_TX_BYTES} bytes")
    return shapes.check_result(await service.check(given.tx))


async def tx(service: NodeService, given: params.Tx) -> Json:
    """Look an executed transaction up by its hash. `prove` is ignored."""
    receipt = await search.committed_receipt(service, given.hash)
    if receipt is None:
        raise NotFoundError(f"tx ({upper_hex(given.hash)}) not found")
    return (await anext(search.with_txs(service, [receipt])))[0]


async def tx_search(service: NodeService, given: params.TxSearchParams) -> Json:
    """Find transactions by hash, by height or by an event attribute. `prove` is ignored."""
    page = params.page_range(given.page, given.per_page)
    descending = given.order_by == "desc"
    on_page, total = await search.TxSearch(
        service, parse_query(given.query), page, descending
    ).run()
    params.require_page(page, total)
    return {"txs": streaming.Streamed(search.with_txs(service, on_page)), "total_count": str(total)}


async def block(service: NodeService, given: params.AtHeight) -> Json:
    """Read a block, the latest by default."""
    return await _block(service, _height(service, given))


async def block_by_hash(service: NodeService, given: params.BlockByHash) -> Json:
    """Read a block by its hash. It is null if this node has none such."""
    height = await _height_of(service, given.hash)
    return await _block(service, height) if height else shapes.no_block()


async def block_search(service: NodeService, given: params.BlockSearchParams) -> Json:
    """Find blocks by height, or by an attribute of their own events."""
    page = params.page_range(given.page, given.per_page)
    descending = given.order_by != "asc"
    heights, total = await find_blocks(service, parse_query(given.query), page, descending)
    params.require_page(page, total)
    # Each block holds on to a batch once it is read, so they are opened one at a time.
    found = (await _block(service, height) async for height in _one_by_one(heights))
    return {"blocks": streaming.Nested(found), "total_count": str(total)}


async def header(service: NodeService, given: params.AtHeight) -> Json:
    """Read a block's header, the latest by default."""
    found = await service.open_block(_height(service, given))
    return {"header": await header_at(service, found.head.height)}


async def commit(service: NodeService, given: params.AtHeight) -> Json:
    """Read a block's header and its commit, which has no signatures. The latest by default."""
    head = (await service.open_block(_height(service, given))).head
    signed = {
        "header": await header_at(service, head.height),
        "commit": shapes.commit(head.height, shapes.block_id(head.hash)),
    }
    return {"signed_header": signed, "canonical": head.height < service.height}


async def header_by_hash(service: NodeService, given: params.HeaderByHash) -> Json:
    """Read a block's header by its hash. It is null if this node has none such."""
    height = await _height_of(service, given.hash)
    return {"header": await header_at(service, height) if height else None}


async def block_results(service: NodeService, given: params.AtHeight) -> Json:
    """Read the results of a block's transactions, and its own events."""
    found = await service.open_block(_height(service, given))
    report = await service.report(found.head.height)
    return {
        "height": str(found.head.height),
        "txs_results": streaming.tx_results(found) if found.head.tx_count else None,
        "finalize_block_events": shapes.block_events(report) or None,
        "validator_updates": shapes.validator_updates(report) or None,
        "consensus_param_updates": None,
        "app_hash": found.head.app_hash,
    }


async def blockchain(service: NodeService, given: params.Blockchain) -> Json:
    """Read the headers in a range of heights, the highest first."""
    now = service.status()
    highest = min(given.max_height or now.height, now.height)
    lowest = max(given.min_height, now.first_height, highest - MAX_BLOCK_METAS + 1)
    if lowest > highest:
        raise RequestError(f"min height {lowest} can't be greater than max height {highest}")
    metas = [await _block_meta(service, height) for height in range(highest, lowest - 1, -1)]
    return {"last_height": str(now.height), "block_metas": metas}


async def validators(service: NodeService, given: params.Validators) -> Json:
    """List the validators of a height."""
    height = _height_up_to_next(service, given.height)
    everyone = [each.card for each in service.committee_at(height).members]
    page = params.page_range(given.page, given.per_page)
    params.require_page(page, len(everyone))
    power = {"voting_power": str(conventions.VOTING_POWER), "proposer_priority": "0"}
    listed = [
        shapes.validator(each.verify_key) | power for each in everyone[page.start : page.stop]
    ]
    return {
        "block_height": str(height),
        "validators": listed,
        "count": str(len(listed)),
        "total": str(len(everyone)),
    }


async def genesis(service: NodeService, given: params.NoParams) -> Json:
    """Read the genesis, in CometBFT's form. A large one can be read only in chunks."""
    return {"genesis": comet_genesis.whole(service)}


async def genesis_chunked(service: NodeService, given: params.GenesisChunk) -> Json:
    """Read a part of the genesis's JSON, in base64."""
    return comet_genesis.chunk(service, given.chunk)


async def consensus_params(service: NodeService, given: params.AtHeight) -> Json:
    """Read the parameters that a block goes by, the next one by default."""
    height = _height_up_to_next(service, given.height)
    in_force = (await service.report(height - 1)).chain_state
    found = comet_genesis.consensus_params(service.genesis, in_force)
    return {"block_height": str(height), "consensus_params": found}


async def net_info(service: NodeService, given: params.NoParams) -> Json:
    """List the validators to which this node has a link."""
    return shapes.net_info(service.status())


async def num_unconfirmed_txs(service: NodeService, given: params.NoParams) -> Json:
    """Count the transactions in this node's mempool."""
    now = service.status()
    count = str(now.mempool_txs)
    return {"n_txs": count, "total": count, "total_bytes": str(now.mempool_bytes), "txs": None}


async def unconfirmed_txs(service: NodeService, given: params.UnconfirmedTxs) -> Json:
    """List the oldest transactions in this node's mempool."""
    txs = service.pending_txs(len(params.page_range(1, given.limit)))
    pieces = ([each] async for each in _one_by_one(txs))
    counts = await num_unconfirmed_txs(service, given)
    return counts | {"n_txs": str(len(txs)), "txs": streaming.Streamed(pieces)}


async def header_at(service: NodeService, height: int) -> Json:
    parent = None
    with suppress(PrunedError):
        parent = await service.header(height - 1)
    own, report = await service.header(height), await service.report(height)
    committees = service.committee_at(height), service.committee_at(height + 1)
    return shapes.header(service.genesis, committees, own, parent, report.proposer)


async def _ask_own_application(service: NodeService, query: AbciQuery) -> AbciAnswer:
    if query.prove:
        raise RequestError("CometBFT's proofs are not supported; the /v1 API has this ledger's own")
    try:
        found = await service.query(query.path, query.data)
        answer = AbciAnswer(log=found.log or "", value=found.value, height=found.height)
    except RefusedError as refusal:
        answer = AbciAnswer(refusal.result_code or 1, str(refusal), height=service.height)
    if query.height not in (0, answer.height):
        raise RequestError(
            f"only the latest state can be queried, which is at height {answer.height}"
        )
    return answer


async def _block(service: NodeService, height: int) -> Json:
    found = await service.open_block(height)
    return streaming.block_with_id(found, await header_at(service, height))


async def _height_of(service: NodeService, block_hash: bytes) -> int | None:
    with suppress(NotFoundError):
        return await service.height_of(block_hash)
    return None


async def _one_by_one(items: Sequence[Item]) -> AsyncIterator[Item]:
    for item in items:
        yield item


async def _block_meta(service: NodeService, height: int) -> Json:
    found = await service.open_block(height)
    size_bytes = sum([sum(map(len, txs)) async for txs in found.txs(slice(None))])
    meta = shapes.block_meta(found.head, await header_at(service, height))
    return meta | {"block_size": str(size_bytes)}


def _height(service: NodeService, given: params.AtHeight) -> int:
    latest = service.height
    if given.height is not None and given.height > latest:
        # Clients that poll for the next block recognise these words.
        raise NotFoundError(
            f"height {given.height} must be less than or equal to the current blockchain "
            f"height {latest}"
        )
    return latest if given.height is None else given.height


def _height_up_to_next(service: NodeService, height: int | None) -> int:
    first, last = service.genesis.first_block_height, service.height + 1
    if height is not None and not first <= height <= last:
        raise NotFoundError(f"height must be from {first} to {last}, but got {height}")
    return last if height is None else height


async def _submit(service: NodeService, tx: bytes, wait: Wait) -> Receipt:
    """Return only once the transaction got as far as `wait`, or the application refused it."""
    try:
        # The timeout is ours, since a receipt does not tell whether the check is still to come.
        async with asyncio.timeout(BROADCAST_TIMEOUT_S):
            (receipt,) = await service.submit([tx], wait, 2 * BROADCAST_TIMEOUT_S)
    except TimeoutError:
        goal = "included in a block" if wait == "committed" else wait
        raise WaitTimeoutError(
            f"timed out waiting for tx to be {goal}; it may yet commit"
        ) from None
    search.require_not_dropped(receipt)
    if receipt.status == "refused" and not receipt.code:  # by the node: code 0 would mean success
        raise RefusedError(receipt.log or "the node refused the transaction")
    return receipt


def _admission(receipt: Receipt) -> Json:
    result = shapes.tx_result(receipt if receipt.status == "refused" else None)
    return {
        "code": result["code"],
        "data": upper_hex(result["data"] or b""),
        "log": result["log"],
        "codespace": result["codespace"],
        "hash": upper_hex(receipt.hash),
    }


@dataclass(frozen=True)
class Method:
    handler: Callable[[NodeService, Any], Awaitable[Json]]
    takes: type[params.NoParams] = params.NoParams

    @property
    def needs_token(self) -> bool:
        return self.takes is params.Broadcast


METHODS = {
    method.handler.__name__: method
    for method in (
        Method(health),
        Method(status),
        Method(abci_info),
        Method(abci_query, params.AbciQueryParams),
        Method(broadcast_tx_async, params.Broadcast),
        Method(broadcast_tx_sync, params.Broadcast),
        Method(broadcast_tx_commit, params.Broadcast),
        Method(check_tx, params.Broadcast),
        Method(tx, params.Tx),
        Method(tx_search, params.TxSearchParams),
        Method(block, params.AtHeight),
        Method(block_by_hash, params.BlockByHash),
        Method(block_search, params.BlockSearchParams),
        Method(header, params.AtHeight),
        Method(header_by_hash, params.HeaderByHash),
        Method(block_results, params.AtHeight),
        Method(blockchain, params.Blockchain),
        Method(validators, params.Validators),
        Method(genesis),
        Method(genesis_chunked, params.GenesisChunk),
        Method(consensus_params, params.AtHeight),
        Method(commit, params.AtHeight),
        Method(net_info),
        Method(num_unconfirmed_txs),
        Method(unconfirmed_txs, params.UnconfirmedTxs),
    )
}
