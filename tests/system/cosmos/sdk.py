"""The Cosmos SDK chain in `chain/`: its build, its founding, and its own command line."""

import json
import shlex
import shutil
import subprocess
from base64 import b64decode, b64encode
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

import pytest

from ledger.formats.comet_files import read_comet_genesis, read_signing_seed
from tests.support.cluster import PATIENCE_S, Cluster, free_base_port, wait_until
from tests.support.outside import Program, get, post, result

SOURCE = Path(__file__).with_name("chain")
CHAIN_ID = "sdk-test"
FUNDS = 10**12
GAS_LIMIT = 200_000
UNBONDING_S = 3
#: Nobody's key, and funded at genesis, so that a send to it always costs the same gas.
SINK = "cosmos1qypqxpq9qcrsszg2pvxq6rs0zqg3yyc5lzv7xu"


@cache
def chaind():
    """The first build takes minutes. After that Go's cache makes it a second."""
    if not shutil.which("go"):
        pytest.skip("the Cosmos SDK chain needs Go 1.25 or newer")
    program = SOURCE / "chaind"
    subprocess.run(["go", "build", "-buildvcs=false", "-o", program, "."], cwd=SOURCE, check=True)
    return program


def run(*arguments):
    command = [chaind(), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Chain:
    """A home for each validator, with one genesis made from their gentxs. Stakes are unequal.

    Every key is in the first home: `operator0`..., and the accounts named.
    """

    def __init__(self, directory, validators, accounts=(), max_gas=-1, pubkeys=None):
        self.directory = Path(directory)
        self.homes = [self.directory / f"app{index}" for index in range(validators)]
        self.genesis_path = self.homes[0] / "config/genesis.json"
        self.key_paths = [home / "config/priv_validator_key.json" for home in self.homes]
        self._wallet = ["--home", self.homes[0], "--keyring-backend", "test"]
        for home in self.homes:
            run("init", home.name, "--home", home, "--chain-id", CHAIN_ID)
        names = [*(f"operator{index}" for index in range(validators)), *accounts]
        self.keys = {
            name: json.loads(run("keys", "add", name, *self._wallet, "--output", "json"))
            for name in names
        }
        for address in (*map(self.address, names), SINK):
            run("genesis", "add-genesis-account", address, f"{FUNDS}stake", *self._wallet)
        self._collect_gentxs(pubkeys or [self.pubkey(home) for home in self.homes])
        genesis = json.loads(self.genesis_path.read_text())
        genesis["app_state"]["staking"]["params"]["unbonding_time"] = f"{UNBONDING_S}s"
        genesis["consensus"]["params"]["block"]["max_gas"] = str(max_gas)
        for home in self.homes:
            (home / "config/genesis.json").write_text(json.dumps(genesis))

    def _collect_gentxs(self, pubkeys):
        folder = self.homes[0] / "config/gentx"
        folder.mkdir()
        for index, pubkey in enumerate(pubkeys):
            run(
                *("genesis", "gentx", f"operator{index}", f"{(index + 1) * 10**9}stake"),
                *("--chain-id", CHAIN_ID, "--pubkey", pubkey, "--moniker", f"app{index}"),
                *("--ip", "127.0.0.1", "--output-document", folder / f"{index}.json"),
                *self._wallet,
            )
        run("genesis", "collect-gentxs", "--home", self.homes[0])

    def pubkey(self, home):
        return run("comet", "show-validator", "--home", home).strip()

    def address(self, name):
        return self.keys[name]["address"]

    def operator(self, name):
        return run("keys", "show", name, "--address", "--bech", "val", *self._wallet).strip()

    def start_command(self, index, port, *flags):
        """Serves ABCI at the port, and gRPC at the next."""
        return [
            *(chaind(), "start", "--with-comet=false", "--transport", "socket"),
            *("--address", f"tcp://127.0.0.1:{port}", *self._flags(index, port + 1), *flags),
        ]

    def _flags(self, index, grpc_port):
        return [
            *("--home", self.homes[index], "--minimum-gas-prices", "0stake"),
            *("--grpc.address", f"127.0.0.1:{grpc_port}", "--log_level", "error"),
        ]

    def on_ledger(self, *flags, **options):
        """A cluster whose nodes own their applications."""
        base = free_base_port(len(self.homes))
        ports = [base + 10 * index for index in range(len(self.homes))]
        cluster = Cluster(
            self.directory,
            nodes=len(self.homes),
            app=[f"tcp://127.0.0.1:{port}" for port in ports],
            app_commands=[
                shlex.join(map(str, self.start_command(index, port, *flags)))
                for index, port in enumerate(ports)
            ],
            comet_genesis=read_comet_genesis(self.genesis_path),
            signing_seeds=[read_signing_seed(path) for path in self.key_paths],
            **options,
        )
        cluster.app_ports = ports
        return cluster

    @contextmanager
    def on_cometbft(self, timeout_commit="100ms"):
        """Run copies of the homes on the program's own CometBFT, and give the RPC's URLs."""
        base = free_base_port(len(self.homes))
        peers = ",".join(
            f"{run('comet', 'show-node-id', '--home', home).strip()}@127.0.0.1:{base + 10 * index}"
            for index, home in enumerate(self.homes)
        )
        settings = {
            "CONSENSUS_TIMEOUT_COMMIT": timeout_commit,
            "P2P_ALLOW_DUPLICATE_IP": "true",
            "P2P_FLUSH_THROTTLE_TIMEOUT": "10ms",
            "RPC_PPROF_LADDR": "",
        }

        def command(index):
            return lambda port, home: [
                *("env", *(f"CHAIND_{name}={value}" for name, value in settings.items())),
                *(chaind(), "start", *self._flags(index, port + 1), "--home", home),
                *("--rpc.laddr", f"tcp://127.0.0.1:{port}", "--rpc.pprof_laddr", ""),
                *("--p2p.laddr", f"tcp://127.0.0.1:{base + 10 * index}", "--p2p.pex=false"),
                *("--p2p.persistent_peers", peers),
            ]

        with ExitStack() as running:
            urls = []
            for index, home in enumerate(self.homes):
                copy = self.directory / f"cometbft{index}"
                shutil.copytree(home / "config", copy / "config")
                (copy / "data").mkdir()
                shutil.copy(home / "data/priv_validator_state.json", copy / "data")
                node = running.enter_context(Program(command(index), copy))
                urls.append(f"http://127.0.0.1:{node.port}")
            for url in urls:
                wait_for_height(url, 2)
            yield urls

    def query(self, url, *arguments):
        return json.loads(run("query", *arguments, *self._client(url)))

    def balance(self, url, address, *flags):
        found = self.query(url, "bank", "balance", address, "stake", *flags)
        return int(found["balance"]["amount"])

    def broadcast(self, url, sender, *arguments):
        """Run `tx` as a user would, and return what the check said."""
        gas = ("--gas", "auto", "--gas-adjustment", "1.6")
        signing = ("--from", sender, "--chain-id", CHAIN_ID, "--yes", *self._wallet)
        return json.loads(run("tx", *arguments, *gas, *signing, *self._client(url)))

    def transact(self, url, sender, *arguments):
        """Return the result of a transaction that must succeed."""
        checked = self.broadcast(url, sender, *arguments)
        assert checked["code"] == 0, checked
        wait_for_success(url, checked["txhash"])
        return self.query(url, "tx", checked["txhash"])

    def sign_sends(self, sender, count, *, first_sequence=0, amount=1):
        """Sends to SINK with consecutive sequences, signed offline, as bytes."""
        unsigned = run(
            *("tx", "bank", "send", self.address(sender), SINK, f"{amount}stake"),
            *("--generate-only", "--gas", GAS_LIMIT, "--chain-id", CHAIN_ID, *self._wallet),
        )
        path = self.directory / f"{sender}.unsigned"
        path.write_text(unsigned * count)
        signed = run(
            *("tx", "sign-batch", path, "--from", sender, "--offline", "--chain-id", CHAIN_ID),
            *("--account-number", list(self.keys).index(sender), "--sequence", first_sequence),
            *self._wallet,
        )
        path.write_text(signed)
        return [b64decode(line) for line in run("tx", "encode-batch", path).split()]

    def _client(self, url):
        return ["--node", url, "--output", "json", "--home", self.homes[0]]


def height_at(url):
    with suppress(OSError):
        return int(result(get(url, "status"))["sync_info"]["latest_block_height"])
    return 0


def wait_for_height(url, height):
    wait_until(lambda: height_at(url) >= height)


def hash_of(tx):
    return sha256(tx).hexdigest().upper()


def offer(url, tx):
    return result(post(url, "broadcast_tx_sync", tx=b64encode(tx).decode()))


def wait_for_success(url, tx_hash):
    """Fails at once if the node says that the transaction will never commit."""

    def executed():
        answer = get(url, "tx", hash=f"0x{tx_hash}")
        assert "result" in answer or "not found" in answer["error"]["data"], answer
        return answer.get("result")

    found = wait_until(executed)
    assert found["tx_result"]["code"] == 0, found
    return found
