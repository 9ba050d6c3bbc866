"""Divides the process's file descriptors, so that strangers never take those of links or stores."""

import resource

#: Kept from the API, or half of all if that is less. The peer port has half of them.
KEPT_FROM_API = 1536
WANTED_OPEN_FILES = 65_536


def allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, WANTED_OPEN_FILES)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def for_api() -> int:
    return _limit() - _kept()


def for_peer_port() -> int:
    """Return how many descriptors the peer port has for connections that are not links yet."""
    return _kept() // 2


def _kept() -> int:
    return min(KEPT_FROM_API, _limit() // 2)


def _limit() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return 2**31 if soft == resource.RLIM_INFINITY else soft
