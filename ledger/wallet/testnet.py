"""A local testnet's wallets, and how the commands find the testnet behind a URL.

While a testnet runs, it leaves a small announcement in the user's data directory. So its wallets
and genesis are found from any folder, whatever `--dir` it has, without trusting a node's word.
"""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from msgspec import Struct
from nacl.signing import SigningKey

from ledger.errors import LedgerError
from ledger.wallet.files import create_directory, create_file, read_file
from ledger.wallet.keyfile import KeyFile

TREASURY = "treasury"
TEST_WALLETS = (TREASURY, "savings")


class RunningTestnet(Struct, frozen=True):
    directory: str
    urls: tuple[str, ...]


def create_test_wallets(directory: Path) -> dict[str, str]:
    """Make the test wallets, with random keys and no passphrase. Returns their addresses."""
    return {
        name: KeyFile.create(directory, name, SigningKey.generate(), None).address
        for name in TEST_WALLETS
    }


def user_directory() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "ledger"


@contextmanager
def announce_testnet(directory: Path, urls: Sequence[str]) -> Iterator[None]:
    """List a testnet among the running ones. Its lock ends with this process, even on a kill."""
    path = user_directory() / "testnets" / f"{os.getpid()}.json"
    with ExitStack() as stack:
        # Without a writable home the testnet still runs; the commands then need flags.
        with suppress(OSError):
            create_directory(path.parent)
            for stale in path.parent.glob("*.json"):
                if not _is_held(stale):
                    stale.unlink(missing_ok=True)
            draft = path.with_suffix(".draft")
            create_file(draft, RunningTestnet(str(directory.resolve()), tuple(urls)))
            fcntl.flock(stack.enter_context(draft.open("rb")), fcntl.LOCK_EX)
            draft.rename(path)
            stack.callback(path.unlink, missing_ok=True)
        yield


def running_testnets() -> list[RunningTestnet]:
    found = []
    for path in sorted((user_directory() / "testnets").glob("*.json")):
        with suppress(OSError, LedgerError):  # it stopped meanwhile, or is another version's
            if _is_held(path):
                found.append(read_file(path, RunningTestnet, "a testnet's announcement"))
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
