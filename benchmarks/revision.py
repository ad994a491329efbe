"""Embed a random 70% of the cells, and then all of them with `align_to`, from our picture and from scanpy's UMAP."""

from __future__ import annotations

from pathlib import Path

import methods
import numpy as np
import pandas as pd
from anndata import AnnData
from cells import Cells, real_sets
from pages import Texts, markdown
from peers import NAMES

import scml_sc


def revise(cells: Cells, method: str) -> dict[str, float]:
    """Return how far the earlier cells move, in radii of their picture, and the scores before and after."""
    x, labels = cells.matrix, cells.labels
    old = np.random.default_rng(0).permutation(len(x))[: len(x) * 7 // 10]
    before, adata = methods.fit(method, x[old], 0), AnnData(obsm={"X_pca": x})
    scml_sc.tl.scml(adata, align_to=pd.DataFrame(before, old.astype(str)))
    after = adata.obsm["X_scml"]
    return {
        "moved": np.linalg.norm(after[old] - before) / np.linalg.norm(before - before.mean(axis=0)),
        "kNN before": scml_sc.metrics.knn_accuracy(before, labels[old]),
        "kNN after": scml_sc.metrics.knn_accuracy(after, labels),
        "cuts before": scml_sc.metrics.broken_necks(x[old], before),
        "cuts after": scml_sc.metrics.broken_necks(x, after),
    }


def measure(data: Path) -> Texts:
    """Return the means over the sets."""
    sets = real_sets(data)
    table = pd.DataFrame(
        {"Earlier picture": NAMES[method], **pd.DataFrame(revise(cells, method) for cells in sets).mean()}
        for method in ("scml", "scanpy")
    )
    return {"revision": markdown(table, {"moved": 2, "cuts before": 1, "cuts after": 1})}
