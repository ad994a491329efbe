"""Time and score the option `density` beside densMAP, which needs umap-learn.

    python benchmarks/density.py cells.h5ad more.h5ad --png density.png

`density` is the rank correlation, between input and picture, of the distance to a cell's 15th neighbour.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import cells
import methods
import numpy as np
import pandas as pd
from compare import describe_machine, draw
from scipy.stats import spearmanr
from scores import markdown, score
from sklearn.neighbors import NearestNeighbors

METHODS = "scml,scml:density=0.25,scml:density=0.5,scml:density=0.75,scml:density=1,umap:densmap=True"
_CELLS_SAMPLED = 3_000


def reaches(points: np.ndarray) -> np.ndarray:
    """Return the distance to the 15th neighbour, for the same sample of cells in every space."""
    rows = np.random.default_rng(0).permutation(len(points))[:_CELLS_SAMPLED]
    return NearestNeighbors(n_neighbors=min(16, len(points))).fit(points).kneighbors(points[rows])[0][:, -1]


def main() -> None:
    """Run the comparison and print its tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=cells.HELP)
    parser.add_argument("--labels", default="label", help="column of obs with the cell types")
    parser.add_argument("--methods", default=METHODS, help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=3, help="seeds; scores are their mean and time their best")
    parser.add_argument("--png", type=Path, help="file for the pictures, side by side")
    options = parser.parse_args()
    names, sets = options.methods.split(","), [cells.load(spec, options.labels) for spec in options.sets]
    results = {name: list(methods.measure(name, [data.matrix for data in sets], options.repeats)) for name in names}

    rows = []
    for number, data in enumerate(sets):
        runs, true = {name: results[name][number] for name in names}, reaches(data.matrix)
        scores = score(data, {name: run.pictures for name, run in runs.items()})
        for name, run in runs.items():
            density = np.mean([spearmanr(true, reaches(picture)).statistic for picture in run.pictures])
            costs = {"Seconds": run.seconds, "Ratio": run.seconds / runs[names[0]].seconds}
            rows.append({"Set": data.name, "Method": name, **costs, "density": density, **scores[name]})
    table, digits = pd.DataFrame(rows), {"Seconds": 2, "Ratio": 2}
    means = table.groupby("Method", sort=False).mean(numeric_only=True).reset_index()
    print(describe_machine(names), markdown(table, digits), "Means:\n", markdown(means, digits), sep="\n")
    if options.png:
        draw(options.png, sets, results)


if __name__ == "__main__":
    main()
