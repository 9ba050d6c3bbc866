import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import ApplicationError
from app.interface import Event, Query
from ledger import Accounts, Code, DeleteKey, LocalChain, Refused, SetKey, Transfer
from ledger.primitives.accounts import MAX_AMOUNT, MAX_OWNED_KEY_BYTES
from ledger.primitives.envelope import RawMessage
from ledger.primitives.state_proof import verify_state_proof
from tests.app.helpers import codes, execute, opened, seeded

NAMES = ("alice", "bob", "collector")
ALICE, BOB, COLLECTOR = map(LocalChain.address, NAMES)
FEE = {"per_byte": 2, "collector": COLLECTOR}


def balances(chain):
    return [int(chain.query("/balance", address) or 0) for address in (ALICE, BOB, COLLECTOR)]


@pytest.fixture
def chain():
    with LocalChain("accounts", {"balances": {ALICE: 100}}) as chain:
        yield chain


def test_a_transfer_moves_tokens_and_names_both_sides(chain):
    result = chain.account("alice").send(Transfer(to=BOB.upper(), amount=25))
    assert result.events == (Event("tx", (("sender", ALICE),)), Event("transfer", (("to", BOB),)))
    assert balances(chain) == [75, 25, 0]


def test_of_two_conflicting_spends_one_succeeds(chain):
    alice = chain.account("alice")
    spends = [alice.sign(Transfer(to=to, amount=100)) for to in (BOB, COLLECTOR)]
    overdraft = alice.sign(Transfer(to=COLLECTOR, amount=1), nonce=1)
    assert codes(chain.block(*spends, overdraft)) == [0, Code.NONCE_USED, Code.INSUFFICIENT_FUNDS]
    assert balances(chain) == [0, 100, 0]


def test_a_refused_transfer_cannot_be_replayed_once_there_are_funds(chain):
    early = chain.account("bob").sign(Transfer(to=COLLECTOR, amount=5))
    assert chain.submit(early).log == "insufficient funds: 5 is more than the balance of 0"
    chain.account("alice").send(Transfer(to=BOB, amount=5))
    assert codes(chain.block(early)) == [Code.NONCE_USED]


@pytest.mark.parametrize(
    "amount", ["0", "-1", "1.0", "1e1", '"1"', "true", "null", "NaN", str(MAX_AMOUNT + 1)]
)
def test_an_amount_is_a_positive_integer(chain, amount):
    body = f'{{"to":"{BOB}","amount":{amount}}}'.encode()
    tx = chain.account("alice").sign(RawMessage("Transfer", body))
    assert codes(chain.block(tx)) == [Code.INVALID_MESSAGE]


def test_a_mistyped_recipient_is_refused(chain):
    body = f'{{"to":"{BOB[:-8]}00000000","amount":1}}'.encode()
    assert "typo" in chain.account("alice").send(RawMessage("Transfer", body)).log
    assert balances(chain) == [100, 0, 0]


def test_a_key_belongs_to_its_first_writer_until_deleted(chain):
    alice, bob = chain.account("alice"), chain.account("bob")
    key = b"\xff" * MAX_OWNED_KEY_BYTES
    assert bob.send(DeleteKey(key=key)).code == Code.NO_SUCH_KEY
    assert codes(alice.send(SetKey(key=key, value=value)) for value in (b"1", b"")) == [0, 0]
    assert bob.send(SetKey(key=key, value=b"2")).log == f"the key belongs to {ALICE}"
    assert bob.send(DeleteKey(key=key)).code == Code.NOT_OWNER
    assert (chain.query("/kv", key), chain.query("/owner", key)) == (b"", ALICE.encode())
    assert alice.send(DeleteKey(key=key)).code == Code.OK
    assert chain.query("/kv", key) is None
    assert bob.send(SetKey(key=key, value=b"2")).code == Code.OK


def test_the_fee_is_paid_by_size_even_for_a_refusal():
    with LocalChain("accounts", {"balances": {ALICE: 10_000}, "fee": FEE}) as chain:
        chain.restart()
        tx = chain.account("alice").sign(Transfer(to=BOB, amount=10_000))
        assert chain.submit(tx).code == Code.INSUFFICIENT_FUNDS
        assert balances(chain) == [10_000 - 2 * len(tx), 0, 2 * len(tx)]

        unpaid = chain.account("bob").sign(SetKey(key=b"k", value=b"v"))
        assert (chain.submit(unpaid).code, chain.height) == (Code.FEE_UNPAID, 1)
        assert codes(chain.block(unpaid, unpaid)) == [Code.FEE_UNPAID] * 2
        assert chain.query("/kv", "k") is None


def test_a_key_that_never_paid_leaves_nothing_and_can_start_once_it_is_funded():
    with LocalChain("accounts", {"balances": {ALICE: 10_000}, "fee": FEE}) as chain:
        bob, before = chain.account("bob"), chain.app_hash
        first, second = (bob.sign(SetKey(key=b"k", value=b"v"), nonce=nonce) for nonce in (0, 1))
        assert codes(chain.block(first, second)) == [Code.FEE_UNPAID, Code.NONCE_AHEAD]
        assert chain.app_hash == before

        chain.account("alice").send(Transfer(to=BOB, amount=2 * len(first)))
        assert codes(chain.block(first, first)) == [Code.OK, Code.NONCE_USED]
        # Its nonce has a key by now, so this failure can be final at no cost.
        assert codes(chain.block(second, second)) == [Code.FEE_UNPAID, Code.NONCE_USED]


def test_an_unpaid_fee_uses_the_first_nonce_of_a_chain_without_the_rule(tmp_path, chain):
    unpaid = chain.account("bob").sign(SetKey(key=b"k", value=b"v"))
    with opened(Accounts(), tmp_path, {"fee": FEE}) as application:
        results = execute(application, unpaid, unpaid).results
    assert codes(results) == [Code.FEE_UNPAID, Code.NONCE_USED]
    assert results[0].events == (Event("tx", (("sender", BOB),)),)


@settings(seeded, max_examples=30)
@given(st.lists(st.tuples(st.sampled_from(NAMES), st.sampled_from(NAMES), st.integers(1, 3000))))
def test_the_supply_never_changes(transfers):
    with LocalChain("accounts", {"balances": {ALICE: 4000, BOB: 1000}, "fee": FEE}) as chain:
        for payer, payee, amount in transfers:
            chain.block(chain.account(payer).sign(Transfer(to=chain.address(payee), amount=amount)))
            assert sum(balances(chain)) == int(chain.query("/supply")) == 5000
            assert min(balances(chain)) >= 0


def test_balance_queries_take_either_case_and_refuse_typos(tmp_path, chain):
    assert chain.query("/balance", ALICE.upper()) == b"100"
    with pytest.raises(Refused, match="51 characters"):
        chain.query("/nonce", ALICE[:-1])
    with opened(Accounts(), tmp_path, {"balances": {ALICE: 7}}) as application:
        proof = application.query(Query("/balance", ALICE.encode(), prove=True)).proof
        root = application.info().app_hash
        assert verify_state_proof(root, f"balance/{ALICE}".encode(), b"7", proof)
        assert ALICE in application.query(Query("/balance", ALICE.upper().encode(), True)).log


@pytest.mark.parametrize(
    ("app_state", "cause"),
    [
        ({"balance": {}}, "unknown key 'balance'; did you mean 'balances'"),
        ({"balances": {"alice": 1}}, "'alice' is not an address"),
        ({"balances": {ALICE: -1}}, f"balances.{ALICE}"),
        ({"balances": {ALICE: "1,000"}}, "no sign, separator or unit"),
        ({"balances": {ALICE: 1.0}}, f"balances.{ALICE}"),
        ({"balances": {ALICE: 1, ALICE.upper(): 2}}, "one address twice"),
        ({"balances": {ALICE: MAX_AMOUNT, BOB: 1}}, "add up to more"),
        ({"fee": {"per_byte": 1}}, "fee.collector"),
        ([], "dictionary"),
    ],
)
def test_a_bad_genesis_is_refused_with_its_cause(app_state, cause):
    with pytest.raises(ApplicationError, match=cause):
        LocalChain("accounts", app_state)


def test_a_transaction_is_described_for_people(tmp_path, chain):
    tx = chain.account("alice").sign(SetKey(key=b"name", value=b"\xff"), nonce=3)
    with opened(Accounts(), tmp_path) as application:
        assert application.describe_tx(tx) == {
            "type": "SetKey",
            "sender": ALICE,
            "chain_id": "local",
            "nonce": 3,
            "expires_ms": None,
            "message": {"key": "name", "value": "\\xff"},
        }


def test_a_balance_may_be_written_in_quotes():
    with LocalChain("accounts", {"balances": {ALICE: str(2**64 + 1), BOB: "1000"}}) as chain:
        assert balances(chain) == [2**64 + 1, 1000, 0]
