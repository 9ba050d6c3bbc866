"""What an ABCI application tells a node beyond the raw interface. None of it needs protobuf."""

from collections.abc import Collection, Iterable
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from app.abci.conventions import validator_address
from app.interface import Event


class ValidatorPower(Struct, frozen=True, array_like=True):
    """A member of the application's own validator set. As an update, power 0 removes it."""

    key: bytes
    power: int


Validators = tuple[ValidatorPower, ...]


class AbciChainState(Struct, frozen=True, array_like=True):
    """What the application has settled by the end of a block, and the next block goes by.

    As in CometBFT, the updates of block H come into force at H + 2. So `validators` is the set of
    this block, `due` makes that of the next, and `updates` that of the one after.
    """

    validators: Validators
    max_bytes: int
    max_gas: int
    due: Validators = ()
    updates: Validators = ()
    #: The origins whose last batch found no room in its block, the longest waiting first.
    waiting: tuple[int, ...] = ()

    @property
    def next_validators(self) -> Validators:
        return updated(self.validators, self.due)

    @property
    def latest_validators(self) -> Validators:
        return updated(self.next_validators, self.updates)

    def after_block(self, updates: Validators) -> Self:
        return replace(self, validators=self.next_validators, due=self.updates, updates=updates)

    def serving(self, validators: Validators, committee: Collection[bytes]) -> Validators:
        """Those who are in the committee, less any that the application has dropped since.

        Blocks come fast here, so it may have forgotten one that CometBFT would still report.
        """
        kept = {each.key for each in self.latest_validators}
        return tuple(each for each in validators if each.key in committee and each.key in kept)


def updated(validators: Validators, updates: Iterable[ValidatorPower]) -> Validators:
    """In CometBFT's order: by power, and then by address."""
    powers = {each.key: each.power for each in (*validators, *updates)}
    remaining = [ValidatorPower(key, power) for key, power in powers.items() if power > 0]
    return tuple(sorted(remaining, key=lambda each: (-each.power, validator_address(each.key))))


class BlockReport(Struct, frozen=True, array_like=True):
    """Kept with a block's results. `chain_state` needs ABCI parameters in the genesis."""

    events: tuple[Event, ...] = ()
    proposer: bytes = b""
    chain_state: AbciChainState | None = None


class AbciIdentity(Struct, frozen=True):
    """What an application says of itself in answer to Info."""

    data: str
    version: str
    app_version: int


class AbciQuery(Struct, frozen=True):
    """Height 0 is the latest."""

    path: str
    data: bytes
    height: int = 0
    prove: bool = False


class ProofOp(Struct, frozen=True):
    type: str
    key: bytes
    data: bytes


class AbciAnswer(Struct, frozen=True):
    code: int = 0
    log: str = ""
    info: str = ""
    index: int = 0
    key: bytes = b""
    value: bytes | None = None
    proof_ops: tuple[ProofOp, ...] = ()
    height: int = 0
    codespace: str = ""
