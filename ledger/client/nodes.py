"""HTTP to one node, and failing over between several.

A client stays with one node until that fails, since a node keeps the order of what it is sent.
Each node gets an equal share of the timeout, so one that hangs cannot use it all up.
"""

import asyncio
import logging
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TypeVar
from urllib.parse import quote, urlencode

import aiohttp
from yarl import URL

from ledger import errors
from ledger.client.errors import TooOldError, VerificationError
from ledger.client.seen import SeenChain, SeenNode
from ledger.client.transport import Body, NodeFaultError, parse_answer, read, send
from ledger.errors import LedgerError
from ledger.models import GENESIS_HEADER, Model
from ledger.util.text import printable

MAX_ANSWER_BYTES = 512 * 2**20
MAX_CONNECTIONS = 256
#: The pause before asking a node again, unless its Retry-After is longer.
RETRY_S = 0.1

Answer = TypeVar("Answer")
Params = Mapping[str, str | bytes | float | Sequence[str] | None]

log = logging.getLogger(__name__)


def parse_url(text: str) -> str:
    """Return a node's URL in one spelling. A bare `host:port`, or CometBFT's `tcp://`, is HTTP."""
    typed = text.strip().removeprefix("tcp://")
    try:
        url = URL(typed if "://" in typed else f"http://{typed}")
        if url.user or url.password:
            raise LedgerError("a node's URL cannot hold a user or password; use a token")
        if url.scheme in ("http", "https") and url.host and not re.search(r"[\s?#]", typed):
            return str(url).rstrip("/")
    except ValueError:
        pass
    raise LedgerError(f"{text!r} is not a node's URL, such as http://127.0.0.1:26657")


class Sessions:
    """The HTTP session, opened on first use because it belongs to the running event loop."""

    def __init__(self, token: str | None) -> None:
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise LedgerError("the token holds characters other than printable ASCII")
        self.token = token
        self._session: aiohttp.ClientSession | None = None

    @property
    def session(self) -> aiohttp.ClientSession:
        if self._session is None:
            connector = aiohttp.TCPConnector(limit=MAX_CONNECTIONS)
            self._session = aiohttp.ClientSession(connector=connector)
        return self._session

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None


class RemoteNode:
    def __init__(self, url: str, connections: Sessions, chain: SeenChain) -> None:
        self.url = url
        self.seen = SeenNode()
        #: The monotonic time before which it asked to be left alone, and why.
        self.not_before = 0.0
        self.excuse = ""
        self._connections = connections
        self._chain = chain

    async def fetch(
        self,
        answer: type[Body],
        path: str,
        params: Params | None = None,
        body: Model | bytes | None = None,
    ) -> Body:
        reply = await read(await self.open(path, params or {}, body), MAX_ANSWER_BYTES)
        return parse_answer(answer, reply.body)

    async def open(
        self,
        path: str,
        params: Params,
        body: Model | bytes | None = None,
        silence_s: float | None = None,
    ) -> aiohttp.ClientResponse:
        """GET, or POST if there is a body. Raises what the node answers other than 200."""
        given = {name: value for name, value in params.items() if value is not None}
        query = urlencode(given, doseq=True, quote_via=quote, errors="surrogateescape")
        response = await send(
            self._connections.session,
            URL(f"{self.url}{path}?{query}", encoded=True),
            body,
            token=self._connections.token,
            timeout=aiohttp.ClientTimeout(sock_connect=silence_s, sock_read=silence_s),
        )
        try:
            self._chain.observe(self.seen, response.headers.get(GENESIS_HEADER))
        except LedgerError:
            response.close()
            raise
        if response.status == 200:
            return response
        error = (await read(response, MAX_ANSWER_BYTES)).error()
        if response.status in (429, 503):
            self.rest(_retry_after_s(response.headers.get("Retry-After", "")), str(error))
        raise error

    def rest(self, pause_s: float, excuse: str) -> None:
        self.not_before, self.excuse = time.monotonic() + max(pause_s, RETRY_S), excuse


class Nodes:
    def __init__(self, nodes: Sequence[RemoteNode], timeout_s: float) -> None:
        self.all = nodes
        self.timeout_s = timeout_s
        self.current = nodes[0]

    def deadline(self) -> float:
        return time.monotonic() + self.timeout_s

    def share_s(self, deadline: float) -> float:
        return min(self.timeout_s / len(self.all), deadline - time.monotonic())

    def leave(self, node: RemoteNode) -> None:
        if node is self.current:
            self.current = self.all[(self.all.index(node) + 1) % len(self.all)]

    async def ask(
        self,
        attempt: Callable[[RemoteNode], Awaitable[Answer]],
        deadline: float,
        *,
        timed: bool = True,
    ) -> Answer:
        """Return the first node's answer that holds up. Only those who asked for it are retried.

        An attempt that is not `timed` is not cut off at the end of its share.
        """
        first = self.all.index(self.current)
        queue = [*self.all[first:], *self.all[:first]]
        problems: dict[RemoteNode, LedgerError] = {}
        while queue:
            node = min(queue, key=lambda each: max(each.not_before - time.monotonic(), 0))
            queue.remove(node)
            if max(node.not_before, time.monotonic()) >= deadline:
                problems.setdefault(node, NodeFaultError(node.excuse or "no time was left to ask"))
                continue
            await sleep_until(node.not_before)
            try:
                async with asyncio.timeout(self.share_s(deadline) if timed else None):
                    return await attempt(node)
            except (errors.NotFoundError, errors.PrunedError) as error:
                problems[node] = error
                continue
            except TimeoutError:
                problems.setdefault(node, NodeFaultError("no answer in time"))
            except (NodeFaultError, errors.BusyError, errors.UnavailableError) as error:
                problems[node] = error
                if node.not_before > time.monotonic() and not _any_missing(problems):
                    queue.append(node)
            except VerificationError as error:
                problems[node] = error
                if queue and not isinstance(error, TooOldError):
                    log.warning("%s failed verification: %s", node.url, printable(str(error)))
            self.leave(node)
        raise _most_telling(problems)


async def sleep_until(moment: float) -> None:
    if (pause_s := moment - time.monotonic()) > 0:
        await asyncio.sleep(pause_s)


def _retry_after_s(header: str) -> float:
    """The header holds either seconds or a date."""
    if header.isdecimal():
        return float(header)
    try:
        return (parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError, OverflowError):
        return 0


def _any_missing(problems: Mapping[RemoteNode, LedgerError]) -> bool:
    """A node that is up to date and lacks something has answered: do not wait for the others."""
    return any(isinstance(error, errors.NotFoundError) for error in problems.values())


def _most_telling(problems: Mapping[RemoteNode, LedgerError]) -> LedgerError:
    for error in problems.values():
        if isinstance(error, TooOldError):
            return error
    for node, error in problems.items():
        if isinstance(error, VerificationError):
            return VerificationError(f"{node.url} failed verification: {error}")
    for kind in (errors.PrunedError, errors.NotFoundError):
        for error in problems.values():
            if isinstance(error, kind):
                return error
    return errors.UnavailableError(
        "; ".join(f"{node.url}: {error}" for node, error in problems.items())
    )
