import json

import pytest

from app.interface import Block, ChainInfo
from app.kit.limits import MAX_CHOSEN_VALIDATORS
from consensus.validators.thresholds import MAX_VALIDATORS
from examples.council import Admit, Council, Expel
from ledger import ChoosesValidators, Code, LocalChain, Refused
from tests.support.operators import Operator


class Open(ChoosesValidators):
    def execute(self, tx):
        text = tx.decode()
        if text[0] == "-":
            self.validators.remove(text[1:].rstrip("!"))
        elif text[0] == "=":
            self.state.set(text[1:], "{}")
        else:
            self.validators.add(text)
        if text.endswith("!"):
            raise Refused("on second thought")


@pytest.fixture
def chain():
    with LocalChain(Open, n=2, t_s=0, t_a=0) as chain:
        yield chain


def test_the_set_is_state_that_lasts_and_is_undone_with_its_transaction(chain):
    chain.block(chain.card("erin"), "-node0!", "-node1")
    chain.restart()
    assert chain.validators == ["erin", "node0"]
    assert chain.submit("=validators/chosen").log == "that part of the state is reserved"
    chain.check_determinism(replays=1)


def test_a_real_card_is_taken_however_it_was_saved(chain, tmp_path):
    erin = Operator(tmp_path, "erin")
    erin.run("init", "--home", "node", "--name", "erin", "--address", "localhost:4000")
    card = (erin.folder / "erin.card.json").read_text()
    assert "changed after" in chain.submit(card.replace("4000", "4001")).log
    assert chain.submit("\ufeff" + card.replace("\n", "\r\n")).code == Code.OK
    assert chain.validators == ["erin", "node0", "node1"]


@pytest.mark.parametrize(
    ("tx", "words"),
    [
        ("[]", "not a card"),
        ("[" * 4000, "not a card"),
        ("{}" + " " * 5000, "at most 4096"),
        (json.dumps(json.loads(LocalChain.card("erin")) | {"signature": "00"}), "changed after"),
        (json.dumps(json.loads(LocalChain.card("erin")) | {"name": 1}), "not a card"),
        (LocalChain.card("node1"), "has that name or key"),
        ("-erin", "not a validator"),
    ],
    ids=range(7),
)
def test_a_bad_change_is_refused(chain, tx, words):
    assert words in chain.submit(tx).log
    assert chain.validators == ["node0", "node1"]


def test_there_is_always_a_committee(chain):
    assert "at least one" in chain.block("-node0", "-node1")[1].log
    results = chain.block(*(chain.card(f"n{index}") for index in range(MAX_VALIDATORS)))
    assert results[-1].code == Code.OVER_LIMIT
    assert len(chain.validators) == MAX_VALIDATORS == MAX_CHOSEN_VALIDATORS


def test_a_chain_that_succeeds_another_begins_with_its_own_founders(tmp_path):
    def opened(chain_id, key):
        application = Open()
        application.open(tmp_path, ChainInfo(chain_id, 0, (key,), 0, 0, validator_names=("a",)))
        return application

    old = opened("old", b"1" * 32)
    old.finalize_block(Block(1, 1, b"", [LocalChain.card("erin").encode()]))
    old.commit()
    assert len(old.chosen_validators()) == 2
    old.close()
    new = opened("new", b"2" * 32)
    assert new.chosen_validators() == {b"2" * 32: None}
    new.close()


def test_the_council_votes_members_in_and_out():
    with LocalChain(Council) as chain:

        def vote(motion, *names):
            return [chain.account(name).send(motion).log for name in names]

        admit = Admit(card=chain.card("erin"))
        assert vote(admit, "erin", "node0", "node0", "node1")[0] == "only a validator can vote"
        assert "erin" not in chain.validators
        vote(admit, "node2")
        vote(Expel(name="node0"), "erin", "node1", "node2")
        assert chain.validators == ["erin", "node1", "node2", "node3"]
        assert vote(Expel(name="erin"), "node0") == ["only a validator can vote"]
