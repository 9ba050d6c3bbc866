"""What the machine spends, read from the operating system in the same way for every engine."""

import os
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ledger.bench.engines import accounting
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
    """Takes each node's process ids."""

    def __init__(self, nodes: Sequence[Sequence[int]]) -> None:
        self._nodes = nodes
        self.sees_nodes = bool(nodes)
        self.peak_heap_bytes = 0
        self.peak_resident_bytes = 0

    def read(self) -> Usage:
        usages = [usage for node in self._nodes for usage in _usages(node)]
        return Usage(
            time.monotonic(),
            time.process_time(),
            sum(usage.cpu_s for usage in usages),
            sum(usage.written_bytes for usage in usages),
            accounting.loopback_bytes(),
            accounting.stolen_s(),
        )

    def sample_memory(self) -> None:
        for usages in map(_usages, self._nodes):
            heap = sum(usage.heap_bytes for usage in usages)
            resident = sum(usage.resident_bytes for usage in usages)
            self.peak_heap_bytes = max(self.peak_heap_bytes, heap)
            self.peak_resident_bytes = max(self.peak_resident_bytes, resident)


def _usages(pids: Sequence[int]) -> list[accounting.ProcessUsage]:
    try:
        return list(map(accounting.process_usage, pids))
    except OSError as error:
        raise BenchError(f"cannot read a node's usage: {error}") from None


@dataclass(frozen=True)
class Hardware:
    cores: int
    memory_bytes: int
    system: str
    python: str
    file_system: str

    @classmethod
    def describe(cls) -> "Hardware":
        return cls(
            cores=usable_cores(),
            memory_bytes=os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
            system=f"{platform.system()} {platform.machine()}",
            python=platform.python_version(),
            file_system=accounting.file_system_of(Path(tempfile.gettempdir()).resolve()),
        )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
