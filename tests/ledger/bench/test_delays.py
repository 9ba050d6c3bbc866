"""The two programs that slow a cluster down. Only lower bounds are timed."""

import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from ledger.bench.engines import slow_links, slow_syncs
from tests.support.cluster import PATIENCE_S, free_base_port, wait_until

WRITER = """
import lmdb, os, sys, time
file = os.open(sys.argv[1] + "/file", os.O_CREAT | os.O_WRONLY)
store = lmdb.open(sys.argv[1])
def commit():
    with store.begin(write=True) as transaction:
        transaction.put(b"key", b"value")
started_s = time.monotonic()
{}
print(time.monotonic() - started_s)
"""
needs_seccomp = pytest.mark.skipif(not slow_syncs.is_supported(), reason="needs seccomp")


def seconds_for(statement, delay_ms, folder):
    writer = [sys.executable, "-c", WRITER.format(statement), folder]
    command = [sys.executable, "-P", slow_syncs.__file__, str(delay_ms), *writer]
    return float(subprocess.check_output(command, timeout=PATIENCE_S))


@needs_seccomp
@pytest.mark.parametrize(
    ("statement", "syncs"), [("os.fsync(file)", 1), ("os.fdatasync(file)", 1), ("commit()", 2)]
)
def test_each_kind_of_sync_is_delayed(tmp_path, statement, syncs):
    assert seconds_for(statement, 150, tmp_path) >= syncs * 0.15


@needs_seccomp
def test_plain_writes_are_not_delayed(tmp_path):
    writes = "os.pwrite(file, b'short', 0); os.pwrite(file, bytes(4096), 5)"
    seconds_for(writes, 10_000 * int(PATIENCE_S), tmp_path)
    assert (tmp_path / "file").read_bytes() == b"short" + bytes(4096)


def test_a_link_is_delayed_each_way_and_keeps_its_order_and_its_end():
    port = free_base_port(1)

    def connect():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port))

    with socket.create_server(("127.0.0.1", 0)) as server:
        route = f"{port}:{server.getsockname()[1]}"
        with subprocess.Popen([sys.executable, "-P", slow_links.__file__, "100", route]) as relay:
            try:
                with wait_until(connect) as near, server.accept()[0] as far:
                    started_s = time.monotonic()
                    near.sendall(b"?")
                    assert far.recv(1) == b"?"
                    for number in range(200):
                        far.sendall(bytes([number]))
                    far.close()
                    assert b"".join(iter(lambda: near.recv(999), b"")) == bytes(range(200))
                    assert time.monotonic() - started_s >= 0.2
            finally:
                relay.kill()
