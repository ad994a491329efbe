"""Measure the share of the analysis's time that more cores would not shorten.

Each step runs on one thread, with a clock on each of its parallel tasks. Only the longest of a group counts.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from analysis import N_SIMULATED, read_counts, simulate
from cells import REAL_SETS
from pages import Texts

import scml_sc
from scml_sc._core.counts import blocks
from scml_sc._core.runtime import Workers

_MANY_CORES = 64


def clock(step: Callable[[], object]) -> tuple[float, float]:
    """Return a step's seconds on one core, and those of them that are serial."""
    groups: list[list[float]] = []
    depth = 0

    def run(_: Workers, tasks: list[Callable[[], Any]]) -> list[Any]:
        nonlocal depth
        results, seconds, depth = [], [], depth + 1
        for task in tasks:
            start = time.perf_counter()
            results.append(task())
            seconds.append(time.perf_counter() - start)
        depth -= 1
        groups.extend([] if depth else [seconds])  # a task's own tasks are part of it
        return results

    # A block runner hands out more tasks at once when it has more threads.
    with patch.object(Workers, "run", run), patch.object(blocks, "_TASKS_PER_THREAD", 16 * _MANY_CORES):
        start = time.perf_counter()
        step()
        total = time.perf_counter() - start
    return total, total - sum(sum(group) - max(group, default=0) for group in groups)


def measure(data: Path) -> Texts:
    """Return the serial share of the way from simulated counts to clusters and a picture."""
    real = read_counts(data / REAL_SETS["kang"])
    picture = partial(scml_sc.tl.scml, neighbors_key="neighbors")
    steps = scml_sc.pp.prepare, scml_sc.pp.neighbors, scml_sc.tl.leiden, picture
    for adata in (real.copy(), simulate(real, N_SIMULATED)):  # the first run loads the kernels
        total, serial = np.sum([clock(partial(step, adata, n_jobs=1)) for step in steps], axis=0)
    return {"serial-share": f"{serial / total:.0%}"}
