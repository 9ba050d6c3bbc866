"""A program that becomes a command whose every disk sync takes longer.

    python slow_syncs.py DELAY_MS COMMAND ...

Go makes its system calls without the C library, so only the kernel sees both engines' syncs. A
seccomp filter stops each one, and a forked process lets it go on after the delay. Nothing is
skipped, no other call is slowed, and no privilege is needed.
"""

import ctypes
import fcntl
import os
import platform
import select
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class _Calls(NamedTuple):
    seccomp: int
    pwrite: int
    #: fsync, fdatasync and msync.
    syncs: tuple[int, ...]


_CALLS = {"x86_64": _Calls(317, 18, (74, 75, 26)), "aarch64": _Calls(277, 68, (82, 83, 227))}
#: LMDB ends a commit with a write shorter than this, to a descriptor that syncs by itself.
_SECTOR_BYTES = 512

# From <linux/filter.h>, <linux/prctl.h> and <linux/seccomp.h>.
_INSTRUCTION = struct.Struct("HBBI")
_LOAD, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x15, 0x35, 0x06
_CALL_NUMBER, _THIRD_ARGUMENT = 0, 32
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_SET_NO_NEW_PRIVS, _SET_MODE_FILTER, _SPEC_ALLOW, _NEW_LISTENER = 38, 1, 4, 8
_RECEIVE, _SEND, _CONTINUE = 0xC0502100, 0xC0182101, 1
_NOTIFICATION = struct.Struct("QI4xi12xQ40x")
_RESPONSE = struct.Struct("Q12xI")


def is_supported() -> bool:
    return sys.platform == "linux" and platform.machine() in _CALLS


def _stop_syncs(calls: _Calls) -> int:
    """Return the descriptor that tells of the syncs of this process and its descendants."""
    count = len(calls.syncs)
    program = [
        (_LOAD, 0, 0, _CALL_NUMBER),
        *((_IF_EQUAL, count - index + 2, 0, call) for index, call in enumerate(calls.syncs)),
        (_IF_EQUAL, 0, 3, calls.pwrite),
        (_LOAD, 0, 0, _THIRD_ARGUMENT),
        (_IF_AT_LEAST, 1, 0, _SECTOR_BYTES),
        (_RETURN, 0, 0, _NOTIFY),
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(_INSTRUCTION.pack(*each) for each in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl(_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    flags = _SPEC_ALLOW | _NEW_LISTENER
    listener: int = libc.syscall(calls.seccomp, _SET_MODE_FILTER, flags, header)
    if listener < 0:
        sys.exit(f"this kernel will not delay syncs: seccomp: {os.strerror(ctypes.get_errno())}")
    return listener


def _delay(listener: int, command: int, calls: _Calls, delay_s: float) -> None:
    """Return when the command has ended."""
    stopped: deque[tuple[float, int]] = deque()
    while True:
        wait_s = max(0, stopped[0][0] - time.monotonic()) if stopped else None
        ready, _, _ = select.select([listener, command], [], [], wait_s)
        if command in ready:
            return
        # A call is withdrawn if its process dies, or if a signal makes it start again.
        with suppress(FileNotFoundError, ProcessLookupError):
            if ready:
                notification = fcntl.ioctl(listener, _RECEIVE, bytes(_NOTIFICATION.size))
                call_id, thread, call, descriptor = _NOTIFICATION.unpack(notification)
                if call != calls.pwrite or _syncs_by_itself(thread, descriptor):
                    stopped.append((time.monotonic() + delay_s, call_id))
                else:
                    stopped.appendleft((0, call_id))
            while stopped and stopped[0][0] <= time.monotonic():
                fcntl.ioctl(listener, _SEND, _RESPONSE.pack(stopped.popleft()[1], _CONTINUE))


def _syncs_by_itself(thread: int, descriptor: int) -> bool:
    words = Path(f"/proc/{thread}/fdinfo/{descriptor}").read_bytes().split()
    return bool(int(words[words.index(b"flags:") + 1], 8) & os.O_DSYNC)


def _become(delay_ms: str, *command: str) -> None:
    calls, this_process = _CALLS[platform.machine()], os.pidfd_open(os.getpid())
    ours, theirs = socket.socketpair()
    if os.fork():
        socket.send_fds(ours, [b"."], [_stop_syncs(calls)])
        os.execvp(command[0], command)
    ours.close()
    os.setsid()  # so that its work is not counted as the node's
    for listener in socket.recv_fds(theirs, 1, 1)[1]:
        _delay(listener, this_process, calls, int(delay_ms) / 1000)


if __name__ == "__main__":
    _become(*sys.argv[1:])
