"""Measure how time and memory grow with the number of cells, and the recall of scML's neighbour search.

    python benchmarks/scaling.py [FILE.h5ad] --cells 10000,100000,1000000 --png scaling.png

The cells are simulated, from a mixture fitted to the file if one is given.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import cells
import methods
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scores import markdown
from sklearn.neighbors import NearestNeighbors

from scml_sc._core.runtime import Workers
from scml_sc._core.search import CELL_RECALL, DenseSpace


def search_recall(x: np.ndarray) -> float:
    """Return the share of the 15 true neighbours that the default search finds, for 1,000 cells."""
    rows = np.random.default_rng(1).permutation(len(x))[:1000]
    with Workers() as workers:
        found = DenseSpace(x).search(16, CELL_RECALL, np.random.default_rng(0), workers).around(x, rows).indices
    true = NearestNeighbors(n_neighbors=16, algorithm="brute").fit(x).kneighbors(x[rows])[1]
    return float((true[:, 1:, None] == found[:, None, :]).any(axis=2).mean())


def draw(path: Path, table: pd.DataFrame) -> None:
    """Save time and memory against cells."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for ax, column, label in zip(
        figure.subplots(1, 2), ("Seconds", "MB"), ("Seconds", "Added memory, MB"), strict=True
    ):
        for method, rows in table.groupby("Method", sort=False):
            ax.loglog(rows["Cells"], rows[column], "o-", label=method)
        ax.set(xlabel="Simulated cells", ylabel=label)
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run every size and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="?", default="simulated")
    parser.add_argument("--cells", default="10000,100000,1000000")
    parser.add_argument("--methods", default="scml,umap")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--png", type=Path)
    options = parser.parse_args()
    sizes = [int(size) for size in options.cells.split(",")]
    largest = cells.load(f"{options.source}:{max(sizes)}").matrix
    matrices, rows = [largest[:size] for size in sizes], []
    for method in options.methods.split(","):
        for x, run in zip(matrices, list(methods.measure(method, matrices, options.repeats)), strict=True):
            recall = search_recall(x) if method == "scml" else np.nan
            rows.append(
                {
                    "Cells": len(x),
                    "Method": method,
                    "Seconds": run.seconds,
                    "MB": run.megabytes,
                    "Search recall": recall,
                }
            )
    table = pd.DataFrame(rows)
    print(markdown(table, {"Seconds": 2, "MB": 0}))
    if options.png:
        draw(options.png, table)


if __name__ == "__main__":
    main()
