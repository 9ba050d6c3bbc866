"""What operators type and read during a change, and what clients and repairs make of it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ledger import Client, VerificationError
from tests.support.changing import add_candidate, approve, await_status, card_of, change, propose
from tests.support.cluster import LEDGER, Cluster, http, run_ledger, wait_until
from tests.support.operators import fails, succeeds
from tests.support.outside import Program, pyabci_kvstore

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

COUNCIL = Path(__file__).parents[3] / "examples" / "council.py"
PRUNING = {"LEDGER_STORAGE_KEEP_BLOCKS": "2", "LEDGER_STORAGE_SNAPSHOT_INTERVAL": "5"}


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "user"))


def test_a_change_waits_for_approvals_and_for_its_newcomer_and_says_so(tmp_path):
    with Cluster(tmp_path) as cluster:

        def operator(index, verb, *flags, expect=succeeds):
            return expect("validators", verb, terms, "--home", cluster.homes[index].path, *flags)

        def listed(index=0):
            return succeeds("validators", "list", "--node", cluster.urls[index])

        erin = add_candidate(cluster.start(), "erin")
        terms = propose(cluster, 0, add=[erin])
        assert "Aborted" in operator(0, "approve", expect=fails)
        assert "pending" not in listed()
        said = operator(0, "approve", "--yes")
        assert all(words in said for words in ("joins", "5 validators", "node0 (3 needed)"))
        operator(0, "withdraw")
        wait_until(lambda: "pending" not in listed() + listed(1))

        approve(cluster, terms := propose(cluster, 0, add=[erin]), 0, 1, 2)
        wait_until(lambda: "no link to erin" in listed() and "nothing listens" in listed())
        assert cluster.submit(3, b"goes=on")["code"] == 0
        cluster.kill(0, 1, 2)  # approvals last
        cluster.start(0, 1, 2, erin)
        await_status(cluster, erin, role="validator", epoch=1, n=5)
        await_status(cluster, 3, epoch=1)
        assert "+erin" in listed(3)
        assert "In effect: epoch 1" in operator(3, "approve", "--yes")
        assert "in epoch 1" in operator(3, "withdraw", expect=fails)

        began = cluster.get(3, "/v1/epochs")["epochs"][1]["first_height"]
        for height, total in ((began - 1, "4"), (began, "5")):
            assert cluster.get(3, f"/validators?height={height}")["result"]["total"] == total


def test_keys_are_rotated_and_the_old_node_retires(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:
        new = add_candidate(cluster.start(), "node2")
        cluster.start(new)
        approve(cluster, terms := propose(cluster, 0, add=[new], remove=[2]), 0)
        wait_until(lambda: "linking to the validators" in cluster.log(new))
        succeeds("validators", "withdraw", terms, "--home", cluster.homes[0].path)
        wait_until(lambda: "following its upstreams" in cluster.log(new))
        assert cluster.submit(new, b"through=a candidate")["code"] == 0
        change(cluster, [0, 2], add=[new], remove=[2])
        status, answer = http(f"{cluster.urls[2]}/v1/txs", b"too=late")
        assert (status, "another node" in answer["error"]["message"]) == (503, True)
        cluster.kill(1, 2)
        assert cluster.submit(new, b"signed=by the new key")["code"] == 0

        change(cluster, [0, new], remove=[1, 2])
        await_status(cluster, new, role="retired")
        assert cluster.submit(new, b"through=its upstream")["code"] == 0
        change(cluster, [0], add=[new])
        assert cluster.submit(new, b"back=again")["code"] == 0
        assert all("Traceback" not in cluster.log(index) for index in range(4))


def test_clients_observers_and_repairs_cross_epochs_that_were_pruned(tmp_path):
    with Cluster(tmp_path, nodes=1, env=PRUNING) as cluster:
        follower = cluster.add_observer(cluster.urls[:1])
        heir = add_candidate(cluster, upstreams=[0])
        cluster.start(0, heir).start(follower, env={"LEDGER_STORAGE_KEEP_BLOCKS": "0"})
        cluster.submit(0, b"first=1")
        change(cluster, [0], "--delta=90ms")
        change(cluster, [0], add=[heir], remove=[0])
        began = cluster.get(heir, "/v1/epochs?from=2")["epochs"][0]
        assert cluster.submit(heir, b"second=2")["code"] == 0
        await_status(cluster, follower, epoch=2)
        cluster.kill(0, follower)

        def is_pruned():
            height = cluster.submit(heir, b"filler=%d" % cluster.height(heir))["height"]
            return height > cluster.get(heir, "/v1/status")["first_height"] > began["first_height"]

        wait_until(is_pruned)
        verifying = {"genesis": cluster.genesis_path, "epochs_dir": tmp_path / "epochs"}
        with Client(cluster.urls[heir], **verifying, trust=began["id"]) as client:
            assert client.query("/kv", "first").value == b"1"
        with Client(cluster.urls[heir], genesis=cluster.genesis_path) as client:
            assert [item.value for item in client.scan("/kv", "first").items] == [b"1"]
        with Client(cluster.urls[heir], **verifying, trust="ab" * 32) as client:  # noqa: SIM117
            with pytest.raises(VerificationError, match="trusts"):
                client.query("/kv", "first")

        late, newcomer = cluster.add_observer([cluster.urls[heir]]), add_candidate(cluster)
        for index in (late, newcomer):
            succeeds("join", "--home", cluster.homes[index].path)
        cluster.start(late, newcomer)
        change(cluster, [heir], add=[newcomer])
        assert cluster.submit(late, b"third=3")["code"] == 0
        copy = tmp_path / "copy"
        assert run_ledger("backup", "--home", cluster.homes[heir].path, copy).returncode == 0
        for home in (copy, cluster.homes[follower].path):
            for command in ("verify", "replay"):
                done = run_ledger(command, "--home", home)
                assert done.returncode == 0, done.stderr
        assert "height" in succeeds("genesis", "export", "--home", copy, "--dir", tmp_path)
        succeeds("init", "--home", tmp_path / "a", "--dir", tmp_path, *FOUNDER)
        assert "succeeds" in succeeds(
            "genesis", "draft", "--dir", tmp_path, "--chain-id=next", "--from-export"
        )


FOUNDER = ("--name=a", "--address=localhost:4000", "--app=kvstore")


def test_a_newcomer_recovers_and_a_founder_wakes_among_strangers(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.start().submit(3, b"first=1")
        cluster.kill(3)
        newcomers = [add_candidate(cluster, upstreams=[0, 1]) for _ in range(3)]
        cluster.start(*newcomers)
        change(cluster, [0, 1, 2], add=newcomers, remove=[0, 1, 2])
        cluster.kill(0, 1, 2)
        follow = {"LEDGER_OBSERVER_UPSTREAMS": cluster.urls[4], "LEDGER_OBSERVER_CANDIDATE": "true"}
        cluster.start(3, env=follow)
        await_status(cluster, 3, epoch=1, role="validator")

        cluster.submit(6, b"second=2")
        cluster.kill(6)
        shutil.rmtree(cluster.homes[6].data_dir)
        assert "--recover" in run_ledger("run", "--home", cluster.homes[6].path).stderr
        cluster.start(6, flags=["--recover"], env=follow)
        await_status(cluster, 6, epoch=1, role="validator", state="idle")
        cluster.kill(5)
        assert [cluster.submit(index, b"last=%d" % index)["code"] for index in (3, 6)] == [0, 0]


def test_a_lone_founder_that_loses_its_data_after_others_joined_makes_no_fork(tmp_path):
    with Cluster(tmp_path, nodes=1) as cluster:
        home = cluster.homes[0]
        recovering = ("run", "--home", home.path, "--recover")

        def lose_data():
            cluster.kill(0)
            shutil.rmtree(home.data_dir)

        def recover(key, **how):
            cluster.start(0, flags=["--recover"], **how)
            await_status(cluster, 0, epoch=1, role="validator", state="idle")
            height = cluster.submit(0, key + b"=1")["height"]
            await_status(cluster, 1, height=height)
            assert cluster.query(1, "/kv", key) == b"1"

        newcomers = [add_candidate(cluster, upstreams=[0]) for _ in range(2)]
        change(cluster.start(), [0], add=newcomers)
        wait_until((home.epochs_dir / "1").exists)
        lose_data()
        recover(b"data")

        lose_data()
        (home.epochs_dir / "1").write_text("c0")
        assert "not the proof of epoch 1" in run_ledger(*recovering).stderr
        shutil.rmtree(home.epochs_dir)
        follow = {"LEDGER_OBSERVER_UPSTREAMS": cluster.urls[0], "LEDGER_OBSERVER_CANDIDATE": "true"}
        refused = run_ledger(*recovering, env=os.environ | follow)
        assert "could begin a fork" in refused.stderr
        recover(b"machine", env=follow | {"LEDGER_OBSERVER_UPSTREAMS": cluster.urls[1]})


def test_the_council_example_changes_the_real_committee(tmp_path):
    with Cluster(tmp_path, nodes=1, app=f"{COUNCIL}:Council") as cluster:

        def vote(index, *motion):
            subprocess.run(
                [sys.executable, COUNCIL, cluster.homes[index].path, *motion], check=True
            )

        erin = add_candidate(cluster.start(), "erin")
        cluster.start(erin)
        by_hand = ("propose", "--home", cluster.homes[0].path, "--out", tmp_path / "t", "--ts=0")
        assert "operators cannot" in fails("validators", *by_hand)
        vote(0, "admit", card_of(cluster, erin))
        await_status(cluster, erin, role="validator", n=2)
        for index in (0, erin):
            vote(index, "expel", "node0")
        await_status(cluster, 0, role="retired")
        await_status(cluster, erin, n=1, epoch=2)


def test_an_abci_chain_passes_to_another_validator(tmp_path):
    with (
        Program(pyabci_kvstore, tmp_path / "old") as old,
        Program(pyabci_kvstore, tmp_path / "new") as new,
        Cluster(tmp_path, nodes=1, app=[old.address]) as cluster,
    ):
        cluster.start().submit(0, b"first=1")
        heir = add_candidate(cluster, app=new.address)
        assert cluster.start(heir).submit(heir, b"second=2")["code"] == 0
        change(cluster, [0], add=[heir], remove=[0])
        cluster.kill(0)
        assert cluster.submit(heir, b"third=3")["code"] == 0
        values = [cluster.query(heir, "/store", key) for key in ("first", "second", "third")]
        assert values == [b"1", b"2", b"3"]


def test_one_command_adds_a_node_to_a_testnet_and_one_removes_it(tmp_path):
    cluster = Cluster(tmp_path, nodes=2)
    testnet = ("testnet", "--dir", str(cluster.directory))
    assert "no testnet is running" in fails(*testnet, "--add-node")
    with subprocess.Popen([*LEDGER, *testnet], stdout=subprocess.PIPE, text=True) as running:
        try:
            assert any("Ready" in line for line in running.stdout)
            assert "did you mean" in fails(*testnet, "--remove-node", "nod1")
            assert "node2 is a validator" in succeeds(*testnet, "--add-node")
            succeeds(*testnet, "--remove-node", "node0")
            wait_until(lambda: not cluster.homes[0].is_in_use())
            listed = json.loads(succeeds("validators", "list", "--json", "--node", cluster.urls[1]))
            assert [each["name"] for each in listed["validators"]] == ["node1", "node2"]
        finally:
            running.terminate()
    summary = succeeds(*testnet, "--init-only")
    assert ("node0" in summary, "node2" in summary) == (False, True)
