"""Weak Byzantine agreement on a bit, built on the ledger.

The construction is from appendix A of Blum, Katz and Loss, "Network-Agnostic State Machine
Replication". There is one party for each validator. Each signs a bit; only its first in the chain
counts. After a block that leaves n - t_s counted, their majority is the decision (a tie gives 0),
which the query `/decision` reads. Everyone reads the same chain, so everyone decides alike.

If all honest parties propose the same bit, it must win. With at most t_a faulty parties it does,
since n - t_s > 2·t_a. With up to t_s it wins only if all honest bits are counted, which the paper
ensures by starting the chain late. Here nothing is decided until `wait_ms` after the genesis:
choose it so that a timely network has committed every honest bit by then. A decision needs a
block after that time; any transaction, or `empty_block_interval`, makes one.

The genesis app_state is {"parties": [ADDRESS, ...], "wait_ms": 60000}.
"""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from ledger import Address, Message, Refused, SignedApplication, handles


class Terms(BaseModel, strict=True, extra="forbid"):
    parties: list[Address]
    wait_ms: int


class Propose(Message):
    bit: Annotated[int, Field(ge=0, le=1)]


class Agreement(SignedApplication):
    query_paths = ("/decision", "/bit")

    def genesis(self, app_state: Any) -> None:
        if app_state is None:
            raise Refused('give --app-state a file with "parties" and "wait_ms"')
        terms = Terms.model_validate(app_state)
        if len(set(terms.parties)) != len(self.chain.validators):
            raise Refused(f"list {len(self.chain.validators)} different parties")
        for party in terms.parties:
            self.state.set(f"party/{party}", b"")
        self.state.set_int("decide_from_ms", self.time_ms + terms.wait_ms)

    @handles(Propose)
    def propose(self, sender: str, message: Propose) -> None:
        if f"party/{sender}" not in self.state:
            raise Refused("you are not a party")
        if f"bit/{sender}" in self.state:
            raise Refused("only your first bit counts")
        self.state.set_int(f"bit/{sender}", message.bit)

    def end_block(self) -> None:
        # Not in `propose`: faulty parties could order their bits first within the block.
        if "decision" in self.state or self.time_ms < self.state.get_int("decide_from_ms"):
            return
        bits = [int(bit) for _, bit in self.state.scan("bit/")]
        if len(bits) >= len(self.chain.validators) - self.chain.t_s:
            self.state.set_int("decision", int(2 * sum(bits) > len(bits)))
