"""Apply costly inputs to real nodes, and print for how long each holds an event loop."""

import argparse
import tempfile

from tests.system.holds.inputs import INPUTS, full_windows
from tests.system.holds.stage import Stage


def run(directory, inputs):
    """Yield each input, with the longest holds that it caused."""
    with Stage(directory) as stage:
        stage.start()
        for apply in inputs:
            apply(stage)
            yield apply, stage.longest_s
        block = stage.largest_block()
        print(f"\nThe largest block has {block['tx_count']:,} transactions.")
        assert not any("Traceback" in stage.log(index) for index in range(len(stage.homes)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [apply.__name__ for apply in INPUTS]
    parser.add_argument("--only", action="append", choices=names, help="after full_windows")
    wanted = parser.parse_args().only or names
    inputs = [apply for apply in INPUTS if apply.__name__ in wanted or apply is full_windows]
    print(f"{'The longest hold, in ms':<76} {'clock':>6} {'own':>6} {'CPU':>6}")
    with tempfile.TemporaryDirectory(prefix="ledger-holds-") as directory:
        for apply, longest_s in run(directory, inputs):
            figures = " ".join(f"{1000 * span_s:6.1f}" for span_s in longest_s)
            print(f"{apply.__doc__:<76} {figures}", flush=True)


if __name__ == "__main__":
    main()
