"""Sees transactions through to a receipt, and keeps track of whether a node may have them.

Until one may, an error means that nothing happened. From then on the only errors are an unknown
outcome and a failed verification. Transactions go to a further node only while none has accepted
them, because an application without nonces executes every copy.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import Literal

from ledger.client import proxies
from ledger.client.errors import OutcomeUnknownError
from ledger.client.nodes import RETRY_S, Nodes, RemoteNode, sleep_until
from ledger.client.reader import Reader
from ledger.client.transport import NodeFaultError, UnreachableError
from ledger.errors import BusyError, NotFoundError, RefusedError, RequestError, UnavailableError
from ledger.models import Receipt, Receipts, TxBatch

Wait = Literal["accepted", "committed"]
#: Takes a transaction's position and its final receipt.
OnSettled = Callable[[int, Receipt], None]

_FIRST_POLL_S = 0.01
_SLOWEST_POLL_S = 0.5


class Submission:
    def __init__(
        self,
        nodes: Nodes,
        reader: Reader,
        hashes: Sequence[bytes],
        wait: Wait,
        on_settled: OnSettled | None = None,
    ) -> None:
        self._nodes = nodes
        self._reader = reader
        self._hashes = hashes
        self._wait = wait
        self._on_settled = on_settled
        self._deadline = nodes.deadline()
        self._settled: dict[int, Receipt] = {}
        self._accepted: set[int] = set()
        self._in_doubt = False
        self._last_word = ""

    @classmethod
    def of(
        cls,
        nodes: Nodes,
        reader: Reader,
        txs: Sequence[bytes],
        wait: Wait,
        on_settled: OnSettled | None = None,
    ) -> "Submission":
        return cls(nodes, reader, [sha256(tx).digest() for tx in txs], wait, on_settled)

    async def send(self, txs: Sequence[bytes]) -> list[Receipt]:
        await self._persist(lambda node: self._hand_over(node, txs))
        return await self.follow()

    async def follow(self) -> list[Receipt]:
        """Wait for transactions that a node has already."""
        self._in_doubt = True
        if self._open():
            await self._persist(self._poll)
        return [self._settled[index] for index in range(len(self._hashes))]

    def _open(self) -> list[int]:
        return [index for index in range(len(self._hashes)) if index not in self._settled]

    async def _persist(self, attempt: Callable[[RemoteNode], Awaitable[None]]) -> None:
        while True:
            try:
                return await self._nodes.ask(attempt, self._deadline)
            except RequestError as error:
                if not self._in_doubt:
                    raise
                if not isinstance(error, UnavailableError | NotFoundError):
                    raise OutcomeUnknownError(self._hashes, str(error)) from None
                if time.monotonic() + RETRY_S >= self._deadline:
                    reason = f"after {self._nodes.timeout_s:g} s, {self._last_word or error}"
                    raise OutcomeUnknownError(self._hashes, reason) from None
            await asyncio.sleep(RETRY_S)

    async def _hand_over(self, node: RemoteNode, txs: Sequence[bytes]) -> None:
        sent_before = self._in_doubt
        unplaced = [index for index in self._open() if index not in self._accepted]
        receipts = await self._post(node, TxBatch(txs=[txs[index] for index in unplaced]))
        if len(receipts) != len(unplaced):
            raise NodeFaultError(f"{len(receipts)} receipts came for {len(unplaced)} sent")
        for index, said in zip(unplaced, receipts, strict=True):
            receipt = await self._reader.checked_receipt(node, said, self._hashes[index])
            if sent_before:
                receipt.duplicate = None  # most likely of our own first attempt
            # A refusal here says nothing about a copy that another node took.
            self._record(index, receipt, trust_refusal=not sent_before)
        if any(said.status == "pending" for said in receipts):
            raise NodeFaultError(self._last_word)

    async def _post(self, node: RemoteNode, batch: TxBatch) -> list[Receipt]:
        """Wait for a full node while its time lasts, as moving on could reorder transactions."""
        share_ends = time.monotonic() + self._nodes.share_s(self._deadline)
        while True:
            # The node should answer just before its share is over.
            wait_s = min(max(0.9 * (share_ends - time.monotonic()), 0.001), proxies.MAX_WAIT_S)
            was_in_doubt, self._in_doubt = self._in_doubt, True
            try:
                return await self._request(node, batch, f"{wait_s:.3f}")
            except (RequestError, UnreachableError) as error:
                self._in_doubt = was_in_doubt
                if not isinstance(error, BusyError) or node.not_before + RETRY_S >= share_ends:
                    raise
            await sleep_until(node.not_before)

    async def _request(self, node: RemoteNode, batch: TxBatch, timeout: str) -> list[Receipt]:
        (first, *others), params = batch.txs, {"wait": self._wait, "timeout": timeout}
        if others or len(first) > proxies.MAX_BODY_BYTES or proxies.fitting_count([first]):
            return (await node.fetch(Receipts, "/v1/txs/batch", params, batch)).results
        try:
            # This route's timeout does not tell whether it was accepted, so the rest is polled for.
            return [await node.fetch(Receipt, "/v1/txs", params | {"wait": "accepted"}, first)]
        except RefusedError as error:
            code, log = error.result_code, str(error)
            return [Receipt(hash=sha256(first).digest(), status="refused", code=code, log=log)]

    async def _poll(self, node: RemoteNode) -> None:
        pause_s = _FIRST_POLL_S
        for index in self._open():
            while True:
                with suppress(NotFoundError):
                    receipt = await self._reader.receipt(node, self._hashes[index])
                    self._record(index, receipt, trust_refusal=False)
                if index in self._settled:
                    break
                self._last_word = self._last_word or "no node has a receipt"
                await asyncio.sleep(pause_s)
                pause_s = min(1.5 * pause_s, _SLOWEST_POLL_S)

    def _record(self, index: int, receipt: Receipt, *, trust_refusal: bool) -> None:
        if receipt.status == "refused" and not trust_refusal:
            self._last_word = f"one node may have taken it, but another refused: {receipt.log}"
        elif receipt.status == "pending":
            self._last_word = "too few validators have stored the transaction so far"
        elif (receipt.status, self._wait) == ("accepted", "committed"):
            self._accepted.add(index)
            self._last_word = "the transaction is accepted, but not yet in a block"
        else:
            self._settled[index] = receipt
            if self._on_settled:
                self._on_settled(index, receipt)
