"""Ledger, as a new testnet runs it, through its HTTP API."""

import sys
from binascii import b2a_base64
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
from msgspec import Struct

from ledger.bench.engines.engine import (
    ACCEPTED,
    REFUSED,
    UNANSWERED,
    Announcements,
    BlockContents,
    excerpt,
    get_json,
)
from ledger.bench.plan import BenchError
from ledger.models import MAX_TXS_PER_REQUEST
from ledger.testnet.making import TESTNET_DELTA_MS, create_testnet
from ledger.util.hostport import HostPort

_OUTCOME_BY_STATUS = {"accepted": ACCEPTED, "committed": ACCEPTED, "pending": UNANSWERED}


class _Receipt(Struct, gc=False):
    status: str
    code: int = 0


class _Receipts(Struct):
    results: list[_Receipt]


class _Block(Struct):
    height: int
    path: str
    tx_count: int
    txs: list[bytes]
    receipts: list[_Receipt] = []


class _Peer(Struct):
    connected: bool


class NodeStatus(Struct):
    chain_id: str
    state: str
    height: int
    n: int
    peers: list[_Peer]


class _Answer(Struct):
    value: bytes | None = None


class LedgerEngine:
    name = "ledger"
    max_batch = MAX_TXS_PER_REQUEST
    window = 16_000

    def __init__(self, delta_ms: int = TESTNET_DELTA_MS) -> None:
        self._delta_ms = delta_ms

    def found(
        self, directory: Path, base_port: int, dialled: Sequence[HostPort], app: str, app_state: Any
    ) -> list[list[str]]:
        homes = create_testnet(
            directory,
            nodes=len(dialled),
            app=app,
            base_port=base_port,
            app_state=app_state,
            delta_ms=self._delta_ms,
        )
        peers = ",".join(f"{home.path.name}={at}" for home, at in zip(homes, dialled, strict=True))
        ledger = ["env", f"LEDGER_PEERS_ADDRESSES={peers}", sys.executable, "-Pm", "ledger_command"]
        return [[*ledger, "run", "--home", str(home.path)] for home in homes]

    def submission(self, txs: Sequence[bytes]) -> tuple[bytes, bytes]:
        if len(txs) == 1:
            return b"/v1/txs", txs[0]
        encoded = b'","'.join([b2a_base64(tx, newline=False) for tx in txs])
        return b"/v1/txs/batch", b'{"txs":["%b"]}' % encoded

    def outcomes(self, status: int, body: bytes, count: int) -> bytes:
        if status != 200:
            return (REFUSED if 400 <= status < 500 or status == 503 else UNANSWERED) * count
        if count == 1:
            return ACCEPTED
        receipts = msgspec.json.decode(body, type=_Receipts).results
        return b"".join([_OUTCOME_BY_STATUS.get(each.status, REFUSED) for each in receipts])

    @asynccontextmanager
    async def subscribe(
        self, session: aiohttp.ClientSession, url: str
    ) -> AsyncIterator[Announcements]:
        async with session.get(f"{url}/v1/events?limit=0", allow_redirects=False) as response:
            if response.status != 200:
                raise BenchError(f"{url} will not stream blocks: {excerpt(await response.read())}")
            yield _announcements(response)

    async def block(
        self, session: aiohttp.ClientSession, url: str, height: int, with_results: bool
    ) -> BlockContents:
        block = await get_json(session, f"{url}/v1/blocks/{height}?receipts={with_results}", _Block)
        failed = frozenset(index for index, receipt in enumerate(block.receipts) if receipt.code)
        return BlockContents(block.txs, failed, block.path == "fast")

    async def height(self, session: aiohttp.ClientSession, url: str) -> int:
        return (await read_status(session, url)).height

    async def is_ready(self, session: aiohttp.ClientSession, url: str, peers: int) -> bool:
        status = await read_status(session, url)
        connected = sum(peer.connected for peer in status.peers)
        return status.state in ("idle", "active") and connected >= peers


async def read_status(session: aiohttp.ClientSession, url: str) -> NodeStatus:
    return await get_json(session, f"{url}/v1/status", NodeStatus)


async def runs_accounts(session: aiohttp.ClientSession, url: str) -> bool:
    return (await get_json(session, f"{url}/v1/query?path=/app", _Answer)).value == b"accounts"


async def _announcements(response: aiohttp.ClientResponse) -> Announcements:
    async for line in response.content:
        if line.startswith(b"event: error"):
            return
        if line.startswith(b"data: "):
            block = msgspec.json.decode(line.removeprefix(b"data: "), type=_Block)
            yield block.height, block.tx_count
