"""Time `pl.scml` from the call to a finished PDF, beside `sc.pl.embedding`, on simulated cells.

    python benchmarks/plots.py 1000000

Both draw the same points, rasterised at 300 dpi, which scanpy does only after `set_figure_params`.
Times are the best of the repeats.
"""

from __future__ import annotations

import argparse
import io
import time
from collections.abc import Callable
from typing import Any

import cells
import matplotlib.pyplot as plt
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scores import markdown

import scml_sc
from scml_sc.pl._figure import scanpy_plots


def measure(plot: Callable[..., Any], adata: AnnData, color: str) -> tuple[float, float]:
    """Return the seconds and the megabytes of one PDF."""
    start, file = time.perf_counter(), io.BytesIO()
    figure = plot(adata, basis="scml", color=color, return_fig=True)
    figure.savefig(file, format="pdf", dpi=300)
    plt.close(figure)
    return time.perf_counter() - start, file.tell() / 1e6


def main() -> None:
    """Run the comparison and print its table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("n_cells", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    plt.switch_backend("agg")
    sc.set_figure_params(scanpy=False, vector_friendly=True)
    matrix, labels = cells.simulate(options.n_cells)
    adata = AnnData(matrix, obs={"label": labels, "value": matrix[:, 0]})
    scml_sc.tl.scml(adata)
    rows = []
    for color in ("label", "value"):
        runs = {
            name: min(measure(plot, adata, color) for _ in range(options.repeats))
            for name, plot in {"pl.scml": scml_sc.pl.scml, "sc.pl.embedding": scanpy_plots().embedding}.items()
        }
        for name, (seconds, size) in runs.items():
            ratio = seconds / runs["pl.scml"][0]
            rows.append({"Colour": color, "Call": name, "Seconds": seconds, "Ratio": ratio, "MB": size})
    print(markdown(pd.DataFrame(rows), default_digits=1))


if __name__ == "__main__":
    main()
