"""An LMDB environment on disk: creating it, opening it safely, and naming its failures.

A store's file appears under its name only once it is complete, so an empty or unreadable file is
always damage, and never a reason to start afresh. LMDB trusts its pages, and a missing or mangled
one can kill the process, so they are checked first if the file looks truncated or is small.
For the other cases there is `postmortem`.
"""

import errno
import mmap
import os
import resource
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import lmdb
from lmdb.verify import VerifyError, verify

from ledger.primitives.fsync import make_directory, move, sync_path
from storage.errors import (
    DamagedStoreError,
    MissingStoreError,
    ProcessIdTakenError,
    StoreError,
    StoreFullError,
)

#: The map is address space only. It is set once, because resizing would break open readers.
MAX_STORE_BYTES = 1 << 40
#: Where address space is short, a store gets one part in this many of what is free, to grow into.
ADDRESS_SPACE_SHARES = 4
MAX_TABLES = 64
DATA_FILE = "data.mdb"

#: Walking this much takes up to a third of a second.
MAX_WALKED_AT_START_BYTES = 16 * 1024 * 1024

#: What a call into LMDB or the file system may raise. `explain` turns it into a `StoreError`.
FAILURES = (lmdb.Error, OSError)

#: The directory of each store that this process has opened, for `postmortem`.
opened_stores: set[str] = set()

#: A walk that starts in the middle of another process's commit can fail on a sound file.
_WALK_ATTEMPTS = 3
_NEARLY_FULL_BYTES = 1024 * 1024
_SIGNS_OF_DAMAGE = (
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.MapResizedError,
    lmdb.NotFoundError,
    lmdb.PageFullError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


def explain(directory: Path, error: lmdb.Error | OSError) -> StoreError:
    if isinstance(error, _SIGNS_OF_DAMAGE):
        return DamagedStoreError(directory, str(error))
    if isinstance(error, lmdb.MapFullError):
        return StoreFullError(
            f"the store at {directory} has filled its address space, which is at most 1 TiB. If it "
            "is smaller than that, start the node again, with a higher `ulimit -v` if you can"
        )
    code = error.errno if isinstance(error, OSError) else getattr(error, "code", None)
    if isinstance(error, lmdb.Error) and code == errno.EAGAIN:
        return ProcessIdTakenError(
            f"the store at {directory} is being read from another PID namespace, by a process "
            f"with the id of this one ({os.getpid()}); try again once that has ended"
        )
    # LMDB reports a write that the disk cut short as an I/O error.
    cut_short = code == errno.EIO and _is_nearly_full(directory)
    if cut_short or code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StoreFullError(f"the disk has no room for the store at {directory}; free some space")
    return StoreError(f"cannot use the store at {directory}: {error}")


def create_environment(directory: Path, fill: Callable[[lmdb.Environment], None]) -> None:
    def build(draft: Path) -> None:
        with lmdb.open(
            str(draft), subdir=False, lock=False, max_dbs=MAX_TABLES, mode=0o644
        ) as environment:
            fill(environment)

    _publish(directory, build)


def copy_environment(
    environment: lmdb.Environment, as_of: "lmdb.Transaction[bytes]", directory: Path
) -> None:
    def build(draft: Path) -> None:
        with draft.open("wb") as file:
            environment.copyfd(file.fileno(), compact=True, txn=as_of)

    if (directory / DATA_FILE).exists():
        raise StoreError(f"there is already a store at {directory}")
    _publish(directory, build)


def open_environment(directory: Path, *, readonly: bool) -> lmdb.Environment:
    file = directory / DATA_FILE
    if not file.exists():
        raise MissingStoreError(f"there is no store at {directory}")
    size_bytes = file.stat().st_size
    if size_bytes == 0:
        raise DamagedStoreError(directory, "its file is empty")
    opened_stores.add(str(directory.absolute()))
    environment = lmdb.open(
        str(directory),
        map_size=_map_bytes(size_bytes),
        max_dbs=MAX_TABLES,
        readonly=readonly,
        create=False,
        readahead=False,
        mode=0o644,
    )
    try:
        if size_bytes <= MAX_WALKED_AT_START_BYTES or _missing_bytes(environment, directory) > 0:
            require_sound_pages(environment, directory)
        environment.reader_check()  # Killed readers could fill LMDB's table of them.
    except BaseException:
        environment.close()
        raise
    return environment


def reopen_environment(inherited: lmdb.Environment, directory: Path) -> lmdb.Environment:
    """Replace the environment that a fork inherited, which LMDB forbids it to use, for reading."""
    inherited.close()
    environment = lmdb.open(str(directory), max_dbs=MAX_TABLES, readonly=True, readahead=False)
    environment.reader_check()  # Earlier forks have ended without giving up their reader slots.
    return environment


def cover_last_page(environment: lmdb.Environment, directory: Path) -> None:
    """Extend the file to its last page, which LMDB may not write, or it would look truncated."""
    # The commit has succeeded, and a file left short only costs the next start a longer check.
    with suppress(*FAILURES):
        if _missing_bytes(environment, directory) > 0:
            with environment.begin(write=True):  # No other process may grow the file meanwhile.
                file = directory / DATA_FILE
                os.truncate(file, max(file.stat().st_size, _needed_bytes(environment)))


def require_sound_pages(environment: lmdb.Environment, directory: Path) -> None:
    with environment.begin():  # Keeps a running writer from reusing the pages being walked.
        if fault := first_bad_page(directory):
            raise DamagedStoreError(directory, fault)


def first_bad_page(directory: Path) -> str | None:
    """Walk every page with plain reads, which is slow but safe on any file."""
    for _ in range(_WALK_ATTEMPTS):
        try:
            findings = verify(str(directory))  # type: ignore[no-untyped-call]
        except VerifyError as error:
            findings = [str(error)]
        if not findings:
            return None
    return str(findings[0])


def _map_bytes(size_bytes: int) -> int:
    spare_bytes = max(0, _free_address_bytes() - size_bytes)
    map_bytes = min(MAX_STORE_BYTES, size_bytes + spare_bytes // ADDRESS_SPACE_SHARES)
    return map_bytes + -map_bytes % mmap.PAGESIZE


def _free_address_bytes() -> int:
    """Probe for free address space, since a kernel can have less than any limit says."""
    size_bytes = ADDRESS_SPACE_SHARES * MAX_STORE_BYTES
    while size_bytes:
        try:
            mmap.mmap(-1, size_bytes, flags=mmap.MAP_PRIVATE, prot=0).close()
        except OSError:
            size_bytes = size_bytes * 3 // 4
        else:
            break
    return size_bytes


def _needed_bytes(environment: lmdb.Environment) -> int:
    return (environment.info()["last_pgno"] + 1) * environment.stat()["psize"]


def _missing_bytes(environment: lmdb.Environment, directory: Path) -> int:
    # This runs after every commit, where building a `Path` costs more than the system call.
    return _needed_bytes(environment) - os.path.getsize(f"{directory}/{DATA_FILE}")  # noqa: PTH202


def _publish(directory: Path, build: Callable[[Path], None]) -> None:
    make_directory(directory)
    draft = directory / f"{DATA_FILE}.new"
    draft.unlink(missing_ok=True)
    try:
        build(draft)
        sync_path(draft)
        move(draft, directory / DATA_FILE)
    finally:
        draft.unlink(missing_ok=True)


def _is_nearly_full(directory: Path) -> bool:
    limit_bytes, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        if shutil.disk_usage(directory).free < _NEARLY_FULL_BYTES:
            return True
        return 0 <= limit_bytes <= (directory / DATA_FILE).stat().st_size
    except OSError:
        return False
