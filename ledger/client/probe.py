"""One blocking GET, for the testnet's supervisor and the doctor."""

import asyncio
import ssl

import aiohttp
from yarl import URL

from ledger.client.transport import HttpReply, NodeFaultError, UnreachableError, read, send
from ledger.home.config import Config

TIMEOUT_S = 5
MAX_REPLY_BYTES = 1024 * 1024


def get(url: str, tls: ssl.SSLContext | None = None) -> HttpReply:
    """Raises OSError if no HTTP reply comes."""

    async def ask() -> HttpReply:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_S)) as session:
            return await read(await send(session, URL(url), tls=tls), MAX_REPLY_BYTES)

    try:
        return asyncio.run(ask())
    except UnreachableError as error:
        raise error.reason from None
    except (NodeFaultError, ValueError) as error:
        raise ConnectionError(str(error)) from None


def get_from_own_node(config: Config, path: str) -> HttpReply:
    # The API's certificate is for its public name, and this request stays on the machine.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_NONE
    return get(config.api_url + path, tls)
