"""The front page, left open while a real network commits, loses validators and comes back."""

import pytest
from playwright.sync_api import expect

from ledger.primitives.kvstore import set_tx
from tests.ledger.node.api.explorer.chain import PHONE, FundedCluster, new_address
from tests.support.cluster import Cluster, wait_until
from tests.support.nginx import nginx

pytestmark = pytest.mark.slow

# Long enough that a busy machine neither thins the margin nor abandons the fast path.
ROOMY_DELTA_MS = 5000


def test_a_transfer_arrives_live_and_a_validator_goes_down_and_returns(page, tmp_path):
    with FundedCluster(tmp_path, delta_ms=ROOMY_DELTA_MS) as cluster:
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(cluster.start().urls[0])
        spare, badges = page.locator(".spare p"), page.locator(".validators .badge")
        expect(page.locator(".latest")).to_contain_text("No blocks yet")
        expect(page.locator(".state .badge")).to_have_text("Idle")
        expect(badges).to_have_text(["This node", "Up", "Up", "Up"])
        expect(page.locator(".delay").last).to_contain_text(" ms")
        expect(spare).to_have_text(["1 more", "1 more"])

        cluster.transfer(new_address(), 1234)
        expect(page.locator(".txs .amount")).to_have_text(["1,234"])
        expect(page.locator(".chain li").last).to_contain_text("Fast path")

        cluster.kill(3)
        expect(badges).to_have_text(["This node", "Up", "Up", "Unreachable"])
        expect(spare).to_have_text(["0 more", "0 more"])
        cluster.transfer(new_address(), 5)
        expect(page.locator(".txs .amount")).to_have_text(["5", "1,234"])

        cluster.kill(2)
        expect(page.locator(".state")).to_contain_text("Short of peers")
        expect(page.locator(".state")).to_contain_text("no link to node2, node3")
        expect(spare).to_have_text(["1 over the limit", "1 over the limit"])

        cluster.start(2, 3)
        expect(spare).to_have_text(["1 more", "1 more"])
        assert all(url.startswith(cluster.urls[0] + "/") for url in requested)
        assert requested.count(cluster.urls[0] + "/") == 1


def test_a_block_that_took_the_slow_path_says_so(page, tmp_path):
    with Cluster(tmp_path, fast_path=False) as cluster:
        height = cluster.start().submit(0, b"a=1")["height"]
        page.goto(f"{cluster.urls[0]}/#/block/{height}")
        expect(page.locator(".heading .badge")).to_have_text("Common subset")
        expect(page.locator(".facts")).to_contain_text("ran block agreement")


def test_an_observer_shows_the_chain_but_does_not_claim_to_know_who_is_up(page, tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.start(0, 1, 2).submit(0, b"seen=1")
        observer = cluster.add_observer(cluster.urls[:1])
        page.goto(cluster.start(observer).urls[observer])
        expect(page.locator(".txs")).to_contain_text("seen")
        expect(page.locator(".state")).to_contain_text(
            "an observer. It cannot tell an idle network"
        )
        expect(page.locator(".validators .badge")).to_have_text(["Unknown"] * 4)
        expect(page.locator(".spare p")).to_have_text(["1 at most", "1 at most"])


def test_pruned_blocks_are_explained(page, tmp_path):
    env = {"LEDGER_STORAGE_KEEP_BLOCKS": "4", "LEDGER_STORAGE_SNAPSHOT_INTERVAL": "2"}
    with Cluster(tmp_path, nodes=1, env=env) as cluster:
        pruned = cluster.start().submit(0, b"early=1")

        def has_pruned():
            cluster.submit(0, set_tx(b"later", b"1"))
            return cluster.get(0, "/v1/status")["first_height"] > pruned["height"]

        wait_until(has_pruned)
        page.goto(f"{cluster.urls[0]}/#/block/{pruned['height']}")
        expect(page.locator("h1")).to_have_text("Pruned")
        expect(page.locator(".message")).to_contain_text("keeps only recent blocks")
        for path in ["blocks?from=1", f"search?q={pruned['hash']}"]:
            page.goto(f"{cluster.urls[0]}/#/{path}")
            shown = page.locator(f'main > [data-key="{path.partition("?")[0]}"] .note')
            expect(shown).to_contain_text("were pruned")


def test_it_works_under_a_proxys_prefix_and_looks_past_empty_blocks(page, tmp_path):
    env = {"LEDGER_EMPTY_BLOCK_INTERVAL": "10ms"}
    with (
        Cluster(tmp_path, nodes=1, env=env) as cluster,
        nginx(tmp_path / "nginx", cluster.urls[0], "/chain/") as proxy,
    ):
        top = cluster.start().submit(0, b"long=ago")["height"] + 60
        wait_until(lambda: cluster.height(0) >= top)
        cluster.submit(0, b"just=now")
        for path in ("", "txs"):
            page.goto(f"{proxy.url}/#/{path}")
            rows = page.locator(f'main > [data-key="{path}"] .summary')
            expect(rows).to_contain_text(["just", "long"])


def test_a_lost_connection_is_shown_and_resumed(page, tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.start().submit(0, b"before=1")
        page.goto(cluster.urls[0])
        expect(page.locator(".txs")).to_contain_text("before")

        page.set_viewport_size(PHONE)
        cluster.kill(0)
        expect(page.get_by_role("alert")).to_contain_text("connection to the node is lost")
        for offset in (0, 400, 9000):
            page.evaluate("(offset) => scrollTo(0, offset)", offset)
            expect(page.get_by_role("alert")).to_be_in_viewport(ratio=0.95)
        expect(page.locator(".state .badge")).to_have_text("Unknown")
        expect(page.locator(".txs")).to_contain_text("before")

        cluster.start().submit(0, b"after=2")
        expect(page.locator(".txs .summary")).to_contain_text(["after", "before"])
        expect(page.locator("#lost")).to_be_empty()
        expect(page.locator("#live")).to_have_text("Live")


def test_another_chain_at_the_same_url_replaces_the_old_one(page, tmp_path):
    with Cluster(tmp_path / "old", nodes=1) as old, Cluster(tmp_path / "new", nodes=1) as new:
        old.start().submit(0, b"old=1")
        page.goto(f"{old.urls[0]}/#/block/1")
        expect(page.locator(".txs")).to_contain_text("old")
        old.kill(0)
        new.urls = old.urls
        new.start(env={"LEDGER_API_LISTEN": old.urls[0].removeprefix("http://")})
        new.submit(0, b"new=1")
        expect(page.locator(".txs")).to_contain_text("new")
