"""`ledger dev` as a real process in a folder of its own."""

import os
import signal
import subprocess
from contextlib import contextmanager

from ledger import Client, Wallet
from tests.support.cluster import LEDGER, PATIENCE_S, free_base_port, run_ledger, wait_until
from tests.support.processes import descendants, process_table, read_until


class Dev:
    def __init__(self, folder):
        self.folder = folder
        self.port = free_base_port(1)
        self.url = f"http://127.0.0.1:{self.port}"

    def save(self, **modules):
        for name, code in modules.items():
            (self.folder / f"{name}.py").write_text(code)

    def until(self, text):
        return read_until(self.process, text)

    def client(self):
        return Client(self.url, genesis=self.folder / ".devnet/genesis.json")

    def wallet(self):
        return Wallet.open("treasury", directory=self.folder / ".devnet/wallets")

    def refuses(self, *arguments):
        done = run_ledger("dev", *arguments, "--base-port", self.port, cwd=self.folder)
        assert done.returncode == 1
        return done.stderr

    @contextmanager
    def running(self, *arguments):
        with subprocess.Popen(
            [*LEDGER, "dev", *arguments, "--base-port", str(self.port)],
            cwd=self.folder,
            env={k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        ) as self.process:
            try:
                yield
                family = descendants(self.process.pid)
                os.killpg(self.process.pid, signal.SIGINT)
                assert self.process.wait(PATIENCE_S) == 0
                wait_until(lambda: not family.keys() & process_table())
            finally:
                if self.process.poll() is None:
                    os.killpg(self.process.pid, signal.SIGKILL)
