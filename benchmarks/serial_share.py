"""Measure the share of each step's time that more cores would not shorten.

    python benchmarks/serial_share.py counts.h5ad --simulate 100000

Each step runs on one thread, with a clock on each of its parallel tasks. The tasks are then dealt out to imagined
cores. So the times for several cores are estimates, which leave out memory bandwidth and Python's lock.
"""

from __future__ import annotations

import argparse
import heapq
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from analysis import read_counts, simulate
from scores import markdown

import scml_sc
from scml_sc._core.counts import blocks
from scml_sc._core.runtime import Workers

_CORES = (2, 8, 64)


def finish_time(seconds: list[float], n_cores: int) -> float:
    """Return when the last task ends, if each goes to the core that is free first."""
    free = [0.0] * min(n_cores, max(len(seconds), 1))
    for task in seconds:
        heapq.heapreplace(free, free[0] + task)
    return max(free)


def measure(step: Callable[[], object]) -> dict[str, float]:
    """Return a step's time on one core, its serial share, and its estimated time on more cores."""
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
    with patch.object(Workers, "run", run), patch.object(blocks, "_TASKS_PER_THREAD", 16 * max(_CORES)):
        start = time.perf_counter()
        step()
        total = time.perf_counter() - start
    outside = total - sum(map(sum, groups))
    on = {n: outside + sum(finish_time(group, n) for group in groups) for n in (*_CORES, 10**6)}
    return {"1 core": total, "Serial": on[10**6] / total, **{f"{n} cores": on[n] for n in _CORES}}


def main() -> None:
    """Print a row for each step."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path, help="an .h5ad with counts or raw intensities in X")
    parser.add_argument("--simulate", type=int, metavar="N", help="use N cells simulated from the file's counts")
    options = parser.parse_args()
    cells = scml_sc.io.read(options.file)
    cells = simulate(read_counts(options.file, "label"), options.simulate) if options.simulate else cells
    steps = {
        "Prepare": scml_sc.pp.prepare,
        "Graph": scml_sc.pp.neighbors,
        "Leiden": scml_sc.tl.leiden,
        "Picture": partial(scml_sc.tl.scml, neighbors_key="neighbors"),
    }
    for adata in (cells[:: cells.n_obs // 10_000 + 1].copy(), cells):  # the first run loads the kernels
        table = pd.DataFrame({name: measure(partial(step, adata, n_jobs=1)) for name, step in steps.items()}).T
    table.loc["All"] = table.sum()
    table.loc["All", "Serial"] = (table["Serial"] * table["1 core"]).iloc[:-1].sum() / table.loc["All", "1 core"]
    print(markdown(table.reset_index(names="Step"), default_digits=2))


if __name__ == "__main__":
    main()
