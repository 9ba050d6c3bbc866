"""The routes that read the application's state, and never change it."""

from urllib.parse import parse_qs

from aiohttp import web

from app.interface import MAX_TX_BYTES
from app.kit.listing import Scan
from ledger.errors import RequestError
from ledger.models import AppDescription, QueryAnswer, ScanPage, Simulation
from ledger.node.api import params
from ledger.node.api.guards import read_body
from ledger.node.api.route import SERVICE


async def query(request: web.Request, given: params.QueryParams) -> QueryAnswer:
    """Ask the application about its state."""
    data = _exact_bytes(request, "data", given.data)
    return await request.app[SERVICE].query(
        given.path, data, prove=given.prove, min_height=given.min_height
    )


async def scan(request: web.Request, given: params.ScanParams) -> ScanPage:
    """List the keys that queries of a path can read. No proof shows that none is left out."""
    prefix = _exact_bytes(request, "prefix", given.prefix)
    if given.after and given.cursor:
        raise RequestError("give `after` or `cursor`, not both")
    after = bytes.fromhex(given.cursor) or _exact_bytes(request, "after", given.after) or None
    wanted = Scan(given.path, prefix, after, given.reverse, given.limit, given.prove)
    page = await request.app[SERVICE].scan(wanted, given.min_height)
    page.cursor = page.next.hex() if page.next else None
    return page


async def simulate_tx(request: web.Request, given: params.StateParams) -> Simulation:
    """Run the body as a transaction, and change nothing. Its signature may be all zeros."""
    if not (tx := await read_body(request, MAX_TX_BYTES)):
        raise RequestError("the transaction is empty")
    return await request.app[SERVICE].simulate(tx, given.min_height)


async def get_application(request: web.Request, _: params.Params) -> AppDescription:
    """List the application's messages and queries, with their JSON schemas."""
    return await request.app[SERVICE].describe_application()


def _exact_bytes(request: web.Request, name: str, text: str) -> bytes:
    if not request.raw_path.isascii():
        return text.encode()
    # Latin-1 maps bytes to characters one to one, so keys that are not UTF-8 arrive whole.
    raw = parse_qs(request.rel_url.raw_query_string, encoding="latin-1", keep_blank_values=True)
    return raw.get(name, [""])[-1].encode("latin-1")
