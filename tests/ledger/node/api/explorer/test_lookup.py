"""Searching, paging and getting around, on one real node of the accounts application."""

from hashlib import sha256

import pytest
from playwright.sync_api import expect

from ledger.node.api.server import ALL_ROUTES
from tests.ledger.node.api.explorer.chain import PHONE, SUPPLY, FundedCluster, new_address

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    with FundedCluster(tmp_path_factory.mktemp("lookup"), nodes=1) as cluster:
        cluster.start().transfer(new_address(), 1)
        yield cluster


@pytest.fixture
def search(page, cluster):
    def search(words):
        page.get_by_role("searchbox").fill(words)
        page.keyboard.press("Enter")

    page.goto(cluster.urls[0])
    expect(page.locator("h1")).to_have_text(cluster.chain_id)
    return search


@pytest.mark.parametrize("typed", ["1", " #1 ", "001", "\u200e1", "{hash}", "0x{upper}"])
def test_a_block_is_found_by_height_or_hash(page, cluster, search, typed):
    block_hash = cluster.get(0, "/v1/blocks/1")["hash"]
    search(typed.format(hash=block_hash, upper=block_hash.upper()))
    expect(page.locator("h1")).to_have_text("Block 1")
    expect(page.locator(".facts")).to_contain_text(block_hash)
    expect(page.locator(".facts > div", has_text="Result signed by")).to_contain_text("node0")
    page.go_back()
    expect(page.locator("h1")).to_have_text(cluster.chain_id)


@pytest.mark.parametrize("amount", [2**53 + 1, 2**64 + 1, 2**126 + 1])
def test_a_transaction_and_an_address_are_found_with_every_digit(page, cluster, search, amount):
    payee = new_address()
    receipt = cluster.transfer(payee, amount)
    search(receipt["hash"])
    expect(page.locator(".heading")).to_have_text("TransactionSucceeded")
    expect(page.get_by_text(str(amount), exact=True)).to_be_visible()
    assert page.url == f"{cluster.urls[0]}/#/tx/{receipt['hash']}"

    search(payee.upper())
    expect(page.locator(".account dd")).to_have_text([f"{amount:,}", "0"])
    expect(page.locator(".txs .amount")).to_have_text([f"+{amount:,}"])
    page.locator(".txs").get_by_title(cluster.payer).click()
    expect(page.locator(".txs .amount").first).to_have_text(f"\N{MINUS SIGN}{amount:,}")


def test_an_open_account_follows_the_chain(page, cluster):
    payee = new_address()
    page.goto(f"{cluster.urls[0]}/#/address/{payee}")
    expect(page.locator("main")).to_contain_text("No transactions from or to this address")
    cluster.transfer(payee, 7)
    expect(page.locator(".account dd").first).to_have_text("7")
    expect(page.locator(".txs .amount")).to_have_text(["+7"])


def test_a_transaction_that_is_awaited_appears_with_the_reason_that_it_failed(
    page, cluster, search
):
    overdraft = cluster.transfer_tx(new_address(), SUPPLY)
    search(sha256(overdraft).hexdigest())
    expect(page.locator("h1")).to_have_text("Not found")
    cluster.submit(0, overdraft)
    expect(page.locator(".heading .badge")).to_have_text("Failed")
    expect(page.locator("main")).to_contain_text("insufficient funds")


@pytest.mark.parametrize(
    ("typed", "explanation"),
    [
        ("1,000,000", "There is no block 1000000"),
        ("0", "the state before the first block"),
        ("ldg1" + "0" * 48, "its checksum does not match"),
        ("ldg1abc", "it has 7 characters"),
        ("ab" * 31, "A hash has 64 hex digits"),
        ("<b>?#%/..", "“<b>?#%/..” is not a height"),
    ],
)
def test_a_search_that_finds_nothing_says_why(page, search, typed, explanation):
    search(typed)
    expect(page.locator(".message")).to_contain_text(explanation)


def test_a_large_block_and_a_long_history_are_paged(page, cluster):
    payee = new_address()
    receipts = cluster.submit_many(0, [cluster.transfer_tx(payee, n) for n in range(1, 61)])
    (height,) = {receipt["height"] for receipt in receipts}
    amounts = page.locator(".txs .amount")

    page.goto(f"{cluster.urls[0]}/#/block/{height}")
    expect(amounts).to_have_text([str(n) for n in range(1, 26)])
    page.get_by_role("link", name="Last").click()
    expect(amounts).to_have_text([str(n) for n in range(51, 61)])
    page.reload()
    expect(page.locator("h2")).to_have_text("60 transactions · page 3 of 3")

    page.goto(f"{cluster.urls[0]}/#/address/{payee}")
    expect(amounts).to_have_text([f"+{n}" for n in range(60, 35, -1)])
    page.get_by_role("link", name="Older").click()
    expect(amounts).to_have_text([f"+{n}" for n in range(35, 10, -1)])
    for link, top in (("Older", 10), ("Newer", 35), ("Newer", 60)):
        page.get_by_role("link", name=link).click()
        expect(amounts).to_have_text([f"+{n}" for n in range(top, 0, -1)[:25]])
    expect(page.get_by_role("link", name="Newer")).to_have_count(0)


def test_a_new_page_opens_at_its_top_and_an_old_one_where_it_was_left(page, cluster):
    cluster.submit_many(0, [cluster.transfer_tx(cluster.payer, n) for n in range(1, 61)])
    amounts = page.locator(".txs .amount")

    def arrives(first_amount, offset):
        expect(amounts.first).to_have_text(first_amount)
        assert page.evaluate("scrollY") == offset

    page.set_viewport_size(PHONE)
    page.goto(f"{cluster.urls[0]}/#/txs")
    (older := page.get_by_role("link", name="Older")).scroll_into_view_if_needed()
    bottom = page.evaluate("scrollY")
    assert bottom > 1000
    older.click()
    arrives("35", 0)
    page.evaluate("scrollTo(0, 700)")
    page.reload()
    arrives("35", 700)
    page.go_back()
    arrives("60", bottom)
    page.go_forward()
    arrives("35", 700)


def test_transactions_are_paged_across_blocks_and_found_by_event(page, cluster, search):
    payee, amounts = new_address(), page.locator(".txs .amount")
    for size, first in ((30, 1), (1, 31), (24, 32)):
        cluster.submit_many(0, [cluster.transfer_tx(payee, n) for n in range(first, first + size)])
    page.get_by_role("link", name="Transactions", exact=True).click()
    expect(amounts).to_have_text([str(n) for n in range(55, 30, -1)])
    expect(page.locator(".txs time")).to_have_count(25)
    page.get_by_role("link", name="Older").click()
    expect(amounts).to_have_text([str(n) for n in range(30, 5, -1)])

    page.get_by_label("Event").fill("a.b=<i>/")
    page.wait_for_timeout(1000)  # past a drawing, which must leave the field alone
    page.keyboard.press("Enter")
    expect(page.locator("main")).to_contain_text("No transaction emitted a.b=<i>/.")

    cluster.transfer(new_address(), 777)
    search(f"transfer.to={payee}")
    expect(amounts).to_have_text([str(n) for n in range(55, 30, -1)])
    expect(page.get_by_label("Event")).to_have_value(f"transfer.to={payee}")
    page.locator(".kind").first.click()
    page.get_by_role("link", name="Find all").first.click()
    expect(amounts.first).to_have_text("777")


@pytest.mark.parametrize("has_clipboard", [True, False])
def test_a_hash_is_copied_whole(page, cluster, has_clipboard):
    if not has_clipboard:  # as on a plain http:// page of another host
        page.add_init_script("delete Navigator.prototype.clipboard")
    block = cluster.get(0, f"/v1/blocks/{cluster.transfer(new_address(), 1)['height']}")
    page.goto(f"{cluster.urls[0]}/#/block/{block['height']}")
    page.get_by_role("button", name="Copy").first.click()
    expect(page.get_by_role("status")).to_have_text("Copied")
    page.get_by_role("searchbox").press("ControlOrMeta+v")
    expect(page.get_by_role("searchbox")).to_have_value(block["hash"])


def test_the_api_page_has_every_route_and_stays_unfolded(page, cluster):
    page.goto(f"{cluster.urls[0]}/#/api")
    routes = page.locator(".entry:has(.badge) > summary > .mono")
    expect(routes).to_have_count(len(ALL_ROUTES))
    assert set(routes.all_text_contents()) == {route.path for route in ALL_ROUTES}
    page.get_by_text("/v1/query", exact=True).click()
    page.wait_for_timeout(1000)  # past a drawing
    expect(page.locator("details[open]")).to_contain_text("min_height optional")


def test_the_lists_of_blocks_stay_short_as_the_chain_grows(page, cluster, search):
    top = max(cluster.transfer(new_address(), 1)["height"] for _ in range(25))
    expect(page.locator(".chain strong")).to_have_text([str(top - n) for n in range(8)])
    expect(page.locator(".txs li")).to_have_count(8)
    page.get_by_role("link", name="All blocks").click()
    expect(page.locator(".blocks strong")).to_have_text([str(top - n) for n in range(20)])
    page.get_by_role("link", name="Older").click()
    expect(page.locator(".blocks strong").first).to_have_text(str(top - 20))


def test_the_keyboard_reaches_the_search_and_keeps_its_place(page, cluster, search):
    height = cluster.height(0)
    page.locator(f'.chain a[href="#/block/{height}"]').focus()
    cluster.transfer(new_address(), 1)
    expect(page.locator(".chain strong").first).to_have_text(str(height + 1))
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(f"Block {height}")
    page.keyboard.type("/0\n")
    expect(page.locator("h1")).to_have_text("Genesis")


def test_pausing_holds_the_page_still(page, cluster, search):
    newest, height = page.locator(".chain strong").first, cluster.height(0)
    page.get_by_role("button", name="Live").click()
    cluster.transfer(new_address(), 1)
    page.wait_for_timeout(2000)
    assert newest.text_content() == str(height)
    page.get_by_role("button", name="Paused").click()
    expect(newest).to_have_text(str(height + 1))


def test_every_page_fits_a_phone(page, cluster):
    receipt = cluster.transfer(cluster.payer, 2**100)
    page.set_viewport_size({"width": 320, "height": 640})
    subjects = ["block/1", f"tx/{receipt['hash']}", f"address/{cluster.payer}"]
    for path in ["", "blocks", "txs", "validators", "api", *subjects]:
        page.goto(f"{cluster.urls[0]}/#/{path}")
        expect(page.locator(f'main > [data-key="{path}"] .card').first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 320, path
