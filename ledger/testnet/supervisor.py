"""Running a testnet's nodes as child processes, so that none is left behind.

Each node leads a process group of its own. Ctrl-C therefore reaches only the supervisor, which
stops the nodes in order. If the supervisor is killed outright, they see their stdin close.
"""

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from shlex import quote

from pydantic import ValidationError

from ledger.client import probe
from ledger.errors import LedgerError
from ledger.home.folder import Home
from ledger.models import ErrorBody
from ledger.testnet.logs import NodeLog
from ledger.testnet.reuse import homes_in_use
from ledger.util.hangup import Hangup
from ledger.util.hostport import HostPort
from ledger.wallet.testnet import announce_testnet

POLL_INTERVAL_S = 0.2
REPORT_WAITING_AFTER_S = 15
STOP_GRACE_S = 20


class _Node:
    def __init__(self, home: Home) -> None:
        self.home = home
        self.name = home.path.name
        self.config = home.load_config()
        command = ["ledger_command", "run", "--home", str(home.path), "--exit-with-stdin"]
        with home.log_path.open("ab") as log:
            self.log = NodeLog(home.log_path)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", *command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def why_not_ready(self) -> str | None:
        try:
            reply = probe.get_from_own_node(self.config, "/readyz")
            if reply.status == 200:
                return None
            return ErrorBody.model_validate_json(reply.body).error.message
        except (OSError, ValidationError):
            return "its API does not answer yet"

    def describe_exit(self) -> str:
        status = self.process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"stopped with status {status}"
        return f"{self.name} {how}; its log is {self.home.log_path}"

    def reap(self) -> None:
        """End whatever is left of the node's process group."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


class Supervisor:
    def __init__(self, homes: Sequence[Home], report: Callable[[str], None]) -> None:
        self._homes = list(homes)
        self._directory = homes[0].path.parent
        self._report = report
        self._running: list[_Node] = []
        self._crashes_shown: set[int] = set()
        self._stopping = False
        self._reload_wanted = False

    def run(self, on_ready: Callable[[], None]) -> None:
        """Return after SIGINT, SIGTERM or the closing of the terminal, once every node has stopped.

        Any other SIGHUP is passed on to the nodes, once they are ready for it.
        """
        for home in self._homes:
            with home.lock():
                pass  # says "already running" before the ports would say "in use"
        configs = [home.load_config() for home in self._homes]
        require_free_ports(part.listen for config in configs for part in (config.api, config.peers))
        with self._answering_signals(), ExitStack() as announcement:
            try:
                self._announce(announcement)
                for home in self._homes:
                    self._running.append(_Node(home))
                if self._await_ready():
                    on_ready()
                while not self._stopping:
                    self._watch(starting=False)
                    self._pass_on_reload()
                    self._follow_changes(announcement)
            finally:
                _stop(self._running)

    def _await_ready(self) -> bool:
        report_at = time.monotonic() + REPORT_WAITING_AFTER_S
        while not self._stopping:
            reasons = ((node, node.why_not_ready()) for node in self._running)
            waiting = next((f"{node.name}: {reason}" for node, reason in reasons if reason), None)
            if waiting is None:
                return True
            if time.monotonic() > report_at:
                self._report(f"Still waiting for {waiting}")
                report_at += REPORT_WAITING_AFTER_S
            self._watch(starting=True)
        return False

    def _watch(self, *, starting: bool) -> None:
        time.sleep(POLL_INTERVAL_S)
        for node in list(self._running):
            has_ended = node.process.poll() is not None
            self._show_crashes(node)
            node.log.rotate()
            if self._stopping or not has_ended:
                continue
            self._running.remove(node)
            node.reap()
            if starting and node.process.returncode > 0:
                raise LedgerError(f"{node.describe_exit()}, which ends:\n{node.log.tail()}")
            self._report(node.describe_exit())
            self._report(f"To start it again: ledger run --home {quote(str(node.home.path))}")
        if not self._running:
            raise LedgerError("every node has stopped")

    def _show_crashes(self, node: _Node) -> None:
        """Every node meets the same bug, and one traceback will do."""
        for message, traceback in node.log.new_crashes():
            if hash(traceback) not in self._crashes_shown:
                self._crashes_shown.add(hash(traceback))
                for line in (f"{node.name}: {message}", *traceback):
                    self._report(line)

    def _announce(self, announcement: ExitStack) -> None:
        announcement.close()
        urls = [home.load_config().api_url for home in self._homes]
        announcement.enter_context(announce_testnet(self._directory, urls))

    def _follow_changes(self, announcement: ExitStack) -> None:
        """Start the nodes that `add_node` has made, and stop those that have been removed."""
        before, homes = {home.path for home in self._homes}, homes_in_use(self._directory)
        now = {home.path for home in homes}
        if now == before:
            return
        for node in [node for node in self._running if node.home.path not in now]:
            self._running.remove(node)
            _stop([node])
            self._report(f"{node.name} has retired, and is stopped.")
        for node in (_Node(home) for home in homes if home.path not in before):
            self._running.append(node)
            self._report(f"{node.name} is starting at {node.config.api_url}")
        self._homes = homes
        self._announce(announcement)

    def _pass_on_reload(self) -> None:
        if self._reload_wanted:
            self._reload_wanted = False
            for node in self._running:
                node.process.send_signal(signal.SIGHUP)

    @contextmanager
    def _answering_signals(self) -> Iterator[None]:
        hangup = Hangup()

        def answer(number: int, _: object) -> None:
            if number != signal.SIGHUP or hangup.means_stop():
                self._stopping = True
            else:
                self._reload_wanted = True

        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                stack.callback(signal.signal, number, signal.signal(number, answer))
            yield


def _stop(nodes: Sequence[_Node]) -> None:
    for node in nodes:
        node.process.terminate()
    deadline = time.monotonic() + STOP_GRACE_S
    for node in nodes:
        with suppress(subprocess.TimeoutExpired):
            node.process.wait(max(0, deadline - time.monotonic()))
        node.reap()


def require_free_ports(addresses: Iterable[HostPort]) -> None:
    """Listen on all of them at once, which also catches one that is given twice."""
    with ExitStack() as stack:
        for address in addresses:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            try:
                listener = socket.create_server((address.host, address.port), family=family)
            except OSError as error:
                problem = f"cannot listen on {address}: {error.strerror}"
                if error.errno == errno.EADDRINUSE:
                    problem = f"{address} is already in use"
                raise LedgerError(
                    f"{problem}. Stop what holds it, or make a new testnet with another --base-port"
                ) from None
            stack.enter_context(listener)
