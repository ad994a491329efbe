"""Time and score scML on your own cells, beside the peers that are installed.

    python benchmarks/compare.py simulated:30000
    python benchmarks/compare.py cells.h5ad --labels cell_type --methods scml,scml:compactness=0,umap --png out.png

requirements.txt lists the peers, and docs/benchmarks.md explains the columns. For `moved`, the second
picture has at most 40,000 cells, so a larger set loses more than a tenth.
"""

from __future__ import annotations

import argparse
import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import cells
import methods
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pages import markdown
from picture_scores import moved
from scores import score

DIGITS = {"Seconds": 2, "Ratio": 1, "First call": 0, "MB": 0, "cuts": 1, "fill": 2, "moved": 2}
#: For each method, its picture of each set.
Pictures = dict[str, list[np.ndarray]]


def draw(path: Path, sets: list[cells.Cells], pictures: Pictures) -> None:
    """Save the pictures with a row for each method and a column for each set."""
    figure = Figure(figsize=(2.4 * len(sets), 2.5 * len(pictures)), layout="constrained")
    grid = figure.subplots(len(pictures), len(sets), squeeze=False)
    for row, (method, drawn) in zip(grid, pictures.items(), strict=True):
        row[0].set_ylabel(method, fontsize=14, parse_math=False)
        for ax, data, picture in zip(row, sets, drawn, strict=True):
            shown = np.random.default_rng(0).permutation(len(data.matrix))[:100_000]
            codes, (x, y) = data.labels.codes[shown], picture[shown, :2].T
            size, known = float(np.clip(6_000 / len(shown), 0.3, 12)), codes >= 0
            ax.scatter(x[~known], y[~known], color="0.85", s=size, linewidths=0)
            ax.scatter(x[known], y[known], c=codes[known] % 20, cmap="tab20", vmin=0, vmax=19, s=size, linewidths=0)
            ax.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim")
    for ax, data in zip(grid[0], sets, strict=True):
        ax.set_title(data.name, fontsize=14, parse_math=False)
    figure.savefig(path, dpi=100)


def compare(sets: list[cells.Cells], names: list[str]) -> tuple[pd.DataFrame, Pictures]:
    """Return a row for each set and method, and the pictures."""
    results = {}
    for name in names:
        # An empty cache makes the first call that after installation.
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            results[name] = methods.measure(name, [data.matrix for data in sets])
    rows = []
    for data, runs in zip(sets, zip(*results.values(), strict=True), strict=True):
        scores = score(data, {name: [run.picture] for name, run in zip(names, runs, strict=True)})
        for name, run in zip(names, runs, strict=True):
            costs = {"Seconds": run.seconds, "First call": run.first_call, "MB": run.megabytes}
            shift = moved(run.picture[run.other_rows], run.other_picture)
            rows.append({"Set": data.name, "Method": name, **costs, **scores[name], "moved": shift})
    return pd.DataFrame(rows), {name: [run.picture for run in runs] for name, runs in results.items()}


def means(table: pd.DataFrame) -> pd.DataFrame:
    """Return each method's means over the sets, with its time over the first method's."""
    mean = table.groupby("Method", sort=False).mean(numeric_only=True)
    mean.insert(1, "Ratio", mean["Seconds"] / mean["Seconds"].iloc[0])
    return mean


def main() -> None:
    """Run the comparison and print its tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=cells.HELP)
    parser.add_argument("--labels", default="label", help="column of obs with the cell types")
    parser.add_argument("--methods", default=",".join(methods.installed()), help="default: %(default)s")
    parser.add_argument("--png", type=Path, help="file for the pictures, side by side")
    options = parser.parse_args()
    names = options.methods.split(",")
    if missing := [name for name in names if name.split(":")[0] not in methods.installed()]:
        parser.error(f"not installed: {', '.join(missing)}; there are {', '.join(methods.installed())}")
    sets = [cells.load(spec, options.labels) for spec in options.sets]
    table, pictures = compare(sets, names)
    if len(sets) > 1:
        print(markdown(table, DIGITS), end="Means:")
    print(markdown(means(table).reset_index(), DIGITS))
    if options.png:
        draw(options.png, sets, pictures)


if __name__ == "__main__":
    main()
