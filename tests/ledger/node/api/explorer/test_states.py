"""States that are hard to bring about on cue. A real node serves the page; answers are altered."""

from typing import get_args
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from ledger.models import NodeRole, Status
from tests.ledger.node.api.explorer.chain import LINE_COUNTS, PHONE
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow

DELTA_MS = 100
UP, THIN, SLOW, DOWN = 1, 0.6 * DELTA_MS, DELTA_MS, None


def seated(names):
    card = {"verify_key": "00" * 32, "address": "localhost:1"}
    return [{"seat": seat, "name": name, **card} for seat, name in enumerate(names)]


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("states"), nodes=1) as cluster:
        cluster.start().submit(0, b"key=0")
        yield cluster


@pytest.fixture
def visit(page, cluster):
    """Open a page of a node that claims to be the first of eight, with these delays to the rest."""

    def visit(path="", delays=(), **changes):
        names = [f"node{index}" for index in range(8)]
        peers = [
            {"index": index, "name": names[index], "connected": ms is not DOWN, "delay_ms": ms}
            for index, ms in enumerate([*delays, *[UP] * 7][:7], start=1)
        ]
        validators = seated(names)
        network = {"n": 8, "t_s": 3, "t_a": 1, "delta_ms": DELTA_MS, "validators": validators}
        status = cluster.get(0, "/v1/status") | network | {"peers": peers} | changes
        body = Status.model_validate(status).model_dump_json()
        page.route("**/v1/status", lambda route: route.fulfill(body=body))
        page.goto(f"{cluster.urls[0]}/#/{path}")

    return visit


@pytest.mark.parametrize(
    ("delays", "timely", "any_delays", "verdict"),
    [
        ([THIN], "3 more", "1 more", "may not see every fault"),
        ([SLOW], "2 more", "1 more", "may not see every fault"),
        ([DOWN], "2 more", "0 more", "may not see every fault"),
        ([DOWN] * 3, "0 more", "2 over the limit", "while messages arrive within Δ"),
        ([SLOW] * 4, "1 over the limit", "1 more", "only the limit for any delays applies"),
        ([SLOW, DOWN] * 2, "1 over the limit", "1 over the limit", "may have to wait"),
        ([DOWN] * 4, "1 over the limit", "3 over the limit", "wait until enough return"),
    ],
)
def test_the_faults_to_spare(page, visit, delays, timely, any_delays, verdict):
    visit("validators", delays)
    expect(page.locator(".spare p")).to_have_text([timely, any_delays])
    expect(page.locator(".spare + .note")).to_contain_text(verdict)


def test_a_validator_that_equivocated_counts_once_and_a_lagging_node_counts_itself(page, visit):
    caught = {"validator": 1, "name": "node1", "kind": "vote", "slot": 9}
    page.route("**/v1/evidence", lambda route: route.fulfill(json={"evidence": [caught] * 2}))
    visit("validators", [DOWN, THIN], evidence_count=2, state="behind")
    badges = ["Catching up", "Equivocated", "Thin margin", *["Up"] * 5]
    expect(page.locator(".validators .badge")).to_have_text(badges)
    expect(page.locator(".spare p").first).to_have_text("1 more")
    expect(page.locator("main")).to_contain_text("two conflicting messages of the kind vote, at 9.")


def test_no_safety_is_claimed_beyond_both_limits(page, visit):
    caught = [{"validator": index, "name": "", "kind": "vote", "slot": 9} for index in (3, 4)]
    page.route("**/v1/evidence", lambda route: route.fulfill(json={"evidence": caught}))
    visit("validators", [DOWN, DOWN], evidence_count=2)
    expect(page.locator(".spare + .note")).to_contain_text("a fork cannot be ruled out")


@pytest.mark.parametrize("width", [320, 375, 1000])
def test_no_name_is_cut_off(page, visit, width):
    page.set_viewport_size({"width": width, "height": 640})
    visit(validators=seated("w" * 31 + str(at) for at in range(8)))
    expect(page.locator(".name")).to_have_count(8)
    cut_off = "(all) => all.filter((each) => each.scrollWidth > each.clientWidth).length"
    assert page.locator(".name, .kind, .validators li, .top nav a").evaluate_all(cut_off) == 0


def test_the_charts_show_what_the_blocks_say(page, cluster, visit):
    block = cluster.get(0, "/v1/blocks/1?receipts=true&limit=0")
    seconds, tx_counts = [0, 1, 3, 4, 20], [999, 10, 20, 30, 40]

    def answer(route):
        height = int(urlsplit(route.request.url).path.rpartition("/")[2])
        time = f"2030-01-01T00:00:{seconds[height - 1]:02}Z"
        changes = {"height": height, "time": time, "tx_count": tx_counts[height - 1]}
        route.fulfill(json=block | changes)

    page.route("**/v1/blocks/*", answer)
    visit(height=5)
    expect(page.locator(".charts strong")).to_have_text(["5 tx/s", "1.5 s"])
    # Each bar is 2 s wide, and nothing was committed between the fourth second and the last.
    busy = {0: 5, 1: 25, 9: 20}
    rates = [f": {busy.get(bar, 0)} tx/s" for bar in range(10)]
    gaps = ["after 1 s", "after 2 s", "after 1 s", "Block 5: 40 txs after 16 s"]
    expect(page.locator(".chart title")).to_contain_text([*rates, *gaps])
    expect(page.locator(".chart .over")).to_have_count(1)


def test_a_stalled_node_says_what_it_waits_for(page, visit):
    visit(state="stalled", waiting_for="waiting for buffers from <node2>")
    sentence = "This node is making no progress: waiting for buffers from <node2>."
    expect(page.locator(".state > *")).to_have_text(["Stalled", sentence])


@pytest.mark.parametrize("role", sorted(set(get_args(NodeRole)) - {"validator"}))
def test_only_a_validator_says_that_nothing_is_waiting(page, visit, role):
    visit(role=role, state="idle")
    expect(page.locator(".state")).to_contain_text("cannot tell an idle network from a stalled one")


def test_a_chain_that_begins_high_has_pruned_nothing(page, visit):
    visit("blocks", initial_height=501, first_height=501, height=500)
    expect(page.locator(".note")).to_have_text(["There are no blocks yet."])
    page.get_by_role("searchbox").fill("500")
    page.keyboard.press("Enter")
    expect(page.locator(".message")).to_contain_text("Height 500 is the state before the first")


@pytest.mark.parametrize(("protocol", "needed"), [(1, "ts + 1 = 4"), (2, "n \u2212 ts = 5")])
def test_the_signatures_that_a_result_needs_follow_the_protocol(
    page, cluster, visit, protocol, needed
):
    epochs = cluster.get(0, "/v1/epochs")
    epochs["epochs"][0] |= {"protocol": protocol, "t_s": 3, "validators": seated("abcdefgh")}
    page.route("**/v1/epochs*", lambda route: route.fulfill(json=epochs))
    visit("block/1")
    expect(page.locator(".facts")).to_contain_text(f"certified by {needed} of 8 validators.")


def test_no_height_is_broken_across_lines_on_a_phone(page, cluster, visit):
    block = cluster.get(0, "/v1/blocks/1?receipts=true&limit=0")

    def answer(route):
        height = int(urlsplit(route.request.url).path.rpartition("/")[2])
        route.fulfill(json=block | {"height": height, "tx_count": 12_345, "path": "subset"})

    page.route("**/v1/blocks/*", answer)
    page.set_viewport_size(PHONE)
    for path in ("", "blocks"):
        visit(path, height=123_456_789_012)
        heights = page.locator(f'main > [data-key="{path}"]').get_by_text("123,456,789,012")
        expect(heights.first).to_be_visible()
        assert max(heights.evaluate_all(LINE_COUNTS)) == 1
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_a_halted_node_that_reads_no_blocks_still_says_why(page, visit):
    refusal = {"error": {"code": "unavailable", "message": "this node has halted"}}
    page.route("**/v1/blocks/*", lambda route: route.fulfill(status=503, json=refusal))
    visit(state="halted", waiting_for="header 3 differs")
    expect(page.locator(".state > *")).to_have_text(
        ["Halted", "This node has halted: header 3 differs."]
    )
    expect(page.locator(".latest")).to_contain_text("This node has halted.")


@pytest.mark.parametrize(
    ("decoded", "summary"),
    [
        (None, "key=0"),
        ("words", "words"),
        ([1, [2]], "0 1 1 […]"),
        ({"type": {}, "__proto__": {"a": 1}}, "__proto__ {…}"),
        ({"type": "Transfer", "sender": 1, "message": "x"}, "sender 1 message x"),
        ({str(number): number for number in range(5000)}, "0 0 1 1 2 2"),
    ],
)
def test_an_application_may_decode_a_transaction_to_anything(
    page, cluster, visit, decoded, summary
):
    block = cluster.get(0, "/v1/blocks/1?body=true")
    receipt = block["receipts"][0]
    receipt["decoded"] = decoded
    page.route("**/v1/blocks/1?*", lambda route: route.fulfill(json=block))
    page.route("**/v1/txs/*", lambda route: route.fulfill(json=receipt))
    visit("block/1")
    expect(page.locator(".summary")).to_have_text(summary)
    page.locator(".kind").click()
    expect(page.locator("pre")).to_have_text("key=0")
    assert page.locator(".tree dd").count() <= 201
