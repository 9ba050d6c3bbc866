"""Real validator processes commit real transactions, by each path and through each kind of loss."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Cluster, txs_of, wait_until
from tests.support.proxy import Proxies


def send_from_each(cluster, indexes, count, tag="k"):
    sent = {index: [f"{tag}{index}-{n}={n}".encode() for n in range(count)] for index in indexes}

    def send(index):
        for tx in sent[index][:-1]:
            assert cluster.submit(index, tx, wait="accepted")["status"] in ("accepted", "committed")
        assert cluster.submit(index, sent[index][-1])["code"] == 0

    with ThreadPoolExecutor() as pool:
        list(pool.map(send, indexes))
    return sent


def assert_each_once_and_in_order(blocks, sent):
    executed = txs_of(blocks)
    for txs in sent.values():
        assert [tx for tx in executed if tx in txs] == txs


def test_four_nodes_agree_on_the_fast_path_and_then_rest(tmp_path):
    # A wide Δ, so that a busy test machine still counts as a timely network.
    with Cluster(tmp_path, delta_ms=2000) as cluster:
        cluster.start()
        for index in range(4):
            wait_until(
                lambda i=index: all(p["connected"] for p in cluster.get(i, "/v1/status")["peers"])
            )
        sent = send_from_each(cluster, range(4), 15)

        blocks = cluster.agreed_blocks()
        assert_each_once_and_in_order(blocks, sent)
        assert len(txs_of(blocks)) == 60
        assert {block["path"] for block in blocks} == {"fast"}
        assert cluster.query(3, "/kv", "k0-7") == b"7"

        for index in range(4):
            cluster.get(index, f"/v1/headers/{len(blocks)}")
        counters = ['ledger_peer_sent_bytes_total{lane="consensus"}', "process_cpu_seconds_total"]
        sent_before, cpu_before = (cluster.metric(0, name) for name in counters)
        time.sleep(3)
        sent_after, cpu_after = (cluster.metric(0, name) for name in counters)
        assert cluster.agreed_blocks() == blocks
        assert sent_after == sent_before
        assert cpu_after - cpu_before < 0.3


@pytest.mark.parametrize(("nodes", "t_s", "t_a"), [(6, 2, 1), (5, 2, 0)])
def test_the_chain_goes_on_with_a_third_of_the_validators_dead(tmp_path, nodes, t_s, t_a):
    with Cluster(tmp_path, nodes, t_s=t_s, t_a=t_a) as cluster:
        cluster.start()
        cluster.submit(0, b"before=1")
        height = len(cluster.agreed_blocks())
        cluster.kill(0, 3)

        sent = send_from_each(cluster, list(cluster.processes), 3)
        assert {block["path"] for block in cluster.agreed_blocks()[height:]} == {"subset"}

        cluster.start(0, 3)
        cluster.submit(3, b"after=1")
        assert_each_once_and_in_order(cluster.agreed_blocks(), sent)
        assert cluster.query(0, "/kv", "k1-2") == b"2"


def test_without_the_fast_path_every_block_comes_from_the_common_subset(tmp_path):
    with Cluster(tmp_path, fast_path=False) as cluster:
        cluster.start()
        sent = send_from_each(cluster, range(4), 4)

        assert_each_once_and_in_order(cluster.agreed_blocks(), sent)
        assert {block["path"] for index in range(4) for block in cluster.blocks(index)} == {
            "subset"
        }


def test_blocks_commit_with_links_far_slower_than_delta_and_t_a_nodes_down(tmp_path):
    with Cluster(tmp_path, delta_ms=10) as cluster, Proxies(delay_s=0.15) as proxies:
        for index in range(3):
            cluster.launch(index, env=proxies.between(cluster, index))
        for index in range(3):
            cluster.wait_for(index)
        sent = send_from_each(cluster, range(3), 2)

        assert_each_once_and_in_order(cluster.agreed_blocks(), sent)
        assert cluster.metric(0, 'ledger_synchrony_margin{peer="node1"}') < -10
        cluster.await_log(0, "thin synchrony margin: messages from node1")


def test_a_node_reports_its_own_pause(tmp_path):
    with Cluster(tmp_path, nodes=2) as cluster:
        cluster.start()
        cluster.signal(0, signal.SIGSTOP)
        time.sleep(0.5)
        cluster.signal(0, signal.SIGCONT)
        wait_until(lambda: cluster.metric(0, "ledger_longest_pause_seconds") > 0.4)
        assert cluster.metric(0, 'ledger_synchrony_margin{peer="node1"}') < -3
        wait_until(lambda: "thin synchrony margin: this node has paused for" in cluster.log(0))


def test_all_nodes_killed_at_once_replay_and_lose_nothing_accepted(tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.start()
        sent = send_from_each(cluster, range(4), 3)
        sent["last"] = [b"last=1"]
        cluster.submit(2, b"last=1", wait="accepted")
        cluster.kill(0, 1, 2, 3)

        cluster.start()
        wait_until(lambda: cluster.query(0, "/kv", "last") == b"1")
        assert_each_once_and_in_order(cluster.agreed_blocks(), sent)
        assert cluster.submit(1, b"k0-0=0")["duplicate"]


def test_a_slow_application_does_not_hold_up_consensus(tmp_path):
    gate = tmp_path / "gate"
    (tmp_path / "app.py").write_text(
        "import os, time\n"
        "from app.bundled.kvstore import KvStore\n"
        "class Gated(KvStore):\n"
        "    def finalize_block(self, block):\n"
        "        while not os.path.exists(os.environ['GATE']):\n"
        "            time.sleep(0.05)\n"
        "        return super().finalize_block(block)\n"
    )
    with Cluster(tmp_path, 3, app=f"{tmp_path / 'app.py'}:Gated") as cluster:
        # Two of three are needed, so each block needs the vote of the node that is stuck.
        cluster.launch(0, env={"GATE": str(gate)})
        cluster.start(1, env={"GATE": str(tmp_path)})
        for n in range(3):
            assert cluster.submit(1, b"k=%d" % n)["code"] == 0
        assert cluster.height(0) == 0

        gate.touch()
        assert len(txs_of(cluster.agreed_blocks())) == 3
