"""Compare `pp.integrate` with harmonypy."""

from __future__ import annotations

import logging
from pathlib import Path

import anndata
import harmonypy
import numpy as np
import pandas as pd
from cells import MULTICENTER, REAL_SETS, SYNOVIUM, load
from pages import Texts, markdown
from sklearn.neighbors import NearestNeighbors

import scml_sc

_BATCHES = {
    "kang": (REAL_SETS["kang"], "condition"),
    "synovium": (SYNOVIUM, "batch"),
    "multicenter": (MULTICENTER, "sample"),
}
_MOST_CELLS = 32_000


def score(points: np.ndarray, batches: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Return the mixing and the purity."""
    nearest = NearestNeighbors(n_neighbors=30).fit(points).kneighbors(return_distance=False)
    chance = 1 - np.square(np.bincount(batches) / len(batches)).sum()
    purity = (labels[nearest] == labels[:, None])[labels >= 0].mean()
    return {"Mixing": (batches[nearest] != batches[:, None]).mean() / chance, "Purity": purity}


def compare(file: Path, column: str) -> dict[str, str]:
    """Return both scores for each correction."""
    cells, batches = load(str(file)), pd.Categorical(anndata.read_h5ad(file, backed="r").obs[column]).codes
    rows = np.sort(np.random.default_rng(0).permutation(len(batches))[:_MOST_CELLS])
    some = anndata.AnnData(obs={"batch": batches[rows]}, obsm={"X_pca": cells.matrix[rows]})
    scml_sc.pp.integrate(some, "batch")
    harmony = np.asarray(harmonypy.run_harmony(some.obsm["X_pca"], some.obs.astype(str), "batch").Z_corr)
    results = {"Uncorrected": some.obsm["X_pca"], "harmonypy": harmony, "`pp.integrate`": some.obsm["X_integrated"]}
    truth = batches[rows], cells.labels.codes[rows]
    return {name: "{Mixing:.3f}/{Purity:.3f}".format(**score(points, *truth)) for name, points in results.items()}


def measure(data: Path) -> Texts:
    """Return the table."""
    logging.disable(logging.INFO)
    rows = ({"Set": name} | compare(data / file, column) for name, (file, column) in _BATCHES.items())
    return {"integration": markdown(pd.DataFrame(rows))}
