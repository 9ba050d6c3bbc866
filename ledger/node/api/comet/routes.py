"""The three ways in to CometBFT's RPC: JSON-RPC by POST, a GET for each method, and a WebSocket."""

import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
from aiohttp import hdrs, web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, Field

from ledger.errors import RequestError, TooLargeError
from ledger.models import MAX_BODY_BYTES, ErrorBody, Model
from ledger.node.api.answers import answer_in_pieces
from ledger.node.api.comet import jsonrpc
from ledger.node.api.comet.methods import METHODS, Method
from ledger.node.api.comet.params import from_url, url_schemas
from ledger.node.api.comet.shapes import Json
from ledger.node.api.comet.streaming import encode
from ledger.node.api.comet.websocket import serve_websocket
from ledger.node.api.guards import read_body
from ledger.node.api.route import JSON, WEBSOCKET, Route

MAX_CALLS_PER_BATCH = 20
#: Once a batch's answer is past this size, its other calls are not run.
MAX_BATCH_ANSWER_BYTES = 64 * 1024 * 1024
#: CometBFT's id for the answer to a GET.
_URL_CALL_ID = -1


class RpcErrorDetail(Model):
    code: int
    message: str
    data: str = Field(description="The cause")


class RpcAnswer(Model):
    """It has either `result` or `error`."""

    jsonrpc: Literal["2.0"]
    id: int | str | None
    result: dict[str, Any] | None = None
    error: RpcErrorDetail | None = None


@dataclass(frozen=True)
class CometRoute(Route):
    """Its handler reads the parameters, in CometBFT's spelling; `params` only documents them."""

    errors: tuple[type[BaseModel], ...] = (RpcAnswer, ErrorBody)

    def param_schemas(self) -> dict[str, dict[str, Any]]:
        return url_schemas(self.params)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        response = await self.handler(request, None)
        assert isinstance(response, web.StreamResponse)
        return response


async def post_calls(request: web.Request, _: None) -> web.StreamResponse:
    """Make a CometBFT JSON-RPC call, or a batch of them, which are answered in order."""
    try:
        document = jsonrpc.parse_json(await read_body(request, MAX_BODY_BYTES))
        if not isinstance(document, list):
            return await answer_in_pieces(request, _texts(await _answer(request, document)))
        if not 1 <= len(document) <= MAX_CALLS_PER_BATCH:
            raise jsonrpc.InvalidCallError(f"a batch holds 1 to {MAX_CALLS_PER_BATCH} calls")
        return await answer_in_pieces(request, _batch_texts(request, document))
    except RequestError as error:
        return _respond(jsonrpc.failure(None, error), error.status)


async def _batch_texts(request: web.Request, documents: list[object]) -> AsyncIterator[bytes]:
    size_bytes = 0
    for document in documents:
        yield b"," if size_bytes else b"["
        async for text in _texts(await _answer(request, document, size_bytes)):
            size_bytes += len(text)
            yield text
    yield b"]"


async def _texts(answer: Json) -> AsyncIterator[bytes]:
    first, rest = await jsonrpc.begin(answer)
    yield first
    async for text in rest:
        yield text


async def _answer(request: web.Request, document: object, answered_bytes: int = 0) -> Json:
    try:
        call = jsonrpc.parse_call(document)
    except jsonrpc.InvalidCallError as error:
        return jsonrpc.failure(None, error)
    if answered_bytes > MAX_BATCH_ANSWER_BYTES:
        reason = f"not run: the batch's answer is over {MAX_BATCH_ANSWER_BYTES} bytes already"
        return jsonrpc.failure(call.id, TooLargeError(reason))
    return await jsonrpc.answer(request, call)


def _url_route(name: str, method: Method) -> Route:
    async def get(request: web.Request, _: None) -> web.StreamResponse:
        try:
            given = from_url(method.takes, request.rel_url.raw_query_string)
            answer = jsonrpc.success(_URL_CALL_ID, await jsonrpc.run(request, method, given))
            return await answer_in_pieces(request, encode(answer))
        except RequestError as error:
            return _respond(jsonrpc.failure(_URL_CALL_ID, error), error.status)

    get.__name__ = f"comet_{name}"
    get.__doc__ = f"CometBFT's RPC: {method.handler.__doc__}"
    return CometRoute("GET", f"/{name}", get, RpcAnswer, method.takes, submits=method.needs_token)


@web.middleware
async def answer_unknown_methods(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer in JSON-RPC's form where a path has no route but looks like a method's name."""
    try:
        return await handler(request)
    except web.HTTPNotFound:
        if request.method != hdrs.METH_GET or not re.fullmatch(r"/[a-z_]+", request.path):
            raise
    error = jsonrpc.UnknownMethodError()
    return _respond(jsonrpc.failure(_URL_CALL_ID, error), error.status)


def _respond(body: Json, status: int) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type=JSON)


COMET_ROUTES = [
    CometRoute("POST", "/", post_calls, JSON, body=JSON, submits=True),
    CometRoute("GET", "/websocket", serve_websocket, WEBSOCKET, submits=True),
    *(_url_route(name, method) for name, method in METHODS.items()),
]
