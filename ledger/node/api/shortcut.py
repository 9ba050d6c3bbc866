"""`POST /v1/txs` in its plainest form, served by callbacks. Any other form takes the usual route.

It is parsed in its client's turn, and is small enough to count against no quota.
"""

import asyncio
import time
from collections import deque
from email.utils import formatdate
from functools import lru_cache

from aiohttp import HttpVersion11, StreamReader, hdrs, web
from aiohttp.http import RawRequestMessage
from pydantic import ValidationError
from yarl import URL

from ledger.errors import RequestError
from ledger.node.api.guards import error_response, has_token
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.params import SubmitParams
from ledger.node.api.route import JSON, json_response
from ledger.node.api.routes import required_outcome
from ledger.node.api.sharing import SMALL_BODY_BYTES
from ledger.node.core.mempool import STAGES
from ledger.node.core.pending import ACCEPTED_JSON, Pending, TxStage
from ledger.node.core.service import NodeService
from ledger.node.net.connections import Connection

_PATH = "/v1/txs"
_ANSWERS_PER_TURN = 128
_LONGEST_TARGET = 100


class Shortcut:
    def __init__(self, service: NodeService, config: LiveConfig) -> None:
        self._service = service
        self._config = config
        self._loop = asyncio.get_running_loop()
        self._due: deque[_Submission] = deque()

    def offer(self, connection: Connection, message: RawRequestMessage, body: StreamReader) -> bool:
        given = _plain_params(message) if 0 < body.total_bytes <= SMALL_BODY_BYTES else None
        if given is None or not has_token(self._config, message.headers):
            return False
        submission = _Submission(self, connection, given)
        connection.owe_answer(submission.abandon)
        try:
            entry, is_repeat = self._service.admit(body.read_nowait(), connection.client)
        except RequestError as error:
            connection.answer(_as_bytes(error_response(error)))
        else:
            submission.wait_for(entry, is_repeat)
        return True

    def answer_soon(self, submission: "_Submission") -> None:
        """Not at once: one step of consensus can make a thousand due."""
        if not self._due:
            self._loop.call_soon(self._answer_some)
        self._due.append(submission)

    def _answer_some(self) -> None:
        due = [self._due.popleft() for _ in range(min(len(self._due), _ANSWERS_PER_TURN))]
        if self._due:
            self._loop.call_soon(self._answer_some)
        for submission in due:
            submission.answer()


class _Submission:
    __slots__ = ("_connection", "_entry", "_given", "_is_repeat", "_shortcut", "_stage")

    def __init__(self, shortcut: Shortcut, connection: Connection, given: SubmitParams) -> None:
        self._shortcut = shortcut
        self._connection = connection
        self._given = given
        self._stage = STAGES[given.wait]

    def wait_for(self, entry: Pending, is_repeat: bool) -> None:
        self._entry, self._is_repeat = entry, is_repeat
        self._connection.set_alarm(self._given.timeout, self._wake)
        entry.watch(self._stage, self._wake)

    def abandon(self) -> None:
        self._entry.unwatch(self._stage, self._wake)
        self._connection.clear_alarm()

    def answer(self) -> None:
        entry = self._entry
        if entry.stage is self._stage is TxStage.ACCEPTED and not self._is_repeat:
            answer = _accepted_head(int(time.time())) + entry.accepted_json()
        else:
            try:
                receipt = required_outcome(entry.receipt(self._is_repeat), self._given)
                answer = _as_bytes(json_response(receipt))
            except RequestError as error:
                answer = _as_bytes(error_response(error))
        self._connection.answer(answer)

    def _wake(self) -> None:
        self.abandon()
        self._shortcut.answer_soon(self)


def _plain_params(message: RawRequestMessage) -> SubmitParams | None:
    headers = message.headers
    if (
        message.method != hdrs.METH_POST
        or message.version != HttpVersion11
        or message.should_close
        or len(message.path) > _LONGEST_TARGET
        or hdrs.ORIGIN in headers
        or hdrs.EXPECT in headers
        or hdrs.CONTENT_ENCODING in headers
    ):
        return None
    return _params_in(message.path)


@lru_cache(256)
def _params_in(target: str) -> SubmitParams | None:
    if target.partition("?")[0] != _PATH:
        return None
    try:
        return SubmitParams.model_validate(dict(URL(target, encoded=True).query.items()))
    except ValidationError:
        return None


@lru_cache(1)
def _accepted_head(second: int) -> bytes:
    body = ACCEPTED_JSON % bytes(64)
    return _as_bytes(web.Response(body=body, content_type=JSON)).removesuffix(body)


def _as_bytes(response: web.Response) -> bytes:
    assert isinstance(response.body, bytes)
    response.headers[hdrs.CONTENT_LENGTH] = str(len(response.body))
    response.headers[hdrs.DATE] = formatdate(usegmt=True)
    headers = "".join(f"{name}: {value}\r\n" for name, value in response.headers.items())
    return f"HTTP/1.1 {response.status} {response.reason}\r\n{headers}\r\n".encode() + response.body
