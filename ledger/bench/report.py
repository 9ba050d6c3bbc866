"""A benchmark's results as JSON, and as rows of text."""

from dataclasses import asdict
from typing import Any

from ledger.bench.suite import Comparison, Results

REPORT_VERSION = 1

#: Each figure's label, its format, and the unit to divide it by.
_ROWS: dict[str, tuple[str, str, float]] = {
    "offered_per_s": ("offered tx/s", ",.0f", 1),
    "tx_per_s": ("committed tx/s", ",.0f", 1),
    "peak_share": ("  of the closed loop's", ".0%", 1),
    "p50_ms": ("p50 latency, ms", ",.1f", 1),
    "p99_ms": ("p99 latency, ms", ",.1f", 1),
    "blocks_per_s": ("blocks/s", ",.1f", 1),
    "fast_path_share": ("  on the fast path", ".1%", 1),
    "cpu_us_per_tx": ("CPU per tx, µs", ",.0f", 1),
    "disk_bytes_per_tx": ("disk bytes per tx", ",.0f", 1),
    "network_bytes_per_tx": ("network bytes per tx", ",.0f", 1),
    "heap_bytes": ("largest node's heap, MB", ",.0f", 1e6),
    "resident_bytes": ("  with mapped files, MB", ",.0f", 1e6),
    "cluster_cpu_share": ("cluster's share of the cores", ".0%", 1),
    "generator_cpu_share": ("generator's share of the cores", ".1%", 1),
    "stolen_cpu_share": ("share taken by the hypervisor", ".1%", 1),
    "verify_us": ("one verify, µs", ",.1f", 1),
    "signature_limit_per_s": ("signature limit, tx/s", ",.0f", 1),
    "signature_limit_share": ("  reached", ".0%", 1),
    "restart_s": ("restart, s", ",.2f", 1),
    "catch_up_per_s": ("catching up, tx/s", ",.0f", 1),
    "catch_up_ratio": ("  over committed tx/s", ".2f", 1),
    "batch": ("txs in a request", ",.0f", 1),
    "window": ("txs outstanding", ",.0f", 1),
    "sent": ("sent", ",", 1),
    "refused": ("refused", ",", 1),
    "unanswered": ("sent, with no verdict", ",", 1),
    "unsent": ("due, and never sent", ",", 1),
    "committed": ("committed", ",", 1),
    "failed": ("failed in a block", ",", 1),
    "uncommitted": ("accepted, not committed", ",", 1),
}
_CLUSTER_TERMS = ("nodes", "dead", "app", "delta_ms", "link_delay_ms", "sync_delay_ms", "preload")
_HIDDEN_AT_ZERO = ("stolen_cpu_share", "unanswered", "unsent", "failed")


def as_json(results: Results) -> dict[str, Any]:
    plan = results.plan
    own_cluster = {name: getattr(plan, name) for name in _CLUSTER_TERMS}
    return {
        "version": REPORT_VERSION,
        "machine": asdict(results.machine),
        "cluster": {"urls": plan.urls} if plan.urls else own_cluster,
        "duration_s": plan.duration_s,
        "cometbft_version": results.cometbft_version,
        "loads": [
            {
                "load": comparison.load,
                "engines": {name: asdict(each) for name, each in comparison.figures.items()},
                "ratios": comparison.ratios,
                "rounds": {
                    name: [asdict(each) for each in rounds]
                    for name, rounds in comparison.rounds.items()
                },
            }
            for comparison in results.comparisons
        ],
    }


def setting(results: Results) -> dict[str, str | None]:
    plan, machine = results.plan, results.machine
    cluster = f"{plan.app}, {plan.nodes} validators, {plan.dead} dead, Δ = {plan.delta_ms} ms"
    if plan.link_delay_ms:
        cluster += f", {plan.link_delay_ms} ms on every link"
    if plan.sync_delay_ms:
        cluster += f", {plan.sync_delay_ms} ms on every sync"
    if plan.preload:
        cluster += f", {plan.preload:,} keys preloaded"
    rounds = f"medians of {plan.rounds} rounds" if plan.rounds > 1 else "one round"
    return {
        "cluster": ", ".join(plan.urls) or cluster,
        "machine": f"{machine.cores} cores, {machine.memory_bytes / 1e9:.0f} GB, "
        f"{machine.system}, {machine.file_system}, Python {machine.python}",
        "measured": f"{rounds} of {plan.duration_s:g} s; counts are totals, warm-up included",
        "cometbft": results.cometbft_version
        and f"{results.cometbft_version}; its kvstore computes no Merkle root, and Ledger's does",
    }


def figure_rows(comparison: Comparison) -> list[list[str]]:
    """A column for each engine. A figure that none of them has is left out."""
    figures = comparison.figures
    rows = [[comparison.load, *figures]]
    for name, (label, spec, unit) in _ROWS.items():
        values = [getattr(each, name) for each in figures.values()]
        if any(values) or not (name in _HIDDEN_AT_ZERO or set(values) <= {None}):
            rows.append([label, *(_cell(value, spec, unit) for value in values)])
    return rows


def ratio_rows(comparison: Comparison) -> list[list[str]]:
    ratios = comparison.ratios
    if not ratios:
        return []
    names = next(iter(ratios.values()))
    return [
        ["ledger divided by", *ratios],
        *(
            [_ROWS[name][0], *(_cell(column[name], ".2f", 1) for column in ratios.values())]
            for name in names
        ),
    ]


def _cell(value: float | None, spec: str, unit: float) -> str:
    return "-" if value is None else format(value if unit == 1 else value / unit, spec)
