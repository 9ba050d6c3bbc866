"""Putting files, and their names in a directory, on disk."""

import os
from pathlib import Path


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(root: Path) -> None:
    for path in (*root.rglob("*"), root):
        sync_path(path)


def move(source: Path, target: Path) -> None:
    source.rename(target)
    for directory in {source.parent, target.parent}:
        sync_path(directory)


def make_directory(path: Path, mode: int = 0o777) -> None:
    """Make `path` and its missing parents."""
    if path.is_dir():
        return
    if path.is_symlink():
        raise FileNotFoundError(
            f"{path} links to {path.readlink()}, which is not there; is its disk mounted?"
        )
    make_directory(path.parent, mode)
    path.mkdir(mode, exist_ok=True)
    sync_path(path.parent)
