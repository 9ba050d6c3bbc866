"""Standard output and error that cannot hold a process up, whatever is at their other end."""

import atexit
import io
import logging
import os
import select
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Any

MAX_QUEUED_BYTES = 1024 * 1024
#: A line that finds the queue empty is waited for this long, so that a crash seldom loses one.
PATIENCE_S = 0.002
#: A process that is ending gives up on its output once none has been read for this long.
EXIT_PATIENCE_S = 5

log = logging.getLogger(__name__)


class QueuedOutput(io.BufferedIOBase):
    """A thread does the writing. Once the queue is full, lines are dropped until it is empty."""

    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self._descriptor = descriptor
        self._process_id = os.getpid()
        self._changed = threading.Condition()
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0  # with those being written
        self._is_reporting = False
        self._dropped_lines = 0
        threading.Thread(target=self._run, name=name, daemon=True).start()

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, buffer: Any, /) -> int:
        data = bytes(buffer)
        if os.getpid() != self._process_id:  # an application forked, and the thread stayed behind
            self._write_out(data)
        elif data:
            self._enqueue(data)
        return len(data)

    def drain(self) -> None:
        with self._changed:
            while self._queued_bytes or self._is_reporting:
                if not self._changed.wait(EXIT_PATIENCE_S):
                    return

    def _enqueue(self, data: bytes) -> None:
        with self._changed:
            was_empty = not self._queued_bytes
            if self._dropped_lines or self._queued_bytes >= MAX_QUEUED_BYTES:
                self._dropped_lines += data.count(b"\n")
                return
            self._queue.append(data)
            self._queued_bytes += len(data)
            self._changed.notify_all()
            if was_empty:
                self._changed.wait_for(lambda: not self._queued_bytes, PATIENCE_S)

    def _run(self) -> None:
        while True:
            data = self._take()
            self._write_out(data)
            with self._changed:
                self._queued_bytes -= len(data)
                dropped_lines = 0 if self._queue else self._dropped_lines
                self._dropped_lines -= dropped_lines
                self._is_reporting = bool(dropped_lines)
                self._changed.notify_all()
            if dropped_lines:
                log.error("dropped %d lines, because %s was not read", dropped_lines, self.name)
                with self._changed:
                    self._is_reporting = False
                    self._changed.notify_all()

    def _take(self) -> bytes:
        """Whole lines, as many as a pipe keeps apart from another process's."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue)
            data = self._queue.popleft()
            while self._queue and len(data) + len(self._queue[0]) <= select.PIPE_BUF:
                data += self._queue.popleft()
            return data

    def _write_out(self, data: bytes) -> None:
        rest = memoryview(data)
        with suppress(OSError):  # a closed pipe or a full disk, with nowhere left to say so
            while rest:
                try:
                    rest = rest[os.write(self._descriptor, rest) :]
                except BlockingIOError:
                    select.select([], [self._descriptor], [])


def detach_output() -> None:
    """For a program's entry point: put a queue behind `sys.stdout` and `sys.stderr`."""
    for name in ("stderr", "stdout"):  # drained in reverse, since a drop is reported on stderr
        if (stream := getattr(sys, name)) is None:
            continue
        stream.flush()
        output = QueuedOutput(stream.fileno(), name)
        text = io.TextIOWrapper(output, stream.encoding, stream.errors, line_buffering=True)
        setattr(sys, name, text)
        atexit.register(output.drain)
        atexit.register(text.flush)
