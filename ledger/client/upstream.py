"""Another node's API, as an observer or a joining node uses it. Every answer has a size limit."""

import asyncio
from collections.abc import Sequence

import aiohttp
import msgspec
from yarl import URL

from ledger.client import proxies
from ledger.client.transport import Body, NodeFaultError, parse_answer, read, send
from ledger.errors import LedgerError, RequestError
from ledger.formats.feed import FEED_VERSION, FeedPage, decode_page
from ledger.models import (
    EpochList,
    Model,
    Receipt,
    Receipts,
    SnapshotInfo,
    SnapshotList,
    Status,
    TxBatch,
)

REQUEST_TIMEOUT_S = 60
#: Longer than an upstream holds a request for the feed or for a transaction's acceptance.
SILENCE_TIMEOUT_S = 15
ACCEPT_WAIT_S = 10
MAX_ANSWER_BYTES = 16 * 1024 * 1024


class UpstreamError(LedgerError):
    """`status` is the HTTP status, if the upstream's API turned the request down."""

    def __init__(self, url: str, problem: object, status: int | None = None) -> None:
        super().__init__(f"{url}: {problem}")
        self.status = status


def upstream_session() -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(
        REQUEST_TIMEOUT_S, sock_connect=SILENCE_TIMEOUT_S, sock_read=SILENCE_TIMEOUT_S
    )
    return aiohttp.ClientSession(timeout=timeout)


class Upstream:
    def __init__(self, session: aiohttp.ClientSession, url: str, token: str | None = None) -> None:
        self.url = url.rstrip("/")
        self._session = session
        self._token = token

    async def feed(self, first: int, max_bytes: int) -> FeedPage:
        body = await self._request(f"/v1/feed?from={first}", max_bytes=max_bytes)
        try:
            page = await asyncio.to_thread(decode_page, body)
        except (msgspec.DecodeError, RecursionError) as error:
            raise UpstreamError(self.url, f"its feed is malformed: {error}") from None
        if page.version != FEED_VERSION:
            raise UpstreamError(self.url, f"its feed is version {page.version}, not {FEED_VERSION}")
        return page

    async def submit(self, txs: Sequence[bytes]) -> list[Receipt]:
        if len(txs) == 1 and not proxies.fitting_count(txs):
            body = await self._request(f"/v1/txs?timeout={ACCEPT_WAIT_S}", txs[0])
            return [self._parse(Receipt, body)]
        batch = TxBatch(txs=list(txs))
        body = await self._request(f"/v1/txs/batch?timeout={ACCEPT_WAIT_S}", batch)
        results = self._parse(Receipts, body).results
        if len(results) != len(txs):
            raise UpstreamError(self.url, f"it gave {len(results)} receipts for {len(txs)}")
        return results

    async def receipt(self, tx_hash: bytes) -> Receipt:
        return self._parse(Receipt, await self._request(f"/v1/txs/{tx_hash.hex()}"))

    async def status(self) -> Status:
        return self._parse(Status, await self._request("/v1/status"))

    async def epochs(self, first: int) -> EpochList:
        return self._parse(EpochList, await self._request(f"/v1/epochs?from={first}"))

    async def snapshots(self) -> list[SnapshotInfo]:
        return self._parse(SnapshotList, await self._request("/v1/snapshots")).snapshots

    async def snapshot_chunk(self, height: int, index: int, begun: bytearray) -> bytes:
        """Go on after the bytes in `begun`, to which a failed attempt adds what it got."""
        return await self._request(f"/v1/snapshots/{height}/{index}", begun=begun)

    async def _request(
        self,
        path: str,
        body: Model | bytes | None = None,
        max_bytes: int = MAX_ANSWER_BYTES,
        begun: bytearray | None = None,
    ) -> bytes:
        try:
            response = await send(
                self._session,
                URL(self.url + path),
                body,
                token=self._token,
                first_byte=len(begun or b""),
            )
            is_success = response.status in (200, 206)
            if begun and response.status in (200, 416):  # it cannot go on from there
                begun.clear()
            reply = await read(response, max_bytes, begun if is_success else None)
        except (NodeFaultError, ValueError) as error:
            raise UpstreamError(self.url, error) from None
        if not is_success:
            refusal = reply.error()
            status = reply.status if isinstance(refusal, RequestError) else None
            raise UpstreamError(self.url, str(refusal)[:500], status)
        return reply.body

    def _parse(self, answer: type[Body], body: bytes) -> Body:
        try:
            return parse_answer(answer, body)
        except NodeFaultError as error:
            raise UpstreamError(self.url, error) from None
