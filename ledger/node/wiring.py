"""Wires a node together from its home, and runs it until it is told to stop or a part fails."""

import asyncio
import logging
from collections.abc import Callable

from consensus.archive import Archive
from ledger.api.server import serving_api
from ledger.config import Config
from ledger.errors import LedgerError
from ledger.executor.handle import Executor, start_executor
from ledger.executor.setup import executor_setup
from ledger.following.observer import Observer
from ledger.genesis import Genesis
from ledger.home import Home
from ledger.node.chain_store import INCOMPLETE_LABEL, open_chain_store, open_or_create_chain_store
from ledger.node.execution import Execution
from ledger.node.housekeeping import Housekeeping
from ledger.node.mempool import Mempool
from ledger.node.metrics import Metrics
from ledger.node.role import Role
from ledger.node.service import NodeService
from ledger.node.signal import Signal
from ledger.node.validator import Validator
from storage.errors import MissingStoreError
from storage.tables import Tables

log = logging.getLogger(__name__)


async def run_node(home: Home, config: Config, stop: asyncio.Event, *, recover: bool) -> None:
    genesis = home.load_genesis()
    must_be_whole = not (recover or config.observer.upstreams)
    with home.lock(), _open_store(home, genesis, must_be_whole=must_be_whole) as store:
        async with start_executor(executor_setup(home, config, genesis)) as executor:
            try:
                await _run_parts(home, config, genesis, store, executor, stop, recover)
            except ExceptionGroup as failures:
                raise _first(failures) from None
    log.info("stopped")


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
    role: Role
    if config.observer.upstreams:
        role = Observer(config.observer, genesis, store, archive, mempool, executor, progress)
    else:
        role = Validator(home, config, genesis, store, mempool, progress, metrics, recover=recover)
    execution = Execution(genesis, archive, role, mempool, executor, progress, metrics)
    service = NodeService(genesis, archive, role, mempool, executor, execution, progress)
    housekeeping = Housekeeping(config.storage, store, archive, executor, execution)
    async with asyncio.TaskGroup() as group, serving_api(service, config, metrics, _failer(group)):
        name = role.name or "an observer"
        log.info("%s of chain %s serves %s", name, genesis.chain_id, config.api_url)
        jobs = (executor.run(), execution.run(), mempool.run(), role.run(), housekeeping.run())
        tasks = [group.create_task(job) for job in jobs]
        await stop.wait()
        for task in tasks:
            task.cancel()


def _open_store(home: Home, genesis: Genesis, *, must_be_whole: bool) -> Tables:
    """A validator that has forgotten what it signed could sign the opposite, and cause a fork."""
    if not must_be_whole:
        return open_or_create_chain_store(home.chain_dir, genesis.hash)
    try:
        store = open_chain_store(home.chain_dir, genesis.hash)
    except MissingStoreError:
        doubt = f"its data in {home.chain_dir} is missing"
    else:
        label = store.label(INCOMPLETE_LABEL)
        if label is None:
            return store
        store.close()
        doubt = label.decode()
    raise LedgerError(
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
