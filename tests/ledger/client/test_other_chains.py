"""What a client remembers belongs to one chain."""

import pytest

from ledger import Client, LedgerError, UnavailableError, VerificationError
from tests.ledger.client.proxy import Reply
from tests.ledger.dev.running import Dev


def reply_of(chain, height):
    body = {"value": None, "height": height, "proof": None}
    return Reply(200, body, {"Ledger-Genesis": chain * 64})


def test_only_a_node_that_served_the_chain_can_replace_it(make_proxy):
    first, second = make_proxy(), make_proxy()
    first.handle = lambda _: reply_of("a", 9)
    second.handle = lambda _: reply_of("b", 20)
    with Client([first.url, second.url]) as client:
        assert client.query("/kv").height == 9
        first.handle = lambda _: reply_of("a", 8)
        with pytest.raises(UnavailableError, match=r"before height 9.*on another chain"):
            client.query("/kv")
        assert "min_height=9" in first.requests[-1].path

        def waits_for_height_9(request):
            if "min_height=9" in request.path:
                first.closing.wait()
            return reply_of("c", 1)

        first.handle = waits_for_height_9
        second.handle = lambda _: None
        assert client.query("/kv").height == 1


@pytest.mark.slow
def test_a_client_and_a_wallet_go_on_after_a_reset(tmp_path):
    dev = Dev(tmp_path)
    with dev.running():
        dev.until("Ready.")
        wallet, pinned, reader, payer = dev.wallet(), dev.client(), Client(dev.url), Client(dev.url)
        assert [wallet.transfer(payer, wallet.address, 1).height for _ in range(3)] == [1, 2, 3]
        blocks = reader.events(3)
        assert next(blocks).height == pinned.query("/supply").height == 3
    with pinned, reader, payer, dev.running("--reset"):
        dev.until("Ready.")
        assert reader.query("/supply").height == 0
        assert wallet.transfer(payer, wallet.address, 1).height == 1
        with pytest.raises(LedgerError, match="now serves another chain"):
            next(blocks)
        with pytest.raises(VerificationError, match="it is on another chain"):
            pinned.query("/supply")
