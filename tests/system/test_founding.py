"""The commands of docs/founding.md, typed by four operators who share nothing but files."""

import json
import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial

import pytest

from tests.support.cluster import LEDGER, PATIENCE_S, free_base_port, wait_until
from tests.support.manual import DOCS
from tests.support.operators import NAMES, Operator

MANUAL = (DOCS / "founding.md").read_text()
STEPS = MANUAL.split("## Steps")[1].split("\n## ")[0]
INIT, DRAFT, *CEREMONY, RUN = re.findall(r"(?m)^ledger (.*)$", STEPS)
FETCH = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1])
try:
    connection.request(*sys.argv[2:])
    print(connection.getresponse().read().decode())
except OSError:
    print("null")
"""


class Machine(Operator):
    """`prefix` is what runs a command on this operator's machine."""

    def __init__(self, root, name, address, api="127.0.0.1:26657", prefix=()):
        super().__init__(root, name)
        self.address, self.api, self.prefix = address, api, prefix

    def type(self, line):
        line = line.replace("alice.example.org:26656", self.address).replace("alice", self.name)
        self.run(*shlex.split(line), *(("--api-listen", self.api) if line[:4] == "init" else ()))

    @contextmanager
    def running(self, *flags, **environment):
        command = [*self.prefix, *LEDGER, *shlex.split(RUN), "--exit-with-stdin", *flags]
        with subprocess.Popen(
            command,
            cwd=self.folder,
            env=os.environ | environment,
            stdin=subprocess.PIPE,
        ) as self.process:
            try:
                yield
            finally:
                self.process.terminate()
                try:
                    self.process.wait(PATIENCE_S)
                finally:
                    self.process.kill()

    def output_of(self, *command):
        done = subprocess.run(
            [*self.prefix, *command], cwd=self.folder, stdout=subprocess.PIPE, timeout=PATIENCE_S
        )
        return done.stdout

    def request(self, *request):
        """The API's JSON answer, asked from this machine, or None if there is none."""
        return json.loads(self.output_of(sys.executable, "-Sc", FETCH, self.api, *request))

    def is_ready_with(self, peers):
        assert self.process.poll() is None
        status = self.request("GET", "/v1/status") or {}
        ready = status.get("state") in ("idle", "active")
        return ready and sum(peer["connected"] for peer in status["peers"]) == peers

    def commit(self):
        path = f"/v1/txs?wait=committed&timeout={PATIENCE_S}"
        receipt = self.request("POST", path, f"key={secrets.token_hex(8)}")
        assert "height" in receipt, receipt
        return receipt["height"]

    def block(self, height):
        block = self.request("GET", f"/v1/blocks/{height}")
        return None if "error" in block else block


def follow_the_manual(machines):
    for line in (INIT, DRAFT, *CEREMONY):
        for machine in machines[:1] if line == DRAFT else machines:
            machine.type(line)
        for machine in machines:
            for path in machine.folder.glob("*.json"):
                machine.mail(path.name, machines)


def commit_until(path, machines):
    """Commit until a block goes by this path, and check that all have that block."""

    def block_by_path():
        height = machines[0].commit()
        block = machines[0].block(height)
        return block if block["path"] == path else None

    block = wait_until(block_by_path)
    for machine in machines[1:]:
        theirs = wait_until(partial(machine.block, block["height"]))
        assert (theirs["hash"], theirs["app_hash"]) == (block["hash"], block["app_hash"])


@contextmanager
def network(machines, *flags, **environment):
    with ExitStack() as nodes:
        for machine in machines:
            nodes.enter_context(machine.running(*flags, **environment))
        for machine in machines:
            wait_until(partial(machine.is_ready_with, len(machines) - 1))
        yield


def commits_by_both_paths(machines):
    with network(machines):
        commit_until("fast", machines)

        report = machines[1].output_of(*LEDGER, "doctor", "--home", "node", "--json")
        findings = json.loads(report)["findings"]
        passed = [each["check"] for each in findings if each["verdict"] == "ok"]
        assert passed.count("peers") == 3
        assert {"keys", "store", "node", "clock"} <= set(passed)

    # This path elects its leaders by the coin that the ceremony made.
    with network(machines[1:], "--no-fast-path"):
        commit_until("subset", machines[1:])


@pytest.mark.slow
def test_four_operators_found_a_network_that_commits_by_both_paths(tmp_path):
    port = free_base_port(4)
    hosts = ("127.0.0.1", "localhost", "127.0.0.1", "localhost")
    machines = [
        Machine(tmp_path, name, f"{host}:{port + 2 * i}", f"127.0.0.1:{port + 2 * i + 1}")
        for i, (name, host) in enumerate(zip(NAMES, hosts, strict=True))
    ]
    follow_the_manual(machines)
    commits_by_both_paths(machines)


def ip(*arguments):
    subprocess.run(["ip", *" ".join(arguments).split()], check=True)


@pytest.fixture
def namespaces():
    """One for each operator, joined by a bridge in a fifth, so the host's network is untouched."""
    if os.geteuid() != 0 or shutil.which("ip") is None:
        pytest.skip("network namespaces need root and iproute2")
    hub = f"ledger-test-{secrets.token_hex(4)}"
    made = subprocess.run(["ip", "netns", "add", hub], capture_output=True, text=True)
    if made.returncode != 0:
        pytest.skip(f"cannot make a network namespace: {made.stderr.strip()}")
    names = [f"{hub}-{name}" for name in NAMES]
    with ExitStack() as cleanup:
        cleanup.callback(ip, "netns delete", hub)
        ip("-n", hub, "link add hub up type bridge")
        for number, name in enumerate(names, start=1):
            ip("netns add", name)
            cleanup.callback(ip, "netns delete", name)
            ip("-n", hub, f"link add port{number} type veth peer name eth0 netns", name)
            ip("-n", hub, f"link set port{number} master hub up")
            ip("-n", name, "link set lo up")
            ip("-n", name, "link set eth0 up")
            ip("-n", name, f"address add 192.0.2.{number}/24 dev eth0")
            ip("-n", name, f"address add 2001:db8::{number}/64 dev eth0 nodad")
        yield names


@pytest.mark.slow
def test_each_in_its_own_network_namespace_and_then_one_moves(tmp_path, namespaces):
    hosts = ("192.0.2.1", "[2001:db8::2]", "192.0.2.3", "[2001:db8::4]")
    machines = [
        Machine(tmp_path, name, f"{host}:26656", prefix=("ip", "netns", "exec", namespace))
        for name, host, namespace in zip(NAMES, hosts, namespaces, strict=True)
    ]
    follow_the_manual(machines)
    commits_by_both_paths(machines)

    ip("-n", namespaces[3], "address delete 2001:db8::4/64 dev eth0")
    with network(machines, LEDGER_PEERS_ADDRESSES="dave=192.0.2.4:26656"):
        commit_until("fast", machines[::-1])
