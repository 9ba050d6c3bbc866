import json

import pytest
from pydantic import BaseModel

from ledger import Code, LocalChain, Message, Refused, SignedApplication, answers, handles
from ledger.primitives.envelope import RawMessage


class Claim(Message):
    """Take a name."""

    name: str


class Upcoming(Message):
    pass


class Wanted(Message):
    prefix: str = ""


class Entry(BaseModel):
    name: str
    owner: str


class Registry(SignedApplication):
    @handles(Claim)
    def claim(self, sender, message):
        self.state.set(f"owner/{message.name}", sender)

    @handles(Upcoming, from_height=99)
    def upcoming(self, sender, message):
        pass

    @answers("/names")
    def names(self, wanted: Wanted) -> "list[Entry]":
        """The names with a prefix."""
        found = self.state.scan(f"owner/{wanted.prefix}")
        return [Entry(name=key.removeprefix(b"owner/"), owner=owner) for key, owner in found]

    @answers("/nobody")
    def nobody(self, data: "OnlyForTypeCheckers") -> Entry | None:  # noqa: F821
        return None

    @answers("/describe")
    def describe(self, data):
        return Entry(name=data, owner="")


@pytest.fixture
def chain():
    with LocalChain(Registry) as chain:
        for name in ("home", "work"):
            chain.account("ann").send(Claim(name=name))
        yield chain


def test_queries_take_and_return_models(chain):
    home = {"name": "home", "owner": chain.address("ann")}
    assert json.loads(chain.query("/names", Wanted(prefix="h"))) == [home]
    assert len(json.loads(chain.query("/names"))) == 2
    assert chain.query("/nobody", b"\xff") is None
    assert chain.query("/describe", "it") == b'{"name":"it","owner":""}'


def test_the_description_has_the_schemas_of_what_can_be_used_now(chain):
    described = chain.describe()
    assert described["messages"] == {"Claim": Claim.model_json_schema()}
    queries = described["queries"]
    assert [path for path in queries if not queries[path]["computed"]] == ["/nonce", "/owner"]
    names = queries["/names"]
    assert names["description"] == "The names with a prefix."
    assert names["data"] == Wanted.model_json_schema()
    assert names["answer"]["$defs"] == {"Entry": Entry.model_json_schema()}
    assert (queries["/describe"]["data"], queries["/describe"]["answer"]) == (None, None)


@pytest.mark.parametrize(
    ("kind", "body", "advice"),
    [
        ("claim", b"{}", "did you mean 'Claim'?"),
        ("Claim", b'{"nmae":"a"}', "unknown key 'nmae'; did you mean 'name'?"),
    ],
)
def test_a_wrong_type_or_field_gets_a_suggestion_but_not_in_a_block(chain, kind, body, advice):
    tx = chain.account("ann").sign(RawMessage(kind, body))
    assert advice in chain.submit(tx).log
    assert advice in chain.simulate(tx).log
    assert "did you mean" not in chain.block(tx)[0].log


def test_so_does_a_querys_field(chain):
    with pytest.raises(Refused, match=r"not a valid Wanted: .*did you mean 'prefix'") as refusal:
        chain.query("/names", '{"prefx": "h"}')
    assert refusal.value.code == Code.MALFORMED
