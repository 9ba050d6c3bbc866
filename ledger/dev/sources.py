"""Finds the files of an application's code, and notices when one is saved.

It reads them again and again, and does not ask the system for events. Those stop without a word
when the watches are used up or a folder is replaced, and many mounted folders send none.
"""

import asyncio
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import TypeAlias

from app.errors import ApplicationError
from app.loader import locate_source
from app.user_code import source_files

_POLL_S = 0.1
#: The pause is at least this many times as long as a reading, which bounds a large package's cost.
_PAUSE_IN_READINGS = 10
#: An editor saves in several steps. They count as one save until there is a pause this long.
_SETTLE_S = 0.03

#: A file's time of change and its bytes, as a save may alter either alone. None if unreadable.
_Version: TypeAlias = tuple[int, bytes] | None


class Sources:
    """The application's own file, and those that it imports from beside it."""

    def __init__(self, app: str) -> None:
        self._app = app
        #: Why the files cannot be found, if they cannot.
        self.obstacle: str | None = None
        self._versions = self._read()

    def unload(self) -> None:
        """Make this process forget their modules, so that the next import reads them again."""
        names = set(map(str, self._versions))
        for name, module in list(sys.modules.items()):
            if getattr(module, "__file__", None) in names:
                del sys.modules[name]

    async def watch(self, on_save: Callable[[], None]) -> None:
        is_saving = False
        while True:
            began_s = time.monotonic()
            versions = await asyncio.to_thread(self._read)
            pause_s = max(_POLL_S, _PAUSE_IN_READINGS * (time.monotonic() - began_s))
            was_saving, is_saving = is_saving, versions != self._versions
            for file, _ in versions.items() - self._versions.items():
                # Python would trust its bytecode after an edit of the same length in one second.
                with suppress(OSError):
                    Path(cache_from_source(str(file))).unlink()
            self._versions = versions
            if was_saving and not is_saving:
                on_save()
            await asyncio.sleep(_SETTLE_S if is_saving else pause_s)

    def _read(self) -> dict[Path, _Version]:
        source = source_of(self._app)
        try:
            is_file = source.endswith(".py")
            files = source_files(Path(source)) if is_file else locate_source(self._app)[1]
        except (ApplicationError, OSError) as error:
            self.obstacle = str(error)
            return {}
        self.obstacle = None
        return {file: _version_of(file) for file in files}


def source_of(app: str) -> str:
    """Return the file or the module that an application's spec names, without the class."""
    return app if app.endswith(".py") else app.rpartition(":")[0] or app


def _version_of(file: Path) -> _Version:
    try:
        return file.stat().st_mtime_ns, file.read_bytes()
    except OSError:
        return None
