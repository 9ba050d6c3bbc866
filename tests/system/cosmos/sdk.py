"""The Cosmos SDK chain in `chain/`: its build, its founding, and its own command line."""

import json
import shlex
import shutil
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from functools import cache
from pathlib import Path

import pytest

from ledger.formats.comet_files import read_comet_genesis, read_signing_seed
from ledger.testnet.making import PORTS_PER_NODE
from tests.support.cluster import PATIENCE_S, Cluster, free_base_port, wait_until
from tests.support.outside import Program, broadcast, get, result
from tests.system.cosmos.senders import CHAIN_ID, SINK, Sender

SOURCE = Path(__file__).with_name("chain")
#: Gas counts a balance's digits, and spending a little of this leaves as many.
FUNDS = 5 * 10**12
UNBONDING_S = 3
#: Whichever test comes first has to wait for the build.
MARKS = [pytest.mark.slow, pytest.mark.timeout(1800)]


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


def start_command(home, port, *flags):
    """`port` is that of the node's RPC. ABCI is served at the next."""
    abci = ("--with-comet=false", "--transport", "socket", "--address", abci_address(port))
    return shlex.join(map(str, [chaind(), "start", *abci, *_start_flags(home, port), *flags]))


def abci_address(port):
    return f"tcp://127.0.0.1:{port + 1}"


def _start_flags(home, port):
    return [
        *("--home", home, "--minimum-gas-prices", "0stake", "--log_level", "error"),
        *("--rpc.laddr", f"tcp://127.0.0.1:{port}", "--grpc.address", f"127.0.0.1:{port + 2}"),
    ]


class Chain:
    """A home for each validator, with one genesis made from their gentxs. Stakes are unequal.

    The program's keyring is in the first home. It has `operator0`..., and the accounts named.
    """

    def __init__(self, directory, validators, accounts=(), senders=0, max_gas=-1, pubkeys=None):
        """`pubkeys` are for the first gentxs, in place of their homes' own."""
        self.directory = Path(directory)
        self.homes = [self.directory / f"app{index}" for index in range(validators)]
        self.genesis_path = self.homes[0] / "config/genesis.json"
        self.key_paths = [home / "config/priv_validator_key.json" for home in self.homes]
        self._wallet = ["--home", self.homes[0], "--keyring-backend", "test"]
        for home in self.homes:
            run("init", home.name, "--home", home, "--chain-id", CHAIN_ID)
        self.addresses = {
            name: json.loads(run("keys", "add", name, *self._wallet, "--output", "json"))["address"]
            for name in (*(f"operator{index}" for index in range(validators)), *accounts)
        }
        self.senders = [Sender(account_number) for account_number in range(senders)]
        self._write_terms(max_gas)
        own = [gentx_pubkey(path) for path in self.key_paths]
        self._collect_gentxs([*(pubkeys or ()), *own[len(pubkeys or ()) :]])
        for home in self.homes[1:]:
            shutil.copy(self.genesis_path, home / "config")

    def _write_terms(self, max_gas):
        genesis = json.loads(self.genesis_path.read_text())
        state = genesis["app_state"]
        funded = [*(each.address for each in self.senders), *self.addresses.values(), SINK]
        for number, address in enumerate(funded):
            account = {"address": address, "account_number": str(number)}
            state["auth"]["accounts"].append(
                {"@type": "/cosmos.auth.v1beta1.BaseAccount", **account}
            )
            coins = [{"denom": "stake", "amount": str(FUNDS)}]
            state["bank"]["balances"].append({"address": address, "coins": coins})
        state["staking"]["params"]["unbonding_time"] = f"{UNBONDING_S}s"
        genesis["consensus"]["params"]["block"]["max_gas"] = str(max_gas)
        self.genesis_path.write_text(json.dumps(genesis))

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

    def operator(self, name):
        return run("keys", "show", name, "--address", "--bech", "val", *self._wallet).strip()

    def on_ledger(self, *flags):
        """A cluster whose nodes own their applications."""
        ports = self._free_ports()
        return Cluster(
            self.directory,
            nodes=len(self.homes),
            base_port=ports[0],
            app=list(map(abci_address, ports)),
            app_commands=[
                start_command(home, port, *flags)
                for home, port in zip(self.homes, ports, strict=True)
            ],
            comet_genesis=read_comet_genesis(self.genesis_path),
            signing_seeds=[read_signing_seed(path) for path in self.key_paths],
        )

    @contextmanager
    def on_cometbft(self, timeout_commit):
        """Run copies of the homes on the program's own CometBFT, and give the RPC's URLs."""
        ports = self._free_ports()
        peers = ",".join(
            f"{run('comet', 'show-node-id', '--home', home).strip()}@127.0.0.1:{port - 1}"
            for home, port in zip(self.homes, ports, strict=True)
        )
        settings = {
            "CONSENSUS_TIMEOUT_COMMIT": timeout_commit,
            "P2P_ALLOW_DUPLICATE_IP": "true",
            "P2P_FLUSH_THROTTLE_TIMEOUT": "10ms",
        }

        def command(port, home):
            return [
                *("env", *(f"CHAIND_{name}={value}" for name, value in settings.items())),
                *(chaind(), "start", *_start_flags(home, port), "--rpc.pprof_laddr", ""),
                *("--p2p.laddr", f"tcp://127.0.0.1:{port - 1}", "--p2p.pex=false"),
                *("--p2p.persistent_peers", peers),
            ]

        with ExitStack() as running:
            for home, port in zip(self.homes, ports, strict=True):
                copy = self.directory / f"cometbft-{timeout_commit}-{home.name}"
                shutil.copytree(home / "config", copy / "config")
                (copy / "data").mkdir()
                shutil.copy(home / "data/priv_validator_state.json", copy / "data")
                running.enter_context(Program(command, copy, port))
            urls = [f"http://127.0.0.1:{port}" for port in ports]
            for url in urls:
                wait_for_height(url, 2)
            yield urls

    def query(self, url, *arguments):
        return json.loads(run("query", *arguments, *self._client(url)))

    def balance(self, url, address, *flags):
        found = self.query(url, "bank", "balance", address, "stake", *flags)
        return int(found["balance"]["amount"])

    def earnings(self, url, operator, height=0):
        asked = ("validator-outstanding-rewards", operator, "--height", height)
        rewards = self.query(url, "distribution", *asked)["rewards"].get("rewards") or []
        return sum(Decimal(each.removesuffix("stake")) for each in rewards)

    def create_validator(self, url, name):
        """Return the key, with which no node runs."""
        home = self.directory / name
        run("init", name, "--home", home)
        pubkey = json.loads(gentx_pubkey(home / "config/priv_validator_key.json"))
        terms = {"pubkey": pubkey, "amount": f"{10**9}stake", "moniker": name}
        rates = {f"commission-{rate}": "0.1" for rate in ("rate", "max-rate", "max-change-rate")}
        path = home / "validator.json"
        path.write_text(json.dumps(terms | rates | {"min-self-delegation": "1"}))
        self.transact(url, name, "staking", "create-validator", path)
        return pubkey["key"]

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

    def _free_ports(self):
        """One for each node's RPC, with room for its other ports around it."""
        base = free_base_port(len(self.homes))
        return range(base, base + PORTS_PER_NODE * len(self.homes), PORTS_PER_NODE)

    def _client(self, url):
        return ["--node", url, "--output", "json", "--home", self.homes[0]]


def gentx_pubkey(key_path):
    key = json.loads(key_path.read_text())["pub_key"]["value"]
    return json.dumps({"@type": "/cosmos.crypto.ed25519.PubKey", "key": key})


def height_at(url):
    with suppress(OSError):
        return int(result(get(url, "status"))["sync_info"]["latest_block_height"])
    return 0


def wait_for_height(url, height):
    wait_until(lambda: height_at(url) >= height)


def started(cluster):
    for url in cluster.start().urls:
        wait_for_height(url, 2)
    return cluster


def offer(url, tx):
    return result(broadcast(url, tx, "broadcast_tx_sync"))


def wait_for_success(url, tx_hash):
    """Fails at once if the node says that the transaction will never commit."""

    def executed():
        answer = get(url, "tx", hash=f"0x{tx_hash}")
        assert "result" in answer or "not found" in answer["error"]["data"], answer
        return answer.get("result")

    found = wait_until(executed)
    assert found["tx_result"]["code"] == 0, found
    return found
