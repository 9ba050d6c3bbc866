"""The state browser, on an application with stored paths and a computed one."""

import json

import pytest
from playwright.sync_api import expect

from tests.ledger.node.api.explorer.chain import LINE_COUNTS, PHONE, new_address
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow

SHELF = '''
from ledger import Application, answers

class Shelf(Application):
    def execute(self, tx):
        key, _, value = tx.partition(b"=")
        self.state.set(b"book/" + key, value)
        self.state.set_int("count", self.state.get_int("count") + 1)

    @answers("/shout")
    def shout(self, data):
        """Say it <b>louder</b>."""
        return data.upper()
'''


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    (file := tmp_path_factory.mktemp("state") / "shelf.py").write_text(SHELF)
    with Cluster(file.parent, nodes=1, app=f"{file}:Shelf") as cluster:
        books = [b"%02d=%d" % (number, number) for number in range(24)]
        odd = [b"\x80\xff=<img src=x>", b'\xfe={"pages": 18446744073709551617}']
        cluster.start().submit_many(0, books + odd)
        yield cluster


def test_keys_are_paged_filtered_and_opened_whatever_their_bytes(page, cluster):
    page.goto(f"{cluster.urls[0]}/#/state")
    page.get_by_role("link", name="/book").click()
    rows = page.locator(".state-rows > li")
    expect(rows).to_have_count(25)
    expect(rows.last).to_have_text(r"\x80\xff<img src=x>")
    page.get_by_role("link", name="Next").click()
    expect(rows).to_have_text([r"\xfepages18446744073709551617"])
    page.get_by_role("link", name="Previous").click()
    expect(rows.first).to_have_text("000")
    page.get_by_label("Keys that start with").fill(r"\xFE")
    page.keyboard.press("Enter")
    expect(rows).to_have_count(1)
    rows.get_by_role("link").click()
    expect(page.locator(".tree dd")).to_have_text("18446744073709551617")

    page.get_by_label("Keys that start with").fill("2")
    page.keyboard.press("Enter")
    expect(rows.get_by_role("link")).to_have_text(["20", "21", "22", "23"])
    cluster.submit(0, b"2=new")
    expect(rows.first).to_have_text("2new")


def test_a_paths_own_value_and_a_computed_answer(page, cluster):
    page.goto(f"{cluster.urls[0]}/#/state?path=/count")
    expect(page.locator(".state-rows")).to_contain_text("The path itself2")
    page.get_by_role("link", name="State").click()
    expect(page.locator(".path-row", has_text="/shout")).to_contain_text("<b>louder</b>.Computed")
    page.get_by_role("link", name="/shout").click()
    page.get_by_label("The query's data").fill(r"hello\xff")
    page.keyboard.press("Enter")
    expect(page.locator("pre")).to_have_text(r"HELLO\xff")


def open_book(page, cluster, key, value):
    cluster.submit(0, f"{key}={value}".encode())
    page.goto(f"{cluster.urls[0]}/#/state?path=/book&prefix={key}")
    page.locator(".state-rows").get_by_role("link", name=key).click()


def test_a_keys_page_keeps_types_and_spaces_and_leads_to_all_of_the_value(page, cluster):
    fields = {"text": "1", "number": 1, "word": "null", "none": None, "empty": "", "gap": "a   b"}
    value = json.dumps(fields | {"long": "x" * 5000, "deep": [[[[[[["the end"]]]]]]]})
    open_book(page, cluster, "typed", value)
    expect(page.locator(".tree")).to_be_visible()
    shown = page.locator(".tree dd").all_inner_texts()
    assert shown[:6] == ['"1"', "1", '"null"', "null", '""', "a   b"]
    expect(page.locator("main")).not_to_contain_text("the end")
    page.get_by_role("link", name=f"Show all {len(value):,} bytes").click()
    expect(page.locator("pre")).to_contain_text("the end")
    assert page.locator("pre").inner_text() == value


def test_a_nested_address_stays_readable_on_a_phone(page, cluster):
    page.set_viewport_size(PHONE)
    address = new_address()
    open_book(page, cluster, "nested", json.dumps({"loan": {"parties": [{"who": address}]}}))
    for shown_in in (".tree", ".state-rows"):
        link = page.locator(shown_in).get_by_text(address)
        expect(link).to_be_visible()
        assert link.evaluate_all(LINE_COUNTS)[0] <= 3
        page.go_back()
