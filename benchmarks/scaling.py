"""Measure how time and memory grow with the number of cells, which are simulated from a mixture fitted to levine."""

from __future__ import annotations

from pathlib import Path

import cells
import methods
import pandas as pd
from matplotlib.figure import Figure
from pages import IMAGES, Texts, markdown
from peers import NAMES

_SIZES = (10_000, 100_000, 1_000_000)


def draw(table: pd.DataFrame) -> None:
    """Save time and memory against cells."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for ax, (column, label) in zip(
        figure.subplots(1, 2), {"Seconds": "Seconds", "MB": "Added memory, MB"}.items(), strict=True
    ):
        for method, rows in table.groupby("Method", sort=False):
            ax.loglog(rows["Cells"], rows[column], "o-", label=method)
        ax.set(xlabel="Simulated cells", ylabel=label)
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    figure.savefig(IMAGES / "scaling.png", dpi=110)


def measure(data: Path) -> Texts:
    """Return the table and the headline figures, and draw the curves."""
    largest = cells.load(f"{data / cells.REAL_SETS['levine']}:{max(_SIZES)}").matrix
    table = pd.DataFrame(
        {"Cells": size, "Method": NAMES[method], "Seconds": run.seconds, "MB": run.megabytes}
        for method in ("scml", "umap")
        for size, run in zip(_SIZES, methods.measure(method, [largest[:size] for size in _SIZES]), strict=True)
    )
    draw(table)
    ours, theirs = table.loc[table["Cells"] == max(_SIZES), "Seconds"]
    return {
        "scaling": markdown(table.sort_values("Cells", kind="stable"), {"Seconds": 1, "MB": 0}),
        "million-scml": f"{ours:.0f}",
        "million-umap": f"{theirs:.0f}",
    }
