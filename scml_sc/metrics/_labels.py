"""Scores of how well clusters, or classifiers of an embedding, recover the cell types."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.clustering import cluster_by_cdc, cluster_by_kmeans
from .._core.runtime import Seed, as_matrix, as_seed, check_integer, warn
from .._select import as_categories, count_cells, labelled_rows, obs_categories, to_dense
from .._utils import public_function, with_shared_docs

KNN_NEIGHBORS = 5
_N_SPLITS = 5
_CELLS_PER_TRAINING_CELL = 4
_MAX_TEST_CELLS = 20_000
_MAX_SVM_TRAINING_CELLS = 5_000  # training takes quadratic time
_SVM_RADIUS = 5.0  # about the radius of a UMAP embedding
_SVM_MAX_RADIUS = 100 * _SVM_RADIUS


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
    per_type = pd.DataFrame({"n_cells": sizes, "cluster": pd.Categorical.from_codes(match, table.columns)}, table.index)
    per_type = per_type.assign(accuracy=hits / sizes, precision=hits / match_sizes, f1=2 * hits / (sizes + match_sizes))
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


@with_shared_docs
def knn_accuracy(Y: ArrayLike, labels: ArrayLike, *, k: int = KNN_NEIGHBORS, random_state: Seed = 0) -> float:
    """Score how well a cell's neighbours in an embedding predict its label (the paper's knnACC).

    A nearest-neighbour classifier is trained on a random quarter of the labelled cells, and tested on up to 20,000
    of the others.

    Parameters
    ----------
    Y
        The embedding, as a matrix of cells by dimensions.
    {label_array}
    k
        Number of neighbours that vote on a cell's label. Default: 5.
    {split_seed}

    Returns
    -------
    float
        The mean test accuracy over five splits.

    Examples
    --------
    >>> import scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> Y, labels = make_blobs(200, centers=[[0, 0], [20, 0]], random_state=0)
    >>> scml_sc.metrics.knn_accuracy(Y, labels)
    1.0
    """
    from sklearn.neighbors import KNeighborsClassifier

    check_integer("k", k)
    points, codes = _labelled_points(Y, labels, n_training=k)
    return _mean_accuracy(KNeighborsClassifier(k), points, codes, max_training=len(points), seed=as_seed(random_state))


@with_shared_docs
def svm_accuracy(Y: ArrayLike, labels: ArrayLike, *, random_state: Seed = 0) -> float:
    """Score how well straight lines separate the labels in an embedding (the paper's svmACC).

    A one-vs-one linear SVM is trained on a random quarter of the labelled cells (at most 5,000), and tested on up to
    20,000 of the others. The embedding is first scaled to a fixed radius, so that its units do not matter.

    Parameters
    ----------
    Y
        The embedding, as a matrix of cells by dimensions.
    {label_array}
    {split_seed}

    Returns
    -------
    float
        The mean test accuracy over five splits.

    Examples
    --------
    >>> import scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> Y, labels = make_blobs(200, centers=[[0, 0], [20, 0]], random_state=0)
    >>> scml_sc.metrics.svm_accuracy(Y, labels)
    1.0
    """
    from sklearn.svm import SVC

    points, codes = _labelled_points(Y, labels, n_training=2)
    points, seed = _scale_for_svm(points), as_seed(random_state)
    return _mean_accuracy(SVC(kernel="linear"), points, codes, max_training=_MAX_SVM_TRAINING_CELLS, seed=seed)


def check_classes(labels: pd.Categorical, name: str, *, n_training: int) -> None:
    """Raise unless there are two classes, and enough labelled cells to train a classifier on `n_training`."""
    if len(labels.categories) < 2:
        raise ValueError(
            f"{name} has only one label, {str(labels.categories[0])!r}, so there is nothing to separate. "
            "Pass labels with at least two cell types."
        )
    if (n_labelled := int((labels.codes >= 0).sum())) < _CELLS_PER_TRAINING_CELL * n_training:
        raise ValueError(
            f"{name} labels {n_labelled} cells, but training needs {n_training} and uses only a quarter. "
            f"Pass at least {_CELLS_PER_TRAINING_CELL * n_training} labelled cells."
        )


def _labelled_points(Y: ArrayLike, labels: ArrayLike, *, n_training: int) -> tuple[np.ndarray, np.ndarray]:
    points = to_dense(as_matrix(Y, "`Y`"))
    categories = as_categories(labels, "`labels`", len(points))
    check_classes(categories, "`labels`", n_training=n_training)
    rows = labelled_rows(categories)
    return points[rows].astype(np.float64), categories.codes[rows]


def _scale_for_svm(points: np.ndarray) -> np.ndarray:
    centered = points - np.median(points, axis=0)
    radii = np.linalg.norm(centered, axis=1)
    if not radii.any():
        return centered
    # A high quantile, since the median lies within one cluster if that holds most of the cells.
    scale = _SVM_RADIUS / np.quantile(radii[radii > 0], 0.9)
    # Far outliers are clipped, because the solver's time grows with the largest coordinate.
    return centered * (scale / np.maximum(radii * scale / _SVM_MAX_RADIUS, 1))[:, None]


def _mean_accuracy(classifier: Any, points: np.ndarray, codes: np.ndarray, *, max_training: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    n_training = min(len(points) // _CELLS_PER_TRAINING_CELL, max_training)
    accuracies = []
    for _ in range(_N_SPLITS):
        training, test = np.split(rng.permutation(len(points))[: n_training + _MAX_TEST_CELLS], [n_training])
        if np.ptp(codes[training]):
            predicted = classifier.fit(points[training], codes[training]).predict(points[test])
        else:  # an SVM refuses a single class
            predicted = codes[training[0]]
        accuracies.append(np.mean(predicted == codes[test]))
    return float(np.mean(accuracies))
