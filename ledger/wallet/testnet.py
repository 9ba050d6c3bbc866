"""A local testnet's wallets, and how the commands find the testnet behind a URL.

While a testnet runs, it leaves a small announcement in the user's data directory. So its wallets
and genesis are found from any folder, whatever `--dir` it has, without trusting a node's word.
"""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import Struct
from nacl.signing import SigningKey

from ledger.errors import LedgerError
from ledger.wallet.files import create_directory, create_file, read_file
from ledger.wallet.keyfile import KeyFile, key_path

TREASURY = "treasury"
TEST_WALLETS = (TREASURY, "savings")

_DEFAULT_DIRECTORY = ".testnet"
_DEFAULT_PORT = 26657
_LOOPBACK_HOSTS = ("127.0.0.1", "localhost")


class LocalTestnet(Struct, frozen=True):
    """`urls` is empty if it is not known to be running."""

    directory: str
    urls: tuple[str, ...] = ()

    @property
    def wallets(self) -> Path:
        return Path(self.directory, "wallets")

    @property
    def genesis(self) -> Path:
        return Path(self.directory, "genesis.json")


def create_test_wallets(directory: Path) -> dict[str, str]:
    """Make the test wallets, with random keys and no passphrase. Returns their addresses."""
    return {
        name: KeyFile.create(directory, name, SigningKey.generate(), None).address
        for name in TEST_WALLETS
    }


def read_test_addresses(directory: Path) -> dict[str, str]:
    return {name: KeyFile.read(key_path(directory, name)).address for name in TEST_WALLETS}


def user_directory() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "ledger"


@contextmanager
def announce_testnet(directory: Path, urls: Sequence[str]) -> Iterator[None]:
    """List a testnet among the running ones. Its lock ends with this process, even on a kill."""
    path = user_directory() / "testnets" / f"{os.getpid()}.json"
    with ExitStack() as stack:
        # Without a writable home the testnet still runs; the commands then need flags.
        with suppress(OSError, LedgerError):
            create_directory(path.parent)
            for stale in path.parent.glob("*.json"):
                if not _is_held(stale):
                    stale.unlink(missing_ok=True)
            draft = path.with_suffix(".draft")
            draft.unlink(missing_ok=True)
            create_file(draft, LocalTestnet(str(directory.resolve()), tuple(urls)))
            fcntl.flock(stack.enter_context(draft.open("rb")), fcntl.LOCK_EX)
            draft.rename(path)
            stack.callback(path.unlink, missing_ok=True)
        yield


def find_testnet(url: str | None = None) -> LocalTestnet | None:
    """Return the testnet that serves `url`; with no URL, this folder's or the default port's.

    If none is announced, it is `.testnet` in this folder or one above.
    """
    if url and urlsplit(url).hostname not in _LOOPBACK_HOSTS:
        return None
    folders = (folder / _DEFAULT_DIRECTORY for folder in (Path.cwd(), *Path.cwd().parents))
    nearest = next((str(each.resolve()) for each in folders if each.is_dir()), None)
    running = _running_testnets()
    for testnet in running:
        if not url and testnet.directory == nearest:
            return testnet
    port = urlsplit(url).port if url else _DEFAULT_PORT
    for testnet in running:
        if any(urlsplit(each).port == port for each in testnet.urls):
            return testnet
    return LocalTestnet(nearest) if nearest else None


def _running_testnets() -> list[LocalTestnet]:
    found = []
    for path in sorted((user_directory() / "testnets").glob("*.json")):
        with suppress(OSError, LedgerError):  # it stopped meanwhile, or is another version's
            if _is_held(path):
                found.append(read_file(path, LocalTestnet, "a testnet's announcement"))
    return found


def _is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False
