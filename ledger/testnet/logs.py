"""The file that a testnet's node logs to: what is new in it, and keeping it small."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MAX_LOG_BYTES = 16 * 1024 * 1024
TAIL_LINES = 10

_TEXT_CRASH = re.compile(r"^\S+ ERROR +(.*)\n((?:    .*\n)+)", re.MULTILINE)
_JSON_CRASH = re.compile(r'^\{"time": .*"traceback": .*\}$', re.MULTILINE)


class NodeLog:
    """Follows a log file from where it ends now."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._start = self._searched = path.stat().st_size

    def tail(self) -> str:
        lines = self._read(self._start).decode(errors="replace").splitlines()
        return "\n".join(f"  {line}" for line in lines[-TAIL_LINES:])

    def new_crashes(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each error with a traceback since the last call: its message, and those lines."""
        new = self._read(self._searched)
        self._searched += len(new)
        text = new.decode(errors="replace")
        for message, traceback in _TEXT_CRASH.findall(text):
            yield message, tuple(traceback.splitlines())
        for line in _JSON_CRASH.findall(text):
            with suppress(ValueError, KeyError):  # an application may print anything
                record = json.loads(line)
                lines = str(record["traceback"]).splitlines()
                yield record["message"], tuple(f"    {each}" for each in lines)

    def rotate(self) -> None:
        with suppress(OSError):
            if self._path.stat().st_size > MAX_LOG_BYTES:
                shutil.copyfile(self._path, self._path.with_suffix(".log.1"))
                os.truncate(self._path, 0)
                self._start = self._searched = 0

    def _read(self, start: int) -> bytes:
        # Trouble with a log is no reason to stop the nodes.
        with suppress(OSError), self._path.open("rb") as file:
            file.seek(start)
            return file.read()
        return b""
