"""Print how long a commit takes on one validator, beside a client that loops on a costly read."""

import argparse
import os
import re
import statistics
import tempfile
import threading
import time
from pathlib import Path

from tests.support.cluster import Cluster, http, opener

APPLICATION = """
from ledger import Application, answers
class Scanner(Application):
    def genesis(self, keys):
        for key in range(keys):
            self.state.set(b"key/%09d" % key, b"x" * 32)
    def execute(self, tx):
        self.state.set(b"tx/" + tx, tx)
    @answers("/count")
    def count(self, data):
        return sum(1 for _ in self.state.scan("key/"))
    @answers("/height")
    def last_height(self, data):
        return self.height
    @answers("/endless")
    def endless(self, data):
        while True:
            pass
"""
#: What is asked for, and the status that shows that the node did the work.
READS = {
    "Nothing, for comparison": None,
    "A query that scans every key": ("/v1/query?path=/count", 200),
    "A query that never returns": ("/v1/query?path=/endless", 400),
    "A page of 1,000 keys with proofs": ("/v1/scan?path=/key&limit=1000&prove=true", 200),
    "A cheap computed query, which needs a fork at each height": ("/v1/query?path=/height", 200),
}


def commit_times_s(cluster, read, seconds):
    done, statuses = threading.Event(), []

    def keep_reading():
        while read and not done.is_set():
            statuses.append(http(cluster.urls[0] + read[0])[0])

    reader = threading.Thread(target=keep_reading)
    reader.start()
    times_s, end_s = [], time.monotonic() + seconds
    try:
        while (started_s := time.monotonic()) < end_s:
            cluster.submit(0, os.urandom(16))
            times_s.append(time.monotonic() - started_s)
            time.sleep(0.02)
    finally:
        done.set()
        reader.join()
    assert not read or set(statuses) == {read[1]}, statuses
    return times_s, len(statuses)


def application_cpu_s(cluster):
    """Without its readers', so this is the time in which it could execute no other block."""
    with opener.open(cluster.urls[0] + "/metrics") as answer:
        metrics = answer.read().decode()
    return float(re.search(r"^ledger_application_process_cpu_seconds_total (.+)", metrics, re.M)[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=10, help="for each row")
    given = parser.parse_args()
    title = "A commit, in ms, beside a loop on"
    print(f"{title:<68} {'p50':>6} {'p99':>6} {'most':>6} {'CPU':>6} reads")
    with tempfile.TemporaryDirectory(prefix="ledger-commits-") as directory:
        (source := Path(directory) / "scanner.py").write_text(APPLICATION)
        with Cluster(directory, 1, f"{source}:Scanner", app_state=given.keys) as cluster:
            cluster.start().submit(0, b"first")
            for name, read in READS.items():
                before_s = application_cpu_s(cluster)
                times_s, reads = commit_times_s(cluster, read, given.seconds)
                centiles = statistics.quantiles(times_s, n=100, method="inclusive")
                cpu_s = (application_cpu_s(cluster) - before_s) / len(times_s)
                spans_s = (centiles[49], centiles[98], max(times_s), cpu_s)
                figures = " ".join(f"{1000 * span_s:6.1f}" for span_s in spans_s)
                print(f"{name:<68} {figures} {reads:5}", flush=True)


if __name__ == "__main__":
    main()
