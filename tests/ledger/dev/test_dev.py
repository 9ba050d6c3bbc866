"""`ledger dev` as a real process, with files saved under it."""

import shutil
import urllib.request

import pytest

from ledger import RefusedError
from tests.ledger.dev.running import Dev
from tests.support.cluster import (
    free_base_port,
    opener,
    run_ledger,
)

SHOP = """
from prices import price

from ledger import Application, Refused


class Shop(Application):
    def check(self, tx):
        if tx == b"nothing":
            raise Refused("buy something")

    def execute(self, tx):
        cost = price(int(tx))
        self.state.set_int("takings", self.state.get_int("takings") + cost)
        self.emit("sold", cost=cost)
"""
PRICES = "def price(count):\n    return 100 // count\n"


@pytest.fixture
def dev(tmp_path):
    dev = Dev(tmp_path)
    dev.save(shop=SHOP, prices=PRICES)
    return dev


def test_a_save_runs_the_history_again_and_the_new_results_verify(dev):
    with dev.running("shop.py"):
        dev.until("Ready.")
        with dev.client() as client:
            first = client.submit("1")
            assert "block 1  1\n  ok\n" in dev.until("sold cost=100")
            client.submit("200")
            block = client.block(1)

            dev.save(prices=PRICES.replace("100", "150"))
            assert (
                "changed  block 1  1\n"
                "  was ok\n      sold cost=100\n"
                "  now ok\n      sold cost=150\n"
                "Reloaded. Ran 2 transactions again: 1 result changed.\n"
            ) in dev.until("Reloaded.")
            assert client.query("/takings").value == b"150"
            assert client.receipt(first.hash).events[0].attributes == [("cost", "150")]
            assert (client.block(1).hash, client.block(1).time) == (block.hash, block.time)

            dev.save(shop=SHOP.replace("+ cost", "- cost"))
            assert "no result changed, but the state did" in dev.until("Reloaded.")
            assert client.submit("3").height == 3
            assert client.query("/takings").value == b"-200"


@pytest.mark.slow
def test_no_mistake_in_the_code_ends_it(dev):
    dev.save(prices="def price(count):\n    return 100 //\n")
    with dev.running("shop.py"):
        assert "prices.py, line 2" in dev.until("The node is down")
        dev.save(prices="PRICE = 1\n")
        assert "cannot import name 'price'" in dev.until("The node is down")
        dev.save(prices=PRICES)
        dev.until("Ready.")
        with dev.client() as client:
            for zero in ("0", "00"):
                client.submit_many([zero])
                assert "return 100 // count" in dev.until("ZeroDivisionError")
            with pytest.raises(RefusedError):
                client.submit("nothing")
            assert "refused  nothing\n" in dev.until("buy something")

            dev.save(shop=SHOP + "def")
            assert "SyntaxError" in dev.until("The code from before still serves")
            client.submit("1")

            dev.save(shop=SHOP + "\n    def end_block(self):\n        {}['key']\n")
            assert "Shop.end_block at height 1 failed" in dev.until("The node is down")

            dev.save(shop=SHOP + "        print('looping')\n        while True: pass\n")
            dev.until("looping")
            dev.save(shop=SHOP, prices="def price(count):\n    return 100\n")
            assert "3 transactions again: 2 results changed" in dev.until("Reloaded.")
            assert client.query("/takings").value == b"300"


@pytest.mark.slow
def test_a_transaction_that_never_ends_is_run_again_after_the_fix(dev):
    dev.save(prices="def price(count):\n    print('looping')\n    while True: pass\n")
    with dev.running("shop.py"):
        dev.until("Ready.")
        with dev.client() as client:
            client.submit("4", wait="accepted")
        dev.until("looping")
        dev.save(prices=PRICES)
        assert "block 1  4" in dev.until("sold cost=25")


@pytest.mark.slow
def test_it_resumes_under_the_new_code_and_a_reset_keeps_only_the_wallets(dev):
    with dev.running("shop.py"):
        dev.until("Ready.")
        with dev.client() as client:
            client.submit("1")
        assert "already running" in dev.refuses("--reset")
    dev.save(prices=PRICES.replace("100", "7"))
    with dev.running():
        assert "Resumed. Ran 1 transaction again: 1 result changed." in dev.until("Ready.")

    wallet = dev.wallet()
    assert "Start anew with --reset" in dev.refuses("accounts")
    with dev.running("accounts", "--reset"):
        dev.until("Ready.")
        with dev.client() as client:
            assert (client.status().height, wallet.balance(client)) == (0, 10**9)
        paid = run_ledger("wallet", "send", "savings", 5, "--from", "treasury", "--node", dev.url)
        assert paid.returncode == 0, paid.stderr
        assert "pay 5 to ldg1" in dev.until("transfer to=")

        def allowed(origin):
            request = urllib.request.Request(f"{dev.url}/v1/status", headers={"Origin": origin})
            with opener.open(request) as response:
                return response.headers["Access-Control-Allow-Origin"] == origin

        assert all(map(allowed, ["http://localhost:5173", "http://localhost", "http://[::1]:80"]))
        assert not any(map(allowed, ["http://localhost.example:80", "https://example.org", "null"]))


def test_it_leaves_a_testnet_alone(dev, homes):
    directory = homes[0].path.parent
    assert "did not make the one in" in dev.refuses("--dir", directory, "--reset")
    assert homes[0].chain_dir.exists()


@pytest.mark.slow
def test_it_listens_where_the_environment_says_and_outlives_its_folder(dev, monkeypatch):
    monkeypatch.setenv("LEDGER_API_LISTEN", "nowhere")
    assert "LEDGER_API_LISTEN: 'nowhere' is not HOST:PORT" in dev.refuses("shop.py")
    address = f"127.0.0.2:{free_base_port(1)}"
    monkeypatch.setenv("LEDGER_API_LISTEN", address)
    dev.url = f"http://{address}"
    with dev.running("shop.py"):
        assert dev.url in dev.until("Ready.")
        with dev.client() as client:
            client.submit("1")

        shutil.rmtree(dev.folder / ".devnet")
        dev.save(prices=PRICES)
        dev.until("this is a new chain")
        with dev.client() as client:
            client.submit("2")
        assert "block 1  2" in dev.until("sold cost=50")
