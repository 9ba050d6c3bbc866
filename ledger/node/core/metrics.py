"""Prometheus metrics. Counters move as things happen; gauges are read from the status on demand."""

from collections.abc import Callable, Iterator
from typing import Any, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ledger.models import NodeState, Status
from ledger.node.core.pauses import RECENT_S, Durations

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._blocks = Counter(
            "ledger_blocks", "Blocks executed, by path of decision", ["path"], registry=registry
        )
        self._txs = Counter("ledger_txs", "Transactions executed", registry=registry)
        self.peer_bytes = Counter(
            "ledger_peer_sent_bytes", "Bytes of messages sent to peers", ["lane"], registry=registry
        )
        self.peer_faults = Counter(
            "ledger_peer_faults", "Invalid messages, by sender", ["peer"], registry=registry
        )
        self.peer_floods = Counter(
            "ledger_peer_floods", "Times cut off for flooding", ["peer"], registry=registry
        )
        self.give_ups = Counter(
            "ledger_give_ups", "Slots in which block agreement was given up", registry=registry
        )
        self.execution_seconds = Histogram(
            "ledger_execution_seconds",
            "Time to execute a block",
            buckets=_SECONDS,
            registry=registry,
        )
        self.commit_seconds = Histogram(
            "ledger_commit_seconds",
            "Time from the submission of a batch's oldest transaction to its execution",
            buckets=_SECONDS,
            registry=registry,
        )
        self.pauses = self._durations(
            "pause", "Times for which the event loop was blocked, from 2 ms up"
        )
        self.syncs = self._durations("journal_sync", "Syncs of the journal, which votes wait for")
        for path in ("fast", "subset"):
            self._blocks.labels(path)

    def _durations(self, name: str, meaning: str) -> Durations:
        options: dict[str, Any] = {"registry": self._registry}
        histogram = Histogram(f"ledger_{name}_seconds", meaning, buckets=_SECONDS, **options)
        durations = Durations(histogram)
        longest = Gauge(f"ledger_longest_{name}_seconds", f"In the last {RECENT_S} s", **options)
        longest.set_function(lambda: durations.longest_ms / 1000)
        return durations

    def watch_application(self, pid: Callable[[], int]) -> None:
        ProcessCollector("ledger_application", pid, registry=self._registry)

    def state_mempool_limits(self, max_txs: int, max_bytes: int) -> None:
        for name, limit in (("txs", max_txs), ("bytes", max_bytes)):
            meaning = f"The setting mempool.max_{name}"
            Gauge(f"ledger_mempool_max_{name}", meaning, registry=self._registry).set(limit)

    def count_block(self, path: str, tx_count: int) -> None:
        self._blocks.labels(path).inc()
        self._txs.inc(tx_count)

    def render(self, status: Status) -> bytes:
        for peer in status.peers:  # a series that begins at 1 hides its first increase
            self.peer_faults.labels(peer.name)
            self.peer_floods.labels(peer.name)
        own_delay_ms = self.pauses.longest_ms + self.syncs.longest_ms
        return generate_latest(self._registry) + generate_latest(
            _StatusGauges(status, own_delay_ms)
        )


class _StatusGauges(Collector):
    def __init__(self, status: Status, own_delay_ms: float) -> None:
        self._own_delay_ms = own_delay_ms
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        for name, meaning, value in (
            ("height", "The last block executed", status.height),
            ("network_height", "A height that the network has decided", status.network_height),
            ("epoch", "How often the validators have changed", status.epoch),
            ("protocol", "The version of the protocol that the chain runs", status.protocol),
            ("app_version", "The version of the application that it runs", status.app_version),
            ("coin_share_missing", "1 while this validator has none", status.lacks_coin_share),
            ("pending_changes", "Approved changes that are not yet in effect", len(status.changes)),
            ("mempool_txs", "Transactions without an outcome", status.mempool_txs),
            ("mempool_bytes", "Bytes of transactions without an outcome", status.mempool_bytes),
            ("evidence", "Stored proofs of equivocation", status.evidence_count),
            ("delta_seconds", "The delay bound of a timely network", status.delta_ms / 1000),
        ):
            yield GaugeMetricFamily(f"ledger_{name}", meaning, value)
        states = GaugeMetricFamily("ledger_state", "1 for the node's state", labels=["state"])
        for state in get_args(NodeState):
            states.add_metric([state], state == status.state)
        yield states
        meaning = (
            "1 while a validator's batches are throttled because most of their transactions fail"
        )
        slowed = GaugeMetricFamily("ledger_origin_slowed", meaning, labels=["origin"])
        for validator in status.validators:
            slowed.add_metric([validator.name], validator.name in status.slowed_origins)
        yield slowed
        yield from self._peer_gauges()

    def _peer_gauges(self) -> Iterator[Metric]:
        connected, delay, margin = (
            GaugeMetricFamily(f"ledger_{name}", meaning, labels=["peer"])
            for name, meaning in (
                ("peer_connected", "1 while both links to the peer are up"),
                ("peer_delay_seconds", "The longest recent round trip, halved"),
                ("synchrony_margin", "1 - (delay + own pause + own sync) / delta; below 0 is late"),
            )
        )
        for peer in self._status.peers:
            connected.add_metric([peer.name], peer.connected)
            if peer.delay_ms is not None:
                delay.add_metric([peer.name], peer.delay_ms / 1000)
                total_ms = peer.delay_ms + self._own_delay_ms
                margin.add_metric([peer.name], 1 - total_ms / self._status.delta_ms)
        yield from (connected, delay, margin)
