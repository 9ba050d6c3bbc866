"""Disks that can lose power: an ext4 image each, on a loop mount. Only root can make one.

A cut loses what the file system has not written to the image, as a real one loses what it has not
written to the disk. What the disk's own cache does with a flush is not tested.
"""

import fcntl
import os
import shutil
import struct
import subprocess
from contextlib import contextmanager, suppress

_IMAGE_BYTES = 8 * 1024**3  # sparse
_EXT4_IOC_SHUTDOWN = 0x8004587D
_NO_LOG_FLUSH = struct.pack("I", 2)
#: The journal is committed when someone syncs, and not by the clock as well.
_OPTIONS = "loop,noinit_itable,commit=3600"


class NoLoopMountError(Exception):
    """This machine, or this user, cannot mount an image."""


class Disk:
    """While it is entered, it stands in for the directory, with the same contents."""

    def __init__(self, directory):
        self._directory = directory
        self._image = directory.with_suffix(".ext4")

    def __enter__(self):
        if os.geteuid() != 0 or not shutil.which("mkfs.ext4"):
            raise NoLoopMountError("power cuts need root, and mkfs.ext4")
        with self._image.open("wb") as image:
            image.truncate(_IMAGE_BYTES)
        layout = ("-m0", "-Tlargefile", "-Jsize=16", "-Elazy_journal_init")
        subprocess.run(["mkfs.ext4", "-q", *layout, "-d", self._directory, self._image], check=True)
        try:
            self._mount()
        except subprocess.CalledProcessError as error:
            self._image.unlink()
            raise NoLoopMountError(f"power cuts need a loop mount: {error.stderr}") from None
        return self

    def __exit__(self, kind, *_):
        if self._directory.is_mount():
            subprocess.run(["umount", "--lazy", self._directory], check=True)
        if not kind:
            self._image.unlink()

    def cut(self):
        descriptor = os.open(self._directory, os.O_RDONLY)
        try:
            fcntl.ioctl(descriptor, _EXT4_IOC_SHUTDOWN, _NO_LOG_FLUSH)
        finally:
            os.close(descriptor)

    def restore(self):
        """Return False while a process that used the disk has yet to end."""
        if subprocess.run(["umount", self._directory], capture_output=True).returncode:
            return False
        self._mount()
        return True

    def sync(self):
        subprocess.run(["sync", "--file-system", self._directory], check=True)

    @contextmanager
    def filled(self):
        ballast = self._directory / "ballast"
        with ballast.open("wb") as file, suppress(OSError):
            os.posix_fallocate(file.fileno(), 0, _IMAGE_BYTES)  # takes all there is, then fails
        yield
        ballast.unlink()

    def _mount(self):
        command = ["mount", "-o", _OPTIONS, self._image, self._directory]
        subprocess.run(command, check=True, capture_output=True, text=True)
