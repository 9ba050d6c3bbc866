"""The routes of the HTTP API. Each handler's docstring is its description in /openapi.json."""

import re
from functools import cache

from aiohttp import web

from app.interface import MAX_TX_BYTES
from ledger.errors import RefusedError, UnavailableError, WaitTimeoutError
from ledger.formats.epochs import before_any_upgrade
from ledger.formats.feed import FEED_MEDIA_TYPE
from ledger.models import (
    MAX_BODY_BYTES,
    AppDescription,
    Block,
    EpochList,
    EvidenceList,
    Health,
    QueryAnswer,
    Receipt,
    Receipts,
    ScanPage,
    SignedHeader,
    Simulation,
    SnapshotList,
    Status,
    TxBatch,
)
from ledger.node.api import params, state_routes
from ledger.node.api.answers import (
    answer_in_pieces,
    block_json,
    in_slices,
    receipts_json,
    results_json,
)
from ledger.node.api.bodies import parse_txs
from ledger.node.api.events import EVENT_STREAM, stream_events
from ledger.node.api.guards import read_body, require_token
from ledger.node.api.route import JSON, SERVICE, Route
from ledger.node.core.service import NodeService
from ledger.node.net.fairness import in_pieces

BYTES = "application/octet-stream"
#: Roughly what a transaction holds in memory until its receipt is sent.
_RECEIPT_BYTES = 1024


async def submit_tx(request: web.Request, given: params.SubmitParams) -> Receipt:
    """Submit the request's body as one transaction."""
    require_token(request)
    tx = await read_body(request, MAX_TX_BYTES)
    (receipt,) = await request.app[SERVICE].submit([tx], given.wait, given.timeout)
    return required_outcome(receipt, given)


def required_outcome(receipt: Receipt, given: params.SubmitParams) -> Receipt:
    if receipt.status == "refused":
        raise RefusedError(receipt.log or "the application refused the transaction", receipt.code)
    if receipt.status == "pending" or (receipt.status, given.wait) == ("accepted", "committed"):
        raise WaitTimeoutError(
            f"the transaction is still {receipt.status} after {given.timeout:g} s and may yet "
            f"commit: look it up at /v1/txs/{receipt.hash.hex()}"
        )
    return receipt


async def submit_txs(request: web.Request, given: params.SubmitParams) -> web.StreamResponse:
    """Submit transactions in order. Each gets a receipt, which may be pending after a timeout."""
    require_token(request)
    body = await read_body(request, MAX_BODY_BYTES)
    request.app[SERVICE].require_room_for_batches()
    results = await request.app[SERVICE].submit(parse_txs(body), given.wait, given.timeout)
    arrays = (results.as_json(piece) async for piece in in_pieces(range(len(results))))
    return await answer_in_pieces(request, results_json(arrays), len(results) * _RECEIPT_BYTES)


async def get_receipt(request: web.Request, given: params.ReceiptParams) -> Receipt:
    """Look a transaction up by the SHA-256 of its bytes."""
    return await request.app[SERVICE].receipt(given.hash, prove=given.prove, body=given.body)


async def search_txs(
    request: web.Request, given: params.SearchParams
) -> Receipts | web.StreamResponse:
    """List committed transactions: all of them, or those that emitted certain events."""
    height, _, index = (given.after or "").partition(":")
    service = request.app[SERVICE]
    results = await service.search(
        given.event,
        after=(int(height), int(index)) if given.after else None,
        descending=given.order == "desc",
        limit=given.limit,
    )
    if given.body:
        return await answer_in_pieces(request, receipts_json(service.with_bodies(results)))
    return Receipts(results=results)


async def get_block(request: web.Request, given: params.BlockParams) -> web.StreamResponse:
    """Read an executed block."""
    service = request.app[SERVICE]
    if given.height == "latest":
        height = service.height
    elif len(given.height) == 64:
        height = await service.height_of(bytes.fromhex(given.height))
    else:
        height = int(given.height)
    part = slice(given.offset, None if given.limit is None else given.offset + given.limit)
    block = await service.open_block(height)
    return await answer_in_pieces(
        request, block_json(block, part, receipts=given.receipts, body=given.body)
    )


async def get_header(request: web.Request, given: params.HeaderParams) -> SignedHeader:
    """Read a block's header with the signatures that certify it."""
    return await request.app[SERVICE].header(given.height)


async def get_feed(request: web.Request, given: params.FeedParams) -> web.StreamResponse:
    """For observers: blocks with their certificates. Waits a few seconds for the first."""
    page = request.app[SERVICE].feed(given.first)
    return await answer_in_pieces(request, page, media_type=FEED_MEDIA_TYPE)


async def get_snapshots(request: web.Request, _: params.Params) -> SnapshotList:
    """For `ledger join`: the snapshots that this node holds."""
    return SnapshotList(snapshots=await request.app[SERVICE].snapshots())


async def get_snapshot_chunk(request: web.Request, given: params.ChunkParams) -> web.Response:
    """For `ledger join`: one chunk of a snapshot, or with `Range: bytes=N-` the rest of it."""
    chunk = await request.app[SERVICE].snapshot_chunk(given.height, given.index)
    rest = re.fullmatch(r"bytes=([0-9]{1,9})-", request.headers.get("Range", ""))
    if rest is None or (first := int(rest[1])) >= len(chunk):  # any other range is ignored
        return web.Response(body=chunk, content_type=BYTES)
    extent = {"Content-Range": f"bytes {first}-{len(chunk) - 1}/{len(chunk)}"}
    return web.Response(status=206, body=chunk[first:], headers=extent, content_type=BYTES)


async def get_status(request: web.Request, _: params.Params) -> Status:
    """Report this node's height, state and peers, and what it is waiting for."""
    return request.app[SERVICE].status()


async def get_genesis(request: web.Request, _: params.Params) -> web.StreamResponse:
    """Return the genesis file. To verify this node's answers, get the file from elsewhere."""
    return await answer_in_pieces(request, in_slices(genesis_json(request.app[SERVICE])))


@cache
def genesis_json(service: NodeService) -> memoryview:
    return memoryview(service.genesis.to_json().encode())


async def get_epochs(request: web.Request, given: params.EpochParams) -> EpochList:
    """List the chain's committees, each with the proof by which a client follows to it."""
    page = request.app[SERVICE].epochs(given.first)
    is_release_0_2 = re.fullmatch(r"Python/\S+ aiohttp/\S+", request.headers.get("User-Agent", ""))
    # A client that verifies holds epoch 0 already, and decodes the proofs of the rest.
    return before_any_upgrade(page) if is_release_0_2 and given.first else page


async def get_evidence(request: web.Request, _: params.Params) -> EvidenceList:
    """List the validators that this node caught signing conflicting messages."""
    return EvidenceList(evidence=request.app[SERVICE].evidence())


async def get_health(request: web.Request, _: params.Params) -> Health:
    """Answer as long as the process runs."""
    return Health(status="ok")


async def get_readiness(request: web.Request, _: params.Params) -> Health:
    """Answer 503, with the reason, while the node is behind, stalled, halted or short of peers."""
    status = request.app[SERVICE].status()
    if not status.ready:
        raise UnavailableError(f"{status.state}: {status.waiting_for}")
    return Health(status=status.state)


ROUTES = [
    Route("POST", "/v1/txs", submit_tx, Receipt, params.SubmitParams, body=BYTES, submits=True),
    Route(
        "POST",
        "/v1/txs/batch",
        submit_txs,
        Receipts,
        params.SubmitParams,
        body=TxBatch,
        submits=True,
    ),
    Route(
        "POST", "/v1/txs/simulate", state_routes.simulate_tx, Simulation, params.StateParams, BYTES
    ),
    Route("GET", "/v1/txs", search_txs, Receipts, params.SearchParams),
    Route("GET", "/v1/txs/{hash}", get_receipt, Receipt, params.ReceiptParams),
    Route("GET", "/v1/blocks/{height}", get_block, Block, params.BlockParams),
    Route("GET", "/v1/headers/{height}", get_header, SignedHeader, params.HeaderParams),
    Route("GET", "/v1/query", state_routes.query, QueryAnswer, params.QueryParams),
    Route("GET", "/v1/scan", state_routes.scan, ScanPage, params.ScanParams),
    Route("GET", "/v1/app", state_routes.get_application, AppDescription),
    Route("GET", "/v1/events", stream_events, EVENT_STREAM, params.EventParams),
    Route("GET", "/v1/feed", get_feed, FEED_MEDIA_TYPE, params.FeedParams),
    Route("GET", "/v1/snapshots", get_snapshots, SnapshotList),
    Route("GET", "/v1/snapshots/{height}/{index}", get_snapshot_chunk, BYTES, params.ChunkParams),
    Route("GET", "/v1/status", get_status, Status),
    Route("GET", "/v1/genesis", get_genesis, JSON),
    Route("GET", "/v1/epochs", get_epochs, EpochList, params.EpochParams),
    Route("GET", "/v1/evidence", get_evidence, EvidenceList),
    Route("GET", "/healthz", get_health, Health, params.LenientParams),
    Route("GET", "/readyz", get_readiness, Health, params.LenientParams),
]
