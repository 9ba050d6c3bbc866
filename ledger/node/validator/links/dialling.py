"""Opens a connection to a peer, or says in an operator's words why that failed."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from http import HTTPStatus

import aiohttp

from consensus.message import Lane
from ledger.node.validator.links.greeting import PATHS, mismatch
from ledger.node.validator.links.link import LinkBrokenError, Socket, max_frame_bytes
from ledger.util.hostport import HostPort


@asynccontextmanager
async def session_for(
    context: ssl.SSLContext, greeted: Callable[[Mapping[str, str]], None]
) -> AsyncIterator[aiohttp.ClientSession]:
    """Make a session for one attempt. Closing it drops the socket without waiting for the peer."""

    async def read_greeting(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        response = await send(request)
        if response.status == HTTPStatus.SWITCHING_PROTOCOLS:
            greeted(response.headers)
        return response

    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context), middlewares=[_refuse_redirects, read_greeting]
    ) as session:
        yield session


async def dial(
    session: aiohttp.ClientSession,
    address: HostPort | str,
    lane: Lane,
    greeting: Mapping[str, str],
    timeout_s: float,
) -> Socket:
    try:
        async with asyncio.timeout(timeout_s):
            return await session.ws_connect(
                f"wss://{address}{PATHS[lane]}",
                headers=greeting,
                autoping=False,
                autoclose=False,
                max_msg_size=max_frame_bytes(lane),
            )
    except aiohttp.WSServerHandshakeError as error:
        if error.status == 403:
            raise LinkBrokenError(
                "it takes no dial from us, as an older Ledger takes none from a validator that "
                "comes later in the genesis; waiting for it to dial"
            ) from None
        found = mismatch(error.headers or {}, greeting) if error.status == 409 else None
        raise LinkBrokenError(found or f"it answered with status {error.status}") from None
    except aiohttp.ClientConnectorCertificateError:
        raise LinkBrokenError(
            "its certificate is not the one on its card: it has another genesis, or the "
            "address is another node's"
        ) from None
    except aiohttp.ClientConnectorError as error:
        refused = isinstance(error.os_error, ConnectionRefusedError)
        cause = "nothing listens there" if refused else error.strerror or "no answer"
        raise LinkBrokenError(f"cannot connect: {cause}") from None
    except TimeoutError:
        raise LinkBrokenError("it does not answer") from None
    except (aiohttp.ClientError, OSError):
        raise LinkBrokenError("it hung up; does it know our certificate?") from None
    except LinkBrokenError:
        raise
    except Exception as error:  # the address and the answer are both the peer's to choose
        raise LinkBrokenError(f"cannot connect: {error!r}") from None


async def _refuse_redirects(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Following a redirect would let a peer send this node to any address, and without TLS."""
    response = await send(request)
    if 300 <= response.status < 400:
        response.close()
        raise LinkBrokenError("it answered with a redirect")
    return response
