"""examples/poll in Chromium, beside `ledger dev` as the tutorial runs it."""

import json
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from ledger.primitives.envelope import RawMessage
from tests.ledger.dev.running import Dev
from tests.support.browser import browser, file_server, page
from tests.support.manual import save_files
from tests.support.outside import Program

__all__ = ["browser", "page"]

EXAMPLE = Path(__file__).parents[2] / "examples/poll"


def test_the_example_is_the_tutorials_application(tmp_path):
    save_files("tutorial.md", tmp_path)
    assert (tmp_path / "poll.py").read_text() == (EXAMPLE / "poll.py").read_text()


class Site:
    """The page on a file server, and `ledger dev`, which a test starts and stops as it likes."""

    def __init__(self, folder, server_port):
        self.dev = Dev(folder)
        self.url = f"http://127.0.0.1:{server_port}/?port={self.dev.port}"
        self.save()

    def save(self, old="", new=""):
        self.dev.save(poll=(EXAMPLE / "poll.py").read_text().replace(old, new))

    @contextmanager
    def node(self, *options):
        with self.dev.running("poll.py", *options):
            self.dev.until("Ready.")
            yield

    def send(self, kind, **fields):
        with self.dev.client() as client:
            self.dev.wallet().send(client, RawMessage(kind, json.dumps(fields).encode()))


@pytest.fixture
def site(browser, tmp_path):
    web = shutil.copytree(EXAMPLE / "web", tmp_path / "web")
    (web / "genesis.json").symlink_to("../.devnet/genesis.json")
    with Program(file_server, web) as server:
        yield Site(tmp_path, server.port)


def button(page, name):
    return page.get_by_role("button", name=name)


def ask(page, topic, choices):
    page.get_by_label("Topic").fill(topic)
    page.get_by_label("Choices").fill(choices)
    button(page, "Ask").dblclick()


def expect_counts(page, *counts):
    expect(page.locator("#polls span")).to_have_text([str(each) for each in counts])


@pytest.mark.slow
def test_people_ask_and_vote_once_each_on_a_phone(browser, page, site):
    page.set_viewport_size({"width": 360, "height": 400})
    page.clock.install()
    news = page.get_by_role("status")
    with site.node():
        page.goto(site.url)
        for topic, choices, complaint in [
            ("<b>", "soup pizza", "“<b>” is not one word of up to 30 letters from a to z."),
            ("lunch", "café tea", "“café” is not one word of up to 30 letters from a to z."),
            ("lunch", " , ", "Give from 2 to 10 choices."),
            ("lunch", "yes yes no", "Sorry: the choices must all differ."),
        ]:
            ask(page, topic, choices)
            expect(news).to_have_text(complaint)
        ask(page, "Lunch ", "Soup, pizza")
        expect(page.locator("#polls small")).to_have_text(re.compile(r"^Closes in 6[01] min\.$"))

        # Blocks that come in the middle of a click take neither it nor the focus.
        button(page, "soup").hover()
        page.mouse.down()
        site.send("Ask", topic="dinner", choices=["rice", "pasta"], minutes=1)
        site.send("Vote", topic="lunch", choice="pizza")
        expect_counts(page, 0, 1, 0, 0)
        page.mouse.up()
        expect_counts(page, 1, 1, 0, 0)
        expect(button(page, "soup")).to_be_focused()

        button(page, "pasta").dblclick()
        expect_counts(page, 1, 1, 0, 1)
        expect(news).to_contain_text("Done")
        expect(news).to_be_in_viewport(ratio=1)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        with site.dev.client() as client:
            sent = client.search(f"tx.sender={page.locator('#address').inner_text().split()[-1]}")
        assert [each.code for each in sent] == [1, 0, 0, 0]

        page.reload()
        expect(page.get_by_role("button", pressed=True)).to_have_text(["pasta", "soup"])
        page.clock.fast_forward("02:00")
        expect(page.locator("#polls small").first).to_have_text("Closed. You voted pasta.")

        with browser.new_context() as stranger:
            other = stranger.new_page()
            other.goto(site.url)
            button(other, "pizza").click()
            expect_counts(page, 0, 1, 1, 2)


@pytest.mark.slow
def test_two_tabs_are_one_person_and_lose_no_vote(page, site):
    topics = ["a", "b", "c", "d", "e", "f"]
    with site.node():
        for topic in topics:
            site.send("Ask", topic=topic, choices=["left", "right"], minutes=60)
        tabs = {"left": page, "right": page.context.new_page()}
        for tab in tabs.values():
            tab.goto(site.url, wait_until="commit")
        for tab in tabs.values():
            expect_counts(tab, *[0, 0] * len(topics))
        assert len({tab.locator("#address").inner_text() for tab in tabs.values()}) == 1

        moment_ms = page.evaluate("Date.now()") + 1000
        click_at = """(buttons, [moment, first]) => setTimeout(
            () => buttons.slice(first, first + 3).forEach((each) => each.click()),
            moment - Date.now())"""
        for first, (choice, tab) in zip((0, 3), tabs.items(), strict=True):
            button(tab, choice).evaluate_all(click_at, [moment_ms, first])
        for tab in tabs.values():
            expect_counts(tab, *[1, 0] * 3, *[0, 1] * 3)


@pytest.mark.slow
def test_the_page_follows_an_outage_a_save_and_a_reset(page, site):
    trouble = page.get_by_role("alert")
    page.clock.install()
    page.goto(site.url)
    expect(trouble).to_contain_text(f"Cannot reach the node at 127.0.0.1:{site.dev.port}.")
    with site.node():
        ask(page, "lunch", "soup pizza")
        button(page, "soup").click()
        expect_counts(page, 1, 0)
        site.save("get_int(tally) + 1", "get_int(tally) + 10")
        expect_counts(page, 10, 0)
    expect(trouble).to_contain_text("Cannot reach the node")
    page.clock.fast_forward("10:00")
    with site.node():
        site.send("Vote", topic="lunch", choice="pizza")
        expect_counts(page, 10, 10)
        expect(trouble).to_be_empty()
    with site.node("--reset"):
        site.send("Ask", topic="dinner", choices=["rice", "pasta"], minutes=60)
        button(page, "pasta").click()
        expect_counts(page, 0, 10)


@pytest.mark.slow
def test_a_node_that_lies_about_a_tally_is_caught(page, site):
    def inflate(route):
        response = route.fetch()
        items = [item | {"value": "OTk5"} for item in response.json()["items"]]
        route.fulfill(response=response, json=response.json() | {"items": items})

    with site.node():
        site.send("Ask", topic="lunch", choices=["soup", "pizza"], minutes=60)
        site.send("Vote", topic="lunch", choice="soup")
        page.route("**/v1/scan?path=%2ftally*", inflate)
        page.goto(site.url)
        expect(page.get_by_role("alert")).to_contain_text("failed verification")
        expect(page.locator("#polls")).to_be_empty()
        page.unroute_all(behavior="wait")
        expect_counts(page, 1, 0)
