"""Programs from outside the project, run on loopback, and calls in CometBFT's RPC."""

import json
import os
import socket
import subprocess
import sys
from base64 import b64encode
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from urllib.parse import urlencode

import psutil
import pytest

from tests.support.cluster import free_base_port, http, wait_until


def binary_from(variable):
    if not (path := os.environ.get(variable)):
        pytest.skip(f"set {variable} to the path of that CometBFT 0.38 program")
    return path


def pyabci_kvstore(port, directory):
    program = Path(__file__).with_name("pyabci_kvstore.py")
    return [sys.executable, program, str(port), directory / "state.json"]


def abci_cli_kvstore(port, directory):
    program = binary_from("LEDGER_TEST_ABCI_CLI")
    return [program, "kvstore", "--address", f"tcp://127.0.0.1:{port}", "--persist", directory]


class Program:
    """A server whose command is `command(port, directory)`. It is killed on leaving."""

    def __init__(self, command, directory, port=None):
        self.port = port or free_base_port(1)
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.directory = directory
        self._command = command(self.port, directory)
        self._process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.directory.mkdir(exist_ok=True)
        self._process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        wait_until(self._listens)
        return self

    def kill(self):
        self._process.kill()
        self._process.wait()

    def _listens(self):
        assert self._process.poll() is None, f"{self._command} has exited"
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def post(url, method, headers=None, **params):
    body = {"jsonrpc": "2.0", "id": 7, "method": method, "params": params}
    status, answer = http(url, json.dumps(body).encode(), headers)
    assert (status, answer["id"]) == (200, 7)
    return answer


def get(url, method, **params):
    return http(f"{url}/{method}?{urlencode(params)}")[1]


def broadcast(url, tx, method="broadcast_tx_commit", headers=None):
    return post(url, method, headers, tx=b64encode(tx).decode())


def hash_of(tx):
    return sha256(tx).hexdigest().upper()


def result(answer):
    assert "result" in answer, answer
    return answer["result"]


def complaint(answer):
    assert "error" in answer, answer
    return answer["error"]["data"]
