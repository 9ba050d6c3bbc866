"""What stands between a request and its handler: errors, limits, the token and CORS."""

import asyncio
import hmac
import logging
import re
from collections.abc import Callable

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from ledger.errors import RefusedError, RequestError, TooLargeError, UnauthorizedError
from ledger.models import GENESIS_HEADER, ErrorBody, ErrorDetail
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.route import SERVICE, json_response
from ledger.node.net.fairness import give_way
from storage.errors import StoreError

CONFIG = web.AppKey("config", LiveConfig)
#: Called with an error after which the node must not go on.
FAIL = web.AppKey[Callable[[Exception], object]]("fail")

BODY_TIMEOUT_S = 30
RETRY_AFTER_S = 1
_HEADERS_TAKEN = "Authorization, Content-Type, Last-Event-ID"

log = logging.getLogger(__name__)


@web.middleware
async def answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RequestError as error:
        return error_response(error)
    except web.HTTPMethodNotAllowed as error:
        return _answer_other_method(request, error.allowed_methods)
    except web.HTTPException as error:
        code = error.reason.lower().replace(" ", "_")
        message = f"{error.reason}: {request.method} {request.path}. See /openapi.json."
        return _error(error.status, code, message)
    except StoreError as error:
        request.app[FAIL](error)
        return _error(500, "store_failed", "this node's store has failed, and it is stopping")
    except ConnectionError:
        return _error(400, "disconnected", "the client hung up")
    except Exception:
        log.exception("failed to serve %s %s", request.method, request.path)
        return _error(500, "internal", "this is a bug in the node; its log has the details")


def _answer_other_method(request: web.Request, served: set[str]) -> web.Response:
    """OPTIONS is what browsers ask before a call across origins, and HAProxy's default check."""
    methods = ", ".join(sorted({*served, hdrs.METH_OPTIONS}))
    if request.method == hdrs.METH_OPTIONS:
        response = web.Response(status=204)
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_METHODS] = methods
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_HEADERS] = _HEADERS_TAKEN
    else:
        message = f"{request.path} takes {methods}, not {request.method}. See /openapi.json."
        response = _error(405, "method_not_allowed", message)
    response.headers[hdrs.ALLOW] = methods
    return response


async def name_the_chain(request: web.Request, response: web.StreamResponse) -> None:
    """Let a client tell a node that lags from one on another chain."""
    response.headers[GENESIS_HEADER] = request.app[SERVICE].genesis.hash.hex()


async def add_cors_headers(request: web.Request, response: web.StreamResponse) -> None:
    if not request.app[CONFIG].api.cors_origins:
        return
    origin = request.headers.get(hdrs.ORIGIN)
    response.headers.add(hdrs.VARY, "Origin")
    if origin and is_allowed_origin(request, origin):
        response.headers[hdrs.ACCESS_CONTROL_ALLOW_ORIGIN] = origin
        response.headers[hdrs.ACCESS_CONTROL_EXPOSE_HEADERS] = f"Retry-After, {GENESIS_HEADER}"


def is_allowed_origin(request: web.Request, origin: str) -> bool:
    """Say whether `api.cors_origins` lets the web pages of this origin use the node."""
    on_any_port = re.sub(r":\d+$", "", origin) + ":*"
    return not {origin, on_any_port, "*"}.isdisjoint(request.app[CONFIG].api.cors_origins)


def require_token(request: web.Request) -> None:
    """Every way of submitting a transaction calls this first."""
    token = request.app[CONFIG].api.submit_token
    if token is None:
        return
    scheme, _, offered = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    matches = hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())
    if not (scheme.lower() == "bearer" and matches):
        raise UnauthorizedError("submitting needs this node's token: `Authorization: Bearer TOKEN`")


async def read_body(request: web.Request, max_bytes: int) -> bytes:
    if request.headers.get(hdrs.CONTENT_ENCODING, "identity").lower() != "identity":
        raise RequestError("compressed bodies are not supported")
    body = request.content.read_nowait()
    if not request.content.at_eof() and (request.content_length or 0) <= max_bytes:
        body = await _read_rest(request, bytearray(body), max_bytes)
    if max(len(body), request.content_length or 0) > max_bytes:
        raise TooLargeError(f"the body is over the limit of {max_bytes} bytes")
    return body


async def _read_rest(request: web.Request, body: bytearray, max_bytes: int) -> bytes:
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            while len(body) <= max_bytes and (chunk := await request.content.readany()):
                body += chunk
    except TimeoutError:
        raise RequestError(f"the body did not arrive within {BODY_TIMEOUT_S} s") from None
    except web.RequestPayloadError as error:
        raise RequestError(f"the body is malformed: {error}") from None
    await give_way()
    return bytes(body)


def error_response(error: RequestError) -> web.Response:
    response = json_response(error_body(error), error.status)
    if error.status in (429, 503):
        response.headers[hdrs.RETRY_AFTER] = str(RETRY_AFTER_S)
    if error.status == 401:
        response.headers[hdrs.WWW_AUTHENTICATE] = "Bearer"
    return response


def error_body(error: RequestError) -> ErrorBody:
    detail = ErrorDetail(code=error.code, message=str(error))
    if isinstance(error, RefusedError) and error.result_code:
        detail.result_code = error.result_code
    return ErrorBody(error=detail)


def _error(status: int, code: str, message: str) -> web.Response:
    return json_response(ErrorBody(error=ErrorDetail(code=code, message=message)), status)
