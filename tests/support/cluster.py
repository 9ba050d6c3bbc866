"""A testnet of real processes on loopback, for tests."""

import base64
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode

from ledger.home.folder import Home
from ledger.testnet.making import PORTS_PER_NODE, create_testnet

LEDGER = [sys.executable, "-P", "-m", "ledger_command"]
PATIENCE_S = 90

opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(holds, timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (result := holds()):
        assert time.monotonic() < deadline, f"still not true after {timeout_s} s"
        time.sleep(0.05)
    return result


def free_base_port(nodes):
    """Below the range that the system gives to outgoing connections, which could take one."""
    while True:
        base = random.SystemRandom().randrange(10_000, 26_000 - PORTS_PER_NODE * nodes)
        with suppress(OSError), ExitStack() as held:
            for port in range(base - 1, base + PORTS_PER_NODE * nodes):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return base


def run_ledger(*arguments, **options):
    command = [*LEDGER, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def http(url, body=None, headers=None, method=None):
    """Return the status and the JSON body, of errors too."""
    request = urllib.request.Request(url, body, headers or {}, method=method)
    try:
        response = opener.open(request, timeout=PATIENCE_S + 10)
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, json.loads(response.read())


class Cluster:
    """Entering makes the homes; nodes run once `start` is called, and are killed on leaving."""

    def __init__(self, tmp_path, nodes=4, app="kvstore", env=None, **testnet):
        self.directory = Path(tmp_path) / "testnet"
        self.base_port = testnet.pop("base_port", None) or free_base_port(nodes)
        self.homes = create_testnet(
            self.directory, nodes=nodes, app=app, base_port=self.base_port, **testnet
        )
        self.genesis_path = self.directory / "genesis.json"
        self.urls = [f"http://127.0.0.1:{self.peer_port(i) + 1}" for i in range(nodes)]
        self.env = env or {}
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill(*self.processes)
        for index in range(len(self.homes)) if kind else ():
            print(f"--- node{index}\n{self.log(index)[-3000:]}")

    def peer_port(self, index):
        return self.base_port + PORTS_PER_NODE * index - 1

    def add_observer(self, upstreams, settings=None):
        """Make an observer's home, and return the index that the other methods know it by."""
        index, port = len(self.homes), free_base_port(1)
        home = Home(self.directory / f"observer{index}")
        defaults = {
            "app": self.homes[0].load_config().app,
            "observer.upstreams": upstreams,
            "api.listen": f"127.0.0.1:{port}",
        }
        home.create_observer(self.homes[0].load_genesis(), defaults | (settings or {}))
        self.homes.append(home)
        self.urls.append(f"http://127.0.0.1:{port}")
        return index

    def launch(self, index, *flags, env=None, program=LEDGER):
        """Start a node without waiting for it."""
        home = self.homes[index]
        with home.log_path.open("ab") as log:
            self.processes[index] = subprocess.Popen(
                [*program, "run", "--home", home.path, "--exit-with-stdin", *flags],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | self.env | (env or {}),
                start_new_session=True,
            )

    def start(self, *indexes, flags=(), env=None, ready=True):
        """Start these nodes, or all. Wait until they are ready, or else only until they answer."""
        indexes = indexes or range(len(self.homes))
        for index in indexes:
            self.launch(index, *flags, env=env)
        for index in indexes:
            self.wait_for(index, "/readyz" if ready else "/healthz")
        return self

    def wait_for(self, index, path="/readyz"):
        def answers():
            assert self.processes[index].poll() is None, self.log(index)
            with suppress(OSError):
                return http(self.urls[index] + path)[0] == 200

        wait_until(answers)

    def signal(self, index, number):
        """Signal both of a node's processes."""
        with suppress(ProcessLookupError):
            os.killpg(self.processes[index].pid, number)

    def kill(self, *indexes):
        running = [index for index in indexes if self.processes[index].poll() is None]
        for index in running:
            self.signal(index, signal.SIGKILL)
        for index in indexes:
            self.exit_status(index)
        # The application's process holds the lock too, and can take a moment longer to end.
        wait_until(lambda: not any(self.homes[index].is_in_use() for index in running))

    def stop(self, index):
        self.processes[index].terminate()
        assert self.exit_status(index) == 0, self.log(index)

    def exit_status(self, index):
        process = self.processes[index]
        process.wait(PATIENCE_S)
        process.stdin.close()
        return self.processes.pop(index).returncode

    def log(self, index):
        path = self.homes[index].log_path
        return path.read_text() if path.exists() else ""

    def await_log(self, index, text):
        """A running node's log trails what it serves, since a thread of its own writes it."""
        wait_until(lambda: text in self.log(index))

    def get(self, index, path):
        return _success(*http(self.urls[index] + path))

    def submit(self, index, tx, wait="committed"):
        return _success(*http(f"{self.urls[index]}/v1/txs?wait={wait}&timeout={PATIENCE_S}", tx))

    def submit_many(self, index, txs, wait="committed"):
        body = json.dumps({"txs": [base64.b64encode(tx).decode() for tx in txs]}).encode()
        url = f"{self.urls[index]}/v1/txs/batch?wait={wait}&timeout={PATIENCE_S}"
        return _success(*http(url, body))["results"]

    def query(self, index, path, data=b""):
        value = self.get(index, f"/v1/query?{urlencode({'path': path, 'data': data})}")["value"]
        return None if value is None else base64.b64decode(value)

    def metric(self, index, name):
        with opener.open(f"{self.urls[index]}/metrics") as response:
            return float(re.search(rf"^{re.escape(name)} (.+)$", response.read().decode(), re.M)[1])

    def height(self, index):
        return self.get(index, "/v1/status")["height"]

    def blocks(self, index):
        heights = range(1, self.height(index) + 1)
        return [self.get(index, f"/v1/blocks/{height}") for height in heights]

    def agreed_blocks(self):
        """Wait until the running nodes are idle and level, and return the chain they all have."""

        def level():
            statuses = [self.get(index, "/v1/status") for index in self.processes]
            standing = {(status["state"], status["height"]) for status in statuses}
            return standing == {("idle", max(status["network_height"] for status in statuses))}

        wait_until(level)
        chains = [self.blocks(index) for index in self.processes]
        # A node reports the path by which it saw a block decided, which may differ from another's.
        contents = [[block | {"path": None} for block in chain] for chain in chains]
        assert all(content == contents[0] for content in contents)
        return chains[0]


def cards_in(genesis):
    return [validator.as_card() for validator in genesis.validators]


def txs_of(blocks):
    return [base64.b64decode(tx) for block in blocks for tx in block["txs"]]


def _success(status, body):
    assert status == 200, body
    return body
