"""What the application's side needs to know of a node's home, config and genesis."""

import json

from app.interface import ChainInfo
from ledger.executor.messages import Setup
from ledger.formats.genesis import Genesis
from ledger.home.config import Config
from ledger.home.folder import Home


def executor_setup(home: Home, config: Config, genesis: Genesis) -> Setup:
    chain = ChainInfo(
        chain_id=genesis.chain_id,
        time_ms=genesis.time_ms,
        validators=tuple(validator.verify_key for validator in genesis.validators),
        t_s=genesis.thresholds.t_s,
        t_a=genesis.thresholds.t_a,
    )
    return Setup(
        app_spec=config.app,
        app_dir=str(home.app_dir),
        receipts_dir=str(home.receipts_dir),
        snapshots_dir=str(home.snapshots_dir),
        snapshot_interval=config.storage.snapshot_interval,
        chain=chain,
        app_state_json=json.dumps(genesis.app_state),
        genesis_hash=genesis.hash,
        validators_hash=genesis.committee().validators_hash,
        log_level=config.log.level,
        log_format=config.log.format,
    )
