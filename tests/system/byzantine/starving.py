"""One corrupt validator of three tries to make the honest two give up, by starving one of time.

It fills the victim's consensus inbox with repeated Timeouts, and makes each pass of its event loop
long with Approvals or with replies that nobody asked for. Release 0.2 then finishes no iteration,
and gives up with a value that differs from the other's, from which a fork follows.

    python -m tests.system.byzantine.starving --runs 30 --protocol 1
"""

import argparse
import asyncio
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import cycle
from pathlib import Path

from consensus.agreement.buffers import Wake
from consensus.agreement.iteration import Timeout
from consensus.epochs.messages import Approval
from consensus.limits import LATEST_PROTOCOL
from consensus.sync.decisions import Decisions
from tests.support.cluster import LEDGER, Cluster
from tests.system.byzantine import floods
from tests.system.byzantine.flooding import flood, push_towards_giving_up
from tests.system.byzantine.siege import GaveUpError, Siege, meanwhile

DELTA_MS = 500
VICTIM = 1
BULK_FLOODS = {"approvals": (Approval, floods.new_terms), "replies": (Decisions, floods.unasked)}


def first_timeout(flooder, _):
    return Timeout(1, 1, flooder.sign(Timeout(1, 1).statement))


async def run(directory, bulk, *, protocol=LATEST_PROTOCOL, other_ledger=None):
    """Return once the slot is committed, after which nobody can give up. Raises GaveUpError."""
    with Cluster(directory, nodes=3, delta_ms=DELTA_MS, protocol=protocol) as cluster:
        if other_ledger:
            _found_again(cluster, other_ledger)
        siege = Siege(cluster)
        network, forms = siege.network, [(Timeout, first_timeout), BULK_FLOODS[bulk]]

        async def flood_once_awake(link):
            # Sooner, the victim could drop the links before it has the Timeouts.
            while not network.heard[VICTIM, Wake]:
                await asyncio.sleep(0.005)
            await asyncio.sleep(0.02)
            await flood(network, link, forms)

        push_towards_giving_up(siege)
        links = [link for link in network.links.values() if link.peer == VICTIM]
        program = [other_ledger] if other_ledger else LEDGER
        async with siege.running(program=program), meanwhile(*map(flood_once_awake, links)):
            await siege.commit()


def _found_again(cluster, ledger):
    """Another release may not open the homes that this one makes."""
    shutil.rmtree(cluster.directory)
    testnet = ["--nodes=3", "--app=kvstore", f"--delta={DELTA_MS}ms", "--init-only"]
    place = [f"--dir={cluster.directory}", f"--base-port={cluster.base_port}"]
    subprocess.run([ledger, "testnet", *testnet, *place], check=True, capture_output=True)


def _outcome(bulk, **options):
    with tempfile.TemporaryDirectory() as directory:
        try:
            asyncio.run(run(Path(directory), bulk, **options))
        except GaveUpError:
            return "gave up"
        except TimeoutError:  # the victim may be too starved even to send its Timeouts
            return "stalled"
    return "committed"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--protocol", type=int, default=LATEST_PROTOCOL)
    parser.add_argument("--ledger", help="another release's command, to found and run the nodes")
    options = parser.parse_args()
    outcomes = Counter()
    for number, bulk in zip(range(1, options.runs + 1), cycle(BULK_FLOODS)):
        began_s = time.monotonic()
        outcome = _outcome(bulk, protocol=options.protocol, other_ledger=options.ledger)
        outcomes[outcome] += 1
        print(f"run {number}, {bulk}: {outcome} in {time.monotonic() - began_s:.0f} s", flush=True)
    print(f"{options.runs} runs: {outcomes['gave up']} gave up, {outcomes['stalled']} stalled")
    sys.exit(outcomes["committed"] < options.runs)


if __name__ == "__main__":
    main()
