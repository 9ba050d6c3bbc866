"""examples/alerts.yml, run by promtool on what a real node reports, and on each trouble in turn."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.cluster import Cluster, opener, wait_until

pytestmark = pytest.mark.slow

RULES = Path(__file__).parents[2] / "examples/alerts.yml"
#: An alert, a series of the node, and that series' values, one a minute, in promtool's notation.
TROUBLES = [
    ("LedgerDown", "up", "0x20"),
    ("LedgerHalted", 'ledger_state{state="halted"}', "1x20"),
    ("LedgerNotDeciding", 'ledger_state{state="stalled"}', "1x20"),
    ("LedgerNotDeciding", 'ledger_state{state="short_of_peers"}', "1x20"),
    ("LedgerNotCatchingUp", 'ledger_state{state="starting"}', "1x20"),
    ("LedgerNotCatchingUp", 'ledger_state{state="behind"}', "1x20"),
    ("LedgerEquivocation", "ledger_evidence", "0x19 1"),
    ("LedgerNoCoinShare", "ledger_coin_share_missing", "1x20"),
    ("LedgerPeerUnlinked", 'ledger_peer_connected{peer="node1"}', "0x20"),
    ("LedgerThinSynchronyMargin", 'ledger_synchrony_margin{peer="node1"}', "0.4x20"),
    ("LedgerFastPathFailing", 'ledger_blocks_total{path="subset"}', "0+1x20"),
    ("LedgerPeerFaults", 'ledger_peer_faults_total{peer="node1"}', "0x19 1"),
    ("LedgerPeerFloods", 'ledger_peer_floods_total{peer="node1"}', "0x19 1"),
    ("LedgerGaveUp", "ledger_give_ups_total", "0x19 1"),
    ("LedgerOriginSlowed", 'ledger_origin_slowed{origin="node1"}', "0x19 1"),
    ("LedgerMempoolNearlyFull", "ledger_mempool_txs", "45000x20"),
    ("LedgerMempoolNearlyFull", "ledger_mempool_bytes", "60000000x20"),
    (None, 'ledger_state{state="behind"}', "0x17 1 1 1"),
    (None, 'ledger_blocks_total{path="subset"}', "0x17 1 1 1"),
]


def promtool(*arguments):
    if not shutil.which("promtool"):
        pytest.skip("needs `promtool`")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    def scrape():
        with opener.open(f"{cluster.urls[0]}/metrics") as answer:
            text = answer.read().decode()
        return text if "ledger_synchrony_margin{" in text else None

    with Cluster(tmp_path_factory.mktemp("alerts"), nodes=2, delta_ms=10_000).start() as cluster:
        families = text_string_to_metric_families(wait_until(scrape))
    series = {"up": 1}
    for sample in (sample for family in families for sample in family.samples):
        labels = ",".join(f'{name}="{value}"' for name, value in sample.labels.items())
        series[f"{sample.name}{{{labels}}}" if labels else sample.name] = sample.value
    return {name: f"{value:f}x20" for name, value in series.items()}


def test_the_rules_are_valid_and_each_has_a_trouble_here():
    promtool("check", "rules", "--lint-fatal", RULES)
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert alerts == {alert for alert, *_ in TROUBLES if alert}


@pytest.mark.parametrize(("alert", "series", "values"), TROUBLES)
def test_a_trouble_fires_its_alert_and_no_other(healthy, tmp_path, alert, series, values):
    assert series in healthy
    inputs = [
        {"series": scraped(name), "values": each}
        for name, each in (healthy | {series: values}).items()
    ]
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "20m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
    }
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": [firing]}
    (tmp_path / "case.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    promtool("test", "rules", tmp_path / "case.yml")


def scraped(series):
    name, _, labels = series.partition("{")
    return f'{name}{{job="ledger",instance="node0",{labels or "}"}'
