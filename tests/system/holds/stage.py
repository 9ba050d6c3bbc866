"""Four probed validators, and what the inputs do to them."""

import os
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.cluster import Cluster, wait_until
from tests.system.holds import probed_node
from tests.system.holds.probed_node import FIGURES

#: It keeps nothing, so that the cores go to the event loops.
APPLICATION = """
from ledger import Application
class Light(Application):
    def execute(self, tx):
        if tx.startswith(b"say "):
            print("x" * 100_000)
        self.emit("tx", kind=tx.partition(b" ")[0].decode())
"""
PROBED = [sys.executable, "-P", probed_node.__file__]


class Stage(Cluster):
    def __init__(self, directory, nodes=4):
        source = Path(directory) / "light.py"
        source.parent.mkdir(exist_ok=True)
        source.write_text(APPLICATION)
        super().__init__(directory, nodes, f"{source}:Light", delta_ms=1000)
        #: The longest holds of the last measurement, as `FIGURES` has them.
        self.longest_s = None

    def probed(self, index):
        """The environment that a probed node needs."""
        self._figures(index).write_bytes(bytes(FIGURES.size))
        return {"HOLDS_FILE": str(self._figures(index))}

    def launch(self, index, *flags, env=None, program=PROBED):
        super().launch(index, *flags, env=self.probed(index) | (env or {}), program=program)

    @contextmanager
    def measuring(self, *indexes):
        time.sleep(0.1)  # for a node that was stopped to note that, and have it forgotten
        for index in indexes:
            with self._figures(index).open("r+b") as file:
                file.write(bytes(FIGURES.size))
        yield
        time.sleep(0.1)
        each = [FIGURES.unpack(self._figures(index).read_bytes()) for index in indexes]
        self.longest_s = tuple(map(max, zip(*each, strict=True)))

    def restart_cold(self, *indexes):
        """The system keeps the pages that a process has mapped, hence the restart."""
        for index in indexes:
            self.stop(index)
        self.start(*indexes)
        for index in indexes:
            for path in filter(Path.is_file, self.homes[index].chain_dir.iterdir()):
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def await_height(self, index, height):
        wait_until(lambda: self.height(index) >= height)

    def largest_block(self):
        heights = range(1, self.height(0) + 1)
        heads = [self.get(0, f"/v1/blocks/{height}?limit=0") for height in heights]
        return max(heads, key=lambda head: head["tx_count"])

    def _figures(self, index):
        return self.directory / f"holds{index}"
