"""Whatever an upstream answers, an observer gets a page or an UpstreamError."""

import msgspec
import pytest
from aiohttp import web

from ledger.client.upstream import Upstream, UpstreamError, upstream_session
from ledger.formats.feed import FEED_VERSION, FeedPage

PAGE = FeedPage(FEED_VERSION, [])
LIMIT = 10_000


@pytest.fixture
def read_feed(aiohttp_server):
    async def read(body, status=200):
        async def feed(request):
            response = web.Response(body=body, status=status)
            response.enable_compression()  # as a proxy may
            return response

        application = web.Application()
        application.router.add_get("/v1/feed", feed)
        url = str((await aiohttp_server(application)).make_url(""))
        async with upstream_session() as session:
            return await Upstream(session, url).feed(1, LIMIT)

    return read


async def test_a_compressed_page_is_read(read_feed):
    assert await read_feed(msgspec.msgpack.encode(PAGE)) == PAGE


def with_path(path):
    block = {"decision": [[1, bytes(32), [], 1, [], []], "PATH", []], "batches": []}
    page = {"version": FEED_VERSION, "items": [{"block": list(block.values())}]}
    return msgspec.msgpack.encode(page).replace(b"PATH", path)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (with_path(b"\xff\xff\xff\xff"), 200, "malformed"),
        (bytes(LIMIT + 1), 200, "over the limit"),
        (b"<html>", 502, "502"),
    ],
    ids=["invalid UTF-8", "too large", "a proxy's page"],
)
async def test_a_bad_answer_is_an_upstream_error(read_feed, body, status, cause):
    with pytest.raises(UpstreamError, match=cause):
        await read_feed(body, status)
