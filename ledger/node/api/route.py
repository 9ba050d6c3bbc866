"""A route, described once for both the server and its OpenAPI document."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, get_origin

from aiohttp import hdrs, web
from pydantic import BaseModel, ValidationError

from ledger.errors import RequestError
from ledger.models import ErrorBody
from ledger.node.api.params import Params
from ledger.node.core.service import NodeService
from ledger.primitives.typos import suggestion

SERVICE = web.AppKey("service", NodeService)
JSON = "application/json"
#: The `answer` of a route that upgrades to a WebSocket.
WEBSOCKET = "websocket"


@dataclass(frozen=True)
class Route:
    """`body` and `answer` are each a model, or the media type of something that is not one."""

    method: str
    path: str
    handler: Callable[[web.Request, Any], Awaitable[BaseModel | web.StreamResponse]]
    answer: type[BaseModel] | str
    params: type[Params] = Params
    body: type[BaseModel] | str | None = None
    #: Whether it may submit a transaction, and so needs the node's token, if that has one.
    submits: bool = False
    errors: tuple[type[BaseModel], ...] = (ErrorBody,)

    @property
    def methods(self) -> list[str]:
        only_reads = self.method == hdrs.METH_GET and not self.submits
        return [self.method, hdrs.METH_HEAD] if only_reads else [self.method]

    def param_schemas(self) -> dict[str, dict[str, Any]]:
        return dict(self.params.model_json_schema()["properties"])

    async def serve(self, request: web.Request) -> web.StreamResponse:
        answer = await self.handler(request, self._parse_params(request))
        return json_response(answer) if isinstance(answer, BaseModel) else answer

    def _parse_params(self, request: web.Request) -> Params:
        given: dict[str, object] = {}
        for name, value in request.query.items():
            field = self.params.model_fields.get(name)
            repeats = field is not None and get_origin(field.annotation) is list
            given[name] = request.query.getall(name) if repeats else value
        try:
            return self.params.model_validate({**given, **request.match_info})
        except ValidationError as error:
            raise _explained(error, self.params) from None


def json_response(body: BaseModel, status: int = 200) -> web.Response:
    return web.Response(body=as_json(body), status=status, content_type=JSON)


def as_json(body: BaseModel) -> bytes:
    return body.model_dump_json(exclude_unset=True).encode()


def _explained(error: ValidationError, params: type[Params]) -> RequestError:
    first = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(map(str, first["loc"]))
    reason = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        reason = f"there is no such name{suggestion(place, params.model_fields) or ''}"
    elif first["type"] == "string_pattern_mismatch":
        reason = f"it does not fit this: {params.model_fields[str(first['loc'][0])].description}"
    return RequestError(f"bad parameter{f' `{place}`' if place else ''}: {reason}")
