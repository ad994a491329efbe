"""The cores and the memory that this process may use: the machine's, less what a container or a batch job withholds."""

from __future__ import annotations

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_NO_LIMIT = 2**62  # version 1 of cgroups writes a huge number for none


def available_cores() -> int:
    """Count the cores that this process may keep busy. A quota of one and a half counts as two."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups(_PROCESS, "cpu"):
        match _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period] if quota > 0 and period > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def available_memory() -> int | None:
    """Return the bytes that this process and its children may hold together, or None if the system does not tell."""
    limits = [_physical_memory(), _resident_limit()]
    for group in _groups(_PROCESS, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min((limit for limit in limits if 0 < limit < _NO_LIMIT), default=None)


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size comes first, and the total in the second word
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0
    try:
        return max(os.sysconf("SC_PHYS_PAGES"), 0) * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 0


def _resident_limit() -> int:
    """Read ``ulimit -m``. Linux does not enforce it, but batch systems state their limit with it, and Dask heeds it."""
    if sys.platform != "win32":
        with suppress(ImportError, AttributeError, OSError):
            import resource

            return resource.getrlimit(resource.RLIMIT_RSS)[0]
    return 0


@cache
def _groups(process: Path, controller: str) -> tuple[Path, ...]:
    """Return the folders of the process's cgroups and their ancestors: Slurm and systemd set the limit further up."""
    folders: list[Path] = []
    for line in _read(process / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        for root, mount in _mounts(process, controller if controllers else None):
            # A container may see its own group at the mount, under a name that only the host knows.
            path = PurePosixPath(group)
            below = path.relative_to(root).parts if path.is_relative_to(root) and ".." not in path.parts else ()
            folders += [mount.joinpath(*below[:depth]) for depth in range(len(below) + 1)]
    return tuple(folders)


def _mounts(process: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Yield which group is mounted where, for a controller of version 1 or, with None, for version 2."""
    for line in _read(process / "mountinfo").splitlines():
        match [re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field) for field in line.split(" ")]:
            case [_, _, _, root, mount, *_, "-", "cgroup2", _, _] if controller is None:
                yield root, Path(mount)
            case [_, _, _, root, mount, *_, "-", "cgroup", _, options] if controller in options.split(","):
                yield root, Path(mount)


def _numbers(*paths: Path) -> list[int]:
    try:
        return [int(word) for path in paths for word in _read(path).split()]
    except ValueError:  # "max"
        return []


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
