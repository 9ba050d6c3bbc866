"""A new cluster on loopback, in a scratch folder that goes when the cluster does."""

import asyncio
import random
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import aiohttp

from ledger.bench.engines import slow_links, slow_syncs
from ledger.bench.engines.engine import Engine
from ledger.bench.engines.processes import NodeProcess
from ledger.bench.plan import BenchError, Plan
from ledger.errors import LedgerError
from ledger.testnet.making import listen_addresses
from ledger.testnet.supervisor import require_free_ports
from ledger.util.hostport import HostPort

#: How long a node may take to start, or go without executing a block while it catches up.
PATIENCE_S = 120
POLL_INTERVAL_S = 0.05
#: Below the ports that the system gives to outgoing connections, and below a testnet's.
_BASE_PORTS = range(10_000, 25_000)
_PORT_ATTEMPTS = 100


class Cluster:
    def __init__(
        self,
        engine: Engine,
        session: aiohttp.ClientSession,
        directory: Path,
        commands: list[list[str]],
        urls: list[str],
    ) -> None:
        self.urls = urls
        self.running: dict[int, NodeProcess] = {}
        self._engine = engine
        self._session = session
        self._directory = directory
        self._commands = commands

    async def start(self) -> None:
        for index in range(len(self.urls)):
            self.launch(index)
        for index in self.running:
            await self.until_ready(index)

    def launch(self, index: int) -> None:
        log_path = self._directory / f"node{index}.log"
        self.running[index] = NodeProcess(self._commands[index], log_path)

    def kill(self, index: int) -> None:
        self.running.pop(index).kill()

    def require_alive(self) -> None:
        for process in self.running.values():
            if exit_report := process.exit_report():
                raise BenchError(f"{self._engine.name}: {exit_report}")

    async def until_ready(self, index: int) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while True:
            with suppress(BenchError):  # it is not listening yet
                peers = len(self.running) - 1
                if await self._engine.is_ready(self._session, self.urls[index], peers):
                    return
            await self._pause(deadline_s, f"node{index} was not ready")

    async def until_height(self, index: int, target: int) -> None:
        reached, deadline_s = 0, time.monotonic() + PATIENCE_S
        while True:
            with suppress(BenchError):
                height = await self._engine.height(self._session, self.urls[index])
                if height >= target:
                    return
                if height > reached:
                    reached, deadline_s = height, time.monotonic() + PATIENCE_S
            await self._pause(deadline_s, f"node{index} was still at height {reached} of {target}")

    async def _pause(self, deadline_s: float, complaint: str) -> None:
        self.require_alive()
        if time.monotonic() > deadline_s:
            raise BenchError(f"{self._engine.name}: {complaint} after {PATIENCE_S} s")
        await asyncio.sleep(POLL_INTERVAL_S)


@contextmanager
def new_cluster(
    engine: Engine, session: aiohttp.ClientSession, plan: Plan, app_state: Any = None
) -> Iterator[Cluster]:
    """Leaving never awaits, so a second Ctrl-C cannot interrupt the cleaning up."""
    if plan.sync_delay_ms and not slow_syncs.is_supported():
        raise BenchError("syncs can be delayed only on Linux, on x86-64 or ARM64")
    with tempfile.TemporaryDirectory(prefix="ledger-bench-") as scratch, ExitStack() as stack:
        directory, base_port = Path(scratch), _free_base_port(plan.nodes)
        apis, peers = zip(*listen_addresses(base_port, plan.nodes), strict=True)
        dialled = list(map(_relay_to, peers)) if plan.link_delay_ms else peers
        commands = engine.found(directory, base_port, dialled, plan.app, app_state)
        if plan.sync_delay_ms:
            commands = [_program(slow_syncs, plan.sync_delay_ms, *each) for each in commands]
        if plan.link_delay_ms:
            routes = (f"{_relay_to(peer).port}:{peer.port}" for peer in peers)
            relays = _program(slow_links, plan.link_delay_ms, *routes)
            stack.callback(NodeProcess(relays, directory / "links.log").kill)
        urls = [f"http://{api}" for api in apis]
        cluster = Cluster(engine, session, directory, commands, urls)
        try:
            yield cluster
        except BenchError:
            cluster.require_alive()  # a dead node's log says more than the broken connection
            raise
        finally:
            for index in list(cluster.running):
                cluster.kill(index)


def _relay_to(peer: HostPort) -> HostPort:
    return HostPort(peer.host, peer.port - 1)


def _program(module: ModuleType, *arguments: object) -> list[str]:
    return [sys.executable, "-P", *map(str, (module.__file__, *arguments))]


def _free_base_port(nodes: int) -> int:
    for base_port in random.sample(_BASE_PORTS, _PORT_ATTEMPTS):
        with suppress(LedgerError):
            for api, peer in listen_addresses(base_port, nodes):
                require_free_ports([api, peer, _relay_to(peer)])
            return base_port
    raise BenchError(f"found no free ports on 127.0.0.1 for {nodes} nodes")
