import json
from itertools import product

import pytest

from app.errors import ApplicationError
from examples.agreement import Agreement, Propose
from examples.auction import Auctions, Bid, Offer, Reveal, Settle, seal
from examples.counter import Counter
from ledger import Code, LocalChain
from tests.app.helpers import codes

MINUTE_MS = 60_000
PEOPLE = ("seller", "ann", "ben", "cy")


def test_the_counter_counts():
    with LocalChain(Counter) as chain:
        assert codes(chain.block("1", "2", "2", b"\xff")) == [0, 0, Code.REFUSED, Code.REFUSED]
        assert chain.submit("9").log == "the next number is 3"
        assert chain.query("/count") == b"2"
        chain.check_determinism(replays=1)


@pytest.fixture
def auction():
    balances = {LocalChain.address(name): 100 for name in PEOPLE}
    with LocalChain(Auctions, {"balances": balances}) as chain:
        offer = Offer(lot="vase", reserve=10, bidding_ms=MINUTE_MS, revealing_ms=MINUTE_MS)
        assert chain.account("seller").send(offer).code == Code.OK
        yield chain


def revealing(amount):
    return Reveal(lot="vase", amount=amount, secret="a secret, long enough")


def bid(chain, name, amount, deposit=80):
    sealed = seal(chain.address(name), revealing(amount))
    return chain.account(name).send(Bid(lot="vase", seal=sealed, deposit=deposit))


@pytest.mark.parametrize(
    ("bids", "silent", "winner", "balances"),
    [
        ({"ann": 30, "ben": 50, "cy": 5}, "", "ben", [130, 100, 70, 100]),
        ({"cy": 40, "ann": 40}, "", "cy", [140, 100, 100, 60]),
        ({"ann": 30, "ben": 50}, "ben", "ann", [190, 90, 20, 100]),
        ({"ann": 9}, "", None, [100, 100, 100, 100]),
    ],
    ids=["second price", "earliest of a tie", "silence forfeits", "under the reserve"],
)
def test_an_auction_settles(auction, bids, silent, winner, balances):
    assert not any(codes(bid(auction, name, amount) for name, amount in bids.items()))
    auction.time_ms += MINUTE_MS
    for name in sorted(bids.keys() - {silent}):
        assert auction.account(name).send(revealing(bids[name])).code == Code.OK
    auction.time_ms += MINUTE_MS
    assert auction.account("anyone").send(Settle(lot="vase")).code == Code.OK

    outcome = json.loads(auction.query("/auction", "vase"))["outcome"]
    assert outcome["winner"] == (winner and auction.address(winner))
    assert [int(auction.query("/balance", auction.address(name))) for name in PEOPLE] == balances


def test_an_auction_refuses_what_its_rules_forbid(auction):
    ann, ben, cy = map(auction.account, PEOPLE[1:])
    assert bid(auction, "seller", 50).log == "the seller may not bid"
    assert bid(auction, "ann", 50, deposit=101).code == Code.INSUFFICIENT_FUNDS
    assert bid(auction, "ann", 50).code == bid(auction, "cy", 90).code == Code.OK
    assert bid(auction, "ann", 60).log == "you have already bid"
    assert ben.send(Bid(lot="vase", seal=seal(ann.address, revealing(50)), deposit=80)).code == 0
    assert ann.send(revealing(50)).log == "this is not the time to reveal"
    auction.time_ms += MINUTE_MS
    assert bid(auction, "late", 50).log == "bidding is over"
    assert ann.send(revealing(49)).log == ben.send(revealing(50)).log == "you sealed no such bid"
    assert cy.send(revealing(90)).log == "the deposit does not cover the bid"
    assert ann.send(Settle(lot="vase")).log == "it is too early to settle"
    auction.time_ms += MINUTE_MS
    assert ann.send(Settle(lot="vase")).code == Code.OK
    assert ann.send(Settle(lot="vase")).log == "the auction is settled"
    auction.check_determinism(replays=1)


def agreement(n, t_s, t_a, wait_ms=0):
    parties = [LocalChain.address(f"party{index}") for index in range(n)]
    return LocalChain(Agreement, {"parties": parties, "wait_ms": wait_ms}, n=n, t_s=t_s, t_a=t_a)


def proposal(chain, index, bit):
    return chain.account(f"party{index}").sign(Propose(bit=bit))


def test_only_a_partys_first_bit_counts_and_the_decision_is_final():
    with agreement(4, 1, 1) as chain:
        assert chain.account("outsider").send(Propose(bit=1)).log == "you are not a party"
        chain.block(proposal(chain, 0, 1), proposal(chain, 1, 0))
        assert chain.submit(proposal(chain, 1, 1)).log == "only your first bit counts"
        assert chain.query("/decision") is None
        chain.submit(proposal(chain, 2, 1))
        assert chain.query("/decision") == b"1"
        chain.submit(proposal(chain, 3, 0))
        assert chain.query("/decision") == b"1"


@pytest.mark.parametrize(("honest_bit", "wait_ms"), list(product((0, 1), (0, MINUTE_MS))))
def test_two_faulty_parties_of_five_cannot_win_by_going_first(honest_bit, wait_ms):
    with agreement(5, 2, 0, wait_ms) as chain:
        bits = [1 - honest_bit] * 2 + [honest_bit] * 3
        txs = [proposal(chain, index, bit) for index, bit in enumerate(bits)]
        if wait_ms:  # the waiting covers honest bits that miss the first block
            chain.block(*txs[:3])
            chain.time_ms += wait_ms
        chain.block(*txs)
        assert int(chain.query("/decision")) == honest_bit


def test_agreement_needs_one_party_for_each_validator():
    with pytest.raises(ApplicationError, match="list 4 different parties"):
        LocalChain(Agreement, {"parties": [LocalChain.address("a")] * 4, "wait_ms": 0})
