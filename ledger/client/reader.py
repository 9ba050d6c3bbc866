"""Reads from one given node: verified if there is a genesis, and never older than the last read.

The reader remembers the highest height that it has seen, in a receipt or any other answer. A node
that has not come that far is made to wait or passed over, so a client reads its own writes.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from ledger.client.errors import VerificationError
from ledger.client.nodes import Params, RemoteNode
from ledger.client.seen import SeenChain
from ledger.client.transport import NodeFaultError
from ledger.errors import NotFoundError, RequestError
from ledger.models import (
    Block,
    Epoch,
    EpochList,
    QueryAnswer,
    Receipt,
    Receipts,
    ScanPage,
    SignedHeader,
    Simulation,
    Status,
)

if TYPE_CHECKING:
    from ledger.client.verifier import Verifier

_SLOW_READ_S = 0.5

Position = tuple[int, int]
_AtHeight = TypeVar("_AtHeight", QueryAnswer, ScanPage, Simulation)


class PageRequest(NamedTuple):
    path: str
    prefix: bytes
    after: bytes
    reverse: bool
    limit: int


class Reader:
    def __init__(self, verifier: "Verifier | None") -> None:
        self.verifier = verifier
        self.chain = SeenChain(verifier.genesis.hash.hex() if verifier else None)

    async def status(self, node: RemoteNode) -> Status:
        status = await node.fetch(Status, "/v1/status")
        if self.verifier:
            self.verifier.check_chain(status)
            header = await self._fetch_header(node, status.height)
            if status.epoch > self.verifier.epochs.lineage.latest.epoch:
                await self.verifier.epochs.learn(partial(fetch_epochs, node))
            self.verifier.check_status(status, header)
        return status

    async def header(self, node: RemoteNode, height: int) -> SignedHeader:
        await self._require_current(node)
        header = await self._fetch_header(node, height)
        if self.verifier:
            self.verifier.check_header(header, height)
        return header

    async def epochs(self, node: RemoteNode) -> list[Epoch]:
        if self.verifier:
            await self.verifier.epochs.learn(partial(fetch_epochs, node))
            return self.verifier.epochs.describe()
        found: list[Epoch] = []
        while (page := await fetch_epochs(node, len(found))).epochs:
            found += page.epochs
            if len(found) > page.latest:
                break
        return found

    async def query(
        self, node: RemoteNode, path: str, data: bytes, min_height: int, verify: bool
    ) -> QueryAnswer:
        verifier = self.verifier if verify else None
        params: Params = {"path": path, "data": data, "prove": "true" if verifier else None}
        answer = await self._read_state(
            node,
            lambda floor: node.fetch(QueryAnswer, "/v1/query", {**params, "min_height": floor}),
            min_height,
            verifier,
        )
        if verifier:
            await self._learn_epoch(node, answer.proof.header if answer.proof else None)
            if answer.height < verifier.lowest_state_height:  # its epoch has ended meanwhile
                return await self.query(node, path, data, min_height, verify)
            verifier.check_query(answer, path, data)
        if verifier is self.verifier:  # a verifying client takes no height on trust
            self.chain.saw(node.seen, answer.height)
        return answer

    async def scan(self, node: RemoteNode, wanted: PageRequest, min_height: int) -> ScanPage:
        params: Params = {
            **wanted._asdict(),
            "reverse": "true" if wanted.reverse else None,
            "prove": "true" if self.verifier else None,
        }
        page = await self._read_state(
            node,
            lambda floor: node.fetch(ScanPage, "/v1/scan", {**params, "min_height": floor}),
            min_height,
            self.verifier,
        )
        self._expect(_is_page_of(wanted, page), "the keys are out of order, or not those asked for")
        if self.verifier:
            await self._learn_epoch(node, page.header)
            if page.height < self.verifier.lowest_state_height:
                return await self.scan(node, wanted, min_height)
            self.verifier.check_page(page, wanted.path)
        self.chain.saw(node.seen, page.height)
        page.cursor = page.next.hex() if page.next else None  # checked, and an older node has none
        return page

    async def simulate(self, node: RemoteNode, tx: bytes) -> Simulation:
        return await self._read_state(
            node,
            lambda floor: node.fetch(Simulation, "/v1/txs/simulate", {"min_height": floor}, tx),
        )

    async def block(self, node: RemoteNode, height: int | None) -> Block:
        await self._require_current(node)
        seen = self.chain.height
        path = f"/v1/blocks/{'latest' if height is None else height}"
        block = await node.fetch(Block, path, {"receipts": "true"})
        known = min(seen, self.chain.height)  # which falls if the chain was replaced
        self._expect(height is not None or block.height >= known, "its latest block is an old one")
        return await self.checked_block(node, block, block.height if height is None else height)

    async def checked_block(self, node: RemoteNode, block: Block, height: int) -> Block:
        self._expect(block.height == height, f"it gave block {block.height} for height {height}")
        if self.verifier:
            self.verifier.check_block(block, await self._fetch_header(node, height))
        self.chain.saw(node.seen, height)
        return block

    async def receipt(self, node: RemoteNode, tx_hash: bytes, *, body: bool = False) -> Receipt:
        await self._require_current(node)
        receipt = await self._fetch_receipt(node, tx_hash, body)
        return await self.checked_receipt(node, receipt, tx_hash)

    async def checked_receipt(self, node: RemoteNode, receipt: Receipt, tx_hash: bytes) -> Receipt:
        self._expect(receipt.hash == tx_hash, "it gave the receipt of another transaction")
        if receipt.status != "committed":
            return self._uncommitted(receipt)
        self._expect(None not in (receipt.height, receipt.code), "the receipt is incomplete")
        if self.verifier:
            try:
                receipt = await self._proved(node, receipt, self.verifier)
            except NotFoundError as error:
                raise VerificationError(f"it cannot prove its receipt: {error}") from None
        self.chain.saw(node.seen, receipt.height or 0)
        return receipt

    async def search(
        self,
        node: RemoteNode,
        tags: Sequence[str],
        after: Position | None,
        descending: bool,
        limit: int,
    ) -> list[Receipt]:
        await self._require_current(node)
        params: Params = {
            "event": tags,
            "after": f"{after[0]}:{after[1]}" if after else None,
            "order": "desc" if descending else "asc",
            "limit": limit,
            "body": "true",
        }
        found = (await node.fetch(Receipts, "/v1/txs", params)).results
        places = ([after] if after else []) + [position(each) for each in found]
        self._expect(
            all(a > b if descending else a < b for a, b in pairwise(places))
            and all(each.status == "committed" and each.tx is not None for each in found),
            "the search results are repeated, out of order or incomplete",
        )
        receipts = [await self.checked_receipt(node, each, each.hash) for each in found]
        self._expect(
            not (self.verifier and tags) or all(has_event(each, tags) for each in receipts),
            "a search result has no certified event that matches",
        )
        return receipts

    async def _read_state(
        self,
        node: RemoteNode,
        ask: Callable[[int], Coroutine[None, None, _AtHeight]],
        min_height: int = 0,
        verifier: "Verifier | None" = None,
    ) -> _AtHeight:
        """Ask for no lower a height than the caller's, the latest epoch's, or any seen before."""
        floor = max(min_height, self.chain.height, verifier.lowest_state_height if verifier else 0)
        asking = asyncio.create_task(ask(floor))
        checking = asyncio.create_task(self._notice_new_chain(node))
        try:
            await asyncio.wait([asking, checking], return_when=asyncio.FIRST_COMPLETED)
            if not asking.done():
                await checking
            answer = await asking
        finally:
            asking.cancel()
            checking.cancel()
            await asyncio.gather(asking, checking, return_exceptions=True)
        self._expect(answer.height >= floor, f"the answer is from before height {floor}")
        return answer

    async def _notice_new_chain(self, node: RemoteNode) -> None:
        """Fail a slow read if the node has changed chains, since its height may never come."""
        genesis_hash = self.chain.genesis_hash
        await asyncio.sleep(_SLOW_READ_S)
        with suppress(RequestError, NodeFaultError):
            await node.fetch(Status, "/v1/status")
        if genesis_hash and node.seen.genesis_hash not in (genesis_hash, None):
            node.rest(0, "it now serves another chain")
            raise NodeFaultError(node.excuse)

    def _uncommitted(self, receipt: Receipt) -> Receipt:
        if self.verifier:
            self._expect(receipt.status != "rewritten", "a rewritten transaction has no proof")
            self._expect(receipt.height is None, "the receipt has a height but is not committed")
            receipt.tx = receipt.decoded = receipt.time = None
        return receipt

    async def _proved(self, node: RemoteNode, receipt: Receipt, verifier: "Verifier") -> Receipt:
        if receipt.proof is None:
            located = await self._fetch_receipt(node, receipt.hash, body=False)
            if position(located) != position(receipt):
                return await self._proved_by_block(node, receipt)
            receipt.proof = located.proof
        await self._learn_epoch(node, receipt.proof.header if receipt.proof else None)
        verifier.check_receipt(receipt, receipt.hash)
        return receipt

    async def _proved_by_block(self, node: RemoteNode, receipt: Receipt) -> Receipt:
        """The same bytes can be in the chain twice, and a lookup proves only one of the places."""
        height, index = position(receipt)
        block = await self.block(node, height)
        for proved in block.receipts or []:
            if (proved.index, proved.hash, proved.code) == (index, receipt.hash, receipt.code):
                proved.tx, proved.duplicate = block.txs[index], receipt.duplicate
                return proved
        raise VerificationError(f"the receipt is not at position {index} of block {height}")

    async def _fetch_receipt(self, node: RemoteNode, tx_hash: bytes, body: bool) -> Receipt:
        params = {"prove": "true" if self.verifier else None, "body": "true" if body else None}
        return await node.fetch(Receipt, f"/v1/txs/{tx_hash.hex()}", params)

    async def _fetch_header(self, node: RemoteNode, height: int) -> SignedHeader:
        header = await node.fetch(SignedHeader, f"/v1/headers/{height}")
        await self._learn_epoch(node, header)
        return header

    async def _learn_epoch(self, node: RemoteNode, header: SignedHeader | None) -> None:
        if self.verifier and header and self.verifier.lacks_epoch_of(header):
            await self.verifier.epochs.learn(partial(fetch_epochs, node))

    async def _require_current(self, node: RemoteNode) -> None:
        seen = self.chain.height
        if node.seen.height < seen:
            node.seen.height = (await node.fetch(Status, "/v1/status")).height
        if (height := node.seen.height) < min(seen, self.chain.height):
            node.rest(0, f"it is at height {height}, and this client has seen {seen}")
            raise NodeFaultError(node.excuse)

    def _expect(self, holds: bool, otherwise: str) -> None:
        if not holds:
            raise VerificationError(otherwise) if self.verifier else NodeFaultError(otherwise)


def position(receipt: Receipt) -> Position:
    return receipt.height or 0, receipt.index or 0


async def fetch_epochs(node: RemoteNode, first: int) -> EpochList:
    try:
        return await node.fetch(EpochList, "/v1/epochs", {"from": first})
    except NotFoundError:  # a release that knows only the genesis
        return EpochList(latest=0, epochs=[])


def has_event(receipt: Receipt, tags: Sequence[str]) -> bool:
    return any(
        f"{event.type}.{key}={value}" in tags
        for event in receipt.events or []
        for key, value in event.attributes
    )


def _is_page_of(wanted: PageRequest, page: ScanPage) -> bool:
    keys = [item.key for item in page.items]
    neighbours = pairwise([wanted.after, *keys] if wanted.after else keys)
    return (
        len(keys) <= wanted.limit
        and page.next in (None, *keys[-1:])
        and all(key and key.startswith(wanted.prefix) for key in keys)
        and all(a > b if wanted.reverse else a < b for a, b in neighbours)
    )
