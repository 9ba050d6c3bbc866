"""What a genesis says to an ABCI application, besides its state."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import Field, StrictInt

from ledger.formats.documents import Bytes32, Section

_Int64 = Annotated[int, Field(ge=0, lt=2**63)]
_Limit = Annotated[int, Field(ge=-1, lt=2**63)]


class BlockParams(Section):
    """-1 is no limit."""

    max_bytes: _Limit
    max_gas: _Limit


class EvidenceParams(Section):
    max_age_num_blocks: _Int64
    max_age_duration: _Int64
    max_bytes: _Int64 = 0


class ValidatorParams(Section):
    pub_key_types: tuple[str, ...]


class VersionParams(Section):
    app: _Int64 = 0


class ConsensusParams(Section):
    """CometBFT's, under its names. Only `block` has an effect on this node."""

    block: BlockParams
    evidence: EvidenceParams
    validator: ValidatorParams
    version: VersionParams = Field(default_factory=VersionParams)


class ListedValidator(Section):
    verify_key: Bytes32
    power: Annotated[_Int64, Field(ge=1)]


class AbciParams(Section):
    #: CometBFT's genesis time is in nanoseconds. This is the part that `time_ms` cannot hold.
    time_extra_ns: Annotated[StrictInt, Field(ge=0, lt=1_000_000)]
    consensus_params: ConsensusParams
    #: For InitChain. They need not be this chain's validators, nor be any.
    validators: tuple[ListedValidator, ...]

    @classmethod
    def by_default(cls, verify_keys: Sequence[bytes], app_state: Any) -> Self:
        """The Cosmos SDK takes its validators from gentxs, and refuses a list that differs."""
        from app.abci import conventions  # a verifying client reads a genesis without `app`

        listed = () if gentxs_of(app_state) else verify_keys
        return cls.model_validate(conventions.default_params(listed))


def gentxs_of(app_state: Any) -> list[Any]:
    match app_state:
        case {"genutil": {"gen_txs": list(gentxs)}}:
            return gentxs
    return []
