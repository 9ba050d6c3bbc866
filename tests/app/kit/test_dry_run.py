import pytest

from ledger import Application, Code, LocalChain, Transfer
from ledger.primitives.envelope import without_signature

ANN, BOB = LocalChain.address("ann"), LocalChain.address("bob")


class Clock(Application):
    def begin_block(self):
        if "broken" in self.state:
            raise KeyError("broken")
        self.state.set_int("blocks", self.state.get_int("blocks") + 1)

    def execute(self, tx):
        self.state.set(tx, "set")
        return [self.height, self.time_ms, self.state.get_int("blocks")]


@pytest.fixture
def chain():
    fee = {"per_byte": 2, "collector": LocalChain.address("collector")}
    with LocalChain("accounts", {"balances": {ANN: 1000}, "fee": fee}) as chain:
        yield chain


@pytest.mark.parametrize(("amount", "code"), [(5, 0), (999, Code.INSUFFICIENT_FUNDS)])
def test_a_dry_run_foretells_the_result_and_the_fee(chain, amount, code):
    tx = chain.account("ann").sign(Transfer(to=BOB, amount=amount))
    foreseen = chain.simulate(without_signature(tx))
    assert chain.scan("/balance") == {ANN.encode(): b"1000"}
    result = chain.submit(tx)
    assert (foreseen.code, foreseen.log, foreseen.events) == (code, result.log, result.events)
    assert foreseen.fee == 2 * len(tx) == int(chain.query("/balance", chain.address("collector")))


def test_a_blank_signature_passes_only_in_a_dry_run_and_a_wrong_one_never(chain):
    tx = chain.account("ann").sign(Transfer(to=BOB, amount=5))
    assert chain.simulate(without_signature(tx)).code == 0
    assert chain.submit(without_signature(tx)).code == Code.BAD_SIGNATURE
    assert chain.block(without_signature(tx))[0].code == Code.BAD_SIGNATURE
    assert chain.simulate(tx[:-64] + b"x" * 64).code == Code.BAD_SIGNATURE


def test_a_dry_run_begins_the_next_block_and_leaves_no_trace():
    with LocalChain(Clock) as tried, LocalChain(Clock) as untried:
        tried.simulate("other")
        assert tried.simulate("a").data == tried.submit("a").data == untried.submit("a").data
        assert tried.app_hash == untried.app_hash


def test_a_hook_that_fails_in_a_dry_run_halts_nothing():
    with LocalChain(Clock) as chain:
        chain.submit("broken")
        outcome = chain.simulate("a")
        assert outcome.code == Code.CRASHED
        assert "Clock.begin_block at height 2 failed" in outcome.log
        assert chain.query("/blocks") == b"1"
