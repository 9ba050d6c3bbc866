"""The three ways in to CometBFT's RPC: JSON-RPC by POST, a GET for each method, and a WebSocket."""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec
from aiohttp import web
from pydantic import BaseModel, Field

from ledger.errors import RequestError
from ledger.models import MAX_BODY_BYTES, ErrorBody, Model
from ledger.node.api.comet import jsonrpc
from ledger.node.api.comet.methods import METHODS, Method
from ledger.node.api.comet.params import from_url, url_schemas
from ledger.node.api.comet.shapes import Json
from ledger.node.api.comet.websocket import serve_websocket
from ledger.node.api.guards import read_body
from ledger.node.api.route import JSON, WEBSOCKET, Route

MAX_CALLS_PER_BATCH = 20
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


async def post_calls(request: web.Request, _: None) -> web.Response:
    """Make a CometBFT JSON-RPC call, or a batch of them, which are answered in order."""
    try:
        document = jsonrpc.parse_json(await read_body(request, MAX_BODY_BYTES))
        if not isinstance(document, list):
            return _respond(await _answer(request, document))
        if not 1 <= len(document) <= MAX_CALLS_PER_BATCH:
            raise jsonrpc.InvalidCallError(f"a batch holds 1 to {MAX_CALLS_PER_BATCH} calls")
        return _respond([await _answer(request, each) for each in document])
    except RequestError as error:
        return _respond(jsonrpc.failure(None, error), error.status)


async def _answer(request: web.Request, document: object) -> Json:
    try:
        return await jsonrpc.answer(request, jsonrpc.parse_call(document))
    except jsonrpc.InvalidCallError as error:
        return jsonrpc.failure(None, error)


def _url_route(name: str, method: Method) -> Route:
    async def get(request: web.Request, _: None) -> web.Response:
        try:
            given = from_url(method.takes, request.rel_url.raw_query_string)
            return _respond(
                jsonrpc.success(_URL_CALL_ID, await jsonrpc.run(request, method, given))
            )
        except RequestError as error:
            return _respond(jsonrpc.failure(_URL_CALL_ID, error), error.status)

    get.__name__ = f"comet_{name}"
    get.__doc__ = f"CometBFT's RPC: {method.handler.__doc__}"
    return CometRoute("GET", f"/{name}", get, RpcAnswer, method.takes, submits=method.needs_token)


def _respond(body: Json | list[Json], status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type=JSON)


COMET_ROUTES = [
    CometRoute("POST", "/", post_calls, JSON, body=JSON, submits=True),
    CometRoute("GET", "/websocket", serve_websocket, WEBSOCKET, submits=True),
    *(_url_route(name, method) for name, method in METHODS.items()),
]
