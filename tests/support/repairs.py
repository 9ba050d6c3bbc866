"""Looking at a home that is being repaired, and killing the repair."""

import os
import sys
import traceback
from contextlib import contextmanager

from ledger.maintenance.audit import audit
from tests.support.cluster import Cluster

_CHANGES = ("os.mkdir", "os.remove", "os.rename", "os.rmdir", "shutil.copyfile")
_KILLED = 9


def quietly(stage, done, total):
    pass


def standing(home):
    """The first block, the last, and the state's height, of a home that passes the audit."""
    found = audit(home, quietly)
    return found.first_height, found.last_height, found.state_height


def is_killed_at(change, job):
    """Run `job` in a process that dies before it changes a folder for the `change`th time."""
    if (child := os.fork()) == 0:
        changes = iter(range(change))

        def count(event, _):
            if event in _CHANGES and next(changes, None) is None:
                os._exit(_KILLED)

        sys.addaudithook(count)
        try:
            job()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, _KILLED)
    return status == _KILLED


@contextmanager
def running(home, *flags):
    """Run a lone validator's home on ports of its own, as node 0 of the cluster yielded."""
    with Cluster(home.path.with_suffix(".ports"), nodes=1) as cluster:
        cluster.homes = [home]
        api, peers = cluster.urls[0].removeprefix("http://"), f"127.0.0.1:{cluster.peer_port(0)}"
        yield cluster.start(flags=["--api-listen", api, "--peers-listen", peers, *flags])
