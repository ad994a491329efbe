"""Time the whole way from a file of counts to clusters and a picture, beside scanpy and brisc.

Every run has a new process and includes its imports. A small run comes first, to fill the tools' caches on disk.
"""

from __future__ import annotations

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import analysis_tools
import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from cells import REAL_SETS
from pages import Texts, markdown
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import scml_sc

N_SIMULATED = 100_000
_WARM_UP_CELLS = 10_000  # enough for every tool to search approximately
_POOL, _CELLS_PER_BLOCK = 20, 10_000
_CELLS_CHECKED, _TRUE_NEIGHBORS = 2_000, 14


def read_counts(file: Path) -> AnnData:
    """Keep only the counts and the labels, so that all tools start alike."""
    stored = read_h5ad(file)
    labels = pd.Categorical(stored.obs["label"])
    counts = AnnData(sparse.csr_matrix(stored.X, dtype=np.float32), obs={"label": labels}, var=stored.var[[]])
    counts.X.sort_indices()
    return counts


def simulate(real: AnnData, n_cells: int) -> AnnData:
    """Draw Poisson counts around the mean of a real cell and three of its neighbours, with that cell's label."""
    rng, real = np.random.default_rng(0), real.copy()
    scml_sc.pp.recipe_scrna(real)
    pools = NearestNeighbors(n_neighbors=_POOL).fit(real.obsm["X_pca"]).kneighbors(return_distance=False)
    parents, blocks = rng.integers(real.n_obs, size=n_cells), []
    for own in np.array_split(parents, n_cells // _CELLS_PER_BLOCK + 1):
        relatives = [own, *pools[own, rng.integers(_POOL, size=(3, len(own)))]]
        block = sum(real.layers["counts"][rows] for rows in relatives)
        block.data = rng.poisson(block.data / len(relatives)).astype(np.float32)
        block.eliminate_zeros()
        blocks.append(block.sorted_indices())
    return AnnData(sparse.vstack(blocks, "csr"), obs={"label": real.obs["label"].array[parents]}, var=real.var[[]])


def share_found(pcs: np.ndarray, neighbors: Any) -> float:
    """Return the share of some cells' true neighbours that a graph, or a table of lists, holds."""
    some = np.random.default_rng(0).permutation(len(pcs))[:_CELLS_CHECKED]
    true = NearestNeighbors(n_neighbors=_TRUE_NEIGHBORS + 1).fit(pcs).kneighbors(pcs[some], return_distance=False)
    listed = [neighbors[[cell]].indices if sparse.issparse(neighbors) else neighbors[cell] for cell in some]
    return float(np.mean([np.isin(wanted[1:], held) for wanted, held in zip(true, listed, strict=True)]))


def run(tool: str, file: Path) -> dict[str, float]:
    """Run one tool once, and score its graph."""
    result = file.with_suffix(".pickle")
    subprocess.run([sys.executable, analysis_tools.__file__, tool, file, result], check=True, stdout=subprocess.DEVNULL)
    seconds, peak, (pcs, neighbors) = pickle.loads(result.read_bytes())
    return seconds | {"Total": sum(seconds.values()), "MB": peak, "Found": share_found(pcs, neighbors)}


def measure(data: Path) -> Texts:
    """Return the table for Kang's cells and for more that are simulated from them, and the headline figures."""
    real, rows = read_counts(data / REAL_SETS["kang"]), []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.h5ad")
        real[:_WARM_UP_CELLS].copy().write_h5ad(file)
        for tool in analysis_tools.TOOLS:
            run(tool, file)
        for counts in (real, simulate(real, N_SIMULATED)):
            counts.write_h5ad(file)
            rows += [{"Cells": counts.n_obs, "Tool": tool} | run(tool, file) for tool in analysis_tools.TOOLS]
    table = pd.DataFrame(rows)
    headline = {f"analysis-{row['Tool']}": f"{row['Total']:.0f}" for row in rows if row["Cells"] == N_SIMULATED}
    return {"analysis": markdown(table, {"MB": 0, "Found": 2}, default_digits=1)} | headline
