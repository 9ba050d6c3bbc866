"""Backups of a pruning node: killed, restored, and made from another container."""

import shutil
import socket
import subprocess
from itertools import count

import pytest

from ledger.home.folder import Home
from ledger.maintenance.backup import back_up
from ledger.maintenance.replay import replay
from tests.support.cluster import LEDGER, Cluster
from tests.support.repairs import is_killed_at, quietly, running, standing

OWN_PIDS = ["unshare", "--pid", "--fork", "--kill-child"]


def test_a_backup_of_a_pruning_node_can_be_replayed_and_started(source, tmp_path):
    assert back_up(source.homes[0], tmp_path / "copy").height == 17
    copy = Home(tmp_path / "copy")
    replay(copy, quietly)
    assert standing(copy) == (6, 17, 17)
    with running(copy, "--recover") as node:
        assert node.query(0, "/kv", "key1") == b"1"
        assert node.submit(0, b"again=1")["code"] == 0


def test_a_killed_backup_hides_no_secret_and_the_next_clears_up(early, tmp_path):
    shelf = tmp_path / "shelf"
    for change in count():
        if not is_killed_at(change, lambda: back_up(early, shelf / "monday")):
            break
        assert not list(shelf.glob(".*"))
        assert not (shelf / "monday").exists()
        for draft in map(Home, shelf.glob("*")):
            if draft.keys_dir.exists() or draft.config_path.exists():
                assert (draft.chain_dir / "data.mdb").exists()  # the long part is behind it
        back_up(early, shelf / "tuesday")
        assert [path.name for path in shelf.iterdir()] == ["tuesday"]
        shutil.rmtree(shelf)
    assert change > 5
    assert standing(Home(shelf / "monday")) == (1, 3, 3)


def test_what_a_copy_cannot_or_need_not_hold_is_left_out(early, tmp_path, monkeypatch):
    early.chain_dir.symlink_to(early.chain_dir.rename(early.path / "second-disk"))
    (early.path / "lost+found").mkdir()
    monkeypatch.chdir(early.path)
    with socket.socket(socket.AF_UNIX) as application:
        application.bind("app.sock")
    back_up(early, tmp_path / "copy")
    copied = sorted(path.name for path in (tmp_path / "copy").iterdir())
    assert copied == ["config.toml", "data", "genesis.json", "keys"]
    assert standing(Home(tmp_path / "copy")) == (1, 3, 3)


def test_backup_and_doctor_work_with_the_process_id_of_the_node(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*OWN_PIDS, "true"]).returncode:
        pytest.skip("needs PID namespaces")
    with Cluster(tmp_path, nodes=1) as cluster:
        cluster.launch(0, program=[*OWN_PIDS, *LEDGER])
        cluster.wait_for(0)
        cluster.submit(0, b"a=1")
        for command in (["backup", tmp_path / "copy"], ["doctor"]):
            subprocess.run(
                [*OWN_PIDS, *LEDGER, *command, "--home", cluster.homes[0].path], check=True
            )
        assert cluster.submit(0, b"b=1")["code"] == 0
    assert standing(Home(tmp_path / "copy"))[:2] == (1, 1)


def test_the_folder_is_synced_once_a_backup_has_its_name(early, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        "ledger.primitives.fsync.sync_path",
        lambda path: synced.append((path, (tmp_path / "copy").exists())),
    )
    back_up(early, tmp_path / "copy")
    assert synced[-1] == (tmp_path, True)
