"""What one key has signed for one chain, on disk, shared by every process that uses the wallet.

`in-flight/` holds transactions whose nonces may still be unused. It gives the next nonce, and is
only touched under the outbox's lock.

`unreported/` holds transactions whose outcome nobody was told. The sender locks its file
exclusively while it waits, and removes it on reporting. So a file that can be locked for sharing
was left by a sender that timed out or died, and sending the same message is then a retry.
"""

import asyncio
import fcntl
import os
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

from msgspec import Struct

from ledger.primitives.envelope import EnvelopeError, read_tx
from ledger.primitives.fsync import sync_path
from ledger.util.threads import in_thread
from ledger.wallet.errors import WalletError
from ledger.wallet.files import create_directory, create_file, read_file

MAX_UNREPORTED = 10_000

_LOCK_POLL_S = 0.02


class OutboxEntry(Struct, frozen=True):
    """`height` is where the nonce was read. A node below it could offer a used nonce."""

    nonce: int
    height: int
    tx: bytes

    @property
    def hash(self) -> bytes:
        return sha256(self.tx).digest()


class Outbox:
    """One sender's use of the outbox. Closing it leaves what was not reported for a retry.

    Senders on one event loop share a `queue`, so that only the first of them polls for the lock.
    """

    def __init__(self, directory: Path, queue: asyncio.Lock) -> None:
        self._queue = queue
        self._directory = directory
        self._in_flight = directory / "in-flight"
        self._unreported = directory / "unreported"
        self._claims = ExitStack()
        create_directory(self._in_flight)
        create_directory(self._unreported)

    def close(self) -> None:
        self._claims.close()

    @asynccontextmanager
    async def locked(self, patience_s: float) -> AsyncIterator[None]:
        """Wait for the lock as long as the senders ahead keep getting somewhere."""
        progress, give_up_at = self._in_flight.stat().st_mtime_ns, time.monotonic() + patience_s
        async with self._queue:
            with (self._directory / "lock").open("ab") as lock:
                while True:
                    if (changed := self._in_flight.stat().st_mtime_ns) != progress:
                        progress, give_up_at = changed, time.monotonic() + patience_s
                    if time.monotonic() > give_up_at:
                        raise WalletError(
                            f"another command has held this wallet for {patience_s:g} s; "
                            "nothing was sent"
                        )
                    if _try_lock(lock, fcntl.LOCK_EX):
                        break
                    await asyncio.sleep(_LOCK_POLL_S)
                yield

    async def in_flight(self) -> list[OutboxEntry]:
        paths = self._in_flight.glob("[0-9]*.json")
        return await in_thread(lambda: [_read(path) for path in sorted(paths)])

    async def add(self, entry: OutboxEntry) -> None:
        """Record a new transaction, before any node sees it."""
        await in_thread(lambda: self._add_marker(entry))
        await self.reserve(entry)

    def _add_marker(self, entry: OutboxEntry) -> None:
        if len(list(self._unreported.iterdir())) >= MAX_UNREPORTED:
            raise WalletError(
                f"{MAX_UNREPORTED} transactions have outcomes that were never reported. "
                f"Settle them by `ledger wallet history`, then empty {self._unreported}"
            )
        marker = self._marker(entry)
        create_file(marker, entry)
        _try_lock(self._claims.enter_context(marker.open("rb")), fcntl.LOCK_EX)

    async def reserve(self, entry: OutboxEntry) -> None:
        """Keep later transactions off this one's nonce, unless another has it by now."""
        if not self._slot(entry).exists():
            await in_thread(lambda: create_file(self._slot(entry), entry))

    def remove(self, entry: OutboxEntry) -> None:
        self._slot(entry).unlink()

    def claim_abandoned(self, tx: bytes) -> Iterator[OutboxEntry]:
        """Yield the transactions with the same message as `tx` whose senders gave up."""
        for path in sorted(self._unreported.glob(f"{_message_id(tx)}-*.json")):
            with suppress(FileNotFoundError):  # its sender has just reported it
                file = self._claims.enter_context(path.open("rb"))
                if _try_lock(file, fcntl.LOCK_SH) and os.fstat(file.fileno()).st_nlink:
                    yield _read(path)

    def mark_reported(self, entry: OutboxEntry) -> None:
        """Not awaited: a sender cancelled after this would hear nothing, and pay again."""
        _remove_marker(self._marker(entry))

    def reporter(self, entry: OutboxEntry) -> Callable[[], None]:
        """Return `mark_reported` for later, in a form that does not keep the transaction."""
        return partial(_remove_marker, self._marker(entry))

    def _slot(self, entry: OutboxEntry) -> Path:
        return self._in_flight / f"{entry.nonce:020}.json"

    def _marker(self, entry: OutboxEntry) -> Path:
        return self._unreported / f"{_message_id(entry.tx)}-{entry.nonce:020}.json"


def _remove_marker(marker: Path) -> None:
    with suppress(FileNotFoundError):
        marker.unlink()
        sync_path(marker.parent)  # or a power cut could turn the next payment into a retry


def _read(path: Path) -> OutboxEntry:
    entry = read_file(path, OutboxEntry, "an outbox entry")
    with suppress(EnvelopeError):
        if read_tx(entry.tx).nonce == entry.nonce:
            return entry
    raise WalletError(f"{path} is damaged: it does not hold the transaction of its nonce")


def _message_id(tx: bytes) -> str:
    envelope = read_tx(tx)
    return sha256(envelope.type.encode() + b"\0" + envelope.body).hexdigest()


def _try_lock(file: BinaryIO, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
