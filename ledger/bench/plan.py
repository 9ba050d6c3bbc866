"""What a benchmark is asked to measure."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from consensus.validators.thresholds import Thresholds
from ledger.errors import LedgerError
from ledger.testnet.making import TESTNET_DELTA_MS

MAX_RATE = 1_000_000
MAX_PERCENT = 1000
MAX_DURATION_S = 600
MAX_DELAY_MS = 1000
#: Unless told otherwise, a closed loop sends full batches and an open one a batch every 10 ms.
FULL_BATCH_TXS = 500
OPEN_LOOP_REQUESTS_PER_S = 100
WARM_UP_SHARE = 0.2


class BenchError(LedgerError):
    """The benchmark cannot run as asked, or a run broke down."""


@dataclass(frozen=True)
class Rate:
    """Transactions a second, or a percentage of the engine's own peak."""

    amount: int
    of_peak: bool = False

    @classmethod
    def parse(cls, text: str) -> "Rate":
        match = re.fullmatch(r"([0-9]{1,9})\s*(%?)", text.strip())
        if not match or not 1 <= int(match[1]) <= (MAX_PERCENT if match[2] else MAX_RATE):
            raise BenchError(
                f"{text!r} is not a rate: give 1 to {MAX_RATE} transactions a second, "
                f"or 1% to {MAX_PERCENT}% of the peak"
            )
        return cls(int(match[1]), bool(match[2]))

    def per_s(self, peak_per_s: float) -> float:
        return peak_per_s * self.amount / 100 if self.of_peak else self.amount

    def __str__(self) -> str:
        return f"{self.amount}% of the peak" if self.of_peak else f"{self.amount} tx/s"


SWEEP = (Rate(100), *(Rate(percent, of_peak=True) for percent in (10, 25, 50, 75, 90)))


@dataclass(frozen=True)
class Plan:
    """With `urls` the network is already running; otherwise each run starts its own."""

    nodes: int = 4
    dead: int = 0
    app: str = "kvstore"
    delta_ms: int = TESTNET_DELTA_MS
    link_delay_ms: int = 0
    sync_delay_ms: int = 0
    rates: tuple[Rate, ...] = ()
    batch: int | None = None
    window: int | None = None
    preload: int = 0
    duration_s: float = 20
    rounds: int = 1
    attempts: int = 1
    cometbft: Path | None = None
    #: The names of CometBFT's configurations to run. With none, all are.
    tunings: tuple[str, ...] = ()
    urls: tuple[str, ...] = ()
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        t_s = Thresholds.choose(self.nodes).t_s
        if self.dead > t_s:
            raise BenchError(f"{self.nodes} validators tolerate {t_s} dead, not {self.dead}")
        if not 0 < self.duration_s <= MAX_DURATION_S:
            raise BenchError(f"the duration must be above zero and at most {MAX_DURATION_S}s")
        if max(self.link_delay_ms, self.sync_delay_ms) > MAX_DELAY_MS:
            raise BenchError(f"a link or a sync can be delayed by at most {MAX_DELAY_MS}ms")
        if self.tunings and not self.cometbft:
            raise BenchError("a tuning is one of CometBFT's configurations, so give --cometbft too")
        if self.app != "kvstore" and self.cometbft:
            raise BenchError("CometBFT has no application with signed transfers to compare")
        if self.app != "kvstore" and self.preload:
            raise BenchError("only kvstore can be preloaded")
        if self.batch and self.window and self.batch > self.window:
            raise BenchError(f"a batch of {self.batch} does not fit a window of {self.window}")
        if self.token and not (self.token.isascii() and self.token.isprintable()):
            raise BenchError("the token holds characters other than printable ASCII")

    @property
    def warm_up_s(self) -> float:
        return self.duration_s * WARM_UP_SHARE

    @property
    def loads(self) -> tuple[Rate | None, ...]:
        """None is the closed loop. It comes first when a rate depends on its result."""
        needs_peak = not self.rates or any(rate.of_peak for rate in self.rates)
        return (None,) * needs_peak + tuple(dict.fromkeys(self.rates))

    def batch_at(self, rate_per_s: float | None) -> int:
        if self.batch:
            return self.batch
        if rate_per_s is None:
            return FULL_BATCH_TXS
        return max(1, min(FULL_BATCH_TXS, int(rate_per_s / OPEN_LOOP_REQUESTS_PER_S)))
