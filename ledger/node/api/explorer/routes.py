"""Serves the explorer: the files in static/, as they are, under a policy that allows nothing else.

A request only picks from the files found there, so its text never becomes a path.
"""

from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from pathlib import Path

from aiohttp import hdrs, web

from ledger.errors import NotFoundError
from ledger.node.api.explorer.client_module import client_module, english_words
from ledger.node.api.params import LenientParams, Params
from ledger.node.api.route import Route

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".txt": "text/plain",
    ".svg": "image/svg+xml",
}
#: With Trusted Types required and no policy allowed, no string can be parsed as markup.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Browsers check each time, so that they never mix the modules of two versions.
    "Cache-Control": "no-cache",
}


class AssetParams(Params):
    name: str


@dataclass(frozen=True)
class _Asset:
    body: bytes
    media_type: str
    etag: str

    @classmethod
    def of(cls, body: bytes, suffix: str) -> "_Asset":
        return cls(body, _MEDIA_TYPES[suffix], sha256(body).hexdigest()[:32])

    def answer(self, request: web.Request) -> web.Response:
        headers = {**_HEADERS, hdrs.ETAG: f'"{self.etag}"'}
        if any(tag.value == self.etag for tag in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(
            body=self.body, content_type=self.media_type, charset="utf-8", headers=headers
        )


@cache
def _assets() -> dict[str, _Asset]:
    paths = Path(__file__).with_name("static").iterdir()
    return {
        path.name: _Asset.of(path.read_bytes(), path.suffix)
        for path in paths
        if path.suffix in _MEDIA_TYPES
    }


@cache
def _client() -> _Asset:
    return _Asset.of(client_module(), ".js")


@cache
def _words() -> _Asset:
    return _Asset.of(english_words().encode(), ".txt")


async def get_client(request: web.Request, _: Params) -> web.Response:
    """Return the JavaScript client, an ES module that imports nothing."""
    return _client().answer(request)


async def get_words(request: web.Request, _: Params) -> web.Response:
    """Return the words of recovery phrases, for a JavaScript client that lacks them."""
    return _words().answer(request)


async def get_explorer(request: web.Request, _: Params) -> web.Response:
    """Return the explorer, a page that shows this node's blocks, transactions and validators."""
    return _assets()["index.html"].answer(request)


async def get_explorer_asset(request: web.Request, given: AssetParams) -> web.Response:
    """Return one of the explorer's own files. Their names may change with any version."""
    asset = _assets().get(given.name)
    if asset is None:
        raise NotFoundError(f"the explorer has no file {given.name!a}")
    return asset.answer(request)


EXPLORER_ROUTES: list[Route] = [
    Route("GET", "/", get_explorer, "text/html", LenientParams),
    Route("GET", "/ledger.js", get_client, "text/javascript", LenientParams),
    Route("GET", "/bip39-english.txt", get_words, "text/plain"),
    Route("GET", "/explorer/{name}", get_explorer_asset, "*/*", AssetParams),
]
