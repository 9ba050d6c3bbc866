"""A node's settings. Each one's description and example also make up the commented config file."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    PlainValidator,
    model_validator,
)

from ledger.formats.documents import Section
from ledger.util.durations import parse_duration_ms
from ledger.util.hostport import HostPort

CONFIG_VERSION = 1
DEFAULT_API_PORT = 26657
DEFAULT_PEER_PORT = 26656
MIN_MEMPOOL_BYTES = 1024 * 1024  # the largest transaction has to fit
#: An example that each file replaces by its own, since a token that all know guards nothing.
RANDOM_TOKEN = "a random token"


def _from_text(parse: Callable[[str], object]) -> PlainValidator:
    return PlainValidator(lambda value: parse(str(value)))


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _split_at_commas(value: object) -> object:
    """The environment has no lists."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return value


def _split_pairs(value: object) -> object:
    items = _split_at_commas(value)
    if not isinstance(items, list):
        return value
    pairs = (str(item).partition("=") for item in items)
    return {name.strip(): address for name, _, address in pairs}


def _check_url(text: str) -> str:
    url = urlsplit(text.strip())
    if url.scheme not in ("http", "https") or not url.hostname or url.query or url.fragment:
        raise ValueError(f"{text!r} must be a URL like https://node.example.org:26657")
    if url.port == 0 or url.username is not None:
        raise ValueError("must have a port above 0, and no user name or password")
    return url.geturl().rstrip("/")


def _check_origin(text: str) -> str:
    if text == "*":
        return text
    if text.endswith(":*"):
        return _check_origin(text.removesuffix("*") + "1").removesuffix("1") + "*"
    url = urlsplit(_check_url(text).lower())
    if url.path:
        raise ValueError(f"{text!r} must be an origin, with no path: {url.scheme}://{url.netloc}")
    # Browsers leave the default port out of the Origin header.
    return url.geturl().removesuffix(":443" if url.scheme == "https" else ":80")


def _check_token(token: str) -> str:
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise ValueError("must be printable ASCII with no spaces; leave the key out for no token")
    return token.strip()


def _check_command(text: str) -> str:
    if not shlex.split(text):
        raise ValueError("must name a program; leave the key out to start the application yourself")
    return text


def _parse_time_limit(text: str) -> int:
    if not 0 < (limit_ms := parse_duration_ms(text)) <= 3_600_000:
        raise ValueError("must be above zero, and at most an hour")
    return limit_ms


def _setting(default: object, description: str, example: object, **limits: Any) -> Any:
    return Field(default, description=description, examples=[example], **limits)


_Listen = Annotated[HostPort, _from_text(lambda text: HostPort.parse(text).require_usable())]
_Dialable = Annotated[
    HostPort, _from_text(lambda text: HostPort.parse_dialable(text).require_usable())
]
_Count = Annotated[int, BeforeValidator(_not_a_switch)]
_Interval = Annotated[int | None, _from_text(parse_duration_ms)]
_TimeLimit = Annotated[int, _from_text(_parse_time_limit)]
_Token = Annotated[str, AfterValidator(_check_token)]
_Origins = Annotated[
    list[Annotated[str, AfterValidator(_check_origin)]], BeforeValidator(_split_at_commas)
]
_Urls = Annotated[
    list[Annotated[str, AfterValidator(_check_url)]], BeforeValidator(_split_at_commas)
]


class ApiConfig(Section):
    listen: _Listen = _setting(
        HostPort("127.0.0.1", DEFAULT_API_PORT),
        'Where the HTTP API and the explorer listen. ":PORT" means every interface.',
        f"127.0.0.1:{DEFAULT_API_PORT}",
    )
    tls_certificate: Path | None = _setting(
        None, "Serve HTTPS with this PEM certificate chain. Needs tls_key.", "api-chain.pem"
    )
    tls_key: Path | None = _setting(None, "The PEM key of that certificate.", "api-key.pem")
    submit_token: _Token | None = _setting(
        None, "Take transactions only with this bearer token.", RANDOM_TOKEN, repr=False
    )
    cors_origins: _Origins = _setting(
        [],
        'Web origins whose pages may call the API. "*" is any, or any port.',
        ["https://shop.example.org"],
    )
    max_connections: _Count = _setting(1024, "The most open API connections.", 1024, ge=1)

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ValueError("set both tls_certificate and tls_key, or neither")
        return self


class PeersConfig(Section):
    listen: _Listen = _setting(
        HostPort("", DEFAULT_PEER_PORT),
        'Where the other validators connect to. ":PORT" means every interface.',
        f":{DEFAULT_PEER_PORT}",
    )
    addresses: Annotated[dict[str, _Dialable], BeforeValidator(_split_pairs)] = _setting(
        {},
        "Validators that have moved from the address on their card.",
        {"bob": "new.example.org:26656"},
    )


class MempoolConfig(Section):
    max_txs: _Count = _setting(50_000, "The most transactions that may wait here.", 50_000, ge=1)
    max_bytes: ByteSize = _setting(
        64 * 1024 * 1024, "Their largest total size.", "64MiB", ge=MIN_MEMPOOL_BYTES
    )


class StorageConfig(Section):
    keep_blocks: _Count = _setting(0, "Keep this many recent blocks; 0 keeps all.", 0, ge=0)
    snapshot_interval: _Count = _setting(
        0, "Take a snapshot of the state every so many blocks; 0 takes none.", 0, ge=0
    )


class ObserverConfig(Section):
    upstreams: _Urls = _setting(
        [],
        "API URLs of nodes to follow. With any, this node is an observer, or a candidate.",
        ["https://node.example.org:26657"],
    )
    candidate: bool = _setting(
        False, "Vote while the committee has this node's key, and follow them otherwise.", False
    )
    token: _Token | None = _setting(
        None, "The bearer token that the upstreams ask for.", "their-submit-token", repr=False
    )


class LogConfig(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_lower)] = (
        _setting("info", "debug, info, warning or error.", "info")
    )
    format: Annotated[Literal["text", "json"], BeforeValidator(_lower)] = _setting(
        "text", "text or json.", "text"
    )


class Config(Section):
    app: str = _setting(
        "accounts",
        "accounts, kvstore, FILE.py:Class, module:Class, or tcp://HOST:PORT or unix://PATH (ABCI).",
        "accounts",
        min_length=1,
    )
    app_command: Annotated[str, AfterValidator(_check_command)] | None = _setting(
        None,
        "Start the ABCI application with this command, and end it with the node.",
        "chaind start --with-comet=false --transport socket",
    )
    app_time_limit_ms: _TimeLimit = _setting(
        10_000, "How long one query, dry run or check may take.", "10s", alias="app_time_limit"
    )
    fast_path: bool = _setting(True, "Try to decide each block by the fast path first.", True)
    empty_block_interval_ms: _Interval = _setting(
        None,
        "Add a block this often even when the chain is idle. For ABCI the default is 1s.",
        "30s",
        alias="empty_block_interval",
    )
    api: ApiConfig = Field(default_factory=ApiConfig)
    peers: PeersConfig = Field(default_factory=PeersConfig)
    mempool: MempoolConfig = Field(default_factory=MempoolConfig)
    storage: StorageConfig = Field(default_factory=StorageConfig)
    observer: ObserverConfig = Field(default_factory=ObserverConfig)
    log: LogConfig = Field(default_factory=LogConfig)

    @property
    def is_observer(self) -> bool:
        return bool(self.observer.upstreams) and not self.observer.candidate

    @property
    def api_url(self) -> str:
        """Where a client on this machine finds the node."""
        scheme = "https" if self.api.tls_certificate else "http"
        return f"{scheme}://{self.api.listen.from_this_machine()}"
