"""Another node's API, as an observer or a joining node uses it. Every answer has a size limit."""

from collections.abc import Sequence
from typing import TypeVar

import aiohttp
import msgspec
from pydantic import BaseModel, ValidationError

from ledger.errors import LedgerError
from ledger.formats.feed import FEED_VERSION, FeedPage
from ledger.models import ErrorBody, Receipt, Receipts, SnapshotInfo, SnapshotList, Status, TxBatch

REQUEST_TIMEOUT_S = 60
#: Longer than an upstream holds a request for the feed or for a transaction's acceptance.
SILENCE_TIMEOUT_S = 15
ACCEPT_WAIT_S = 10
MAX_ANSWER_BYTES = 16 * 1024 * 1024

Answer = TypeVar("Answer", bound=BaseModel)


class UpstreamError(LedgerError):
    """`status` is the HTTP status, if the upstream answered with an error."""

    def __init__(self, url: str, problem: object, status: int | None = None) -> None:
        super().__init__(f"{url}: {problem}")
        self.status = status


def upstream_session() -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(
        REQUEST_TIMEOUT_S, sock_connect=SILENCE_TIMEOUT_S, sock_read=SILENCE_TIMEOUT_S
    )
    return aiohttp.ClientSession(timeout=timeout, auto_decompress=False)


class Upstream:
    def __init__(self, session: aiohttp.ClientSession, url: str, token: str | None = None) -> None:
        self.url = url.rstrip("/")
        self._session = session
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def feed(self, first: int, max_bytes: int) -> FeedPage:
        body = await self._request(f"/v1/feed?from={first}", max_bytes=max_bytes)
        try:
            page = msgspec.msgpack.decode(body, type=FeedPage)
        except (msgspec.DecodeError, RecursionError) as error:
            raise UpstreamError(self.url, f"its feed is malformed: {error}") from None
        if page.version != FEED_VERSION:
            raise UpstreamError(self.url, f"its feed is version {page.version}, not {FEED_VERSION}")
        return page

    async def submit(self, txs: Sequence[bytes]) -> list[Receipt]:
        batch = TxBatch(txs=list(txs)).model_dump_json().encode()
        body = await self._request(f"/v1/txs/batch?timeout={ACCEPT_WAIT_S}", batch)
        results = self._parse(Receipts, body).results
        if len(results) != len(txs):
            raise UpstreamError(self.url, f"it gave {len(results)} receipts for {len(txs)}")
        return results

    async def receipt(self, tx_hash: bytes) -> Receipt:
        return self._parse(Receipt, await self._request(f"/v1/txs/{tx_hash.hex()}"))

    async def status(self) -> Status:
        return self._parse(Status, await self._request("/v1/status"))

    async def snapshots(self) -> list[SnapshotInfo]:
        return self._parse(SnapshotList, await self._request("/v1/snapshots")).snapshots

    async def snapshot_chunk(self, height: int, index: int) -> bytes:
        return await self._request(f"/v1/snapshots/{height}/{index}")

    async def _request(
        self, path: str, body: bytes | None = None, max_bytes: int = MAX_ANSWER_BYTES
    ) -> bytes:
        answer = bytearray()
        try:
            async with self._session.request(
                "POST" if body else "GET",
                self.url + path,
                data=body,
                headers=self._headers,
                allow_redirects=False,
            ) as response:
                async for chunk in response.content.iter_any():
                    answer += chunk
                    if len(answer) > max_bytes:
                        raise UpstreamError(self.url, f"its answer is over {max_bytes} bytes")
        except TimeoutError:
            raise UpstreamError(self.url, "it does not answer") from None
        except aiohttp.ClientError as error:
            raise UpstreamError(self.url, str(error) or type(error).__name__) from None
        if response.status != 200:
            message = self._parse(ErrorBody, answer).error.message
            raise UpstreamError(self.url, message[:500], response.status)
        return bytes(answer)

    def _parse(self, model: type[Answer], body: bytes | bytearray) -> Answer:
        try:
            return model.model_validate_json(body)
        except ValidationError:
            raise UpstreamError(self.url, "its answer is not a Ledger node's") from None
