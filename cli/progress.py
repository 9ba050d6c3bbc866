"""Progress on stderr, for commands that take a while: a bar on a terminal, and lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from cli.output import note

_LINE_INTERVAL_S = 5


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that takes the present stage, how much is done, and how much there is."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Lines().report
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


class _Lines:
    def __init__(self) -> None:
        self._stage = ""
        self._due_s = 0.0

    def report(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage or done == total or time.monotonic() >= self._due_s:
            self._stage, self._due_s = stage, time.monotonic() + _LINE_INTERVAL_S
            note(f"{stage}: {100 * done // max(total, 1)}%")
