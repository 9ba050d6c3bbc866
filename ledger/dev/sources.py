"""The files of an application's code, and when one is saved."""

import sys
from collections.abc import Callable
from contextlib import aclosing, suppress
from importlib.util import cache_from_source
from pathlib import Path

from watchfiles import Change, awatch

from app.errors import ApplicationError
from app.loader import locate_source
from app.user_code import source_files

#: An editor saves in several steps. They count as one save until there is a pause this long.
_SETTLE_MS = 30


class Sources:
    """The application's own file, and those that it imports from beside it."""

    def __init__(self, app: str) -> None:
        self._app = app
        self._file = Path(source) if (source := source_of(app)).endswith(".py") else None
        self._files = {self._file} if self._file else set()
        self._are_all_known = False
        self._find()

    def unload(self) -> None:
        """Make this process forget their modules, so that the next import reads them again."""
        names = set(map(str, self._files))
        for name, module in list(sys.modules.items()):
            if getattr(module, "__file__", None) in names:
                del sys.modules[name]

    async def watch(self, on_save: Callable[[], None]) -> None:
        while (scope := self._scope())[0]:
            folders, recursive = scope
            saves = awatch(
                *folders,
                watch_filter=_may_be_code,
                recursive=recursive,
                step=_SETTLE_MS,
                ignore_permission_denied=True,
            )
            async with aclosing(saves):
                async for changes in saves:
                    if self._take_in({Path(path) for _, path in changes}):
                        on_save()
                    if self._scope() != scope:
                        break

    def _scope(self) -> tuple[set[Path], bool]:
        """While a file does not parse, its imports could lead to any folder below."""
        folders = {file.parent for file in self._files}
        return {folder for folder in folders if folder.is_dir()}, not self._are_all_known

    def _take_in(self, changed: set[Path]) -> bool:
        before, were_all_known = self._files, self._are_all_known
        modules = {path for path in changed if path.suffix == ".py"}
        for path in modules:
            # Python would trust it after an edit of the same length within the same second.
            with suppress(OSError):
                Path(cache_from_source(str(path))).unlink()
        self._find()
        return before != self._files or bool(modules & before if were_all_known else modules)

    def _find(self) -> None:
        try:
            self._files = source_files(self._file) if self._file else locate_source(self._app)[1]
            self._are_all_known = True
        except ApplicationError:  # loading it will say what is wrong
            self._are_all_known = False


def source_of(app: str) -> str:
    """The file or the module, without the class."""
    return app if app.endswith(".py") else app.rpartition(":")[0] or app


def _may_be_code(_: Change, path: str) -> bool:
    """A module, or a folder that could be a package. Editors' lock files start with a dot."""
    found = Path(path)
    is_module = found.suffix == ".py" and not found.name.startswith(".")
    return is_module or (found.name.isidentifier() and found.name[0] != "_" and found.is_dir())
