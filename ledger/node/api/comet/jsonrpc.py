"""The JSON-RPC 2.0 envelope: reading a call, running its method and wrapping the outcome."""

from collections.abc import AsyncIterator
from typing import TypeAlias

import msgspec
from aiohttp import web

from ledger.errors import NotFoundError, RequestError
from ledger.node.api.answers import gather_chunk
from ledger.node.api.bodies import require_few_values
from ledger.node.api.comet.methods import METHODS, Method
from ledger.node.api.comet.params import InvalidParamsError, NoParams, from_json
from ledger.node.api.comet.shapes import Json
from ledger.node.api.comet.streaming import encode
from ledger.node.api.guards import require_token
from ledger.node.api.route import SERVICE
from ledger.node.net.fairness import give_way

CallId: TypeAlias = int | str


class ParseError(RequestError):
    """The bytes are not JSON."""


class InvalidCallError(RequestError):
    """The JSON is not a call."""


class UnknownMethodError(NotFoundError):
    """CometBFT may have the method, but this node does not."""

    def __init__(self) -> None:
        super().__init__(f"this node has {', '.join(METHODS)}, and subscriptions on /websocket")


_ERROR_KINDS: dict[type[RequestError], tuple[int, str]] = {
    ParseError: (-32700, "Parse error. Invalid JSON"),
    InvalidCallError: (-32600, "Invalid Request"),
    UnknownMethodError: (-32601, "Method not found"),
    InvalidParamsError: (-32602, "Invalid params"),
}
#: What CometBFT calls every failure of a method, and so what its clients expect.
_METHOD_FAILED = (-32603, "Internal error")


class Call(msgspec.Struct):
    """The id is required: CometBFT does not run a call without one, and here it is told why."""

    id: CallId
    method: str
    params: object = None


def parse_json(data: bytes | str) -> object:
    try:
        require_few_values(data.encode() if isinstance(data, str) else data)
        return msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ParseError(str(error)) from None


def parse_call(document: object) -> Call:
    try:
        return msgspec.convert(document, Call)
    except msgspec.ValidationError as error:
        raise InvalidCallError(str(error)) from None


async def answer(request: web.Request, call: Call) -> Json:
    try:
        method = METHODS.get(call.method)
        if method is None:
            raise UnknownMethodError
        return success(call.id, await run(request, method, from_json(method.takes, call.params)))
    except RequestError as error:
        return failure(call.id, error)


async def run(request: web.Request, method: Method, given: NoParams) -> Json:
    if method.needs_token:
        require_token(request)
    await give_way()
    return await method.handler(request.app[SERVICE], given)


async def begin(whole: Json) -> tuple[bytes, AsyncIterator[bytes]]:
    """Encode an answer's first chunk. Until that is sent, a failure can still take its place."""
    rest = encode(whole)
    try:
        return await gather_chunk(rest), rest
    except RequestError as error:
        return await begin(failure(whole["id"], error))


def success(call_id: CallId, result: Json) -> Json:
    return {"jsonrpc": "2.0", "id": call_id, "result": result}


def failure(call_id: CallId | None, error: RequestError) -> Json:
    code, message = _ERROR_KINDS.get(type(error), _METHOD_FAILED)
    detail = {"code": code, "message": message, "data": str(error)}
    return {"jsonrpc": "2.0", "id": call_id, "error": detail}
