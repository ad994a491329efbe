"""How well a classifier tells the labels apart in an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.runtime import Seed, as_seed, whole_number
from .._select import CELLS_PER_TRAINING_CELL, as_categories, check_classes, labelled_rows
from ._inputs import as_dense

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

KNN_NEIGHBORS = 5
_N_SPLITS = 5
_MOST_TEST_CELLS = 20_000
_MOST_SVM_TRAINING_CELLS = 5_000  # training is quadratic
_SVM_RADIUS = 5.0  # about that of a UMAP
_SVM_FARTHEST = 100 * _SVM_RADIUS


def knn_accuracy(Y: ArrayLike, labels: ArrayLike, *, k: int = KNN_NEIGHBORS, random_state: Seed = 0) -> float:
    """Score how well a cell's neighbours in an embedding predict its label (the paper's knnACC).

    A nearest-neighbour classifier learns from a random quarter of the labelled cells, and is tested on the others, or
    on 20,000 of them if there are more.

    Parameters
    ----------
    Y
        Embedding, cells by dimensions.
    labels
        A label per cell. Cells with a missing label are left out.
    k
        Number of neighbours that vote.
    random_state
        Seed of the splits.

    Returns
    -------
    float
        Mean test accuracy over five splits.

    Examples
    --------
    >>> import scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> Y, labels = make_blobs(200, centers=[[0, 0], [20, 0]], random_state=0)
    >>> scml_sc.metrics.knn_accuracy(Y, labels)
    1.0
    """
    from sklearn.neighbors import KNeighborsClassifier

    whole_number("k", k)
    points, codes = _labelled_points(Y, labels, n_training=k)
    return _mean_accuracy(KNeighborsClassifier(k), points, codes, most_training=len(points), seed=as_seed(random_state))


def svm_accuracy(Y: ArrayLike, labels: ArrayLike, *, random_state: Seed = 0) -> float:
    """Score how well straight lines separate the labels in an embedding (the paper's svmACC).

    A one-against-one linear SVM learns from a random quarter of the labelled cells (at most 5,000) and is tested on the
    others (at most 20,000). The embedding is first scaled to a fixed radius, so that its units do not matter.

    Parameters
    ----------
    Y
        Embedding, cells by dimensions.
    labels
        A label per cell. Cells with a missing label are left out.
    random_state
        Seed of the splits.

    Returns
    -------
    float
        Mean test accuracy over five splits.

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
    points, seed = _at_standard_scale(points), as_seed(random_state)
    return _mean_accuracy(SVC(kernel="linear"), points, codes, most_training=_MOST_SVM_TRAINING_CELLS, seed=seed)


def _labelled_points(Y: ArrayLike, labels: ArrayLike, *, n_training: int) -> tuple[np.ndarray, np.ndarray]:
    points = as_dense(Y, "`Y`")
    categories = as_categories(labels, "`labels`", len(points))
    check_classes(categories, "`labels`", n_training=n_training)
    rows = labelled_rows(categories)
    return points[rows].astype(np.float64), categories.codes[rows]


def _at_standard_scale(points: np.ndarray) -> np.ndarray:
    centred = points - np.median(points, axis=0)
    radii = np.linalg.norm(centred, axis=1)
    if not radii.any():
        return centred
    # A high quantile, since the median lies within one cluster if that holds most of the cells.
    scale = _SVM_RADIUS / np.quantile(radii[radii > 0], 0.9)
    # Far outliers are drawn in: the solver's time grows with the largest coordinate.
    return centred * (scale / np.maximum(radii * scale / _SVM_FARTHEST, 1))[:, None]


def _mean_accuracy(classifier: Any, points: np.ndarray, codes: np.ndarray, *, most_training: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    n_training = min(len(points) // CELLS_PER_TRAINING_CELL, most_training)
    accuracies = []
    for _ in range(_N_SPLITS):
        training, test = np.split(rng.permutation(len(points))[: n_training + _MOST_TEST_CELLS], [n_training])
        if np.ptp(codes[training]):
            predicted = classifier.fit(points[training], codes[training]).predict(points[test])
        else:  # an SVM refuses a single class
            predicted = codes[training[0]]
        accuracies.append(np.mean(predicted == codes[test]))
    return float(np.mean(accuracies))
