"""`join` and `replay` work or change nothing, however `data/` is laid out and wherever killed."""

import os
import shutil
from contextlib import ExitStack
from itertools import count

import pytest

from ledger.errors import LedgerError
from ledger.executor.snapshots import snapshot_heights
from ledger.home.chain_store import open_chain_store
from ledger.home.folder import Home
from ledger.home.replacement import settle_replacement
from ledger.maintenance.join import join
from ledger.maintenance.replay import replay
from tests.support.disks import on_tmpfs
from tests.support.repairs import is_killed_at, quietly, running, standing

EARLY, JOINED, PRUNED = (1, 3, 3), (16, 15, 15), (6, 17, 17)
FOLDERS = ("app", "receipts", "snapshots", "chain")


def test_folders_that_are_mount_points_stay_so(source, early):
    early.snapshots_dir.mkdir()
    with ExitStack() as mounts:
        for name in FOLDERS:
            if not mounts.enter_context(on_tmpfs(early.data_dir / name)):
                pytest.skip("only root can mount")
            (early.data_dir / name / "lost+found").mkdir()
        replay(early, quietly)
        assert standing(early) == EARLY
        join(early, source.urls, quietly)
        assert standing(early) == JOINED
        assert all((early.data_dir / name / "lost+found").exists() for name in FOLDERS)


def test_folders_that_are_links_stay_so_even_one_inside_another(source, early, tmp_path):
    disk = early.app_dir.rename(tmp_path / "disk")
    early.app_dir.symlink_to(disk)
    early.snapshots_dir.mkdir()
    for name in FOLDERS[1:]:
        (early.data_dir / name).symlink_to((early.data_dir / name).rename(disk / name))
    (disk / "snapshots/1st-notes.txt").write_text("the operator's own")
    join(early, source.urls, quietly)
    assert standing(early) == JOINED
    assert all((early.data_dir / name).is_symlink() for name in FOLDERS)
    assert (disk / "snapshots/1st-notes.txt").exists()


def test_a_linked_file_is_refused_rather_than_moved_to_the_wrong_disk(early, tmp_path):
    file = early.app_dir / "data.mdb"
    file.symlink_to(file.rename(tmp_path / "elsewhere.mdb"))
    with pytest.raises(LedgerError, match="Link or mount the whole of"):
        replay(early, quietly)
    assert standing(early) == EARLY


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_root_may_not_leave_files_that_the_node_could_not_use(source, early):
    os.chown(early.receipts_dir / "data.mdb", 1234, 1234)
    for repair in (lambda: replay(early, quietly), lambda: join(early, source.urls, quietly)):
        with pytest.raises(LedgerError, match="sudo -u '#1234'"):
            repair()


@pytest.mark.slow
def test_a_join_killed_at_any_point_leaves_the_old_node_or_the_new(source, early, tmp_path):
    seen = []
    for change in count():
        home = Home(shutil.copytree(early.path, tmp_path / "victim"))
        if not is_killed_at(change, lambda home=home: join(home, source.urls, quietly)):
            break
        with open_chain_store(home.chain_dir, home.load_genesis().hash) as store:
            settle_replacement(home, store)
        seen.append(standing(home))
        assert not list(home.data_dir.rglob(".*"))
        shutil.rmtree(home.path)
    assert seen == sorted(seen)
    assert set(seen) == {EARLY, JOINED}


def test_the_node_finishes_a_replay_that_was_killed_with_the_old_state_gone(pruned, monkeypatch):
    def die(source, target):
        raise KeyboardInterrupt

    monkeypatch.setattr("ledger.home.replacement.move", die)
    with pytest.raises(KeyboardInterrupt):
        replay(pruned, quietly)
    assert not (pruned.app_dir / "data.mdb").exists()
    with pytest.raises(LedgerError, match="start the node, which finishes"):
        standing(pruned)
    with running(pruned) as node:
        assert node.query(0, "/kv", "key1") == b"1"


def test_a_pruned_node_replays_from_its_snapshot_and_keeps_its_history(source, pruned):
    shutil.rmtree(pruned.app_dir)
    assert replay(pruned, quietly).app_hash.hex() == source.get(0, "/v1/status")["app_hash"]
    assert standing(pruned) == PRUNED
    assert snapshot_heights(pruned.snapshots_dir) == [10, 15]
    with running(pruned) as node:
        for path in ("/v1/blocks/9", "/v1/blocks/15", "/v1/blocks/17"):
            assert node.get(0, path) == source.get(0, path)


def test_a_replay_falls_back_to_the_older_snapshot_and_then_to_advice(pruned):
    def damage(height):
        file = pruned.snapshots_dir / f"{height}/data.mdb"
        file.write_bytes(file.read_bytes().replace(b"key1", b"kez1"))

    damage(15)
    assert replay(pruned, quietly).height == 17
    damage(10)
    with pytest.raises(LedgerError, match=r"nothing was changed.*Run `ledger join`"):
        replay(pruned, quietly)
    shutil.rmtree(pruned.snapshots_dir)
    assert standing(pruned) == PRUNED


def test_without_receipts_a_replay_keeps_the_blocks_after_its_snapshot(pruned):
    (pruned.receipts_dir / "data.mdb").write_bytes(b"damaged")
    replay(pruned, quietly)
    assert standing(pruned) == (16, 17, 17)
    assert snapshot_heights(pruned.snapshots_dir) == [15]
    with running(pruned) as node:
        assert node.submit(0, b"again=1")["code"] == 0


def test_a_join_that_only_mends_the_state_drops_no_block(source, pruned):
    shutil.rmtree(pruned.app_dir)
    join(pruned, source.urls, quietly)
    assert standing(pruned) == PRUNED
