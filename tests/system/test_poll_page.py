"""examples/poll in Chromium, beside `ledger dev` as the tutorial runs it."""

import shutil
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.ledger.dev.running import Dev
from tests.support.browser import browser, page
from tests.support.manual import save_files
from tests.support.outside import Program

__all__ = ["browser", "page"]

EXAMPLE = Path(__file__).parents[2] / "examples/poll"


def test_the_example_is_the_tutorials_application(tmp_path):
    save_files("tutorial.md", tmp_path)
    assert (tmp_path / "poll.py").read_text() == (EXAMPLE / "poll.py").read_text()


def file_server(port, directory):
    return [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", directory, str(port)]


@pytest.fixture
def site(browser, tmp_path):
    web = shutil.copytree(EXAMPLE / "web", tmp_path / "web")
    dev = Dev(tmp_path)
    with Program(file_server, web) as server, dev.running(f"{EXAMPLE}/poll.py"):
        dev.until("Ready.")
        shutil.copy(tmp_path / ".devnet/genesis.json", web)
        script = (web / "poll.js").read_text()
        (web / "poll.js").write_text(script.replace("http://127.0.0.1:26657", dev.url))
        yield f"http://127.0.0.1:{server.port}"


def ask(page, topic, choices):
    expect(page.locator("#address")).to_contain_text("ldg1")
    page.get_by_label("Topic").fill(topic)
    page.get_by_label("Choices").fill(choices)
    page.get_by_role("button", name="Ask").click()


@pytest.mark.slow
def test_two_people_vote_once_each_and_see_each_other(browser, page, site):
    page.goto(site)
    news, counts = page.get_by_role("status"), page.locator("#polls span")
    ask(page, "<b>", "soup pizza")
    expect(news).to_contain_text("topic: String should match pattern")
    ask(page, "lunch", "soup, pizza")
    page.get_by_role("button", name="soup").click()
    expect(counts).to_have_text(["1", "0"])

    with browser.new_context() as stranger:
        other = stranger.new_page()
        other.goto(site)
        other.get_by_role("button", name="pizza").click()
        expect(counts).to_have_text(["1", "1"])

    page.reload()
    page.get_by_role("button", name="pizza").click()
    expect(news).to_contain_text("you have already voted")


@pytest.mark.slow
def test_a_node_that_lies_about_a_tally_is_caught(page, site):
    def inflate(route):
        response = route.fetch()
        items = [item | {"value": "OTk5"} for item in response.json()["items"]]
        route.fulfill(response=response, json=response.json() | {"items": items})

    page.goto(site)
    ask(page, "lunch", "soup pizza")
    page.get_by_role("button", name="soup").click()
    expect(page.locator("#polls span")).to_have_text(["1", "0"])
    page.route("**/v1/scan?path=%2ftally*", inflate)
    page.reload()
    expect(page.get_by_role("status")).to_contain_text("failed verification")
    expect(page.locator("#polls")).to_be_empty()
