"""Runs a command for as long as standard input stays open, then ends its whole process group.

The node holds the pipe's other end, so this works however the node ends. It runs as a program that
leads a new process group, and imports nothing of the project so as to stay small.
"""

import os
import signal
import subprocess
import sys
import threading

#: How long the command gets to stop by itself.
STOP_TIMEOUT_S = 10


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # unlike SIG_IGN, this is not inherited
    child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=sys.stderr)
    threading.Thread(target=_stop_at_end_of_input, daemon=True).start()
    status = child.wait()
    try:
        os.write(sys.stdout.fileno(), b"%d" % status)
    finally:
        os.killpg(0, signal.SIGKILL)


def _stop_at_end_of_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGTERM)
    threading.Event().wait(STOP_TIMEOUT_S)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
