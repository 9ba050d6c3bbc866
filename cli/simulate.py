"""`ledger simulate`: the production consensus code against an adversary, in virtual time."""

import gc
import shlex
import signal
import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from typing import Any

import click
from click.core import ParameterSource

from cli.output import print_fields, print_json, print_table
from cli.progress import progress_bar
from consensus.limits import LATEST_PROTOCOL
from consensus.simulator.lower_bound import PARTITION_DELTAS, Attack, attack
from consensus.simulator.run import Ending, RunResult, simulate_seed
from consensus.simulator.scenario import (
    ByzantineAction,
    Hazard,
    ScenarioError,
    ScenarioOverrides,
    Timing,
    draw_scenario,
)
from consensus.simulator.summary import Summary
from consensus.simulator.traffic import count_traffic
from consensus.validators.thresholds import MAX_VALIDATORS, Thresholds

REPORT_VERSION = 1
TRACE_TAIL_LINES = 60
TRAFFIC_SIZES = (4, 7, 10, 16)
MAX_JOBS = 256
MAX_SLOTS = 1000
MAX_CHANGES = 20
WORKER_GC_ALLOCATIONS = 50_000  # a run keeps nearly all that it makes, so collect seldom

_FAULTS = click.IntRange(0, MAX_VALIDATORS - 1)


@click.command()
@click.option("--seed", default=0, type=click.IntRange(0), help="The first seed.  [default: 0]")
@click.option(
    "--runs", type=click.IntRange(1), help="How many seeds.  [default: 100, or 1 with --seed]"
)
@click.option("--jobs", default=1, type=click.IntRange(1, MAX_JOBS), help="Processes to use.")
@click.option("--nodes", "n", type=click.IntRange(1, MAX_VALIDATORS), help="How many validators.")
@click.option("--ts", "t_s", type=int, help="Faults to tolerate in a timely network.")
@click.option("--ta", "t_a", type=int, help="Faults to tolerate under any delays.")
@click.option("--network", "timing", type=click.Choice([each.value for each in Timing]))
@click.option("--corrupt", type=_FAULTS, help="How many validators are Byzantine.")
@click.option("--crashed", type=_FAULTS, help="How many crash for good.")
@click.option(
    "--restarted", type=click.IntRange(0, MAX_VALIDATORS), help="How many crash and restart."
)
@click.option(
    "--behaviour",
    "actions",
    multiple=True,
    type=click.Choice([each.value for each in ByzantineAction]),
    metavar="NAME",
    help=f"What the corrupt do; may be repeated. One of: {', '.join(ByzantineAction)}.",
)
@click.option(
    "--hazard",
    "hazards",
    multiple=True,
    type=click.Choice([each.value for each in Hazard]),
    metavar="NAME",
    help=f"What else befalls each run; may be repeated. One of: {', '.join(Hazard)}.",
)
@click.option(
    "--changes", type=click.IntRange(0, MAX_CHANGES), help="Changes of validators in a run."
)
@click.option(
    "--protocol", type=click.IntRange(1, LATEST_PROTOCOL), help="The protocol of the first epoch."
)
@click.option("--slots", type=click.IntRange(1, MAX_SLOTS), help="The fewest slots in a run.")
@click.option("--fast-path/--no-fast-path", default=None, help="Whether the fast path is on.")
@click.option(
    "--real-signatures/--stand-in",
    default=None,
    help="Ed25519 and the threshold coin, or a quick stand-in.  [default: real for 1 seed in 50]",
)
@click.option("--trace", is_flag=True, help="Print everything that happens in one run.")
@click.option("--lower-bound", is_flag=True, help="Show the fork that t_a + 2*t_s = n allows.")
@click.option("--traffic", is_flag=True, help="Count the messages and bytes that a block takes.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def simulate(*, lower_bound: bool, traffic: bool, as_json: bool, **options: Any) -> None:
    """Try to break consensus with bad networks and Byzantine validators.

    Each seed draws its own committee, network and faults, except for what the options fix, and
    gives the same run every time. Exits with status 1 if a promise was broken.
    """
    try:
        if lower_bound:
            _allow_only("--lower-bound", "lower_bound", "t_s", "t_a")
            _show_lower_bound(options["t_s"], options["t_a"], as_json=as_json)
        elif traffic:
            _allow_only("--traffic", "traffic", "n", "t_s", "t_a")
            _show_traffic(options["n"], options["t_s"], options["t_a"], as_json=as_json)
        else:
            _search(as_json=as_json, **options)
    except ScenarioError as error:
        raise click.UsageError(str(error)) from None


def _given() -> list[click.Parameter]:
    context = click.get_current_context()
    return [
        each
        for each in context.command.params
        if context.get_parameter_source(each.name or "") is ParameterSource.COMMANDLINE
    ]


def _allow_only(mode: str, *names: str) -> None:
    if extra := [each.opts[0] for each in _given() if each.name not in (*names, "as_json")]:
        raise click.UsageError(f"{mode} cannot be used with {', '.join(extra)}")


# The search


def _search(
    *, seed: int, runs: int | None, jobs: int, trace: bool, as_json: bool, **fixed: Any
) -> None:
    runs = runs or (1 if trace or any(each.name == "seed" for each in _given()) else 100)
    if trace and runs > 1:
        raise click.UsageError("--trace shows one run: choose it with --seed, and drop --runs")
    timing, actions = fixed.pop("timing"), tuple(map(ByzantineAction, fixed.pop("actions")))
    hazards = tuple(map(Hazard, fixed.pop("hazards")))
    overrides = ScenarioOverrides(
        timing=timing and Timing(timing), actions=actions, hazards=hazards, **fixed
    )
    draw_scenario(seed, overrides)  # refuses impossible overrides before any process starts
    summary, shown = Summary(), None
    with progress_bar() as show_progress:
        for outcome in _outcomes(range(seed, seed + runs), overrides, jobs, keep_trace=runs == 1):
            summary.add(outcome)
            shown = outcome if runs == 1 else None
            show_progress("Simulating", summary.runs, runs)
    if as_json:
        print_json(
            _summary_json(summary) | {"run": shown and _outcome_json(shown, whole_trace=trace)}
        )
    elif shown:
        _print_outcome(shown, whole_trace=trace)
    else:
        _print_summary(summary)
    if summary.failed:
        raise SystemExit(1)


def _outcomes(
    seeds: range, overrides: ScenarioOverrides, jobs: int, *, keep_trace: bool
) -> Iterator[RunResult]:
    run = partial(simulate_seed, overrides=overrides, keep_trace=keep_trace)
    if jobs == 1:
        yield from map(run, seeds)
        return
    with get_context("spawn").Pool(jobs, _prepare_worker) as pool:
        yield from pool.imap(run, seeds, chunksize=4)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, and ends its pool
    gc.set_threshold(WORKER_GC_ALLOCATIONS)


def _command_for(seed: int) -> str:
    """The options that shape a run, as they were given, and its seed."""
    words, values = ["ledger", "simulate", "--seed", str(seed)], click.get_current_context().params
    for option in _given():
        if option.name not in ("seed", "runs", "jobs", "trace", "as_json"):
            value = values[option.name or ""]
            if isinstance(value, bool):
                words.append((option.opts if value else option.secondary_opts)[0])
            else:
                for each in value if isinstance(value, tuple) else [value]:
                    words += [option.opts[0], str(each)]
    return shlex.join(words)


def _verdict(outcome: RunResult) -> str:
    return f'"{outcome.check}": {outcome.detail}' if outcome.check else outcome.detail


def _trace_shown(outcome: RunResult, *, whole_trace: bool) -> tuple[str, ...]:
    if whole_trace:
        return outcome.trace
    return outcome.trace[-TRACE_TAIL_LINES:] if outcome.check else ()


def _print_outcome(outcome: RunResult, *, whole_trace: bool) -> None:
    lines = _trace_shown(outcome, whole_trace=whole_trace)
    if 0 < len(lines) < len(outcome.trace):
        click.echo(f"({len(outcome.trace) - len(lines)} earlier lines: add --trace to see them)")
    if lines:
        click.echo("\n".join(lines) + "\n")
    print_fields(
        {
            "seed": outcome.scenario.seed,
            **outcome.scenario.describe(),
            "slots": outcome.slots,
            "reached": ", ".join(outcome.landmarks),
            "fingerprint": outcome.fingerprint,
            "outcome": outcome.ending,
            "because": _verdict(outcome),
            "run again": _command_for(outcome.scenario.seed),
        }
    )


def _print_summary(summary: Summary) -> None:
    sizes = ", ".join(f"{runs} of n={n}" for n, runs in sorted(summary.sizes.items()))
    click.echo(f"{summary.runs} runs decided {summary.slots} slots: {sizes}.")
    click.echo(f"Runs with real signatures: {summary.real_signatures}.")
    for title, counts in (("reached", summary.reached), ("outcome", summary.endings)):
        click.echo()
        print_table([(title, "runs"), *counts.items()])
    for title, outcomes in (
        ("Beyond the promises", summary.broken[:3]),
        ("FAILED", summary.failed),
    ):
        if outcomes:
            click.echo(f"\n{title}:")
            print_table([(_command_for(each.scenario.seed), _verdict(each)) for each in outcomes])
    if summary.failed:
        click.echo("\nThe first failure:")
        _print_outcome(summary.failed[0], whole_trace=False)
    else:
        click.echo("\nNo promise was broken.")


def _outcome_json(outcome: RunResult, *, whole_trace: bool = False) -> dict[str, object]:
    scenario = asdict(outcome.scenario)
    scenario["misdeeds"] = scenario.pop("actions")  # the key that released reports have
    return {
        "scenario": scenario,
        "outcome": outcome.ending.name.lower(),
        "check": outcome.check,
        "detail": outcome.detail,
        "fingerprint": outcome.fingerprint,
        "command": _command_for(outcome.scenario.seed),
        "trace": _trace_shown(outcome, whole_trace=whole_trace),
    }


def _summary_json(summary: Summary) -> dict[str, object]:
    return {
        "version": REPORT_VERSION,
        "runs": summary.runs,
        "slots": summary.slots,
        "real_signatures": summary.real_signatures,
        "sizes": dict(sorted(summary.sizes.items())),
        "conditions": summary.conditions,
        "reached": summary.reached,
        "outcomes": {each.name.lower(): summary.endings[each] for each in Ending},
        "failed": [_outcome_json(each) for each in summary.failed],
        "broken": [_outcome_json(each) for each in summary.broken],
    }


# The lower bound


def _show_lower_bound(t_s: int | None, t_a: int | None, *, as_json: bool) -> None:
    t_a = 1 if t_a is None else t_a
    t_s = max(2, t_a) if t_s is None else t_s
    tight, legal = attack(t_s, t_a), attack(t_s, t_a, spare=1)
    if as_json:
        attacks = [_attack_json(tight), _attack_json(legal)]
        print_json({"version": REPORT_VERSION, "attacks": attacks})
    else:
        _explain(tight, legal)
    if legal.has_forked or not tight.has_forked:
        raise click.ClickException("the attack did not end as the lower bound says it must")


def _explain(tight: Attack, legal: Attack) -> None:
    n, t_s, t_a = tight.thresholds.n, tight.thresholds.t_s, tight.thresholds.t_a
    first, second = (_names(side.validators) for side in tight.sides)
    _paragraph(
        f"Ledger refuses thresholds unless t_a + 2*t_s < n. Here is why, with that rule switched "
        f"off: {n} validators try to tolerate t_s={t_s} faulty in a timely network and t_a={t_a} "
        f"under any delays. For {PARTITION_DELTAS}Δ, nothing gets through between {first} and "
        f"{second}, who are all honest. The corrupt ({_names(tight.corrupt)}) run a copy for each "
        f"side. So each side sees {n - t_s} validators at work and {t_s} silent, exactly as if "
        "those had crashed in a timely network, where it has promised to go on."
    )
    _print_sides(tight)
    _paragraph(
        "No protocol can tell those two cases apart (Blum, Katz and Loss, Network-Agnostic State "
        f"Machine Replication, section 6). With one more honest validator, n={n + 1}, the "
        f"thresholds are legal. Going on now takes {n + 1 - t_s} validators, which only one side "
        "can have. The other waits, and would catch up once its messages arrived."
    )
    _print_sides(legal)


def _print_sides(result: Attack) -> None:
    rows = [("validators", "were sent", "block 1", "holding")]
    for side in result.sides:
        block = side.decision.hash.hex()[:16] if side.decision else "undecided"
        holding = b", ".join(side.committed).decode() or "-"
        rows.append((_names(side.validators), side.submitted.decode(), block, holding))
    print_table(rows)
    forked = "FORK: two different blocks have valid certificates for height 1.\n"
    click.echo(f"\n{forked if result.has_forked else 'No fork.'}")


def _attack_json(result: Attack) -> dict[str, object]:
    sides = [
        {"validators": side.validators, "block": side.decision and side.decision.hash.hex()}
        for side in result.sides
    ]
    outcome = {"corrupt": result.corrupt, "sides": sides, "forked": result.has_forked}
    return asdict(result.thresholds) | outcome


def _names(validators: tuple[int, ...]) -> str:
    return "+".join(f"v{each}" for each in validators)


def _paragraph(text: str) -> None:
    click.echo(textwrap.fill(text, 80, break_on_hyphens=False) + "\n")


# Traffic


def _show_traffic(n: int | None, t_s: int | None, t_a: int | None, *, as_json: bool) -> None:
    if n is None and (t_s, t_a) != (None, None):
        raise click.UsageError("thresholds need a number of validators as well")
    committees = [Thresholds.choose(size, t_s, t_a) for size in ([n] if n else TRAFFIC_SIZES)]
    blocks = [
        block
        for fast_path in (True, False)
        for thresholds in committees
        for block in count_traffic(thresholds, fast_path=fast_path)
    ]
    if as_json:
        print_json({"version": REPORT_VERSION, "blocks": [asdict(each) for each in blocks]})
        return
    rows = [
        (
            b.n,
            b.path,
            b.batches,
            f"{b.messages:,}",
            f"{b.total_bytes:,}",
            f"{b.total_bytes // b.n:,}",
        )
        for b in blocks
    ]
    print_table([("n", "path", "batches", "messages", "bytes", "bytes per validator"), *rows])
