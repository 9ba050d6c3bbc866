"""What the operating system has counted: by /proc on Linux, and as far as `ps` knows elsewhere."""

import mmap
import os
import subprocess
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import NamedTuple

PROC = Path("/proc")
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class ProcessUsage(NamedTuple):
    cpu_s: float
    resident_bytes: int
    heap_bytes: int = 0
    written_bytes: int = 0


def group_members(group: int) -> list[int]:
    """The processes of a group that have not ended."""
    if not _has_proc():
        rows = _ps("pid", "pgid", "stat", of=["-A"])
        return [int(pid) for pid, pgid, state in rows if int(pgid) == group and state[0] != "Z"]
    members = []
    for folder in PROC.glob("[0-9]*"):
        with suppress(OSError):
            state, _, pgid, *_ = _stat_fields(folder)
            if int(pgid) == group and state != b"Z":
                members.append(int(folder.name))
    return members


def process_usage(pid: int) -> ProcessUsage:
    """Raises OSError if the process is gone."""
    if not _has_proc():
        for clock, resident_kib in _ps("time", "rss", of=["-p", str(pid)]):
            cpu_s = reduce(lambda total, part: 60 * total + part, map(float, clock.split(":")))
            return ProcessUsage(cpu_s, 1024 * int(resident_kib))
        raise ProcessLookupError(f"process {pid} has ended")
    folder = PROC / str(pid)
    user, system = map(int, _stat_fields(folder)[11:13])
    # `shared` is the resident part of mapped files, which the kernel can take back.
    resident, shared = (int(pages) * mmap.PAGESIZE for pages in _words(folder / "statm")[1:3])
    io = _words(folder / "io")
    written = int(io[io.index("write_bytes:") + 1])
    return ProcessUsage((user + system) / _TICKS_PER_S, resident, resident - shared, written)


def loopback_bytes() -> int:
    for name, *counts in _rows("net/dev"):
        if name == "lo:":
            return int(counts[8])
    return 0


def stolen_s() -> float:
    return sum(int(row[8]) / _TICKS_PER_S for row in _rows("stat") if row[0] == "cpu")


def file_system_of(path: Path) -> str:
    mounts = {Path(point): kind for _, point, kind, *_ in _rows("mounts")}
    return next((mounts[each] for each in (path, *path.parents) if each in mounts), "unknown")


def _has_proc() -> bool:
    return (PROC / "self/statm").exists()


def _rows(name: str) -> list[list[str]]:
    lines = (PROC / name).read_text(errors="replace").splitlines() if _has_proc() else []
    return [line.split() for line in lines]


def _words(path: Path) -> list[str]:
    return path.read_text().split()


def _stat_fields(folder: Path) -> list[bytes]:
    """Those after the command's name, which may hold any character."""
    return (folder / "stat").read_bytes().rpartition(b")")[2].split()


def _ps(*columns: str, of: list[str]) -> list[list[str]]:
    command = ["ps", *of, *(word for column in columns for word in ("-o", f"{column}="))]
    listing = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    return [line.split() for line in listing.splitlines()]
