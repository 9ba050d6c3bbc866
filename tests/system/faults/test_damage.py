"""A damaged store is reported as such and never served, however large it is."""

import random
import shutil
import signal
import subprocess
import sys
from base64 import b64decode
from contextlib import suppress
from http.client import HTTPException

import pytest

from storage.database.environment import DATA_FILE, MAX_WALKED_AT_START_BYTES
from storage.database.tables import Tables
from tests.support.cluster import Cluster, http, run_ledger, wait_until

PAGE_BYTES = 4096
DEBT = b"owed=one hundred"

READER = """
import ctypes, sys
from storage.database import environment
from storage.database.postmortem import report_crashes
from storage.database.tables import Tables
report_crashes()
environment.MAX_WALKED_AT_START_BYTES = 0
tables = Tables(sys.argv[1], kind="test", version=1, tables=["rows"])
"""


def overwrite_pages(file, holding, patch):
    """Overwrite the end of the header, and what follows, of each page that holds those bytes."""
    data = bytearray(file.read_bytes())
    assert holding in data
    for page in range(0, len(data), PAGE_BYTES):
        if holding in data[page : page + PAGE_BYTES]:
            data[page + 24 : page + 24 + len(patch)] = patch
    file.write_bytes(data)


def run_reader(store, action):
    command = [sys.executable, "-c", READER + action, store]
    return subprocess.run(command, capture_output=True, text=True, timeout=90, cwd=store)


@pytest.fixture
def store(tmp_path):
    with Tables(tmp_path, kind="test", version=1, tables=["rows"], create=True) as tables:
        tables.write(("rows", b"key-%04d" % n, b"value-%04d" % n) for n in range(600))
    return tmp_path


def test_a_file_cut_under_a_running_process_ends_in_a_report(store):
    cut = "import os; os.truncate(sys.argv[1] + '/data.mdb', 8192); tables.get('rows', b'key-0300')"
    result = run_reader(store, cut)
    assert result.returncode == 1
    assert "Crashed with SIGBUS" in result.stderr
    assert f"Error: the store at {store} is damaged" in result.stderr


def test_a_page_that_crashes_lmdb_ends_in_a_report(store):
    file = store / DATA_FILE
    data = file.read_bytes()
    start = data.index(b"value-0300") // PAGE_BYTES * PAGE_BYTES
    file.write_bytes(data[:start] + bytes(PAGE_BYTES) + data[start + PAGE_BYTES :])
    result = run_reader(store, "list(tables.scan('rows'))")
    assert result.returncode == 1
    assert "Crashed with SIG" in result.stderr
    assert f"Error: the store at {store} is damaged" in result.stderr


def test_a_crash_with_sound_stores_is_not_blamed_on_them(store):
    result = run_reader(store, "ctypes.string_at(0)")
    assert result.returncode == -signal.SIGSEGV
    assert "damaged" not in result.stderr


def test_a_write_cut_short_by_a_file_size_limit_is_no_damage_but_a_full_disk(store):
    limit = (store / DATA_FILE).stat().st_size + 50_001
    write = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))\n"
        "tables.write([('rows', b'large', bytes(200_000))])"
    )
    assert "StoreFullError: the disk has no room" in run_reader(store, write).stderr
    assert run_reader(store, "tables.audit()").returncode == 0


def read_until_it_stops(cluster, index, truths):
    """Ask for everything. Each answer is true or an error, and the node ends with a report."""
    seen = len(cluster.log(index))
    cluster.launch(index)

    def has_stopped():
        for path, truth in truths.items():
            with suppress(OSError, HTTPException):
                status, answer = http(cluster.urls[index] + path)
                assert status != 200 or _essence(answer) == truth
        return cluster.processes[index].poll() is not None

    wait_until(has_stopped)
    assert cluster.exit_status(index) == 1
    return cluster.log(index)[seen:]


def _essence(answer):
    return answer.get("txs") or answer.get("value")


@pytest.mark.slow
def test_a_validator_with_a_large_damaged_store_reports_it_and_then_recovers(tmp_path):
    with Cluster(tmp_path) as cluster:
        home, sound = cluster.homes[3], tmp_path / "sound"
        height = cluster.start().submit(0, DEBT)["height"]
        for n in range(18):
            cluster.submit(0, b"filler%d=" % n + random.Random(n).randbytes(1_000_000))
        wait_until(lambda: cluster.height(3) == cluster.height(0))
        paths = (f"/v1/blocks/{height}", "/v1/query?path=/kv&data=owed")
        truths = {path: _essence(cluster.get(0, path)) for path in paths}
        assert b64decode(truths[paths[1]]) == b"one hundred"
        cluster.stop(3)
        shutil.copytree(home.data_dir, sound)

        def alter(file):
            file.write_bytes(file.read_bytes().replace(b"one hundred", b"two hundred"))

        def mangle(file):
            overwrite_pages(file, b"one hundred", b"\xf0\xff" * 64)

        for directory in (home.chain_dir, home.app_dir):
            for damage in (alter, mangle):
                assert (directory / DATA_FILE).stat().st_size > MAX_WALKED_AT_START_BYTES
                damage(directory / DATA_FILE)
                log = read_until_it_stops(cluster, 3, truths)
                assert f"the store at {directory} is damaged" in log
                assert "Traceback" not in log
                audit = run_ledger("verify", "--home", home.path)
                assert (audit.returncode, "is damaged" in audit.stderr) == (1, True)
                shutil.rmtree(home.data_dir)
                shutil.copytree(sound, home.data_dir)

        shutil.rmtree(home.data_dir)
        cluster.start(3, flags=["--recover"]).submit(3, b"after=1")
        assert {path: _essence(cluster.get(3, path)) for path in paths} == truths
