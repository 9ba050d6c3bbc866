"""Whatever users put in a transaction stays text, and whatever the node sends stays exact."""

import json
from itertools import product

import pytest
from playwright.sync_api import expect

from ledger.util.text import spell_bytes
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(browser, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("text"), nodes=1) as cluster:
        yield cluster.start()


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (b"<img src=x onerror=alert(1)>", None),
        (b"</bdi><script>alert(1)</script>&lt;", None),
        (b'\\":12345678901234567890,"\\', None),
        ("שלום 世界 🙂".encode(), None),
        ("👩\u200d👩\u200d👧 \u0645\u06cc\u200c\u0631\u0648\u0645".encode(), None),
        ("pay \u202e01 b\u200dob".encode(), r"pay \xe2\x80\xae01 b\xe2\x80\x8dob"),
        (b"a\r\n\x00\x1b[2J\xff\xc2\xa0 ", r"a\x0d\x0a\x00\x1b[2J\xff\xc2\xa0\x20"),
    ],
)
def test_a_value_is_text_and_has_one_spelling(page, cluster, value, shown):
    shown = shown or value.decode()
    receipt = cluster.submit(0, b"key=" + value)
    page.goto(cluster.urls[0])
    expect(page.locator(".txs .summary").first).to_contain_text(shown)
    page.locator(".txs .kind").first.click()
    expect(page.locator("main")).to_contain_text(receipt["hash"])
    assert page.locator(".tree dd").last.text_content() == shown
    assert page.locator("pre").text_content() == f"key={shown}"
    assert page.locator("main img, main script").count() == 0


def test_bytes_are_spelled_and_read_as_the_commands_do_it(page, cluster):
    parts = [b"\\", b"x", b"41", b" ", b"\n", b"\xff", b"\xed\xa0\x80", b"\xf0\x9f", b"\xc0\xaf"]
    parts += [character.encode() for character in "é👩\u200d\u202e\ufeff\ufffd"]
    keys = [b"".join(each) for each in product(parts, repeat=3)]
    script = """async (keys) => {
        const { fromHex, hex, parseBytes, spellBytes } = await import("./explorer/bytes.js");
        const spelled = keys.map((key) => spellBytes(fromHex(key)).join(""));
        return JSON.stringify(spelled.map((each) => [each, hex(parseBytes(each))]));
    }"""
    page.goto(cluster.urls[0])
    found = json.loads(page.evaluate(script, [key.hex() for key in keys]))
    assert found == [[spell_bytes(key), key.hex()] for key in keys]


def test_a_huge_binary_value_is_cut_short(page, cluster):
    receipt = cluster.submit(0, b"key=" + b"\xff" * 1_000_000)
    page.goto(f"{cluster.urls[0]}/#/tx/{receipt['hash']}")
    expect(page.locator("h2").last).to_have_text("1,000,004 raw bytes")
    expect(page.locator("pre")).to_contain_text(r"key=\xff\xff")
    assert len(page.locator("main").text_content()) < 25_000
