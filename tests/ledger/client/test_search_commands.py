import json
import signal
import subprocess

from cli.receipts import moment
from tests.support.cluster import LEDGER, PATIENCE_S


def test_search_pages_both_ways_with_times(cli, client, alice, bob, monkeypatch):
    monkeypatch.setattr("cli.search._PAGE", 2)
    paid = [alice.transfer(client, bob.address, amount) for amount in (1, 2, 3)]
    hashes, term = [each.hash.hex() for each in paid], f"transfer.to={bob.address}"

    def found(*flags):
        results = json.loads(cli("search", term, "--json", *flags).stdout)["results"]
        return [each["hash"] for each in results]

    assert (found(), found("--oldest-first")) == (hashes[::-1], hashes)
    first = cli("search", term, "--limit", 1)
    assert f"pay 3 to {bob.address}" in first.stdout
    assert found(*first.stderr.split()[-2:]) == hashes[1::-1]

    time = client.block(paid[2].height).time
    assert paid[2].time == client.receipt(hashes[2]).time == bob.history(client)[0].time == time
    for shown in (first, cli("tx", hashes[2]), cli("wallet", "history", "bob")):
        assert moment(time) in shown.stdout
    assert "No transaction" in cli("search", "transfer.to=nobody").stderr
    assert "not TYPE.KEY=VALUE" in cli("search", "transfer", status=2).stderr


def test_events_shows_what_matches_until_ctrl_c(cli, client, alice, bob):
    earlier = alice.transfer(client, bob.address, 1)
    command = ["events", f"transfer.to={bob.address}", "--from", str(earlier.height), "--json"]
    with subprocess.Popen([*LEDGER, *command], stdout=subprocess.PIPE) as following:
        try:
            assert json.loads(following.stdout.readline())["hash"] == earlier.hash.hex()
            bob.transfer(client, alice.address, 1)
            later = alice.transfer(client, bob.address, 2)
            assert json.loads(following.stdout.readline())["hash"] == later.hash.hex()
            following.send_signal(signal.SIGINT)
            assert following.wait(PATIENCE_S) == 0
        finally:
            following.kill()
