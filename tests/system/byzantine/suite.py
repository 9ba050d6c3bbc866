"""Every corrupt behaviour and every flood, against real nodes. `make chaos` runs this."""

import argparse
import asyncio
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path

from consensus.limits import LATEST_PROTOCOL
from consensus.simulator.scenario import ByzantineAction
from tests.system.byzantine import behaviours, flooding, honest_load, starving

#: These act only on the slow path.
SLOW_PATH = (ByzantineAction.PROPOSER, ByzantineAction.BROADCASTER, ByzantineAction.BAD_SHARES)
#: Two corrupt validators act as one here, and no fault is tolerated once a slot gives up.
FIVE = {"nodes": 5, "t_s": 2}

say = partial(print, flush=True)


@contextmanager
def trial(name):
    began_s = time.monotonic()
    with tempfile.TemporaryDirectory() as directory:
        yield Path(directory)
    say(f"{name}: held, {time.monotonic() - began_s:.0f} s")


def play_behaviours(seed, only):
    for action in filter(only, ByzantineAction):
        # A turncoat only sets the time from which another behaviour acts.
        actions = (
            (action, ByzantineAction.SILENT) if action is ByzantineAction.TURNCOAT else (action,)
        )
        options = {"nodes": 3, "fast_path": action not in SLOW_PATH}
        with trial(action) as directory:
            asyncio.run(behaviours.run(directory, actions, seed=seed, commits=4, **options))
    for name in filter(only, behaviours.GROUPS):
        with trial(name) as directory:
            asyncio.run(behaviours.run_group(directory, name, seed=seed, commits=4, **FIVE))


def play_floods(only):
    unnamed = []
    for names, testnet in ((flooding.NAMES, {"nodes": 3}), ([flooding.EVERYTHING], FIVE)):
        if chosen := list(filter(only, names)):
            with trial(f"floods among {testnet['nodes']}") as directory:
                unnamed += asyncio.run(flooding.run(directory, chosen, report=say, **testnet))
    return unnamed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the trials' names")
    options = parser.parse_args()

    def only(name):
        return any(each in name for each in options.only)

    play_behaviours(options.seed, only)
    unnamed = play_floods(only)
    for protocol, bulk in product(range(1, LATEST_PROTOCOL + 1), starving.BULK_FLOODS):
        if only(name := f"starving by {bulk}, in protocol {protocol}"):
            with trial(name) as directory:
                asyncio.run(starving.run(directory, bulk, protocol=protocol))
    if only("honest load"):
        with trial("honest load") as directory:
            honest_load.run(directory, duration_s=60)
    if unnamed:
        sys.exit(f"a flooder was not named for: {', '.join(unnamed)}")


if __name__ == "__main__":
    main()
