"""What an ABCI application may ask for that this ledger does not do.

At InitChain such a request is refused, since nothing is lost yet. In a block it is logged and has
no effect: halting there would let whoever can send the transaction stop the chain for good.
"""

import logging

from app.abci import conventions
from app.abci.messages import Message
from app.errors import ApplicationError
from app.interface import ChainInfo

logger = logging.getLogger(__name__)


class UnsupportedFeatures:
    """Looks through responses. What would recur in every block is logged only the first time."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def check_init_chain(self, response: Message, chain: ChainInfo) -> None:
        keys = sorted(validator.pub_key.ed25519 for validator in response.validators)
        powers = {validator.power for validator in response.validators}
        if keys and (keys != sorted(chain.validators) or min(powers) <= 0):
            raise ApplicationError(
                "the ABCI application's InitChain names other validators than the genesis does. "
                "Validator updates are not supported: it must return the same ones, or none"
            )
        if response.consensus_params.abci.vote_extensions_enable_height:
            raise ApplicationError(
                "the ABCI application's InitChain enables vote extensions, which are not supported"
            )
        if len(powers) > 1:
            self._log_once("gives validators unequal power; here each has one vote")
        self._check_params(response.consensus_params)

    def check_block(self, response: Message, height: int) -> None:
        if response.validator_updates:
            logger.error(
                "the ABCI application returned validator updates at height %d. They are not "
                "supported: the validators stay as in the genesis",
                height,
            )
        self._check_params(response.consensus_param_updates)
        if response.events:
            self._log_once("emits block events; only the events of transactions are kept")
        for result in response.tx_results:
            if result.gas_wanted or result.gas_used or result.codespace or result.info:
                self._log_once("reports gas, a codespace or info in results; these are not kept")
                break

    def check_commit(self, response: Message) -> None:
        if response.retain_height:
            self._log_once("sets retain_height, which has no effect; set storage.keep_blocks")

    def _check_params(self, params: Message) -> None:
        if params.abci.vote_extensions_enable_height:
            self._log_once("enables vote extensions, which are not supported", logging.ERROR)
        limits = (params.block.max_bytes, params.block.max_gas)
        stated = (conventions.BLOCK_MAX_BYTES, conventions.BLOCK_MAX_GAS)
        if params.HasField("block") and limits != stated:
            self._log_once("limits a block's bytes or gas; the node does not enforce that")

    def _log_once(self, finding: str, level: int = logging.WARNING) -> None:
        if finding not in self._logged:
            self._logged.add(finding)
            logger.log(level, "the ABCI application %s", finding)
