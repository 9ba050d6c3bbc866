"""What the machine spends, read from the operating system in the same way for every engine."""

import os
import platform
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from ledger.bench.plan import BenchError


@dataclass(frozen=True)
class Usage:
    """Running totals. Only the difference between two means anything."""

    time_s: float
    generator_cpu_s: float
    cluster_cpu_s: float
    disk_bytes: int
    network_bytes: int
    stolen_s: float


class Meter:
    """Takes each node's processes. Disk writes and the heap are known on Linux only."""

    def __init__(self, nodes: Sequence[Sequence[psutil.Process]]) -> None:
        self._nodes = nodes
        self.sees_nodes = bool(nodes)
        self.peak_heap_bytes = 0
        self.peak_resident_bytes = 0

    def read(self) -> Usage:
        processes = [process for node in self._nodes for process in node]
        interfaces = psutil.net_io_counters(pernic=True)
        try:
            cpu_s = sum(sum(process.cpu_times()[:2]) for process in processes)
            written = sum(each.io_counters().write_bytes for each in processes if psutil.LINUX)
        except psutil.Error as error:
            raise BenchError(f"cannot read a node's usage: {error}") from None
        looped = sum(interfaces[name].bytes_sent for name in ("lo", "lo0") if name in interfaces)
        stolen_s = psutil.cpu_times().steal if psutil.LINUX else 0
        return Usage(time.monotonic(), time.process_time(), cpu_s, written, looped, stolen_s)

    def sample_memory(self) -> None:
        for node in self._nodes:
            try:
                memories = [process.memory_info() for process in node]
            except psutil.Error as error:
                raise BenchError(f"cannot read a node's memory: {error}") from None
            # `shared` is the resident part of mapped files, which the kernel can take back.
            heap = sum(memory.rss - memory.shared for memory in memories if psutil.LINUX)
            self.peak_heap_bytes = max(self.peak_heap_bytes, heap)
            self.peak_resident_bytes = max(self.peak_resident_bytes, sum(m.rss for m in memories))


@dataclass(frozen=True)
class Machine:
    cores: int
    memory_bytes: int
    system: str
    python: str
    file_system: str

    @classmethod
    def describe(cls) -> "Machine":
        scratch = Path(tempfile.gettempdir()).resolve()
        mounts = [
            m for m in psutil.disk_partitions(all=True) if scratch.is_relative_to(m.mountpoint)
        ]
        nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
        return cls(
            cores=usable_cores(),
            memory_bytes=psutil.virtual_memory().total,
            system=f"{platform.system()} {platform.machine()}",
            python=platform.python_version(),
            file_system=nearest.fstype if nearest else "unknown",
        )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if psutil.LINUX else os.cpu_count() or 1
