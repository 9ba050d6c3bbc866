"""psutil is the reference."""

import os
import subprocess

import psutil
import pytest

from ledger.bench.engines import accounting


@pytest.fixture(params=["/proc", "ps"])
def source(request, monkeypatch, tmp_path):
    if request.param == "ps":
        monkeypatch.setattr(accounting, "PROC", tmp_path)


def test_a_group_holds_its_living_processes(source):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, process_group=0) as leader:
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE, process_group=leader.pid) as other:
            assert sorted(accounting.group_members(leader.pid)) == sorted([leader.pid, other.pid])
            other.kill()
            os.waitid(os.P_PID, other.pid, os.WEXITED | os.WNOWAIT)
            assert accounting.group_members(leader.pid) == [leader.pid]
        with pytest.raises(OSError):
            accounting.process_usage(other.pid)


def test_a_process_has_its_time_and_memory(source):
    usage, reference = accounting.process_usage(os.getpid()), psutil.Process()
    assert usage.cpu_s == pytest.approx(sum(reference.cpu_times()[:2]), abs=1.1)
    assert usage.resident_bytes == pytest.approx(reference.memory_info().rss, rel=0.05)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts these")
def test_linux_counts_the_rest(tmp_path):
    process = psutil.Process()

    def reference():
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        return sent, psutil.cpu_times().steal, process.io_counters().write_bytes

    before, usage = reference(), accounting.process_usage(process.pid)
    ours = accounting.loopback_bytes(), accounting.stolen_s(), usage.written_bytes
    assert all(low <= mid <= high for low, mid, high in zip(before, ours, reference(), strict=True))
    memory = process.memory_info()
    assert usage.heap_bytes == pytest.approx(memory.rss - memory.shared, rel=0.05)
    assert accounting.file_system_of(accounting.PROC / "self") == "proc"
