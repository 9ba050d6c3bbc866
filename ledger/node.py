"""Wires a node together from its home, and runs it until it is told to stop or a part fails."""

import asyncio
import json
import logging
from collections.abc import Callable

from app.interface import ChainInfo
from consensus.archive import Archive
from ledger.api.server import serving_api
from ledger.chain_store import INCOMPLETE_LABEL, create_chain_store, open_chain_store
from ledger.config import Config
from ledger.errors import LedgerError
from ledger.execution import Execution
from ledger.executor.handle import Executor, start_executor
from ledger.executor.messages import Setup
from ledger.genesis import Genesis
from ledger.home import Home
from ledger.mempool import Mempool
from ledger.metrics import Metrics
from ledger.service import NodeService
from ledger.signal import Signal
from ledger.validator import Validator
from storage.errors import MissingStoreError
from storage.tables import Tables

log = logging.getLogger(__name__)


async def run_node(home: Home, config: Config, stop: asyncio.Event, *, recover: bool) -> None:
    genesis = home.load_genesis()
    with home.lock(), _open_validator_store(home, genesis, recover) as store:
        async with start_executor(executor_setup(home, config, genesis)) as executor:
            try:
                await _run_parts(home, config, genesis, store, executor, stop, recover)
            except ExceptionGroup as failures:
                raise _first(failures) from None
    log.info("stopped")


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
        chain=chain,
        app_state_json=json.dumps(genesis.app_state),
        genesis_hash=genesis.hash,
        validators_hash=genesis.committee().validators_hash,
        log_level=config.log.level,
        log_format=config.log.format,
    )


async def _run_parts(
    home: Home,
    config: Config,
    genesis: Genesis,
    store: Tables,
    executor: Executor,
    stop: asyncio.Event,
    recover: bool,
) -> None:
    metrics, progress = Metrics(), Signal()
    archive = Archive(genesis.committee(), store)
    mempool = Mempool(executor, metrics, config.mempool.max_txs, config.mempool.max_bytes)
    role = Validator(home, config, genesis, store, mempool, progress, metrics, recover=recover)
    execution = Execution(genesis, archive, role, mempool, executor, progress, metrics)
    service = NodeService(genesis, archive, role, mempool, executor, execution, progress)
    async with asyncio.TaskGroup() as group, serving_api(service, config, metrics, _failer(group)):
        log.info("%s of chain %s serves %s", role.name, genesis.chain_id, config.api.listen)
        tasks = [group.create_task(part.run()) for part in (executor, execution, mempool, role)]
        await stop.wait()
        for task in tasks:
            task.cancel()


def _open_validator_store(home: Home, genesis: Genesis, recover: bool) -> Tables:
    """A validator that has forgotten what it signed could sign the opposite, and cause a fork."""
    try:
        store = open_chain_store(home.chain_dir, genesis.hash)
    except MissingStoreError:
        doubt = f"its data in {home.chain_dir} is missing"
        if not recover:
            raise _refusal_to_sign(doubt) from None
        create_chain_store(home.chain_dir, genesis.hash, incomplete=doubt)
        return open_chain_store(home.chain_dir, genesis.hash)
    if (label := store.label(INCOMPLETE_LABEL)) and not recover:
        store.close()
        raise _refusal_to_sign(label.decode())
    return store


def _refusal_to_sign(doubt: str) -> LedgerError:
    return LedgerError(
        f"this validator refuses to sign: {doubt}, so it may have signed things that it does not "
        "remember. Make sure that no other copy of it runs, then start it once with `--recover`."
    )


def _failer(group: asyncio.TaskGroup) -> Callable[[Exception], object]:
    async def fail(error: Exception) -> None:
        raise error

    return lambda error: group.create_task(fail(error))


def _first(failures: ExceptionGroup[Exception]) -> Exception:
    first = failures.exceptions[0]
    return _first(first) if isinstance(first, ExceptionGroup) else first
