"""Runs a node as the whole of a process: its event loop, its signals and its limits."""

import asyncio
import gc
import os
import signal
import sys
from collections.abc import Callable
from importlib.metadata import version

import uvloop

from consensus.validators import coin
from ledger.errors import LedgerError
from ledger.home.config import Config
from ledger.home.folder import Home
from ledger.node.api.live_config import LiveConfig
from ledger.node.net.descriptors import allow_many_files
from ledger.node.wiring import run_node
from ledger.util.hangup import Hangup
from ledger.util.logs import configure_logging
from storage.database.postmortem import report_crashes

#: A collection pauses consensus, and at the default pace it would run several times a batch.
_ALLOCATIONS_PER_COLLECTION = 50_000
#: The threads that write to disk need the GIL briefly and often, and wait this long for it.
_SWITCH_INTERVAL_S = 0.0005


def run_until_signalled(
    home: Home, load_config: Callable[[], Config], *, recover: bool, exit_with_stdin: bool
) -> None:
    """Return after SIGTERM or Ctrl-C, once the node has stopped cleanly.

    SIGHUP reloads what it can of the config, unless it means that the terminal has closed.
    """
    hangup = Hangup()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until the loop can answer it
    _require_standard_coin()
    config = load_config()
    live = LiveConfig(config)
    configure_logging(config.log.level, config.log.format)
    report_crashes()
    allow_many_files()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)

    async def run() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(
            signal.SIGHUP, lambda: stop.set() if hangup.means_stop() else live.reload(load_config)
        )
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        if exit_with_stdin:
            _stop_at_end_of_input(loop, stop)
        await run_node(home, live, stop, recover=recover)

    uvloop.run(run())


def _require_standard_coin() -> None:
    if not coin.passes_self_test():
        raise LedgerError(
            f"this PyNaCl ({version('pynacl')}) or its libsodium gives another coin than other "
            "nodes get. Install a wheel, which brings its own libsodium: "
            "pip install --force-reinstall --only-binary :all: pynacl==1.6.2"
        )


def _stop_at_end_of_input(loop: asyncio.AbstractEventLoop, stop: asyncio.Event) -> None:
    stdin = sys.stdin.fileno()

    def read() -> None:
        if not os.read(stdin, 4096):
            loop.remove_reader(stdin)
            stop.set()

    loop.add_reader(stdin, read)
