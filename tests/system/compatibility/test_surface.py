"""The public surface of each release may only grow. Never regenerate a record."""

import json
from pathlib import Path

from ledger.home.config import Config
from tests.support.cluster import Cluster, opener, wait_until
from tests.system.compatibility import surface

RECORDS = [Path(__file__).with_name(f"surface-{release}.json") for release in ("0.1", "0.2")]


def test_every_released_name_command_route_metric_and_setting_stands(tmp_path):
    with Cluster(tmp_path, nodes=2) as cluster:
        cluster.start()
        wait_until(lambda: cluster.get(0, "/v1/status")["peers"][0]["delay_ms"] is not None)
        with opener.open(f"{cluster.urls[0]}/metrics") as answer:
            metrics = answer.read().decode()
        openapi = cluster.get(0, "/openapi.json")
    current = [
        *surface.python_names(),
        *surface.commands(),
        *surface.routes(openapi),
        *surface.metrics(metrics),
        *surface.settings(Config),
    ]
    for record in RECORDS:
        assert surface.breaks(json.loads(record.read_text()), dict(current)) == [], record.name


def test_a_loss_or_a_new_demand_is_a_break_and_an_addition_is_not():
    released = {"f": ["a", "requires a", "b"], "g": []}
    assert surface.breaks(released, {"f": ["a", "b", "c"], "g": [], "h": ["requires x"]}) == []
    assert surface.breaks(released, {"f": ["a", "c", "requires c"]}) == [
        "f: lost b",
        "f: now requires c",
        "g is gone",
    ]
