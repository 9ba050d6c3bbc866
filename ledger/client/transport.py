"""The one way to make an HTTP request of a node. It follows no redirect and uses no proxy."""

import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from typing import NamedTuple, TypeVar

import aiohttp
from pydantic import ValidationError
from yarl import URL

from ledger import errors
from ledger.errors import LedgerError
from ledger.models import ErrorBody, ErrorDetail, Model

#: A node takes aiohttp's own for that of release 0.2, which cannot follow an upgrade.
_USER_AGENT = "ledger"
#: What OpenSSL makes of an answer in plain HTTP, by its version.
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")
_ERROR_BY_CODE = {
    kind.code: kind
    for kind in (
        errors.RequestError,
        errors.UnauthorizedError,
        errors.NotFoundError,
        errors.PrunedError,
        errors.TooLargeError,
        errors.BusyError,
        errors.UnavailableError,
    )
}

Body = TypeVar("Body", bound=Model)


class NodeFaultError(LedgerError):
    """The node gave no usable answer. It may have acted on the request all the same."""


class UnreachableError(NodeFaultError):
    """There was no connection, so the request was not sent."""

    def __init__(self, reason: OSError) -> None:
        super().__init__(f"cannot connect ({reason.strerror or reason})")
        self.reason = reason


class HttpReply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    def error(self) -> LedgerError:
        try:
            return error_from(ErrorBody.model_validate_json(self.body).error)
        except ValidationError:
            if self.status == 413:
                return errors.TooLargeError("a proxy before the node refuses so large a request")
            problem = f"HTTP status {self.status}, from something that is not Ledger's API"
            return NodeFaultError(problem)


async def send(
    session: aiohttp.ClientSession,
    url: URL,
    body: Model | bytes | None = None,
    *,
    token: str | None = None,
    timeout: aiohttp.ClientTimeout | None = None,
    tls: ssl.SSLContext | None = None,
    first_byte: int = 0,
) -> aiohttp.ClientResponse:
    """GET, or POST if there is a body. The caller must `read` the response or close it."""
    headers = {"User-Agent": _USER_AGENT}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    if first_byte:
        headers["Range"] = f"bytes={first_byte}-"
    if isinstance(body, Model):
        headers["Content-Type"], body = "application/json", body.model_dump_json().encode()
    with network_faults():
        return await session.request(
            "GET" if body is None else "POST",
            url,
            data=None if body is None else BytesIO(body),
            headers=headers,
            allow_redirects=False,
            timeout=timeout or session.timeout,
            ssl=tls or True,
        )


async def read(
    response: aiohttp.ClientResponse, max_bytes: int, into: bytearray | None = None
) -> HttpReply:
    """The body is added to `into`, which keeps what came if the connection fails."""
    body = bytearray() if into is None else into
    with network_faults():
        async with response:
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > max_bytes:
                    raise NodeFaultError(f"the answer is over the limit of {max_bytes} bytes")
    return HttpReply(response.status, response.headers, bytes(body))


@contextmanager
def network_faults() -> Iterator[None]:
    try:
        yield
    except aiohttp.ClientConnectorError as error:
        if type(error) is aiohttp.ClientConnectorError and error.errno:
            raise UnreachableError(OSError(error.errno, os.strerror(error.errno))) from None
        if getattr(error.os_error, "reason", None) in _NOT_TLS:
            raise UnreachableError(OSError("it does not speak TLS; try http://")) from None
        raise UnreachableError(error.os_error) from None
    except aiohttp.ServerDisconnectedError:
        raise NodeFaultError(
            "it hung up without an answer. If it always does, it needs https://, or this is its "
            "peer port and not its API"
        ) from None
    except TimeoutError:
        raise NodeFaultError("no answer in time") from None
    except (aiohttp.ClientError, OSError, UnicodeError) as error:
        reason = str(error) or type(error).__name__
        raise NodeFaultError(f"the connection failed ({reason})") from None


def parse_answer(answer: type[Body], body: bytes) -> Body:
    try:
        return answer.model_validate_json(body)
    except ValidationError:
        raise NodeFaultError("the answer is not that of a Ledger node") from None


def error_from(detail: ErrorDetail) -> LedgerError:
    if detail.code == errors.RefusedError.code:
        return errors.RefusedError(detail.message, detail.result_code)
    return _ERROR_BY_CODE.get(detail.code, NodeFaultError)(detail.message)
