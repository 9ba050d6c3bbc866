"""`ledger bench`: measure real clusters, beside CometBFT if it is given."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import rich.progress
from click.core import ParameterSource
from rich.console import Console

from cli.chain_options import delta_option
from cli.output import note, print_fields, print_json, print_table
from ledger.bench import report
from ledger.bench.engines.comet_tuning import TUNINGS
from ledger.bench.figures import MAX_STOLEN_SHARE
from ledger.bench.plan import SWEEP, BenchError, Plan, Rate
from ledger.bench.plot import plot_svg
from ledger.bench.suite import Progress, Results, run_benchmark
from ledger.client.nodes import parse_url
from ledger.models import MAX_TXS_PER_REQUEST
from ledger.testnet.making import TESTNET_DELTA_MS
from ledger.util.durations import parse_duration_ms

_COMPARED_ROUNDS = 3
_ONLY_FOR_OWN_CLUSTERS = (
    "nodes",
    "dead",
    "app",
    "delta_ms",
    "link_delay",
    "sync_delay",
    "preload",
    "cometbft",
)
_FILE_SYSTEMS_IN_MEMORY = ("tmpfs", "ramfs")


@click.command()
@click.option("--nodes", default=4, show_default=True, help="How many validators.")
@click.option(
    "--dead",
    default=0,
    type=click.IntRange(min=0),
    help="Kill this many before the load. Afterwards, time one catching up.",
)
@click.option(
    "--app",
    default="kvstore",
    show_default=True,
    type=click.Choice(["kvstore", "accounts"]),
    help="250-byte writes to distinct keys, or signed transfers.",
)
@delta_option(f"{TESTNET_DELTA_MS}ms")
@click.option(
    "--link-delay",
    default="0ms",
    metavar="DURATION",
    help="Delay all that one validator sends another by this much, each way.",
)
@click.option(
    "--sync-delay",
    default="0ms",
    metavar="DURATION",
    help="Add this much to every disk sync, as on a cloud disk. Linux only.",
)
@click.option(
    "--rate",
    "rates",
    multiple=True,
    metavar="N|N%",
    help="Open loop: offer N tx/s, or N% of the closed loop's result. Can be repeated.",
)
@click.option(
    "--batch",
    type=click.IntRange(1, MAX_TXS_PER_REQUEST),
    help="Transactions in a request.  [default: 500, or at most 10 ms of --rate]",
)
@click.option(
    "--window",
    type=click.IntRange(1, 1_000_000),
    help="Transactions that the closed loop keeps outstanding.  [default: each engine's own]",
)
@click.option(
    "--preload",
    default=0,
    type=click.IntRange(0, 100_000_000),
    metavar="KEYS",
    help="Commit this many keys before the load. Afterwards, time a restart.",
)
@click.option("--duration", default="20s", show_default=True, help="How long each run measures.")
@click.option(
    "--rounds",
    type=click.IntRange(1, 100),
    help=f"Runs to take the median of.  [default: 1, or {_COMPARED_ROUNDS} with --cometbft]",
)
@click.option(
    "--attempts",
    default=1,
    show_default=True,
    type=click.IntRange(1, 100),
    help=f"Tries for each run to lose at most {MAX_STOLEN_SHARE:.0%} of the cores to a hypervisor.",
)
@click.option(
    "--cometbft",
    type=click.Path(exists=True, dir_okay=False, executable=True, path_type=Path),
    metavar="PATH",
    help="Also run this CometBFT 0.38 binary, with its defaults and tuned.",
)
@click.option(
    "--tuning",
    "tunings",
    multiple=True,
    type=click.Choice(list(TUNINGS)),
    help="Run CometBFT only in this configuration. Can be repeated.",
)
@click.option(
    "--node",
    "urls",
    multiple=True,
    metavar="URL",
    help="Load a running network, which keeps what is written. Can be repeated.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Draw latency against throughput as SVG. Sweeps the rate unless --rate is given.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every round.")
@click.pass_context
def bench(context: click.Context, /, plot: Path | None, as_json: bool, **asked: Any) -> None:
    """Measure throughput, latency and cost. A transaction counts once its block is executed."""
    for name in _ONLY_FOR_OWN_CLUSTERS if asked["urls"] else ():
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            flag = f"--{name.removesuffix('_ms').replace('_', '-')}"
            raise click.UsageError(f"{flag} is for a new cluster, so it cannot go with --node")
    if plot and not (plot.exists() or os.access(plot.parent, os.W_OK)):
        raise BenchError(f"cannot write {plot}: its folder is missing or read-only")
    plan = _plan(sweep=plot is not None, **asked)
    with _progress() as progress:
        results = run_benchmark(plan, progress)

    if as_json:
        print_json(report.as_json(results))
    else:
        _print_tables(results)
    if plot:
        plot.write_text(plot_svg(results.curves), encoding="utf-8")
    if not plan.urls and results.machine.file_system in _FILE_SYSTEMS_IN_MEMORY:
        note("The clusters' data was in memory, so no write was durable. Point TMPDIR at a disk.")
    if results.lost:
        raise BenchError(f"{results.lost:,} transactions were accepted and did not commit")


def _plan(
    sweep: bool,
    rates: tuple[str, ...],
    duration: str,
    link_delay: str,
    sync_delay: str,
    rounds: int | None,
    urls: tuple[str, ...],
    **shape: Any,
) -> Plan:
    return Plan(
        rates=tuple(map(Rate.parse, rates)) or (SWEEP if sweep else ()),
        duration_s=parse_duration_ms(duration) / 1000,
        link_delay_ms=parse_duration_ms(link_delay),
        sync_delay_ms=parse_duration_ms(sync_delay),
        rounds=rounds or (_COMPARED_ROUNDS if shape["cometbft"] else 1),
        urls=tuple(dict.fromkeys(parse_url(url) for each in urls for url in each.split(","))),
        token=os.environ.get("LEDGER_TOKEN", "").strip() if urls else None,
        **shape,
    )


@contextmanager
def _progress() -> Iterator[Progress]:
    """A bar on a terminal, and otherwise a line for each run."""
    console = Console(stderr=True)
    bar = rich.progress.Progress(
        rich.progress.BarColumn(20),
        rich.progress.TaskProgressColumn(),
        rich.progress.TextColumn("{task.description}"),
        console=console,
        refresh_per_second=2,
        transient=True,
    )
    task = bar.add_task("", total=1)
    named: set[str] = set()

    def show(run: str, doing: str, share: float) -> None:
        bar.update(task, description=f"{run}: {doing}", completed=share)
        if not console.is_terminal and run not in named:
            named.add(run)
            note(f"[{share:4.0%}] {run}")

    if console.is_terminal:
        with bar:
            yield show
    else:
        yield show


def _print_tables(results: Results) -> None:
    print_fields(report.setting(results))
    for comparison in results.comparisons:
        for rows in (report.figure_rows(comparison), report.ratio_rows(comparison)):
            if rows:
                click.echo()
                print_table(rows)
