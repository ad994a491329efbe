"""Time `tl.leiden` beside scanpy's (igraph, 2 iterations) on the same graphs, and compare their modularity."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from cells import MULTICENTER, REAL_SETS, Cells, load, real_sets
from pages import Texts, markdown
from scipy import sparse

import scml_sc

_METHODS = {"ours": scml_sc.tl.leiden, "scanpy": partial(sc.tl.leiden, flavor="igraph", n_iterations=2)}


def modularity(graph: sparse.coo_matrix, labels: np.ndarray) -> float:
    """Return Newman's modularity for a symmetric graph."""
    shares = graph.data / graph.data.sum(dtype=np.float64)
    return shares[labels[graph.row] == labels[graph.col]].sum() - (np.bincount(labels[graph.row], shares) ** 2).sum()


def compare(cells: Cells) -> dict[str, float]:
    """Return both methods' time and modularity."""
    adata, seconds, scores = AnnData(obsm={"X_pca": cells.matrix}), {}, {}
    scml_sc.pp.neighbors(adata)
    for name, cluster in _METHODS.items():
        start = time.perf_counter()
        cluster(adata, random_state=0)
        seconds[f"Seconds, {name}"] = time.perf_counter() - start
        labels = adata.obs["leiden"].cat.codes.to_numpy()
        scores[f"Modularity, {name}"] = modularity(adata.obsp["connectivities"].tocoo(), labels)
    return seconds | scores


def measure(data: Path) -> Texts:
    """Return the table."""
    sets = real_sets(data)
    compare(sets[0])  # compiles
    table = pd.DataFrame(
        [
            {"Cells": "The eight sets, mean", **pd.DataFrame(map(compare, sets)).mean()},
            {"Cells": "100,000 simulated", **compare(load(f"{data / REAL_SETS['kang']}:100000"))},
            {"Cells": "multicenter", **compare(load(str(data / MULTICENTER)))},
        ]
    )
    return {"leiden": markdown(table, {f"Seconds, {name}": 2 for name in _METHODS})}
