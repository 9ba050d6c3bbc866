"""Sends a signed message so that it takes effect in order, and once.

Under the outbox's lock, a sender takes the first nonce that is neither used nor in flight, records
the transaction, and submits it behind copies of those still in flight. A node skips the copies that
it has, and one that lacks them needs them first. The wait for a commit is outside the lock.

A retry signs nothing new: it submits the recorded bytes, and their nonce lets them count once.
Once the program has looked a transaction up and seen it succeed, the same message is a new one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ledger.client.asynchronous import AsyncClient, peek_at_receipt, require_success
from ledger.client.errors import FailedError, OutcomeUnknownError
from ledger.client.lookups import was_seen_to_succeed, when_seen_to_succeed
from ledger.client.submission import Wait
from ledger.errors import NotFoundError, RefusedError, RequestError
from ledger.models import Receipt
from ledger.primitives.codes import Code
from ledger.wallet.errors import WalletError
from ledger.wallet.outbox import Outbox, OutboxEntry
from ledger.wallet.reading import read_number

#: Past these, a send first waits for those ahead to commit. They keep it to one request.
MAX_IN_FLIGHT = 1000
MAX_IN_FLIGHT_BYTES = 2**20


class Sender:
    def __init__(self, client: AsyncClient, outbox: Outbox, address: str) -> None:
        self._client = client
        self._outbox = outbox
        self._address = address

    async def send(self, sign: Callable[[int], bytes], wait: Wait, again: bool) -> Receipt:
        """`sign` makes the transaction for a nonce."""
        async with self._outbox.locked(self._client.timeout_s):
            ahead, nonce, height = await self._in_flight()
            entry = OutboxEntry(nonce, height, sign(nonce))
            for abandoned in self._outbox.claim_abandoned(entry.tx):
                if not again and not was_seen_to_succeed(abandoned.hash):
                    entry, receipt = abandoned, await self._resubmit(abandoned, ahead)
                    break
                self._outbox.mark_reported(abandoned)
            else:
                receipt = await self._submit_new(entry, ahead)
        with self._reporting(entry):
            if wait == "committed" and receipt.status == "accepted":
                duplicate = receipt.duplicate
                receipt = await self._client.wait_for(entry.hash)
                if duplicate:
                    receipt.duplicate = True
            return require_success(receipt)

    async def _in_flight(self) -> tuple[list[OutboxEntry], int, int]:
        """Return the unbroken run in flight, the nonce after it, and the height read at."""
        entries = {entry.nonce: entry for entry in await self._outbox.in_flight()}
        floor = max((entry.height for entry in entries.values()), default=0)
        nonce, height = await read_number(self._client, "/nonce", self._address, floor)
        if nonce == 0 and 0 in entries and await self._has_failed(entries[0], height):
            self._outbox.remove(entries.pop(0))  # or a later send would make it take effect
        ahead = []
        while nonce in entries:
            ahead.append(entries[nonce])
            nonce += 1
        if len(ahead) >= MAX_IN_FLIGHT or sum(len(each.tx) for each in ahead) > MAX_IN_FLIGHT_BYTES:
            await self._drain(ahead)
            ahead = []
        return ahead, nonce, height

    async def _has_failed(self, entry: OutboxEntry, by_height: int) -> bool:
        """A key's first transaction leaves its nonce unused if it cannot pay its fee."""
        try:
            receipt = await peek_at_receipt(self._client, entry.hash)
        except NotFoundError:
            return False
        return bool(receipt.code and receipt.height and receipt.height <= by_height)

    async def _drain(self, ahead: list[OutboxEntry]) -> None:
        try:
            await self._client.submit_many([entry.tx for entry in ahead])
        except OutcomeUnknownError:
            raise WalletError(
                f"{len(ahead)} earlier transactions have yet to commit, so this one was not sent"
            ) from None

    async def _submit_new(self, entry: OutboxEntry, ahead: list[OutboxEntry]) -> Receipt:
        await self._outbox.add(entry)
        self._report_on_lookup(entry)
        try:
            receipt = await self._submit(entry, ahead)
            if receipt.status == "refused":
                require_success(receipt)
        except RequestError:  # no node has it
            self._outbox.remove(entry)
            self._outbox.mark_reported(entry)
            raise
        # Only now, so that an entry with the latest height always stays.
        for used in await self._outbox.in_flight():
            if used.nonce < entry.nonce - len(ahead) and used.height <= entry.height:
                self._outbox.remove(used)
        return receipt

    async def _resubmit(self, entry: OutboxEntry, in_flight: list[OutboxEntry]) -> Receipt:
        await self._outbox.reserve(entry)
        self._report_on_lookup(entry)
        try:
            receipt = await self._submit(
                entry, [each for each in in_flight if each.nonce < entry.nonce]
            )
            if receipt.status == "refused":
                receipt = await self._explain_refusal(entry, receipt)
        except RequestError as error:
            raise OutcomeUnknownError([entry.hash], str(error)) from None
        receipt.duplicate = True
        return receipt

    async def _explain_refusal(self, entry: OutboxEntry, refusal: Receipt) -> Receipt:
        if refusal.code != Code.NONCE_USED:
            raise RefusedError(f"it was sent before, and now a node refuses it: {refusal.log}")
        with suppress(NotFoundError):
            if (receipt := await peek_at_receipt(self._client, entry.hash)).status == "committed":
                return receipt
        self._outbox.mark_reported(entry)
        raise WalletError(
            f"the earlier attempt, {entry.hash.hex()}, has no receipt and its nonce is used: "
            "another transaction took its place, or its block was pruned. Check the balance, "
            "because sending this again makes a new transaction"
        )

    async def _submit(self, entry: OutboxEntry, ahead: list[OutboxEntry]) -> Receipt:
        try:
            *earlier, receipt = await self._client.submit_many(
                [each.tx for each in (*ahead, entry)], wait="accepted"
            )
        except OutcomeUnknownError as error:
            error.hashes = (entry.hash,)
            raise
        for each, outcome in zip(ahead, earlier, strict=True):
            if outcome.status == "refused" and outcome.code != Code.NONCE_USED:
                self._outbox.remove(each)  # or its nonce would hold up all later ones for ever
        return receipt

    def _report_on_lookup(self, entry: OutboxEntry) -> None:
        """Clear its mark on disk too, for the sake of the next process that uses the wallet."""
        when_seen_to_succeed(entry.hash, self._outbox.reporter(entry))

    @contextmanager
    def _reporting(self, entry: OutboxEntry) -> Iterator[None]:
        """Close the matter once the caller is about to hear a final outcome."""
        try:
            yield
        except RefusedError as error:
            if isinstance(error, FailedError) and error.result_code == Code.NONCE_AHEAD:
                reason = "it came before an earlier nonce, and can take effect once that is used"
                raise OutcomeUnknownError([entry.hash], reason) from None
            self._outbox.mark_reported(entry)
            raise
        self._outbox.mark_reported(entry)
