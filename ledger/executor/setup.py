"""What the application's side needs to know of a node's home, config and genesis."""

import json
from collections.abc import Sequence

from app.interface import ChainInfo
from ledger.executor.messages import Setup
from ledger.formats.genesis import Genesis, GenesisParams, Member
from ledger.home.config import Config
from ledger.home.folder import Home


def chain_info(params: GenesisParams, members: Sequence[Member]) -> ChainInfo:
    """Describe the chain to its application. The caller adds `app_state`."""
    return ChainInfo(
        chain_id=params.chain_id,
        time_ms=params.time_ms,
        validators=tuple(member.verify_key for member in members),
        validator_names=tuple(member.name for member in members),
        t_s=params.t_s,
        t_a=params.t_a,
        rules=params.rules,
        initial_height=params.initial_height,
        abci=params.abci.model_dump(mode="json") if params.abci else None,
    )


def executor_setup(home: Home, config: Config, genesis: Genesis) -> Setup:
    return Setup(
        app_spec=config.app,
        app_name=genesis.app,
        app_dir=str(home.app_dir),
        receipts_dir=str(home.receipts_dir),
        snapshots_dir=str(home.snapshots_dir),
        snapshot_interval=config.storage.snapshot_interval,
        chain=chain_info(genesis, genesis.validators),
        app_state_json=json.dumps(genesis.app_state),
        genesis_hash=genesis.hash,
        validators_hash=genesis.committee().validators_hash,
        log_level=config.log.level,
        log_format=config.log.format,
        time_limit_s=config.app_time_limit_ms / 1000,
    )
