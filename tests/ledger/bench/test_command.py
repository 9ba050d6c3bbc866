"""`ledger bench` on real clusters. Nothing here depends on how fast they are."""

import json
import os
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
from click.testing import CliRunner

from cli.main import ledger
from ledger.bench.engines import slow_syncs
from ledger.bench.engines.ledger_engine import LedgerEngine
from tests.support.cluster import LEDGER, PATIENCE_S, Cluster, free_base_port, txs_of, wait_until

COMETBFT = os.environ.get("LEDGER_TEST_COMETBFT")
SMALL = ("--duration", "300ms", "--batch", "10", "--window", "100")


@pytest.fixture
def scratch(tmp_path):
    """The benchmark's TMPDIR. Nothing may be left in it, or running from it."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    yield folder
    assert not processes_in(folder)
    assert not list(folder.iterdir())


def processes_in(folder):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("TMPDIR") == str(folder):
                found.append(process)
    return found


def launch(scratch, *flags):
    return subprocess.Popen(
        [*LEDGER, "bench", *map(str, flags)],
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def bench(scratch, *flags):
    process = launch(scratch, "--json", *flags)
    try:
        output, errors = process.communicate(timeout=3 * PATIENCE_S)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return json.loads(output)["loads"]


def assert_all_committed(figures):
    assert figures["sent"] == figures["accepted"] == figures["committed"] > 0
    assert figures["uncommitted"] == figures["failed"] == 0
    assert figures["tx_per_s"] > 0


def test_a_preloaded_cluster_with_a_dead_validator_is_measured(scratch, tmp_path):
    plot = tmp_path / "plot.svg"
    flags = ("--dead", 1, "--preload", 700, "--rate", 100, "--duration", "500ms", "--plot", plot)
    (load,) = bench(scratch, *flags)
    figures = load["engines"]["ledger"]
    assert_all_committed(figures)
    assert 0 < figures["p50_ms"] <= figures["p99_ms"]
    assert 0 <= figures["fast_path_share"] <= 1
    for name in ("restart_s", "catch_up_per_s", "cpu_us_per_tx", "network_bytes_per_tx"):
        assert figures[name] > 0
    assert "<polyline" in plot.read_text()


@pytest.mark.slow
def test_a_commit_waits_for_delayed_links(scratch):
    flags = ("--nodes", 2, "--link-delay", "150ms", "--delta", "1s", "--duration", "1s")
    (load,) = bench(scratch, *flags, "--rate", 5)
    assert_all_committed(load["engines"]["ledger"])
    assert load["engines"]["ledger"]["p50_ms"] >= 2 * 150


@pytest.mark.skipif(not slow_syncs.is_supported(), reason="needs seccomp")
def test_a_commit_waits_for_delayed_syncs(scratch):
    (load,) = bench(scratch, "--nodes", 1, "--sync-delay", "30ms", "--rate", 20, "--duration", "1s")
    assert_all_committed(load["engines"]["ledger"])
    assert load["engines"]["ledger"]["p50_ms"] >= 30


def test_signed_transfers_are_set_against_the_signature_limit(scratch):
    (load,) = bench(scratch, "--nodes", 1, "--app", "accounts", *SMALL)
    figures = load["engines"]["ledger"]
    assert figures["committed"] + figures["failed"] == figures["sent"]
    assert (
        figures["signature_limit_share"] == figures["tx_per_s"] / figures["signature_limit_per_s"]
    )
    assert figures["tx_per_s"] > 0


@pytest.mark.parametrize("app", ["kvstore", pytest.param("accounts", marks=pytest.mark.slow)])
def test_what_it_counts_on_a_running_network_is_in_the_chain(scratch, tmp_path, app):
    with Cluster(tmp_path, nodes=1, app=app) as cluster:
        (load,) = bench(scratch, "--node", cluster.start().urls[0], *SMALL)
        figures = load["engines"]["ledger"]
        assert figures["committed"] + figures["failed"] == len(set(txs_of(cluster.blocks(0))))
    assert figures["committed"] > 0
    assert figures["cpu_us_per_tx"] is None


def test_an_accepted_transaction_that_never_commits_fails_the_command(tmp_path, monkeypatch):
    honest = LedgerEngine.submission
    dropped = []

    def drop_the_first(engine, txs):
        if not dropped:
            dropped.append(txs[0])
            txs = [b"something=else", *txs[1:]]
        return honest(engine, txs)

    monkeypatch.setattr(LedgerEngine, "submission", drop_the_first)
    monkeypatch.setattr("ledger.bench.load.audit.QUIET_S", 0.5)
    result = CliRunner().invoke(ledger, ["bench", "--nodes", "1", *SMALL])
    assert result.exit_code == 1
    assert "accepted and did not commit" in result.stderr
    assert "committed tx/s" in result.stdout


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_an_interrupted_run_leaves_nothing_behind(scratch, number):
    with launch(scratch, "--nodes", 1, "--rate", 10, "--duration", "60s") as process:
        wait_until(lambda: len(processes_in(scratch)) >= 4)
        process.send_signal(number)
        output, errors = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, output) == (1, "")
    assert "Traceback" not in errors


def test_no_node_outlives_a_killed_benchmark(tmp_path):
    with launch(tmp_path, "--nodes", 1, "--rate", 10, "--duration", "60s") as process:
        wait_until(lambda: len(processes_in(tmp_path)) >= 3)
        process.kill()
    wait_until(lambda: not processes_in(tmp_path))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rate fast", "'fast' is not a rate"),
        ("--rate 0", "'0' is not a rate"),
        ("--duration 10", "needs a unit"),
        ("--duration 0", "above zero"),
        ("--link-delay 25", "needs a unit"),
        ("--sync-delay 2s", "at most 1000ms"),
        ("--tuning latency", "give --cometbft too"),
        ("--node 127.0.0.1:{port} --link-delay 1ms", "--link-delay is for a new cluster"),
        ("--dead 2", "4 validators tolerate 1 dead"),
        ("--batch 10 --window 5", "does not fit"),
        ("--app accounts --preload 5", "only kvstore"),
        ("--node 127.0.0.1:{port} --dead 1", "--dead is for a new cluster"),
        ("--node 127.0.0.1:{port} --delta 1s", "--delta is for a new cluster"),
        ("--node 127.0.0.1:{port}", "no answer from http://127.0.0.1:"),
        ("--plot {folder}/missing/plot.svg", "its folder is missing"),
        ("--cometbft {folder}/other", "is not CometBFT 0.38: its version is '1.0.1'"),
    ],
)
def test_bad_flags_are_explained(tmp_path, flags, cause):
    (tmp_path / "other").write_text("#!/bin/sh\necho 1.0.1\n")
    (tmp_path / "other").chmod(0o700)
    words = [word.format(folder=tmp_path, port=free_base_port(1)) for word in flags.split()]
    result = CliRunner().invoke(ledger, ["bench", *words])
    assert result.exit_code != 0
    assert cause in result.stderr


@pytest.mark.slow
@pytest.mark.skipif(not COMETBFT, reason="LEDGER_TEST_COMETBFT names no CometBFT 0.38 binary")
def test_cometbft_is_measured_by_the_same_method(scratch):
    (load,) = bench(scratch, "--cometbft", COMETBFT, "--rounds", 1, "--nodes", 2, *SMALL)
    engines = load["engines"]
    assert len(engines) == 4
    for figures in engines.values():
        assert_all_committed(figures)
    best = max(figures["tx_per_s"] for name, figures in engines.items() if name != "ledger")
    assert load["ratios"]["cometbft best"]["tx_per_s"] == engines["ledger"]["tx_per_s"] / best
