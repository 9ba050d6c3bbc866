"""The application process's side of readers: it forks them, and holds their state still."""

import gc
import os
import signal
from collections.abc import Callable
from contextlib import ExitStack

from storage.database.tables import views_for_a_fork

#: Readers get less of the cores than blocks and consensus do.
NICENESS = 5


class Forks:
    def __init__(self) -> None:
        #: By process id. A reader's pages must not be reused until it has ended.
        self._views: dict[int, ExitStack] = {}

    def start(self, serve: Callable[[], None]) -> None:
        with ExitStack() as views:
            use_views = views.enter_context(views_for_a_fork())
            if pid := os.fork():
                self._views[pid] = views.pop_all()
                return
            try:
                gc.freeze()  # or a collection would copy the whole heap, page by page
                os.nice(NICENESS)
                use_views()
                serve()
            finally:
                os._exit(0)  # what it inherited is its parent's to close

    def reap(self) -> None:
        for pid in [pid for pid in self._views if os.waitpid(pid, os.WNOHANG)[0]]:
            self._views.pop(pid).close()

    def close(self) -> None:
        while self._views:
            pid, views = self._views.popitem()
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            views.close()
