"""Measure the tables of docs/performance.md, and print them as they stand there."""

import argparse
import json
import subprocess
import sys
import time
from functools import cache

from tests.support.cluster import LEDGER

LIGHT = "--rate 100 --duration 12s"
BATCHES = "--duration 10s"
SINGLY = "--batch 1 --duration 6s"
FAR = "--link-delay 25ms --duration 8s"
FOR_LATENCY, FOR_THROUGHPUT = ("latency",), ("default", "throughput")
ALL_TUNINGS = (*FOR_THROUGHPUT, *FOR_LATENCY)

#: Each figure's format, and the unit to divide it by.
FORMATS = {
    "tx_per_s": ("{:,.0f}", 1),
    "p50_ms": ("{:,.1f} ms", 1),
    "p99_ms": ("{:,.1f} ms", 1),
    "cpu_us_per_tx": ("{:,.0f} µs", 1),
    "disk_bytes_per_tx": ("{:,.1f} kB", 1e3),
    "network_bytes_per_tx": ("{:,.1f} kB", 1e3),
    "heap_bytes": ("{:,.0f} MB", 1e6),
    "fast_path_share": ("{:.0%}", 1),
    "peak_share": ("{:.0%}", 1),
    "signature_limit_share": ("{:.0%}", 1),
    "verify_us": ("{:.0f} µs", 1),
    "restart_s": ("{:.1f} s", 1),
    "catch_up_ratio": ("{:.1f}", 1),
    "refused": ("{:,.0f}", 1),
}
LATENCIES = {"p50_ms": "p50", "p99_ms": "p99"}
CPU, DISK = {"cpu_us_per_tx": "CPU per tx"}, {"disk_bytes_per_tx": "Written per tx"}
HEAP = {"heap_bytes": "Largest heap"}

#: A load, its flags, the tunings that can be CometBFT's best there, and the figures to show.
SIDE_BY_SIDE = [
    ("100 tx/s", LIGHT, ALL_TUNINGS, LATENCIES | CPU | DISK),
    ("20 tx/s, 25 ms links", f"--rate 20 {FAR}", FOR_LATENCY, LATENCIES),
    ("100 tx/s, 25 ms links", f"--rate 100 {FAR}", FOR_LATENCY, LATENCIES),
    ("100 tx/s, 2 ms syncs", "--rate 100 --sync-delay 2ms --duration 8s", FOR_LATENCY, LATENCIES),
    ("One to a request", SINGLY, FOR_THROUGHPUT, {"tx_per_s": "tx/s"} | CPU),
    (
        "In batches",
        BATCHES,
        FOR_THROUGHPUT,
        {"tx_per_s": "tx/s"} | CPU | DISK | {"network_bytes_per_tx": "Network per tx"} | HEAP,
    ),
]

#: A load, its flags, and a sentence that names its figures.
ALONE = [
    (
        "Signed transfers",
        "--app accounts --duration 10s",
        "{tx_per_s} tx/s, {signature_limit_share} of the signature limit ({verify_us} a verify)",
    ),
    (
        "6 validators, 2 dead",
        "--nodes 6 --dead 2 --rate 100 --duration 8s",
        "p50 {p50_ms}, p99 {p99_ms}",
    ),
    *(
        (load, flags, "{fast_path_share} of blocks on the fast path, p50 {p50_ms}")
        for load, flags in (
            ("16 validators", "--nodes 16 --rate 100 --duration 8s"),
            ("The same with Δ = 1 s", "--nodes 16 --rate 100 --duration 6s --delta 1s"),
        )
    ),
    *(
        (
            f"{keys:,} keys",
            f"--preload {keys} --duration 12s",
            "{tx_per_s} tx/s, a heap of {heap_bytes}, a restart in {restart_s}",
        )
        for keys in (200_000, 2_000_000)
    ),
]
UNDER_STRAIN = [
    (
        "4 validators, 1 dead",
        "--dead 1 --duration 10s",
        "{tx_per_s} tx/s; catching up is {catch_up_ratio} times as fast",
    ),
    ("6 validators, 2 dead", "--nodes 6 --dead 2 --duration 10s", "{tx_per_s} tx/s"),
    *(
        (
            f"{nodes} validators",
            f"--nodes {nodes} --duration 10s",
            "{tx_per_s} tx/s, {fast_path_share} of blocks on the fast path",
        )
        for nodes in (7, 16)
    ),
    (
        "Twice saturation",
        "--rate 200% --batch 500 --duration 30s",
        "{peak_share} of the closed loop; {refused} refused, and all that were accepted commit",
    ),
]


def bench(flags, *more):
    """Each engine's figures at the last load."""
    print(time.strftime("%X"), flags, file=sys.stderr)
    command = [*LEDGER, "bench", "--json", *flags.split(), *more]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    report = json.loads(done.stdout)
    _describe(json.dumps(report["machine"]))
    return report["loads"][-1]["engines"]


@cache
def _describe(machine):
    print(machine, file=sys.stderr)


def shown(name, value):
    text, unit = FORMATS[name]
    return "" if value is None else text.format(value / unit)


def compared(name, engines):
    """Ledger's figure, CometBFT's as shipped and at its best, and the ratio to the best."""
    values = {engine: figures[name] for engine, figures in engines.items()}
    ours, default = values.pop("ledger"), values.get("cometbft default")
    best = (max if name == "tx_per_s" else min)(filter(None, values.values()), default=None)
    ratio = f"{ours / best:.2f}" if ours and best else ""
    return [*(shown(name, value) for value in (ours, default, best)), ratio]


def side_by_side(given, load, flags, tunings, labels):
    chosen = [f"--tuning={name}" for name in tunings]
    engines = bench(flags, *given.common, f"--cometbft={given.cometbft}", *chosen)
    for position, (name, label) in enumerate(labels.items()):
        yield [*(("", "") if position else (load, f"`{flags}`")), label, *compared(name, engines)]


def alone(given, load, flags, sentence):
    figures = bench(flags, *given.common)["ledger"]
    texts = {name: shown(name, figures[name]) for name in FORMATS}
    yield [load, f"`{flags}`", sentence.format(**texts)]


TABLES = {
    "side-by-side": (
        ["Load", "Flags", "Figure", "Ledger", "CometBFT", "at its best", "Ledger ÷ best"],
        side_by_side,
        SIDE_BY_SIDE,
    ),
    "alone": (["Load", "Flags", "Result"], alone, ALONE),
    "under-strain": (["Load", "Flags", "Result"], alone, UNDER_STRAIN),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cometbft", help="a CometBFT 0.38 binary")
    parser.add_argument("--table", action="append", choices=TABLES, help="by default the first two")
    parser.add_argument("--only", default="", help="only loads whose flags hold this text")
    parser.add_argument("--rounds", default="1")
    given = parser.parse_args()
    given.common, names = ["--rounds", given.rounds], given.table or list(TABLES)[:2]
    if "side-by-side" in names and not given.cometbft:
        parser.error("the table side-by-side needs --cometbft")
    failed = False
    for heads, measure, loads in map(TABLES.get, names):
        print(f"\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|", flush=True)
        for load in (each for each in loads if given.only in each[1]):
            try:
                for cells in measure(given, *load):
                    print(f"| {' | '.join(cells)} |", flush=True)
            except RuntimeError as error:  # the other rows are still worth having
                print(error, file=sys.stderr)
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
