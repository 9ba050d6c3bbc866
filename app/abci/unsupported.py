"""What an ABCI application may ask for that this ledger does not do.

At InitChain such a request is refused, since nothing is lost yet. In a block it is logged and has
no effect: halting there would let whoever can send the transaction stop the chain for good.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from app.abci import conventions
from app.abci.connection import WrongProtocolError
from app.abci.messages import Message
from app.errors import ApplicationError
from app.interface import ChainInfo

_TOO_OLD = "This chain's genesis has no `abci` section"

logger = logging.getLogger(__name__)


@contextmanager
def suspecting(other_version: str) -> Iterator[None]:
    """Add a likely cause to a failure at the point where that version of ABCI would fail."""
    try:
        yield
    except ApplicationError as error:
        if isinstance(error, WrongProtocolError):
            raise
        advice = f"If it {other_version}, that is the cause: this node needs ABCI 0.38"
        raise type(error)(f"{error}. {advice}") from error


class UnsupportedFeatures:
    """Checks responses for such requests. One that would recur in every block is logged once."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def check_init_chain(self, response: Message, chain: ChainInfo) -> None:
        if any(validator.key_of_v1 for validator in response.validators):
            raise WrongProtocolError(
                "the ABCI application is built on CometBFT 1.x; this node needs ABCI 0.38"
            )
        if response.consensus_params.abci.vote_extensions_enable_height:
            raise ApplicationError(
                "the ABCI application's InitChain enables vote extensions, which are not supported"
            )
        powers = {validator.power for validator in response.validators}
        if len(powers) > 1:
            self._log_once("gives validators unequal power; here each has one vote")
        if chain.abci:
            return
        keys = sorted(validator.pub_key.ed25519 for validator in response.validators)
        if keys and (keys != sorted(chain.validators) or min(powers) <= 0):
            raise ApplicationError(
                "the ABCI application's InitChain names other validators than the genesis does. "
                f"{_TOO_OLD}, so it must return the same ones, or none"
            )
        self._check_limits(response.consensus_params)

    def check_block(self, response: Message, height: int, chain: ChainInfo) -> None:
        if response.consensus_param_updates.abci.vote_extensions_enable_height:
            self._log_once("enables vote extensions, which are not supported", logging.ERROR)
        if chain.abci:
            return
        if response.validator_updates:
            logger.error(
                "the ABCI application returned validator updates at height %d. %s, so they have "
                "no effect",
                height,
                _TOO_OLD,
            )
        self._check_limits(response.consensus_param_updates)

    def check_commit(self, response: Message) -> None:
        if response.retain_height:
            self._log_once("sets retain_height, which has no effect; set storage.keep_blocks")

    def _check_limits(self, params: Message) -> None:
        limits = {"max_bytes": params.block.max_bytes, "max_gas": params.block.max_gas}
        if params.HasField("block") and limits != conventions.DEFAULT_CONSENSUS_PARAMS["block"]:
            self._log_once(f"limits a block's bytes or gas. {_TOO_OLD}, so that has no effect")

    def _log_once(self, finding: str, level: int = logging.WARNING) -> None:
        if finding not in self._logged:
            self._logged.add(finding)
            logger.log(level, "the ABCI application %s", finding)
