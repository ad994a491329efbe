"""Scores of how well clusters match cell types."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.clustering import cluster_by_cdc, cluster_by_kmeans
from .._core.runtime import warn
from .._select import as_categories, count_cells, obs_categories
from .._utils import public_function


@dataclass(frozen=True, eq=False)
class Agreement:
    """The result of :func:`agreement`."""

    #: The fraction of labelled cells that lie in the cluster matched to their type (ACC).
    accuracy: float
    #: Adjusted Rand index.
    ari: float
    #: Mutual information, divided by the mean of the two entropies.
    nmi: float
    #: The number of labelled cells, from which the scores are computed.
    n_cells: int
    #: The number of cells that were left out because they have no label.
    n_unlabelled: int
    #: Each cell type's ``n_cells``, matched ``cluster`` (missing if there is none), ``accuracy`` (the fraction of
    #: the type that lies in that cluster), ``precision`` (the fraction of that cluster that has the type) and ``f1``.
    per_type: pd.DataFrame = field(repr=False)
    #: The number of cells of each type (rows) in each cluster (columns).
    contingency: pd.DataFrame = field(repr=False)


def cluster_accuracy(true: ArrayLike, predicted: ArrayLike) -> float:
    """Score clusters against labels under their best one-to-one matching (ACC, the paper's eq. 22).

    Cells count as wrong if their cluster or their label is left unmatched.

    Parameters
    ----------
    true
        The label of each cell, such as its cell type. Cells with a missing label (NaN or None) are left out.
    predicted
        The cluster of each cell.

    Returns
    -------
    float
        The fraction of labelled cells that lie in the cluster matched to their label.

    Examples
    --------
    >>> import scml_sc
    >>> scml_sc.metrics.cluster_accuracy(["B", "B", "T", "T"], [7, 7, 1, 2])
    0.75
    """
    labels = as_categories(true, "`true`")
    counts = count_cells(labels, as_categories(predicted, "`predicted`", len(labels))).to_numpy()
    return float(counts[_best_matching(counts)].sum() / counts.sum())


@public_function
def agreement(adata: AnnData, labels: str, clusters: str) -> Agreement:
    """Compare clusters with cell types, overall and for each cell type.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    {label_column}
    clusters
        Column of `obs` that holds the clusters, such as ``"cdc"``, ``"kmeans"`` or ``"leiden"``.

    Returns
    -------
    Agreement
        ACC, ARI and NMI, a table with the accuracy of each cell type, and the contingency table.

    Examples
    --------
    >>> import anndata, pandas as pd, scml_sc
    >>> obs = pd.DataFrame({"type": ["B", "B", "T", "T", None], "cluster": list("00122")}, index=list("abcde"))
    >>> result = scml_sc.metrics.agreement(anndata.AnnData(obs=obs), "type", "cluster")
    >>> result.accuracy, result.n_unlabelled
    (0.75, 1)
    >>> result.per_type["accuracy"].to_dict()
    {'B': 1.0, 'T': 0.5}
    """
    result = _score_clusters(obs_categories(adata, labels), obs_categories(adata, clusters))
    result.per_type.index.name = result.contingency.index.name = labels
    result.contingency.columns.name = clusters
    return result


def clustering_scores(
    points: np.ndarray, types: pd.Categorical, *, name: str, cdc_k: int, cdc_ratio: float, seed: int, n_jobs: int = -1
) -> dict[str, float]:
    """Cluster an embedding by K-means and by CDC, as the paper does, and score both. A failure gives NaN and warns."""
    is_labelled = types.codes >= 0
    scores = {f"{method}_{score}": np.nan for method in ("kmeans", "cdc") for score in ("accuracy", "ari", "nmi")}
    scores["cdc_n_clusters"] = np.nan
    for method in ("kmeans", "cdc"):
        try:
            if method == "kmeans":  # the number of types says nothing about the unlabelled cells
                clusters = pd.Categorical(cluster_by_kmeans(points[is_labelled], len(types.categories), seed=seed))
            else:  # without the unlabelled cells, CDC would see gaps that are not in the embedding
                codes = cluster_by_cdc(points, k=cdc_k, ratio=cdc_ratio, n_jobs=n_jobs).clusters
                clusters = pd.Categorical(codes)[is_labelled]
                scores["cdc_n_clusters"] = len(clusters.categories)  # includes clusters of only unlabelled cells
        except ValueError as error:
            warn(f"The {method} scores of {name} are NaN. {error}")
        else:
            result = _score_clusters(types.dropna(), clusters)
            scores |= {f"{method}_accuracy": result.accuracy, f"{method}_ari": result.ari, f"{method}_nmi": result.nmi}
    return scores


def _score_clusters(labels: pd.Categorical, clusters: pd.Categorical) -> Agreement:
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    table = count_cells(labels, clusters)
    counts = table.to_numpy()
    types, matches = _best_matching(counts)
    hits, match, match_sizes = np.zeros(len(counts)), np.full(len(counts), -1), np.ones(len(counts))
    hits[types], match[types], match_sizes[types] = counts[types, matches], matches, counts.sum(axis=0)[matches]
    sizes = counts.sum(axis=1)
    per_type = pd.DataFrame(
        {
            "n_cells": sizes,
            "cluster": pd.Categorical.from_codes(match, table.columns),
            "accuracy": hits / sizes,
            "precision": hits / match_sizes,
            "f1": 2 * hits / (sizes + match_sizes),
        },
        index=table.index,
    )
    is_labelled = labels.codes >= 0
    codes = labels.codes[is_labelled], clusters.codes[is_labelled]
    return Agreement(
        accuracy=float(hits.sum() / sizes.sum()),
        ari=float(adjusted_rand_score(*codes)),
        nmi=float(normalized_mutual_info_score(*codes)),
        n_cells=int(is_labelled.sum()),
        n_unlabelled=int((~is_labelled).sum()),
        per_type=per_type,
        contingency=table,
    )


def _best_matching(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the Hungarian matching, without pairs that share no cell."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(counts, maximize=True)
    shared = counts[rows, columns] > 0
    return rows[shared], columns[shared]
