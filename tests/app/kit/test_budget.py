import json
from contextlib import suppress

import pytest

from app.errors import ApplicationError
from ledger import Accounts, Application, Budget, Code, LocalChain, Message, Refused, handles


class Worker(Application):
    budget = Budget(100)

    def genesis(self, app_state):
        for number in range(200):  # far past the budget, which only transactions have
            self.state.set(f"row/{number:03}", "x")
        self.state.set("large", "x" * 1024)

    def execute(self, tx):
        for step, argument in json.loads(tx):
            match step:
                case "get":
                    self.state.get(argument)
                case "set":
                    self.state.set("written", argument)
                case "scan":
                    list(zip(range(argument), self.state.scan("row/"), strict=False))
                case "spend":
                    self.state.spend(argument)
                case "hide":
                    with suppress(Refused):
                        self.state.spend(argument)


class Later(Worker):
    budget = Budget(100, from_height=2)


class OwnUseOfTheName(Worker):
    budget = 5


def work(chain, *steps):
    return chain.submit(json.dumps(steps))


@pytest.mark.parametrize(
    ("step", "gas"),
    [
        (("get", "absent"), 1),
        (("get", "large"), 5),
        (("set", "x"), 10),
        (("set", "x" * 512), 12),
        (("scan", 7), 17),
        (("spend", 100), 100),
    ],
)
def test_each_kind_of_work_has_its_price_in_memory_or_on_disk(step, gas):
    with LocalChain(Worker) as chain:
        for _ in range(2):
            result = work(chain, step)
            assert (result.code, result.details.gas_used, result.details.gas_wanted) == (
                0,
                gas,
                100,
            )
            chain.restart()


@pytest.mark.parametrize("excess", [("spend", 91), ("scan", 200), ("hide", 2**80)])
def test_past_the_budget_a_transaction_is_refused_even_if_it_catches_that(excess):
    with LocalChain(Worker) as chain:
        result = work(chain, ("set", "x"), excess)
        assert (result.code, result.details.gas_used) == (Code.OUT_OF_GAS, 100)
        assert result.log == "a transaction may use at most 100 gas"
        assert chain.query("/written") is None
        assert work(chain, ("set", "y")).code == 0


def test_gas_cannot_be_given_back():
    with LocalChain(Worker) as chain, pytest.raises(ValueError, match="from 0 up"):
        work(chain, ("spend", -1))


def test_a_budget_can_begin_at_a_height():
    with LocalChain(Later) as chain:
        before, after = work(chain, ("scan", 200)), work(chain, ("scan", 200))
        assert (before.code, before.details, after.code) == (0, None, Code.OUT_OF_GAS)


def test_without_a_budget_nothing_is_counted():
    with LocalChain(OwnUseOfTheName) as chain:
        result = work(chain, ("scan", 200), ("spend", 10**9))
        assert (result.code, result.details) == (0, None)


@pytest.mark.parametrize("gas", [0, -1, 1.5, "100", True, 2**63])
def test_a_budget_is_a_positive_integer(gas):
    with pytest.raises(ValueError, match="a budget's gas"):
        Budget(gas)


class Work(Message):
    gas: int = 0
    give_away: int = 0
    refuse: bool = False


class Unbudgeted(Accounts):
    @handles(Work)
    def work(self, sender, message):
        self.move_tokens(sender, "friend", message.give_away)
        self.emit("worked")
        self.state.spend(message.gas)
        if message.refuse:
            raise Refused("no")

    def charge_gas(self, sender, gas_used):
        self.move_tokens(sender, "treasury", gas_used)
        self.emit("paid")
        return gas_used


class Paying(Unbudgeted):
    budget = Budget(500)


@pytest.mark.parametrize(
    ("message", "code", "events"),
    [
        (Work(gas=50), 0, ["tx", "worked", "paid"]),
        (Work(gas=50, give_away=1, refuse=True), Code.REFUSED, ["tx", "paid"]),
        (Work(gas=9999), Code.OUT_OF_GAS, ["tx", "paid"]),
        (Work(give_away=1000), Code.INSUFFICIENT_FUNDS, ["tx", "paid"]),
    ],
)
def test_a_fee_follows_the_gas_however_the_handler_ends(message, code, events):
    with LocalChain(Paying, {"balances": {LocalChain.address("ann"): 1000}}) as chain:
        ann = chain.account("ann")
        foreseen, result = chain.simulate(ann.sign(message)), ann.send(message)
        gas = result.details.gas_used
        assert (result.code, [event.type for event in result.events]) == (code, events)
        assert (foreseen.code, foreseen.gas_used, foreseen.fee) == (code, gas, gas)
        balances = {ann.address.encode(): b"%d" % (1000 - gas), b"treasury": b"%d" % gas}
        assert chain.scan("/balance") == balances


def test_a_sender_who_cannot_pay_for_the_gas_gets_nothing_done():
    with LocalChain(Paying, {"balances": {LocalChain.address("ann"): 5}}) as chain:
        ann = chain.account("ann")
        result = ann.send(Work(give_away=1))
        assert (result.code, len(result.events)) == (Code.INSUFFICIENT_FUNDS, 1)
        assert chain.scan("/balance") == {ann.address.encode(): b"5"}
        assert chain.query("/nonce", ann.address) == b"1"


def test_a_fee_for_gas_needs_a_budget():
    with pytest.raises(ApplicationError, match="has charge_gas, so it needs `budget"):
        LocalChain(Unbudgeted)
