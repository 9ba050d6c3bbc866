"""Ties the application process to its node, so that it never writes into the next node's stores."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def hold_lock(descriptor: int) -> None:
    """Keep the home's lock, which the node has shared, until this process ends. Forks do not."""
    os.set_inheritable(descriptor, False)
    os.register_at_fork(after_in_child=open(descriptor, "rb", buffering=0).close)  # noqa: SIM115


def die_with_node(is_wanted: bool) -> None:
    """Have Linux kill this process when the node dies. Each call replaces its thread's last.

    Without this, the process ends once it has finished the request in hand.
    """
    if sys.platform == "linux":
        number = signal.SIGKILL if is_wanted else 0
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(number))
