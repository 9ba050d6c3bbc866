"""A disk that is full, and one that is a file system of its own."""

import os
import resource
import shutil
import subprocess
from contextlib import contextmanager

import psutil

_ROOMY = "size=8g"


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


def _mount(*arguments):
    return subprocess.run(["mount", *arguments], capture_output=True).returncode == 0
