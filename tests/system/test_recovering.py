"""Each recovery in docs/operating.md, on a validator of a network in which all prune."""

import shutil

import pytest

from tests.support.cluster import Cluster, run_ledger, wait_until
from tests.support.disks import limit_file_size

pytestmark = pytest.mark.slow

PRUNING = {"LEDGER_STORAGE_KEEP_BLOCKS": "3", "LEDGER_STORAGE_SNAPSHOT_INTERVAL": "10"}
PATIENT = 3
APPLICATION = """
import os
from ledger import Application

class Notes(Application):
    def execute(self, tx):
        self.state.set(tx, b"wrong" if tx == os.environb.get(b"MISHANDLED") else b"noted")
"""


class Ward:
    def __init__(self, cluster):
        self.cluster = cluster
        self.home = cluster.homes[PATIENT]
        self._notes = 0

    def ledger(self, *arguments):
        result = run_ledger(*arguments, "--home", self.home.path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def status(self, index=PATIENT):
        return self.cluster.get(index, "/v1/status")

    def write(self, index=0):
        self._notes += 1
        return self.cluster.submit(index, b"note %d" % self._notes)

    def prune_past(self, height, indexes=(0, 1, 2)):
        wait_until(
            lambda: (
                self.write() and all(self.status(i)["first_height"] > height + 1 for i in indexes)
            )
        )

    def join(self):
        self.ledger("join", "--from", self.cluster.urls[0], "--from", self.cluster.urls[1])

    def assert_healed(self):
        """With another validator stopped, no block can be made without this one."""
        self.cluster.wait_for(PATIENT)
        assert self.write(PATIENT)["code"] == 0
        self.cluster.stop(1)
        assert self.write(PATIENT)["code"] == 0
        wait_until(lambda: self.status()["app_hash"] == self.status(0)["app_hash"])
        assert self.status(0)["evidence_count"] == 0
        self.cluster.stop(PATIENT)
        assert "Sound" in self.ledger("verify")


@pytest.fixture
def ward(tmp_path):
    (tmp_path / "notes.py").write_text(APPLICATION)
    with Cluster(tmp_path, app=f"{tmp_path / 'notes.py'}:Notes", env=PRUNING) as cluster:
        ward = Ward(cluster.start())
        ward.write(PATIENT)
        ward.prune_past(1, range(4))
        # Pruning can begin before the first snapshot is taken.
        wait_until(lambda: ward.write() and cluster.get(0, "/v1/snapshots")["snapshots"])
        yield ward


def test_the_data_is_lost(ward):
    ward.cluster.kill(PATIENT)
    shutil.rmtree(ward.home.data_dir)
    ward.join()
    assert "--recover" in run_ledger("run", "--home", ward.home.path).stderr
    ward.cluster.start(PATIENT, flags=["--recover"])
    ward.assert_healed()


def test_the_machine_is_lost_and_the_backup_is_older_than_any_block_kept(ward, tmp_path):
    ward.ledger("backup", tmp_path / "backup")
    height = ward.write(PATIENT)["height"]
    ward.cluster.kill(PATIENT)
    ward.prune_past(height)
    shutil.rmtree(ward.home.path)
    (tmp_path / "backup").rename(ward.home.path)
    ward.cluster.start(PATIENT, flags=["--recover"], ready=False)
    wait_until(lambda: "ledger join" in ward.status()["waiting_for"])
    ward.cluster.stop(PATIENT)
    ward.join()
    ward.cluster.start(PATIENT)
    ward.assert_healed()


def test_the_disk_is_full(ward):
    limit_file_size(ward.cluster, PATIENT)
    wait_until(lambda: ward.write() and ward.cluster.processes[PATIENT].poll() is not None)
    assert ward.cluster.exit_status(PATIENT) == 1
    assert "free some space" in ward.cluster.log(PATIENT)
    ward.cluster.start(PATIENT)
    ward.assert_healed()


def test_the_application_went_wrong_in_a_block_that_has_a_snapshot(ward):
    ward.cluster.stop(PATIENT)
    ward.cluster.start(PATIENT, env={"MISHANDLED": "trap"})
    wait_until(lambda: ward.write() and ward.cluster.get(PATIENT, "/v1/snapshots")["snapshots"])
    wait_until(lambda: ward.write()["height"] % 10 == 9)
    height = ward.cluster.submit(0, b"trap")["height"]
    wait_until(lambda: ward.status()["state"] == "halted")
    ward.cluster.stop(PATIENT)
    assert f"Replayed to height {height}" in ward.ledger("replay")
    assert not (ward.home.snapshots_dir / str(height)).exists()
    ward.cluster.start(PATIENT)
    ward.assert_healed()
