"""Sends transactions that are submitted at the same time in one request, which costs far less.

Each caller still gets its own receipt or error, as soon as that is known.
"""

import asyncio
from hashlib import sha256

from ledger.client.errors import OutcomeUnknownError
from ledger.client.nodes import Nodes
from ledger.client.reader import Reader
from ledger.client.submission import Submission, Wait
from ledger.errors import TooLargeError
from ledger.models import Receipt

#: Together these keep a request below what proxies let through.
MAX_MERGED_TXS = 256
MAX_MERGED_TX_BYTES = 2048
#: While another request is under way, a transaction waits this long for company.
LINGER_S = 0.002

_Call = tuple[bytes, asyncio.Future[Receipt]]


class Merger:
    def __init__(self, nodes: Nodes, reader: Reader) -> None:
        self._nodes = nodes
        self._reader = reader
        self._gathering: dict[Wait, list[_Call]] = {}
        self._requests: set[asyncio.Task[None]] = set()

    async def submit(self, tx: bytes, wait: Wait) -> Receipt:
        if not 0 < len(tx) <= MAX_MERGED_TX_BYTES:
            return (await Submission.of(self._nodes, self._reader, [tx], wait).send([tx]))[0]
        calls = self._gathering.get(wait)
        if calls is None or len(calls) == MAX_MERGED_TXS:
            calls = self._gathering[wait] = []
            request = asyncio.create_task(self._gather_and_send(calls, wait))
            self._requests.add(request)
            request.add_done_callback(self._requests.discard)
            request.add_done_callback(lambda _: self._stop_gathering(calls, wait))
        answer: asyncio.Future[Receipt] = asyncio.get_running_loop().create_future()
        calls.append((tx, answer))
        return await answer

    async def _gather_and_send(self, calls: list[_Call], wait: Wait) -> None:
        if len(self._requests) > 1:
            await asyncio.sleep(LINGER_S)
        self._stop_gathering(calls, wait)
        if wanted := [call for call in calls if not call[1].cancelled()]:
            sending = asyncio.create_task(self._send(wanted, wait))
            try:
                await asyncio.wait([answer for _, answer in wanted])
            finally:
                sending.cancel()  # in case every caller has left

    def _stop_gathering(self, calls: list[_Call], wait: Wait) -> None:
        if self._gathering.get(wait) is calls:
            del self._gathering[wait]

    async def _send(self, calls: list[_Call], wait: Wait) -> None:
        def deliver(index: int, receipt: Receipt) -> None:
            if not calls[index][1].done():
                calls[index][1].set_result(receipt)

        txs = [tx for tx, _ in calls]
        try:
            await Submission.of(self._nodes, self._reader, txs, wait, deliver).send(txs)
        except Exception as error:
            if isinstance(error, TooLargeError) and len(calls) > 1:  # so none was taken
                await asyncio.gather(*(self._send([call], wait) for call in calls))
            for tx, answer in calls:
                if not answer.done():
                    answer.set_exception(_for_one(tx, error))


def _for_one(tx: bytes, error: Exception) -> Exception:
    if isinstance(error, OutcomeUnknownError):
        return OutcomeUnknownError([sha256(tx).digest()], error.reason)
    return error
