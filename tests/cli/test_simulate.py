"""`ledger simulate` as a user meets it."""

import json
import os
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from cli.main import ledger
from tests.consensus.simulator import faults


def simulate(arguments):
    return CliRunner().invoke(ledger, ["simulate", *shlex.split(arguments)])


def report(arguments):
    result = simulate(f"{arguments} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def report_of_a_process(arguments, hash_seed):
    command = [sys.executable, "-m", "ledger_command", "simulate", "--json", *arguments.split()]
    environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
    return json.loads(
        subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    )


def test_a_search_reports_what_it_reached():
    result = simulate("--runs 3 --nodes 4 --network timely --corrupt 0")
    assert result.exit_code == 0
    assert "3 runs decided" in result.stdout
    assert all(name in result.stdout for name in ("fast path", "giving up", "exit 3"))
    assert result.stdout.endswith("No promise was broken.\n")


def test_options_fix_the_scenario():
    options = "--nodes 5 --ts 2 --ta 0 --network timely --corrupt 1 --crashed 1 --behaviour twins"
    run = report(f"--seed 7 {options} --slots 2 --no-fast-path")["run"]
    scenario = run["scenario"]
    assert scenario["thresholds"] == {"n": 5, "t_s": 2, "t_a": 0}
    assert [len(scenario[role]) for role in ("corrupt", "crashed", "restarted")] == [1, 1, 0]
    assert (scenario["misdeeds"], scenario["fast_path"]) == (["twins"], False)
    assert run["outcome"] == "finished"
    assert report(run["command"].removeprefix("ledger simulate "))["run"] == run


def test_a_seed_gives_the_same_run_whatever_the_hash_seed():
    arguments = (
        "--seed 5 --nodes 4 --network asynchronous --corrupt 1 --restarted 2 --trace --slots 2 "
        "--behaviour twins --behaviour garbage --behaviour equivocating-broadcaster"
    )
    run = report(arguments)["run"]
    assert len(run["trace"]) > 100
    assert (
        report_of_a_process(arguments, 1)["run"] == report_of_a_process(arguments, 2)["run"] == run
    )
    assert (
        report(arguments.replace("--seed 5", "--seed 6"))["run"]["fingerprint"]
        != run["fingerprint"]
    )


def test_several_jobs_give_the_same_report():
    arguments = "--seed 1 --runs 6 --nodes 3 --slots 1"
    assert report_of_a_process(f"{arguments} --jobs 2", 3) == report(arguments)


def test_a_failure_prints_a_trace_and_the_command_that_repeats_it(monkeypatch):
    faults.iterations_too_short(monkeypatch)
    result = simulate("--seed 1 --runs 4 --nodes 4 --network timely --no-fast-path --stand-in")
    assert result.exit_code == 1
    assert '"nobody gives up in a timely network"' in result.stdout
    assert "sends GiveUp(slot=" in result.stdout
    command = result.stdout.splitlines()[-1].removeprefix("run again").strip()
    again = simulate(command.removeprefix("ledger simulate "))
    assert again.exit_code == 1
    assert result.stdout.endswith(again.stdout)


def test_faults_beyond_the_promises_are_reported_and_are_no_failure():
    run = report("--seed 1 --nodes 4 --network timely --crashed 3 --slots 3")["run"]
    assert run["outcome"] == "stalled"
    assert "waits in slot" in run["detail"]


@pytest.mark.parametrize("options, n", [("", 5), ("--ts 1 --ta 1", 3), ("--ts 3 --ta 2", 8)])
def test_the_lower_bound_forks_and_one_more_validator_does_not(options, n):
    tight, legal = report(f"--lower-bound {options}")["attacks"]
    assert (tight["n"], tight["forked"], legal["n"], legal["forked"]) == (n, True, n + 1, False)
    assert len({side["block"] for side in tight["sides"]} - {None}) == 2


def test_the_lower_bound_is_explained():
    text = simulate("--lower-bound").stdout
    assert text.index("t_a + 2*t_s < n") < text.index("FORK") < text.index("No fork.")


def test_traffic_is_counted_on_both_paths():
    n = 4
    blocks = report(f"--traffic --nodes {n}")["blocks"]
    kinds = [(each["path"], each["batches"]) for each in blocks]
    assert kinds == [("fast", 1), ("fast", n), ("subset", 1), ("subset", n)]
    # An Offer and n-1 acknowledgements; a Proposal; and from everyone a Wake, a Vote, a Confirm,
    # an Announcement and a signed header. Each goes to n-1 peers.
    assert blocks[0]["messages"] == (n + 1 + 5 * n) * (n - 1)
    assert blocks[1]["messages"] - blocks[0]["messages"] == (n - 1) * n * (n - 1)


@pytest.mark.parametrize(
    "arguments, complaint",
    [
        ("--nodes 4 --ts 2", "Legal choices"),
        ("--ts 1", "number of validators"),
        ("--traffic --ta 1", "number of validators"),
        ("--nodes 4 --corrupt 2 --crashed 2", "too few"),
        ("--corrupt 40 --crashed 40", "too few"),
        ("--nodes 4 --corrupt 0 --behaviour twins", "at least one corrupt"),
        ("--nodes 2 --behaviour twins", "at least one corrupt"),
        ("--behaviour rude", "is not one of"),
        ("--runs 0", "not in the range"),
        ("--runs 2 --trace", "one run"),
        ("--lower-bound --ta 0", "1 <= t_a <= t_s"),
        ("--lower-bound --seed 3", "cannot be used with --seed"),
    ],
)
def test_bad_options_are_refused_with_the_reason(arguments, complaint):
    result = simulate(arguments)
    assert isinstance(result.exception, SystemExit)
    assert complaint in result.stderr
