"""One chain of four real `accounts` nodes, shared. Each test spends from accounts of its own."""

import socket
from contextlib import ExitStack, closing

import pytest
from click.testing import CliRunner
from nacl.signing import SigningKey

from cli.main import ledger as root_command
from ledger import Client, Wallet
from ledger.wallet import keyfile
from tests.ledger.client.proxy import Proxy
from tests.support.cluster import PATIENCE_S, Cluster


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "home"))
    for name in ("NODE", "WALLETS", "GENESIS", "TOKEN", "PASSPHRASE"):
        monkeypatch.delenv(f"LEDGER_{name}", raising=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ledger.formats.encryption.ARGON2_MEMORY_BYTES", 2**16)


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("chain"), app="accounts") as chain:
        yield chain.start()


@pytest.fixture(scope="package")
def client(cluster):
    with Client(cluster.urls, timeout_s=4 * PATIENCE_S) as connected:
        yield connected


@pytest.fixture
def make_wallet(cluster, client, tmp_path):
    treasury = Wallet.open("treasury", directory=cluster.directory / "wallets")

    def make(name, balance=0):
        keyfile.KeyFile.create(tmp_path / "wallets", name, SigningKey.generate(), None)
        wallet = Wallet.open(name, directory=tmp_path / "wallets")
        if balance:
            height = treasury.transfer(client, wallet.address, balance).height
            for index in range(len(cluster.urls)):
                cluster.get(index, f"/v1/query?path=/supply&min_height={height}")
        return wallet

    return make


@pytest.fixture
def alice(make_wallet):
    return make_wallet("alice", 1000)


@pytest.fixture
def bob(make_wallet):
    return make_wallet("bob")


@pytest.fixture
def make_proxy(cluster):
    with ExitStack() as stack:
        yield lambda index=0: stack.enter_context(closing(Proxy(cluster.urls[index])))


@pytest.fixture
def proxy(make_proxy):
    return make_proxy()


@pytest.fixture
def dead_url():
    """A port that is ours, and that nothing listens on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def run():
    """Run the command in this process, and check its exit status unless that is None."""

    def invoke(*arguments, status=0, **options):
        words = [str(each) for each in arguments]
        result = CliRunner().invoke(root_command, words, catch_exceptions=False, **options)
        assert status in (None, result.exit_code), result.output
        return result

    return invoke


@pytest.fixture
def cli(run, cluster, tmp_path, monkeypatch):
    """`run`, pointed at the shared chain and this test's wallets."""
    monkeypatch.setenv("LEDGER_NODE", cluster.urls[0])
    monkeypatch.setenv("LEDGER_WALLETS", str(tmp_path / "wallets"))
    return run
