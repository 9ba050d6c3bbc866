"""Upgrades and new coins on chains of this release, and nodes that an upgrade leaves behind."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ledger.node.validator.choosing import LOOK_INTERVAL_S
from ledger.primitives.rules import RULES
from tests.support.changing import (
    approve,
    await_status,
    change,
    propose_upgrade,
    status_of,
    upgrade,
)
from tests.support.cluster import Cluster, run_ledger
from tests.support.operators import fails, found, introduce, succeeds

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

COUNCIL = Path(__file__).parents[3] / "examples" / "council.py"


def ledger_after(patch):
    """The command of a release that differs from this one by a few statements."""
    return [sys.executable, "-P", "-c", f"{patch}\nfrom ledger_command import main\nmain()"]


WITHOUT_RULES = ledger_after("from ledger.primitives import rules\nrules.RULES = ()")
WITHOUT_PROTOCOL_2 = ledger_after("from consensus import limits\nlimits.LATEST_PROTOCOL = 1")
WITHOUT_SHARE_IN_EPOCH_1 = ledger_after(
    "from consensus.epochs import coin_share\n"
    "take = coin_share.secret_in\n"
    "coin_share.secret_in = lambda plan, *rest: take(plan, *rest) if plan.terms.epoch else None"
)


def test_nodes_that_lack_the_protocol_or_a_rule_stop_before_it_until_they_have_it(tmp_path):
    with Cluster(tmp_path, nodes=1, protocol=1, rules=()) as cluster:
        cluster.start().submit(0, b"before=1")
        outdated = {
            cluster.add_observer(cluster.urls[:1]): (program, lacking)
            for program, lacking in ((WITHOUT_RULES, RULES[0]), (WITHOUT_PROTOCOL_2, "protocol 2"))
        }
        for index, (program, _) in outdated.items():
            cluster.launch(index, program=program)
        upgrade(cluster, [0])
        began = cluster.get(0, "/v1/epochs")["epochs"][1]["first_height"]
        height = cluster.submit(0, b"after=2")["height"]

        for index, (_, lacking) in outdated.items():
            cluster.await_log(index, "too old")
            status = status_of(cluster, index)
            assert status["state"] in ("stalled", "halted") and status["height"] < began
            assert "too old" in status["waiting_for"] and lacking in status["waiting_for"]
            cluster.stop(index)
            await_status(cluster.start(index), index, height=height, protocol=2)
        assert "nothing to upgrade" in fails(
            "upgrade", "propose", "--home", cluster.homes[0].path, "--out", tmp_path / "again"
        )

        cluster.stop(0)
        succeeds("genesis", "export", "--home", cluster.homes[0].path, "--dir", tmp_path)
        (founder,) = introduce(tmp_path, ["127.0.0.1:4000"], lambda _: ("--app", "kvstore"))
        shutil.move(tmp_path / "export", founder.folder)
        found([founder], "--from-export")
        heir = founder.home.load_genesis()
        assert (heir.protocol, heir.rules, heir.succeeds.height) == (2, RULES, height)


def test_a_member_with_no_coin_share_is_reported_and_a_new_coin_cures_it(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.launch(0, program=WITHOUT_SHARE_IN_EPOCH_1)
        change(cluster, [0], "--new-coin")
        await_status(cluster, 0, lacks_coin_share=True)
        assert cluster.metric(0, "ledger_coin_share_missing") == 1
        cluster.await_log(0, "--new-coin")
        examined = run_ledger("doctor", "--home", cluster.homes[0].path)
        assert examined.returncode != 0 and "--new-coin" in examined.stdout
        change(cluster, [0], "--new-coin")
        await_status(cluster, 0, lacks_coin_share=False)


def test_operators_upgrade_a_chain_whose_application_chooses_the_members(tmp_path):
    with Cluster(tmp_path, nodes=2, app=f"{COUNCIL}:Council", protocol=1) as cluster:
        approve(cluster.start(), terms := propose_upgrade(cluster, 0), 0)
        motion = [sys.executable, COUNCIL, cluster.homes[0].path, "expel", "node1"]
        subprocess.run(motion, check=True)  # it does not pass, but node0 looks at the new state
        time.sleep(3 * LOOK_INTERVAL_S)
        approve(cluster, terms, 1)
        await_status(cluster, 0, protocol=2)
        change(cluster, [0, 1], "--new-coin")
        assert status_of(cluster, 0).items() >= {"protocol": 2, "epoch": 2, "n": 2}.items()
