"""How the explorer's files are served."""

import re
from pathlib import Path

import pytest
from aiohttp import web

from ledger.node.api import explorer
from ledger.node.api.explorer.routes import EXPLORER_ROUTES
from ledger.node.api.guards import answer_errors

FILES = sorted(Path(explorer.__file__).with_name("static").iterdir())


@pytest.fixture
async def client(aiohttp_client):
    api = web.Application(middlewares=[answer_errors])
    for route in EXPLORER_ROUTES:
        api.router.add_route(route.method, route.path, route.serve)
    return await aiohttp_client(api)


async def test_the_page_leads_to_every_file_and_to_no_other(client):
    names, queue = {"index.html"}, ["/"]
    while queue:
        response = await client.get(queue.pop())
        assert response.status == 200
        found = set(re.findall(r'"(?:explorer|\.)/([\w.]+)"', await response.text())) - names
        names |= found
        queue += [f"/explorer/{name}" for name in found]
    assert names == {path.name for path in FILES}


@pytest.mark.parametrize(
    ("path", "media_type"),
    [
        ("/", "text/html"),
        ("/explorer/main.js", "text/javascript"),
        ("/explorer/frame.css", "text/css"),
        ("/explorer/logo.svg", "image/svg+xml"),
    ],
)
async def test_files_have_their_type_and_a_policy_that_allows_only_the_node(
    client, path, media_type
):
    response = await client.get(path)
    assert (response.content_type, response.charset) == (media_type, "utf-8")
    directives = response.headers["Content-Security-Policy"].split("; ")
    assert "default-src 'none'" in directives
    sources = {source for directive in directives for source in directive.split()[1:]}
    assert sources == {"'none'", "'self'", "'script'"}


async def test_only_an_unchanged_file_is_not_sent_again(client):
    known = {"If-None-Match": (await client.get("/explorer/main.js")).headers["ETag"]}
    assert (await client.get("/explorer/main.js", headers=known)).status == 304
    assert (await client.get("/explorer/dom.js", headers=known)).status == 200


async def test_a_link_with_parameters_that_another_site_added_still_opens(client):
    assert (await client.get("/?utm_source=chat")).status == 200


@pytest.mark.parametrize("name", ["missing.js", "..%2Froutes.py", "main.js%00"])
async def test_any_other_name_is_not_found(client, name):
    response = await client.get(f"/explorer/{name}")
    assert response.status == 404
    assert "the explorer has no file" in (await response.json())["error"]["message"]
