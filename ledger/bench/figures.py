"""The result of one run, and how several rounds combine."""

import math
import statistics
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

#: A run is disturbed if a hypervisor takes more than this share of the cores.
MAX_STOLEN_SHARE = 0.02


@dataclass
class Figures:
    """None is what this run could not measure. Costs are summed over the whole cluster."""

    tx_per_s: float = 0
    p50_ms: float | None = None
    p99_ms: float | None = None
    offered_per_s: float | None = None
    peak_share: float | None = None
    batch: int = 0
    window: int | None = None
    blocks_per_s: float = 0
    fast_path_share: float | None = None
    cpu_us_per_tx: float | None = None
    disk_bytes_per_tx: float | None = None
    network_bytes_per_tx: float | None = None
    heap_bytes: int | None = None
    resident_bytes: int | None = None
    cluster_cpu_share: float | None = None
    generator_cpu_share: float = 0
    stolen_cpu_share: float = 0
    generator_cpu_us_per_tx: float | None = None
    verify_us: float | None = None
    signature_limit_per_s: float | None = None
    signature_limit_share: float | None = None
    restart_s: float | None = None
    catch_up_per_s: float | None = None
    catch_up_ratio: float | None = None
    # These count the warm-up too.
    sent: int = 0
    accepted: int = 0
    refused: int = 0
    unanswered: int = 0
    unsent: int = 0
    committed: int = 0
    failed: int = 0
    uncommitted: int = 0


_COUNTS = frozenset(
    ("sent", "accepted", "refused", "unanswered", "unsent", "committed", "failed", "uncommitted")
)


def combine(rounds: Sequence[Figures]) -> Figures:
    """The median of each figure, but the sum of each count: a median could hide a loss."""
    combined: dict[str, Any] = {}
    for name in (field.name for field in fields(Figures)):
        values = [value for each in rounds if (value := getattr(each, name)) is not None]
        if values:
            combined[name] = sum(values) if name in _COUNTS else statistics.median(values)
    return Figures(**combined)


async def least_disturbed(run: Callable[[], Awaitable[Figures]], attempts: int) -> Figures:
    """Repeat a disturbed run. Its speed plays no part in the choice, and a loss is never hidden."""
    disturbed = []
    for _ in range(attempts):
        figures = await run()
        if figures.stolen_cpu_share <= MAX_STOLEN_SHARE or figures.uncommitted:
            return figures
        disturbed.append(figures)
    return min(disturbed, key=lambda each: each.stolen_cpu_share)


def percentile(ascending: Sequence[float], percent: int) -> float | None:
    """By nearest rank, so the result is always a value that occurred."""
    return ascending[math.ceil(len(ascending) * percent / 100) - 1] if ascending else None
