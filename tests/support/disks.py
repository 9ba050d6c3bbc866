"""Two ways to fill a running node's disk."""

import os
import resource
import shutil
import subprocess
from contextlib import contextmanager

import psutil

_ROOMY = "size=8g"
_SPARE_BYTES = 64 * 1024


def limit_file_size(cluster, index):
    """Fail every write further into a file than the node's log will need. Any user can."""
    limit = cluster.homes[index].log_path.stat().st_size + 8192
    node = psutil.Process(cluster.processes[index].pid)
    for process in (node, *node.children()):
        process.rlimit(resource.RLIMIT_FSIZE, (limit, limit))


@contextmanager
def on_tmpfs(directory):
    """Move a directory's contents to a file system of their own, and say whether that worked."""
    saved = directory.with_name("saved")
    shutil.copytree(directory, saved)
    is_mounted = os.geteuid() == 0 and _mount("-t", "tmpfs", "-o", _ROOMY, "tmpfs", directory)
    try:
        shutil.copytree(saved, directory, dirs_exist_ok=True)
        shutil.rmtree(saved)
        yield is_mounted
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", directory], check=True)


@contextmanager
def shrunk(directory):
    """Leave a tmpfs almost no room. That fails if it has meanwhile grown past the new size."""
    sizes = (shutil.disk_usage(directory).used + _SPARE_BYTES for _ in range(10))
    assert any(_mount("-o", f"remount,size={size}", directory) for size in sizes)
    yield
    assert _mount("-o", f"remount,{_ROOMY}", directory)


def _mount(*arguments):
    return subprocess.run(["mount", *arguments], capture_output=True).returncode == 0
