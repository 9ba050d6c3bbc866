"""One pruning node with a state of several chunks, and copies of its home to repair."""

import shutil

import pytest

from ledger.home.folder import Home
from tests.support.cluster import Cluster, wait_until

PRUNING = {"LEDGER_STORAGE_KEEP_BLOCKS": "12", "LEDGER_STORAGE_SNAPSHOT_INTERVAL": "5"}


def write_up_to(cluster, height):
    while (now := cluster.height(0)) < height:
        cluster.submit(0, b"key%d=%d" % (now + 1, now + 1))
        if (now + 1) % 5 == 0:
            wait_until((cluster.homes[0].snapshots_dir / str(now + 1)).exists)


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """Runs at height 17, with blocks from 6 on and snapshots at 10 and 15.

    Its folder has the home as it was at height 3, as `early`, and as it is now, as `pruned`.
    """
    with Cluster(tmp_path_factory.mktemp("source"), nodes=1, env=PRUNING) as cluster:

        def save(name):
            cluster.stop(0)
            shutil.copytree(cluster.homes[0].path, cluster.directory / name)
            cluster.start()

        write_up_to(cluster.start(), 3)
        save("early")
        write_up_to(cluster, 10)
        for name in b"abcd":
            cluster.submit(0, b"%c=%s" % (name, b"v" * 600_000))
        write_up_to(cluster, 17)
        wait_until(lambda: cluster.get(0, "/v1/status")["first_height"] == 6)
        save("pruned")
        yield cluster


@pytest.fixture
def early(source, tmp_path):
    return Home(shutil.copytree(source.directory / "early", tmp_path / "early"))


@pytest.fixture
def pruned(source, tmp_path):
    return Home(shutil.copytree(source.directory / "pruned", tmp_path / "pruned"))
