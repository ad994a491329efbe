"""Scores of how well a classifier can predict the cell types from an embedding."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.runtime import Seed, as_matrix, as_seed, check_integer
from .._select import CELLS_PER_TRAINING_CELL, as_categories, check_classes, labelled_rows, to_dense
from .._utils import with_shared_docs

KNN_NEIGHBORS = 5
_N_SPLITS = 5
_MAX_TEST_CELLS = 20_000
_MAX_SVM_TRAINING_CELLS = 5_000  # training takes quadratic time
_SVM_RADIUS = 5.0  # about the radius of a UMAP embedding
_SVM_MAX_RADIUS = 100 * _SVM_RADIUS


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
    random_state
        Seed for splitting the cells into training and test sets. Default: 0.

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
    random_state
        Seed for splitting the cells into training and test sets. Default: 0.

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
    n_training = min(len(points) // CELLS_PER_TRAINING_CELL, max_training)
    accuracies = []
    for _ in range(_N_SPLITS):
        training, test = np.split(rng.permutation(len(points))[: n_training + _MAX_TEST_CELLS], [n_training])
        if np.ptp(codes[training]):
            predicted = classifier.fit(points[training], codes[training]).predict(points[test])
        else:  # an SVM refuses a single class
            predicted = codes[training[0]]
        accuracies.append(np.mean(predicted == codes[test]))
    return float(np.mean(accuracies))
