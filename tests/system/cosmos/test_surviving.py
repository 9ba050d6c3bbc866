"""A Cosmos SDK chain through kills, changes of stake, and its own mempool's rules."""

import shutil
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Event

import psutil

from tests.support.cluster import wait_until
from tests.support.operators import succeeds
from tests.support.outside import get, has_ended, hash_of, result
from tests.system.cosmos import sdk
from tests.system.cosmos.senders import GAS_LIMIT, SINK

pytestmark = sdk.MARKS


def application_of(cluster, index):
    below = psutil.Process(cluster.processes[index].pid).children(recursive=True)
    (application,) = [each for each in below if each.name() == "chaind"]
    return application


def require_agreement(cluster):
    """Every running node executes a block that is yet to come, to the same hash."""
    height = max(sdk.height_at(cluster.urls[index]) for index in cluster.processes) + 1
    for index in cluster.processes:
        sdk.wait_for_height(cluster.urls[index], height)
    blocks = [cluster.get(index, f"/v1/blocks/{height}") for index in cluster.processes]
    assert len({block["app_hash"] for block in blocks}) == 1


def send_all(url, txs):
    for tx in txs:
        assert (checked := sdk.offer(url, tx))["code"] == 0, checked


@contextmanager
def sending(url, sender):
    sent, enough = [], Event()

    def send():
        while not enough.wait(0.2):
            sent.extend(sender.sends(1))
            send_all(url, sent[-1:])

    with ThreadPoolExecutor() as pool:
        running = pool.submit(send)
        try:
            yield sent
        finally:
            enough.set()
        running.result()


def test_four_validators_survive_kills_of_nodes_and_applications(tmp_path):
    chain = sdk.Chain(tmp_path, 4, senders=1)
    with chain.on_ledger() as cluster:
        urls = sdk.started(cluster).urls
        with sending(urls[0], chain.senders[0]) as sent:
            application_of(cluster, 1).kill()
            require_agreement(cluster)

            for index in (2, 3):
                application = application_of(cluster, index)
                cluster.kill(index)
                wait_until(partial(has_ended, application.pid))
                if index == 3:
                    for store in (chain.homes[index] / "data").glob("*.db"):
                        shutil.rmtree(store)
                require_agreement(cluster)
                cluster.start(index)
        for url in urls:
            sdk.wait_for_success(url, hash_of(sent[-1]))
        assert chain.balance(urls[3], SINK) == sdk.FUNDS + len(sent)
        require_agreement(cluster)


def test_validators_earn_and_the_chain_outlives_changes_of_stake(tmp_path):
    chain = sdk.Chain(tmp_path, 4, accounts=["newcomer"])
    with chain.on_ledger() as cluster:
        url = sdk.started(cluster).urls[0]
        operators = [chain.operator(f"operator{index}") for index in range(4)]
        earned = [chain.earnings(url, operator, height=2) for operator in operators]
        assert 0 < earned[0] < earned[1] < earned[2] < earned[3]  # as their stakes
        assert "validator_mismatch" not in cluster.get(0, "/v1/status")

        sent = chain.transact(url, "newcomer", "staking", "delegate", operators[1], "3000000stake")
        (update,) = result(get(url, "block_results", height=sent["height"]))["validator_updates"]
        assert update["power"] == "2003"

        key = chain.create_validator(url, "newcomer")
        chain.transact(url, "operator0", "staking", "unbond", operators[0], f"{10**9}stake")
        wait_until(lambda: operators[0] not in str(chain.query(url, "staking", "validators")))

        cluster.stop(1)
        cluster.start(1)
        require_agreement(cluster)
        mismatch = {"only_in_application": [b64decode(key).hex()], "only_in_committee": ["node0"]}
        assert cluster.get(1, "/v1/status")["validator_mismatch"] == mismatch
        assert key in succeeds("status", "--node", url)
        assert chain.earnings(url, operators[1]) > earned[1]
        assert chain.earnings(url, chain.operator("newcomer")) == 0
        assert not any("starting it again" in cluster.log(index) for index in range(4))


def test_nothing_admitted_is_lost_to_a_gas_limit_or_to_a_rival_in_the_mempool(tmp_path):
    per_block = 5
    chain = sdk.Chain(tmp_path, 4, senders=5, max_gas=per_block * GAS_LIMIT)
    cheat, *bystanders = chain.senders
    with chain.on_ledger("--mempool.max-txs", 5000) as cluster:
        urls = sdk.started(cluster).urls
        assert sdk.offer(urls[0], cheat.send(0, gas=per_block * GAS_LIMIT + 1))["code"] != 0

        def send(index):
            rival, txs = cheat.send(0, amount=index + 1), bystanders[index].sends(10)
            send_all(urls[index], txs[:5])
            sdk.offer(urls[index], rival)
            send_all(urls[index], txs[5:])
            return txs

        with ThreadPoolExecutor() as pool:
            sent = [tx for txs in pool.map(send, range(4)) for tx in txs]
        heights = [sdk.wait_for_success(urls[0], hash_of(tx))["height"] for tx in sent]
        assert max(map(heights.count, heights)) <= per_block
        wait_until(lambda: not any(cluster.get(i, "/v1/status")["mempool_txs"] for i in range(4)))
        assert 1 <= sdk.FUNDS - chain.balance(urls[0], cheat.address) <= 4
        require_agreement(cluster)


def test_six_validators_go_on_with_two_dead(tmp_path):
    chain = sdk.Chain(tmp_path, 6, senders=1)
    with chain.on_ledger() as cluster:
        url = sdk.started(cluster).urls[0]
        cluster.kill(4, 5)  # these hold more than half of the stake
        txs = chain.senders[0].sends(40)
        send_all(url, txs)
        sdk.wait_for_success(cluster.urls[3], hash_of(txs[-1]))
        assert chain.balance(cluster.urls[3], SINK) == sdk.FUNDS + 40
        require_agreement(cluster)
