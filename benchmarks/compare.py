"""Time and score scML beside the peers that are installed.

    python benchmarks/compare.py simulated:30000
    python benchmarks/compare.py cells.h5ad --labels cell_type --methods scml,scml:compactness=0,umap --png out.png

Peers beside scanpy's UMAP: pip install umap-learn rinnd openTSNE pacmap manifolds-rs sude
From scanpy 1.13, `scanpy:rng=None` is its unseeded UMAP, which runs on all cores.
"""

from __future__ import annotations

import argparse
import os
import platform
import tempfile
from importlib.metadata import packages_distributions, version
from pathlib import Path

import cells
import joblib
import methods
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scores import markdown, score


def draw(path: Path, sets: list[cells.Cells], results: dict[str, list[methods.Result]]) -> None:
    """Save the pictures with a row for each method and a column for each set."""
    figure = Figure(figsize=(3 * len(sets), 3 * len(results)), layout="constrained")
    for row, (method, runs) in zip(
        figure.subplots(len(results), len(sets), squeeze=False), results.items(), strict=True
    ):
        for ax, data, run in zip(row, sets, runs, strict=True):
            shown = np.random.default_rng(0).permutation(len(data.matrix))[:100_000]
            codes = data.labels.codes[shown]
            x, y = run.pictures[0][shown, :2].T
            size = float(np.clip(6_000 / len(shown), 0.15, 12))
            ax.scatter(x[codes < 0], y[codes < 0], color="0.85", s=size, linewidths=0)
            known = codes >= 0
            ax.scatter(x[known], y[known], c=codes[known] % 20, cmap="tab20", vmin=0, vmax=19, s=size, linewidths=0)
            ax.set_title(f"{data.name}\n{method}", fontsize=9, parse_math=False)
            ax.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim")
    figure.savefig(path, dpi=110)


def describe_machine(names: list[str]) -> str:
    """Name the processor and the versions that decide the figures."""
    modules = [
        "numba",
        "numpy",
        *(methods.PEERS[n] for n in dict.fromkeys(n.split(":")[0] for n in names) if n != "scml"),
    ]
    packages = ["scml-sc", *(packages_distributions()[module][0] for module in modules)]
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    return f"{joblib.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}\n"


def main() -> None:
    """Run the comparison and print its tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=cells.HELP)
    parser.add_argument("--labels", default="label", help="column of obs with the cell types")
    parser.add_argument("--methods", default=",".join(methods.installed()), help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=3, help="seeds; scores are their mean and time their best")
    parser.add_argument("--png", type=Path, help="file for the pictures, side by side")
    options = parser.parse_args()
    names = options.methods.split(",")
    if missing := [name for name in names if name.split(":")[0] not in methods.installed()]:
        parser.error(f"not installed: {', '.join(missing)}; there are {', '.join(methods.installed())}")

    sets = [cells.load(spec, options.labels) for spec in options.sets]
    results = {}
    for name in names:
        with tempfile.TemporaryDirectory() as cache:  # an empty cache makes the first call that after installation
            os.environ["NUMBA_CACHE_DIR"] = cache
            results[name] = list(methods.measure(name, [data.matrix for data in sets], options.repeats))
        del os.environ["NUMBA_CACHE_DIR"]

    rows, stages = [], []
    for number, data in enumerate(sets):
        scores = score(data, {name: results[name][number].pictures for name in names})
        for name in names:
            run, label = results[name][number], {"Set": data.name, "Method": name}
            costs = {
                "Seconds": run.seconds,
                "Ratio": run.seconds / results[names[0]][number].seconds,
                "MB": run.megabytes,
            }
            rows.append(label | costs | scores[name])
            stages += [label | run.stages] if run.stages else []
    print(describe_machine(names))
    table, digits = pd.DataFrame(rows), {"Seconds": 2, "Ratio": 1, "MB": 0}
    print(markdown(table, digits))
    print(
        "Means:\n",
        markdown(table.groupby("Method", sort=False).mean(numeric_only=True).reset_index(), digits),
        sep="\n",
    )
    if stages:
        print("Seconds by stage:\n", markdown(pd.DataFrame(stages), default_digits=2), sep="\n")
    first = pd.DataFrame({"Method": names, "Seconds": [results[name][0].first_call for name in names]})
    print("First call after installation, on at most 10,000 cells:\n", markdown(first, default_digits=1), sep="\n")
    if options.png:
        draw(options.png, sets, results)


if __name__ == "__main__":
    main()
