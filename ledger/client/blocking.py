"""The blocking client: an `AsyncClient` on an event loop in a thread of its own.

So it works from any number of threads, and where a loop is running already, as in a notebook.
"""

import asyncio
import os
import threading
import weakref
from collections.abc import Callable, Coroutine, Generator, Sequence
from pathlib import Path
from typing import Self

from pydantic import BaseModel

from ledger.client.asynchronous import DEFAULT_NODE, DEFAULT_TIMEOUT_S, AsyncClient, ChainIdentity
from ledger.client.nodes import Answer
from ledger.client.submission import Wait
from ledger.errors import LedgerError
from ledger.models import (
    AppDescription,
    Block,
    Epoch,
    Equivocation,
    QueryAnswer,
    Receipt,
    ScanPage,
    SignedHeader,
    Simulation,
    Status,
)


class Client:
    """`AsyncClient` without `await`. Its arguments and methods are described there."""

    def __init__(
        self,
        nodes: str | Sequence[str] = DEFAULT_NODE,
        *,
        genesis: str | Path | None = None,
        token: str | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        epochs_dir: str | Path | None = None,
        trust: str | None = None,
    ) -> None:
        self.timeout_s = timeout_s
        self._client = AsyncClient(
            nodes,
            genesis=genesis,
            token=token,
            timeout_s=timeout_s,
            epochs_dir=epochs_dir,
            trust=trust,
        )
        self._worker = _Worker(self._client)
        self._stop = weakref.finalize(self, self._worker.stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stop()

    @property
    def node(self) -> str:
        return self._client.node

    def submit(self, tx: bytes | str, *, wait: Wait = "committed") -> Receipt:
        return self._worker.run(self._client.submit(tx, wait=wait))

    def submit_many(self, txs: Sequence[bytes | str], *, wait: Wait = "committed") -> list[Receipt]:
        return self._worker.run(self._client.submit_many(txs, wait=wait))

    def wait_for(self, tx_hash: bytes | str) -> Receipt:
        return self._worker.run(self._client.wait_for(tx_hash))

    def receipt(self, tx_hash: bytes | str) -> Receipt:
        return self._worker.run(self._client.receipt(tx_hash))

    def query(
        self,
        path: str,
        data: bytes | str | BaseModel = b"",
        *,
        min_height: int = 0,
        verify: bool = True,
    ) -> QueryAnswer:
        asking = self._client.query(path, data, min_height=min_height, verify=verify)
        return self._worker.run(asking)

    def scan(
        self,
        path: str,
        prefix: bytes | str = b"",
        *,
        after: bytes | str | None = None,
        cursor: str | None = None,
        reverse: bool = False,
        limit: int = 100,
        min_height: int = 0,
    ) -> ScanPage:
        scanning = self._client.scan(
            path,
            prefix,
            after=after,
            cursor=cursor,
            reverse=reverse,
            limit=limit,
            min_height=min_height,
        )
        return self._worker.run(scanning)

    def simulate(self, tx: bytes | str) -> Simulation:
        return self._worker.run(self._client.simulate(tx))

    def describe(self) -> AppDescription:
        return self._worker.run(self._client.describe())

    def search(
        self, *tags: str, after: Receipt | None = None, descending: bool = False, limit: int = 20
    ) -> list[Receipt]:
        searching = self._client.search(*tags, after=after, descending=descending, limit=limit)
        return self._worker.run(searching)

    def block(self, height: int | None = None) -> Block:
        return self._worker.run(self._client.block(height))

    def header(self, height: int) -> SignedHeader:
        return self._worker.run(self._client.header(height))

    def events(self, from_height: int | None = None) -> Generator[Block, None, None]:
        # Once dropped, the async generator is closed by the loop that it ran on.
        blocks = self._client.events(from_height)
        while True:
            yield self._worker.run(blocks.asend(None))

    def status(self) -> Status:
        return self._worker.run(self._client.status())

    def epochs(self) -> list[Epoch]:
        return self._worker.run(self._client.epochs())

    def evidence(self) -> list[Equivocation]:
        return self._worker.run(self._client.evidence())

    def chain(self) -> ChainIdentity:
        return self._worker.run(self._client.chain())


def run_on(
    client: Client, call: Callable[[AsyncClient], Coroutine[object, object, Answer]]
) -> Answer:
    """Run code that is written for an `AsyncClient`."""
    return client._worker.run(call(client._client))


class _Worker:
    def __init__(self, client: AsyncClient) -> None:
        self._pid = os.getpid()
        self._loop = asyncio.new_event_loop()
        self._stopping = asyncio.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
        self._thread.start()

    def run(self, call: Coroutine[object, object, Answer]) -> Answer:
        if self._stopped or os.getpid() != self._pid:
            call.close()
            raise LedgerError("this client is closed, or was made before a fork: make a new one")
        future = asyncio.run_coroutine_threadsafe(_awaited(call), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    def stop(self) -> None:
        self._stopped = True
        if os.getpid() == self._pid:
            self._loop.call_soon_threadsafe(self._stopping.set)
            if threading.current_thread() is not self._thread:  # the collector runs anywhere
                self._thread.join()

    def _serve(self, client: AsyncClient) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stopping.wait())
            runner.run(client.close())


async def _awaited(call: Coroutine[object, object, Answer]) -> Answer:
    """A task needs a true coroutine, which a step of an async generator is not."""
    return await call
