"""Which snapshots a node keeps, and that their names reach the disk."""

from ledger.executor.snapshots import Snapshots


def take(snapshots, height):
    snapshots.begin(height, iter([b"chunk"]))
    while snapshots.is_writing:
        snapshots.write_some()


def test_one_old_snapshot_is_spared_for_as_long_as_it_is_being_fetched(tmp_path, monkeypatch):
    snapshots = Snapshots(tmp_path)
    for height in range(1, 6):
        take(snapshots, height)
        assert snapshots.chunk(1, 0) == snapshots.chunk(height, 0) == b"chunk"
    assert snapshots.heights() == [1, 4, 5]
    monkeypatch.setattr("ledger.executor.snapshots.FETCHED_LATELY_S", 0)
    take(snapshots, 6)
    assert snapshots.heights() == [5, 6]


def test_the_folder_is_synced_once_a_snapshot_has_its_name(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        "ledger.primitives.fsync.sync_path",
        lambda path: synced.append((path, (tmp_path / "7").exists())),
    )
    take(Snapshots(tmp_path), 7)
    assert (tmp_path, True) in synced
