"""The benchmark's arithmetic and bookkeeping, with no cluster."""

from pathlib import Path
from xml.etree import ElementTree

import pytest

from ledger.bench.engines.comet_engine import CometEngine
from ledger.bench.engines.comet_tuning import DEFAULTS
from ledger.bench.engines.engine import BlockContents
from ledger.bench.engines.ledger_engine import LedgerEngine
from ledger.bench.figures import Figures, combine, least_disturbed, percentile
from ledger.bench.load.audit import Reconciliation
from ledger.bench.load.commits import Commits
from ledger.bench.load.workloads import KeyValues, Senders
from ledger.bench.plan import Plan, Rate
from ledger.bench.plot import plot_svg
from ledger.bench.report import figure_rows, ratio_rows
from ledger.bench.suite import Comparison
from ledger.primitives.envelope import has_valid_signature, read_tx


def test_writes_are_250_bytes_on_distinct_scattered_keys_and_suit_both_kvstores():
    txs = KeyValues(seed=1).txs(0, 20_000)
    assert {(len(tx), tx.count(b"="), tx.count(b":")) for tx in txs} == {(250, 1, 0)}
    assert len({tx.partition(b"=")[0] for tx in txs}) == len(txs)
    assert len({tx[:2] for tx in txs[:1000]}) == 256


def test_writes_depend_on_the_seed_and_not_on_the_batching():
    keys = KeyValues(seed=1)
    assert KeyValues(seed=1).txs(0, 10) == keys.txs(0, 3) + keys.txs(3, 7)
    assert not set(keys.txs(0, 1000)) & set(KeyValues(seed=2).txs(0, 1000))


def test_only_our_own_unchanged_writes_are_recognised():
    keys = KeyValues(seed=1)
    (tx,) = keys.txs(123_456, 1)
    assert keys.number_of(tx) == 123_456
    for other in (tx[:-1] + b"!", b"greeting=hello", b"", KeyValues(seed=2).txs(0, 1)[0]):
        assert keys.number_of(other) is None


async def test_senders_take_turns_with_rising_nonces():
    senders = Senders(2)
    txs = (await senders.transfers("chain", 5)).txs(0, 5)
    first, second = senders.addresses
    turns = [(first, 0), (second, 0), (first, 1), (second, 1), (first, 2)]
    assert [(each.sender, each.nonce) for each in map(read_tx, txs)] == turns
    assert all(map(has_valid_signature, txs))


def test_the_audit_counts_each_success_once_and_finds_what_is_missing():
    keys = KeyValues(seed=1)
    twice, failing, _lost, _refused, unanswered, never_sent = keys.txs(0, 6)
    audit = Reconciliation(keys, b"+++-?")
    audit.add(1, BlockContents([twice, b"someone=else", failing], failed=frozenset({2})))
    audit.add(2, BlockContents([twice, unanswered, never_sent]))
    assert list(audit.successes()) == [(0, 1), (4, 2)]
    assert (audit.committed, audit.failed, audit.missing) == (2, 1, 1)


def test_a_block_counts_only_once_every_node_has_executed_it():
    commits = Commits(nodes=2, height=7)
    commits.note(0, 8, tx_count=10, time_s=1)
    commits.note(0, 9, tx_count=5, time_s=2)
    assert (commits.height, commits.tx_count) == (7, 0)
    commits.note(1, 8, tx_count=10, time_s=3)
    assert (commits.height, commits.tx_count) == (8, 10)


@pytest.mark.parametrize(
    ("status", "body", "outcomes"),
    [
        (200, b'{"results":[{"status":"refused"},{"status":"committed"}]}', b"-+"),
        (200, b'{"results":[{"status":"accepted"},{"status":"pending"}]}', b"+?"),
        (429, b"", b"--"),
        (504, b"", b"??"),
        (0, b"", b"??"),
    ],
)
def test_ledgers_answers_are_read_per_transaction(status, body, outcomes):
    assert LedgerEngine().outcomes(status, body, 2) == outcomes


def test_cometbfts_answers_are_read_per_transaction():
    engine = CometEngine(Path("cometbft"), DEFAULTS)
    assert engine.outcomes(200, b'[{"result":{}},{"error":{}}]', 2) == b"+-"
    assert engine.outcomes(200, b'{"result":{}}', 1) == b"+"
    assert engine.outcomes(200, b'{"error":{}}', 1) == b"-"


def test_percentiles_are_by_nearest_rank():
    values = list(range(1, 201))
    assert (percentile(values, 50), percentile(values, 99)) == (100, 198)
    assert (percentile([7], 99), percentile([], 50)) == (7, None)


def test_one_rounds_loss_survives_the_median():
    rounds = [Figures(tx_per_s=1, uncommitted=3), Figures(tx_per_s=9), Figures(tx_per_s=2)]
    assert combine(rounds) == Figures(tx_per_s=2, uncommitted=3)


def test_the_peak_is_measured_first_and_only_when_it_is_needed():
    assert Plan(rates=(Rate.parse("100"),)).loads == (Rate(100),)
    assert Plan(rates=(Rate.parse("200%"),)).loads == (None, Rate(200, of_peak=True))


def test_ledger_is_compared_with_the_best_tuning_for_each_figure():
    rounds = {
        "ledger": [Figures(tx_per_s=900, p50_ms=10)],
        "cometbft throughput": [Figures(tx_per_s=300, p50_ms=100)],
        "cometbft latency": [Figures(tx_per_s=100, p50_ms=20)],
        "cometbft default": [Figures(tx_per_s=0)],
    }
    comparison = Comparison(None, rounds)
    assert ratio_rows(comparison)[:3] == [
        ["ledger divided by", *list(rounds)[1:], "cometbft best"],
        ["committed tx/s", "3.00", "9.00", "-", "3.00"],
        ["p50 latency, ms", "0.10", "0.50", "-", "0.50"],
    ]
    assert ["p50 latency, ms", "10.0", "100.0", "20.0", "-"] in figure_rows(comparison)


def test_the_plot_puts_more_throughput_right_and_more_latency_up():
    points = [
        Figures(tx_per_s=9000, p50_ms=500, p99_ms=900),
        Figures(tx_per_s=100, p50_ms=5, p99_ms=20, offered_per_s=100),
    ]
    svg = ElementTree.fromstring(plot_svg({"ledger": points, "stalled": [Figures()]}))
    median, tail = (
        [tuple(map(int, pair.split(","))) for pair in line.get("points").split()]
        for line in svg.findall(".//{*}polyline")[:2]
    )
    (light_x, light_y), (heavy_x, heavy_y) = median
    assert 0 < light_x < heavy_x < 720
    assert 0 < tail[1][1] < heavy_y < tail[0][1] < light_y < 420


@pytest.mark.parametrize(
    ("stolen", "lost", "chosen", "runs_made"),
    [
        ((0.01, 0, 0), 0, 0, 1),
        ((0.3, 0.02, 0), 0, 1, 2),
        ((0.3, 0.1, 0.2), 0, 1, 3),
        ((0.3, 0, 0), 1, 0, 1),
    ],
)
async def test_a_disturbed_run_is_repeated_unless_it_lost_something(
    stolen, lost, chosen, runs_made
):
    runs = []

    async def run():
        runs.append(Figures(stolen_cpu_share=stolen[len(runs)], uncommitted=lost))
        return runs[-1]

    assert await least_disturbed(run, attempts=3) is runs[chosen]
    assert len(runs) == runs_made
