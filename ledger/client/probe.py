"""One blocking GET, for the testnet's supervisor and the doctor. It uses no proxy."""

import ssl
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPMessage, HTTPSConnection
from urllib.parse import urlsplit

from ledger.home.config import Config

TIMEOUT_S = 5
MAX_REPLY_BYTES = 1024 * 1024


@dataclass(frozen=True)
class Reply:
    status: int
    headers: HTTPMessage
    body: bytes


def get(url: str, tls: ssl.SSLContext | None = None) -> Reply:
    """Raises OSError if no HTTP reply comes."""
    parts = urlsplit(url)
    try:
        connection = (
            HTTPSConnection(parts.netloc, timeout=TIMEOUT_S, context=tls)
            if parts.scheme == "https"
            else HTTPConnection(parts.netloc, timeout=TIMEOUT_S)
        )
        with closing(connection):
            connection.request("GET", parts.path)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read(MAX_REPLY_BYTES))
    except (HTTPException, UnicodeError) as error:
        raise ConnectionError(f"no HTTP reply ({type(error).__name__})") from error


def get_from_own_node(config: Config, path: str) -> Reply:
    # The API's certificate is for its public name, and this request stays on the machine.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_NONE
    return get(config.api_url + path, tls)
