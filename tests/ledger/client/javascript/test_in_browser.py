"""The checkout's ledger.js in a plain page in Chromium, with no bundler and no import map."""

import shutil
from pathlib import Path

import pytest

from tests.ledger.client.test_vectors import VECTORS
from tests.ledger.dev.running import Dev
from tests.support.browser import browser, file_server, page
from tests.support.outside import Program

__all__ = ["browser", "page"]

pytestmark = pytest.mark.slow

MODULE = Path(__file__).parents[4] / "ledger/client/javascript/ledger.js"


@pytest.fixture
def evaluate(page, tmp_path):
    """Run the body of an async function of `given`, with the module's names in scope."""

    shutil.copy(MODULE, tmp_path)
    with Program(file_server, tmp_path) as server:
        page.goto(f"http://127.0.0.1:{server.port}")
        page.evaluate("async () => void Object.assign(window, await import('./ledger.js'))")
        yield lambda body, given=None: page.evaluate(f"async (given) => {{ {body} }}", given)


def test_a_page_restores_a_wallet_with_words_from_a_testnet(evaluate, page, cluster):
    restore = "return Wallet.restore(given).then((w) => w.address, (error) => error.message)"
    good, bad = VECTORS["phrases"][0], VECTORS["bad_phrases"][0]
    assert "need the BIP-39 word list" in evaluate(restore, good["phrase"])

    evaluate("new Client(given)", cluster.urls[3])
    cors = {"Access-Control-Allow-Origin": "*"}
    page.route("**/bip39-english.txt", lambda route: route.fulfill(body="zoo\n", headers=cors))
    assert "it gave another list" in evaluate(restore, good["phrase"])
    page.unroute_all()
    assert evaluate(restore, good["phrase"]) == good["address"]
    assert bad["error"] in evaluate(restore, bad["phrase"])


def test_a_client_and_a_wallet_go_on_after_a_reset(evaluate, tmp_path):
    dev = Dev(tmp_path)
    pay = "return (await wallet.transfer(client, wallet.address, 1)).height"
    with dev.running():
        dev.until("Ready.")
        evaluate(
            """window.client = new Client(given.url);
            window.pinned = new Client(given.url, { genesis: given.genesis });
            window.wallet = await Wallet.open(given.key);""",
            {
                "url": dev.url,
                "genesis": (tmp_path / ".devnet/genesis.json").read_text(),
                "key": (tmp_path / ".devnet/wallets/treasury.json").read_text(),
            },
        )
        assert [evaluate(pay) for _ in range(3)] == [1, 2, 3]
        evaluate("""await wallet.balance(pinned);
            window.blocks = client.events({ fromHeight: 3 });
            await blocks.next();""")
    with dev.running("--reset"):
        dev.until("Ready.")
        assert evaluate("return (await client.query('/supply')).height") == 0
        assert evaluate(pay) == 1
        assert evaluate("return blocks.next().catch((error) => error.code)") == "other_chain"
        refusal = evaluate("return wallet.balance(pinned).catch((error) => error.message)")
        assert "it is on another chain" in refusal
