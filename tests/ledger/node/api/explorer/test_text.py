"""Whatever users put in a transaction stays text, and whatever the node sends stays exact."""

import pytest
from playwright.sync_api import expect

from ledger.util.text import printable
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("text"), nodes=1) as cluster:
        yield cluster.start()


@pytest.mark.parametrize(
    "value",
    [
        "<img src=x onerror=alert(1)>",
        "</bdi><script>alert(1)</script>&lt;",
        "pay \u202e0001\u202c to \u2066b\u200bob",
        "a\r\nb\t\x00\x1b[2J\x7f\x85\u2028\xa0\U000e0041",
        '\\":12345678901234567890,"\\',
        "שלום 世界 🙂",
    ],
)
def test_a_value_is_shown_as_the_terminal_shows_it(page, cluster, value):
    receipt = cluster.submit(0, f"key={value}".encode())
    page.goto(cluster.urls[0])
    expect(page.locator(".txs .summary").first).to_contain_text(printable(value))
    page.locator(".txs .kind").first.click()
    expect(page.locator("main")).to_contain_text(receipt["hash"])
    assert page.locator(".tree dd").last.text_content() == printable(value)
    assert page.locator("pre").text_content() == f"key={printable(value)}"
    assert page.locator("main img, main script").count() == 0


def test_a_huge_binary_value_is_cut_short(page, cluster):
    receipt = cluster.submit(0, b"key=" + b"\xff" * 1_000_000)
    page.goto(f"{cluster.urls[0]}/#/tx/{receipt['hash']}")
    expect(page.locator("h2").last).to_have_text("1,000,004 raw bytes")
    expect(page.locator("pre")).to_contain_text("hex 6b65793dffff")
    assert len(page.locator("main").text_content()) < 10_000
