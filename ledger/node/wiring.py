"""Wires a node together from its home, and runs it until it is told to stop or a part fails."""

import asyncio
import json
import logging
import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, aclosing, suppress
from functools import partial

from consensus.chain.archive import Archive
from ledger.errors import LedgerError
from ledger.executor.app_process import AppProcess
from ledger.executor.client import STOP_TIMEOUT_S, ExecutorClient, start_executor
from ledger.executor.setup import executor_setup
from ledger.executor.software import differences, software_of
from ledger.formats.genesis import Genesis
from ledger.formats.versions import upgrade_advice
from ledger.home.chain_store import (
    INCOMPLETE_LABEL,
    ChainStore,
    open_chain_store,
    open_or_create_chain_store,
    refusal_to_sign,
)
from ledger.home.config import Config
from ledger.home.epochs import load_proofs
from ledger.home.folder import Home
from ledger.home.journal import open_journal
from ledger.home.replacement import settle_replacement
from ledger.models import as_datetime
from ledger.node.api.live_config import LiveConfig
from ledger.node.api.server import serving_api
from ledger.node.candidate import Candidate
from ledger.node.core.dispatcher import Dispatcher
from ledger.node.core.housekeeping import Housekeeping
from ledger.node.core.mempool import Mempool
from ledger.node.core.metrics import Metrics
from ledger.node.core.pauses import measure_pauses
from ledger.node.core.rechecking import RecheckingMempool
from ledger.node.core.role import Role
from ledger.node.core.saved_mempool import SavedMempool
from ledger.node.core.service import NodeService
from ledger.node.observer.epochs import learn_committee
from ledger.node.observer.follower import Observer
from ledger.node.validator.driver import Driver
from ledger.node.validator.links.mesh import Mesh
from ledger.node.validator.recovering import check_before_recovery, is_in_recovery
from ledger.util.signal import Signal
from storage.database.log import Log
from storage.database.tables import Tables
from storage.errors import MissingStoreError

_SOFTWARE_LABEL = "software"

log = logging.getLogger(__name__)


async def run_node(
    home: Home,
    live: LiveConfig,
    stop: asyncio.Event,
    *,
    recover: bool,
    stop_timeout_s: float = STOP_TIMEOUT_S,
) -> None:
    config, genesis = live.at_start, home.load_genesis()
    must_be_whole = not (recover or config.is_observer)
    with ExitStack() as stack:
        lock = stack.enter_context(home.lock())
        store = stack.enter_context(_open_store(home, genesis, must_be_whole=must_be_whole))
        journal = None
        if not config.is_observer:
            journal = stack.enter_context(open_journal(store, recover=recover))
        settle_replacement(home, store)
        _require_inherited_state(genesis, store)
        if journal is not None:
            await _check_validator(home, config, genesis, store, recover=recover)
        shutil.rmtree(home.download_dir, ignore_errors=True)  # of a join that was given up
        _compare_with_last_run(store, config.app)
        application = AppProcess(config.app_command, config.app)
        if genesis.abci:
            await _wait_for_genesis_time(genesis, stop)
        # The application ends last, so that it still commits the block that it is executing.
        async with (
            aclosing(application),
            start_executor(executor_setup(home, config, genesis), stop_timeout_s, lock) as executor,
        ):
            try:
                await _run_parts(
                    home, live, genesis, store, journal, application, executor, stop, recover
                )
            except ExceptionGroup as failures:
                raise _first(failures) from None
    log.info("stopped")


async def _run_parts(
    home: Home,
    live: LiveConfig,
    genesis: Genesis,
    store: Tables,
    journal: Log | None,
    application: AppProcess,
    executor: ExecutorClient,
    stop: asyncio.Event,
    recover: bool,
) -> None:
    config, metrics, progress = live.at_start, Metrics(), Signal()
    metrics.watch_application(lambda: executor.pid)
    metrics.state_mempool_limits(config.mempool.max_txs, config.mempool.max_bytes)
    archive = Archive(genesis.committee(), store)
    if advice := upgrade_advice(archive.lineage.latest.versions):
        log.warning("%s", advice)
    mempool_class = RecheckingMempool if genesis.abci else Mempool
    mempool = mempool_class(executor, metrics, config.mempool.max_txs, config.mempool.max_bytes)
    observer = partial(Observer, config.observer, store, archive, mempool, executor, progress)
    role: Role
    if journal is None:
        role = observer()
    else:
        parts = (home, config, genesis, store, journal, mempool, executor, progress, metrics)

        def driver() -> Driver:
            # The driver removes this label once a replica has recorded that it is recovering.
            return Driver(*parts, recover=store.label(INCOMPLETE_LABEL) is not None)

        if config.observer.upstreams:
            mesh = partial(Mesh, home, config, genesis, metrics=metrics)
            own_key = home.load_identity(genesis).verify_key
            role = Candidate(own_key, store, archive, progress, observer(), driver, mesh)
        else:
            role = Driver(*parts, recover=recover)
    dispatcher = Dispatcher(genesis, archive, role, mempool, executor, progress, metrics)
    service = NodeService(genesis, archive, role, mempool, executor, dispatcher, progress)
    housekeeping = Housekeeping(config.storage, store, archive, executor, dispatcher)
    # Outermost, so that it saves only once the API has given its last answer.
    with SavedMempool(home.mempool_dir, mempool) as saved:
        async with (
            asyncio.TaskGroup() as group,
            serving_api(service, live, metrics, _failer(group)),
        ):
            name = role.name or ("an observer" if journal is None else "a candidate")
            log.info("%s of chain %s serves %s", name, genesis.chain_id, config.api_url)
            jobs = (
                application.run(),
                executor.run(),
                dispatcher.run(),
                dispatcher.after_replay(mempool.run),
                role.run(),
                housekeeping.run(),
                saved.run(),
                measure_pauses(metrics.pauses),
            )
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            for task in tasks:
                task.cancel()


async def _wait_for_genesis_time(genesis: Genesis, stop: asyncio.Event) -> None:
    """As in CometBFT, a genesis can set the launch: vesting and unbonding count from it."""
    if (early_s := genesis.time_ms / 1000 - time.time()) > 0:
        log.info("waiting for the genesis time, %s", as_datetime(genesis.time_ms).isoformat())
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), early_s)


def _open_store(home: Home, genesis: Genesis, *, must_be_whole: bool) -> ChainStore:
    """Refuse a validator's missing or incomplete store: it could double-sign."""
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
    raise refusal_to_sign(doubt)


async def _check_validator(
    home: Home, config: Config, genesis: Genesis, store: Tables, *, recover: bool
) -> None:
    archive = Archive(genesis.committee(), store)
    load_proofs(home, archive, store)
    if recover and config.observer.upstreams:
        await learn_committee(config.observer, archive, store)
    committee = archive.lineage.latest
    is_whole = store.label(INCOMPLETE_LABEL) is None and not is_in_recovery(store)
    if is_whole and committee.seat_of(home.load_identity(genesis).verify_key) is not None:
        home.require_known_peers(config, committee)  # others may not know the latest epoch
    if recover:
        await check_before_recovery(home, config.peers, committee, has_choice=is_whole)
        if is_whole and config.observer.upstreams:  # it may be stopped before it has a replica
            store.set_label(INCOMPLETE_LABEL, b"its recovery has not begun")


def _require_inherited_state(genesis: Genesis, store: Tables) -> None:
    if genesis.succeeds and Archive(genesis.committee(), store).first_height == 1:
        raise LedgerError(
            f"this chain begins with the state of another at height {genesis.succeeds.height}, "
            "which this home lacks: take it with `ledger join`, or at founding run "
            "`ledger genesis finish` again"
        )


def _compare_with_last_run(store: Tables, app: str) -> None:
    ours, last = software_of(app), json.loads(store.label(_SOFTWARE_LABEL) or b"{}")
    if changes := differences(last, ours):
        log.warning("the last run had %s. Old blocks must still give their results.", changes)
    if last | ours != last:
        store.set_label(_SOFTWARE_LABEL, json.dumps(last | ours).encode())


def _failer(group: asyncio.TaskGroup) -> Callable[[Exception], object]:
    async def fail(error: Exception) -> None:
        raise error

    return lambda error: group.create_task(fail(error))


def _first(failures: ExceptionGroup[Exception]) -> Exception:
    first = failures.exceptions[0]
    return _first(first) if isinstance(first, ExceptionGroup) else first
