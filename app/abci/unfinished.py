"""Keeps a block from being executed twice by one process of the application.

CometBFT's specification takes it that node and application crash together. If only the node does,
between FinalizeBlock and Commit, the application still reports the height before, but holds the
block's changes. The Cosmos SDK would execute the block again on top of them, and diverge. So before
each FinalizeBlock the node notes the height, and which process it is talking to.
"""

import os
import socket
from contextlib import suppress
from pathlib import Path

from app.abci.connection import Endpoint

_NOTE_BYTES = 128
_LISTENING = "0A"


class UnfinishedBlock:
    def __init__(self, directory: Path) -> None:
        self._path = directory / "last-finalized"

    def note(self, height: int, listener: str) -> None:
        # One small write in place, so that no crash leaves half of it.
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o644)
        try:
            os.write(descriptor, f"{height} {listener}".ljust(_NOTE_BYTES).encode())
            if not listener:  # it may be on another machine, and so outlive a power cut here
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def forget(self) -> None:
        """The application's process has ended, and what it had not committed is gone."""
        self._path.unlink(missing_ok=True)

    def may_be_held(self, height: int, listener: str) -> bool:
        """Whether this process may have been sent FinalizeBlock for the height."""
        try:
            noted_height, _, noted_listener = self._path.read_text().strip().partition(" ")
        except FileNotFoundError:
            return False
        is_another = listener and noted_listener and listener != noted_listener
        return noted_height == str(height) and not is_another


def listener_of(endpoint: Endpoint, link: socket.socket) -> str:
    """Text that differs for each start of the server, or none where that cannot be told."""
    with suppress(OSError):
        if isinstance(endpoint.target, str):
            file = Path(endpoint.target).stat()
            return f"{file.st_ino}:{file.st_mtime_ns}"
        host, port = link.getpeername()[:2]
        if host == link.getsockname()[0] and (inodes := _listening_sockets(port)):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            return f"{boot}:{min(inodes)}"
    return ""


def _listening_sockets(port: int) -> list[int]:
    inodes = []
    for table in Path("/proc/net").glob("tcp*"):
        for row in table.read_text().splitlines()[1:]:
            _, local, _, state, *_, inode = row.split()[:10]
            if state == _LISTENING and local.endswith(f":{port:04X}"):
                inodes.append(int(inode))
    return inodes
