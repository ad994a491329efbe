import ctypes
import os
import sys
from types import SimpleNamespace

import pytest
from processes import posix_only

from scml_sc._core.runtime import Workers, available_cores, available_memory, limits

GB = 10**9
V2 = [("/", "v2", "cgroup2 cgroup2 rw")]


def v1(root):
    return [(root, "cpu", "cgroup cgroup rw,cpu,cpuacct"), (root, "memory", "cgroup cgroup rw,memory")]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores and 64 GB, with cgroups made of ordinary files."""
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_physical_memory", lambda: 64 * GB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)

    def set_up(groups, mounts, files):
        base = tmp_path / "with space"
        escaped = str(base).replace(" ", r"\040")
        lines = [f"30 20 0:26 {root} {escaped}/{name} rw shared:4 - {kind}" for root, name, kind in mounts]
        (tmp_path / "mountinfo").write_text("\n".join(["22 1 8:1 / / rw - ext4 /dev/sda rw", *lines]))
        (tmp_path / "cgroup").write_text(groups)
        for name, value in files.items():
            (base / name).parent.mkdir(parents=True, exist_ok=True)
            (base / name).write_text(f"{value}\n")

    return set_up


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "cores", "gigabytes"),
    [
        pytest.param("", [], {}, 16, 64, id="no cgroups"),
        pytest.param("0::/", V2, {"v2/cpu.max": "150000 100000", "v2/memory.max": 2 * GB}, 2, 2, id="container"),
        pytest.param("0::/", V2, {"v2/cpu.max": "1000 100000", "v2/memory.high": GB}, 1, 1, id="fraction"),
        pytest.param("0::/", V2, {"v2/cpu.max": "9900 100", "v2/memory.max": 99 * GB}, 16, 64, id="generous"),
        pytest.param("0::/", V2, {"v2/cpu.max": "5 0", "v2/memory.max": "?", "v2/memory.low": GB}, 16, 64, id="odd"),
        pytest.param("0::/../host", V2, {"v2/cpu.max": "3 1", "host/memory.max": GB}, 3, 64, id="outside"),
        pytest.param(
            "0::/job/step/task",
            V2,
            {
                "v2/job/cpu.max": "400000 100000",
                "v2/job/memory.max": 8 * GB,
                "v2/job/step/memory.max": 9 * GB,
                "v2/job/step/task/cpu.max": "max 100000",
                "v2/job/step/task/memory.max": "max",
                "v2/other/memory.max": GB,
            },
            4,
            8,
            id="nested",
        ),
        pytest.param(
            "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/job\n0::/",
            v1("/") + V2,
            {
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100_000,
                "cpu/job/cpu.cfs_quota_us": 150_000,
                "cpu/job/cpu.cfs_period_us": 50_000,
                "memory/job/memory.limit_in_bytes": 4 * GB,
                "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
            },
            3,
            4,
            id="version 1, nested",
        ),
        pytest.param(
            "4:memory:/docker/abc/inner\n2:cpu,cpuacct:/docker/abc",
            v1("/docker/abc"),
            {"cpu/cpu.cfs_quota_us": 2, "cpu/cpu.cfs_period_us": 1, "memory/inner/memory.limit_in_bytes": 3 * GB},
            2,
            3,
            id="version 1, container",
        ),
    ],
)
def test_the_tightest_limit_counts(machine, groups, mounts, files, cores, gigabytes):
    machine(groups, mounts, files)
    assert available_cores() == Workers(-1).n_threads == cores
    assert available_memory() == gigabytes * GB


@posix_only
def test_the_limit_on_resident_memory_counts(machine, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (GB, 2 * GB))
    assert available_memory() == GB


def test_a_system_that_tells_nothing(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: None)
    monkeypatch.setattr(limits, "_physical_memory", lambda: 0)
    assert (available_cores(), available_memory()) == (1, None)


def test_physical_memory_is_what_psutil_finds():
    assert limits._physical_memory() == pytest.approx(pytest.importorskip("psutil").virtual_memory().total, rel=0.01)


def test_windows_is_asked_for_its_memory(tmp_path, monkeypatch):
    def fill(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 8 * GB
        return 1

    with monkeypatch.context() as patch:
        patch.setattr(limits, "_PROCESS", tmp_path)
        patch.setattr(ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), False)
        patch.setattr(sys, "platform", "win32")
        assert available_memory() == 8 * GB
