"""The package's scores of a picture, and measures of its gaps and its shape."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from itertools import chain

import anndata
import numpy as np
import pandas as pd
from cells import Cells
from picture_scores import fill, threads
from sklearn.neighbors import NearestNeighbors

from scml_sc import metrics
from scml_sc._core.clustering import cluster_by_kmeans
from scml_sc._core.fidelity import find_islands

COLUMNS = {
    "broken_necks": "cuts",
    "neighbor_recall": "recall",
    "rank_correlation": "rank",
    "knn_accuracy": "kNN",
    "kmeans_accuracy": "K-means",
    "cdc_ari": "CDC",
}
_CELLS_SAMPLED = 3_000


def torn_shares(x: np.ndarray, pictures: Iterable[np.ndarray]) -> list[float]:
    """Return the share of cells' 15 nearest neighbours that each picture puts on another island."""
    rows = np.random.default_rng(0).permutation(len(x))[:_CELLS_SAMPLED]
    lists = NearestNeighbors(n_neighbors=min(16, len(x)), algorithm="brute").fit(x).kneighbors(x[rows])[1]
    return [float(np.mean(islands[lists[:, 1:]] != islands[rows, None])) for islands in map(find_islands, pictures)]


def score(cells: Cells, pictures: dict[str, list[np.ndarray]]) -> dict[str, dict[str, float]]:
    """Return each method's mean scores over its pictures of the same cells."""
    methods = [method for method, drawn in pictures.items() for _ in drawn]
    bases = {f"picture{number}": picture for number, picture in enumerate(chain(*pictures.values()))}
    adata = anndata.AnnData(shape=(len(cells.matrix), 0), obsm={"input": cells.matrix, **bases})
    adata.obs["label"] = cells.labels
    with warnings.catch_warnings(action="ignore"):
        labels = "label" if len(cells.labels.categories) > 1 else None
        table = metrics.compare(adata, list(bases), labels=labels, use_rep="input")
    table = table.reindex(columns=list(COLUMNS)).rename(columns=COLUMNS)
    table["torn"] = torn_shares(cells.matrix, bases.values())
    table["threads"], table["fill"] = ([measure(picture) for picture in bases.values()] for measure in (threads, fill))
    return table.groupby(np.array(methods), sort=False).mean().to_dict("index")


def paper_scores(picture: np.ndarray, labels: pd.Categorical) -> dict[str, float]:
    """Return the three accuracies of the paper's Supplementary Table 3."""
    clusters = cluster_by_kmeans(picture, len(labels.categories), seed=0)
    return {
        "knnACC": metrics.knn_accuracy(picture, labels),
        "svmACC": metrics.svm_accuracy(picture, labels),
        "clusACC": metrics.cluster_accuracy(labels, clusters),
    }
