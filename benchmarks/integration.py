"""Compare `pp.integrate` with harmonypy, and time it beside the picture.

    python benchmarks/integration.py kang.h5ad:condition synovium.h5ad:batch --cells 32000

Mixing   among a cell's 30 nearest, the share from other batches, over what chance gives
Purity   the share of those 30 that have the cell's label
Time     of the correction of all cells, as a multiple of their picture's; harmonypy corrects only those scored
"""

from __future__ import annotations

import argparse
import logging
import time

import anndata
import harmonypy
import numpy as np
import pandas as pd
from cells import load
from methods import resident
from scores import markdown
from sklearn.neighbors import NearestNeighbors

import scml_sc


def score(points: np.ndarray, batches: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Return the mixing and the purity."""
    nearest = NearestNeighbors(n_neighbors=30).fit(points).kneighbors(return_distance=False)
    chance = 1 - np.square(np.bincount(batches) / len(batches)).sum()
    purity = (labels[nearest] == labels[:, None])[labels >= 0].mean()
    return {"Mixing": (batches[nearest] != batches[:, None]).mean() / chance, "Purity": purity}


def compare(spec: str, n_cells: int) -> list[dict[str, object]]:
    """Return a row for each method."""
    path, _, column = spec.rpartition(":")
    cells, batches = load(path), pd.Categorical(anndata.read_h5ad(path, backed="r").obs[column]).codes
    adata = anndata.AnnData(obs={"batch": batches}, obsm={"X_pca": cells.matrix})
    some = adata[np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:n_cells])].copy()
    scml_sc.pp.integrate(some, "batch")
    scml_sc.tl.scml(some, use_rep="X_integrated")  # loads the kernels
    times = [time.perf_counter()]
    scml_sc.pp.integrate(adata, "batch")
    times.append(time.perf_counter())
    peak = resident("VmHWM")
    scml_sc.tl.scml(adata, use_rep="X_integrated")
    cost = {"Time": (times[1] - times[0]) / (time.perf_counter() - times[1]), "Peak MB": peak}

    harmony = np.asarray(harmonypy.run_harmony(some.obsm["X_pca"], some.obs.astype(str), "batch").Z_corr)
    results = {"none": some.obsm["X_pca"], "harmonypy": harmony, "pp.integrate": some.obsm["X_integrated"]}
    truth = some.obs["batch"].to_numpy(), cells.labels.codes[some.obs_names.astype(int)]
    return [
        {"Set": cells.name, "Correction": name, **score(points, *truth), **(cost if name == "pp.integrate" else {})}
        for name, points in results.items()
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", metavar="FILE:COLUMN", help="an .h5ad with obs['label'], and its batches")
    parser.add_argument("--cells", type=int, default=32_000, help="correct and score at most this many")
    options = parser.parse_args()
    logging.disable(logging.INFO)
    rows = [row for spec in options.sets for row in compare(spec, options.cells)]
    print(markdown(pd.DataFrame(rows), {"Time": 2, "Peak MB": 0}))


if __name__ == "__main__":
    main()
