"""How well an embedding, or a set of landmarks, keeps the structure of its input."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix, Seed, as_matrix, as_seed, whole_number
from .._select import as_categories, labelled_rows, listing
from ._distances import MAX_PAIRS, check_spread, cosine, pair_distances
from ._inputs import as_matrix_pair

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

MAX_QUERIES = 5_000
RECALL_NEIGHBORS = 15
_MOST_TREE_DIMENSIONS = 10
_BLOCK_ENTRIES = 1 << 22


def congruence(X: ArrayLike, Y: ArrayLike, *, max_pairs: int = MAX_PAIRS, random_state: Seed = 0) -> float:
    """Score global structure by the cosine between pairwise distances (CC, the paper's eq. 21).

    It is near 0.95 for almost any sensible layout, so read it together with :func:`rank_correlation`.

    Parameters
    ----------
    X
        Input, cells by features; dense or sparse.
    Y
        Its embedding.
    max_pairs
        With more pairs of cells than this, a random sample of this many is used. The default is exact to 3,162 cells.
    random_state
        Seed of the sample.

    Returns
    -------
    float
        1 if the Euclidean distances are proportional, and never below 0.

    Examples
    --------
    >>> import scml_sc
    >>> round(scml_sc.metrics.congruence([[0, 0], [3, 0], [0, 4]], [[0], [3], [-4]]), 4)
    0.9864
    """
    return cosine(*_distance_pair(X, Y, max_pairs, random_state))


def rank_correlation(X: ArrayLike, Y: ArrayLike, *, max_pairs: int = MAX_PAIRS, random_state: Seed = 0) -> float:
    """Score global structure by Spearman's correlation between pairwise distances.

    Parameters
    ----------
    X
        Input, cells by features; dense or sparse.
    Y
        Its embedding.
    max_pairs
        With more pairs of cells than this, a random sample of this many is used. The default is exact to 3,162 cells.
    random_state
        Seed of the sample.

    Returns
    -------
    float
        1 if the Euclidean distances are in the same order, and near 0 for a random layout.

    Examples
    --------
    >>> import scml_sc
    >>> round(scml_sc.metrics.rank_correlation([[0], [1], [3]], [[0], [2], [3]]), 4)
    0.5
    """
    before, after = _distance_pair(X, Y, max_pairs, random_state)
    return cosine(centred_ranks(before, "`X`"), centred_ranks(after, "`Y`"))


def neighbor_recall(
    X: ArrayLike, Y: ArrayLike, *, k: int = RECALL_NEIGHBORS, max_cells: int = MAX_QUERIES, random_state: Seed = 0
) -> float:
    """Score local structure by the share of each cell's nearest neighbours that stay so in the embedding.

    Parameters
    ----------
    X
        Input, cells by features; dense or sparse.
    Y
        Its embedding.
    k
        Number of Euclidean neighbours, the cell itself not counted.
    max_cells
        With more cells than this, the mean is over a random sample of this many. Their neighbours are always exact,
        and sought among all cells.
    random_state
        Seed of the sample.

    Returns
    -------
    float
        From 0 to 1. It falls as cells are added, so compare it only between embeddings of the same cells.

    Examples
    --------
    >>> import scml_sc
    >>> scml_sc.metrics.neighbor_recall([[0], [1], [3], [7]], [[0], [1], [6], [7]], k=1)
    0.75
    """
    X, Y = as_matrix_pair(X, Y)
    whole_number("k", k)
    whole_number("max_cells", max_cells)
    if k >= X.shape[0]:
        raise ValueError(f"`k={k}` neighbours need more than {k} cells, but there are {X.shape[0]}. Lower `k`.")
    check_spread(X, "`X`")
    check_spread(Y, "`Y`")
    queries = sample_cells(X.shape[0], max_cells, as_seed(random_state))
    return shared_fraction(nearest_others(X, queries, k), nearest_others(Y, queries, k))


def odoc(X: ArrayLike, labels: ArrayLike, landmarks: ArrayLike) -> float:
    """Score how well landmarks stand for each cell type (offset distance of centroids, the paper's eq. 20).

    Parameters
    ----------
    X
        Cells by features; dense or sparse.
    labels
        A label per cell. Cells with a missing label are left out. Every label needs a landmark.
    landmarks
        A boolean per cell, such as ``adata.obs["scml_landmark"]``, or row numbers.

    Returns
    -------
    float
        The squared distance between a label's centroid and that of its landmarks, summed over labels. Lower is better.

    Examples
    --------
    >>> import scml_sc
    >>> scml_sc.metrics.odoc([[0], [2], [10], [16]], ["B", "B", "T", "T"], [0, 3])
    10.0
    """
    matrix = as_matrix(X, "`X`")
    categories = as_categories(labels, "`labels`", matrix.shape[0])
    is_landmark = _as_mask(landmarks, len(categories))
    if missed := labels_without_landmark(categories, is_landmark):
        raise ValueError(
            f"No landmark has the label(s) {listing(missed)}, so ODOC is undefined. "
            "Set those labels to NaN, or take more landmarks (a lower `k1`)."
        )
    rows = labelled_rows(categories)
    offsets = _centroids(matrix, categories, rows) - _centroids(matrix, categories, rows[is_landmark[rows]])
    return float(np.square(offsets).sum())


def labels_without_landmark(labels: pd.Categorical, is_landmark: np.ndarray) -> list[object]:
    """Return the labels that no landmark has."""
    return list(labels.categories.difference(labels[is_landmark].remove_unused_categories().categories, sort=False))


def centred_ranks(distances: np.ndarray, name: str) -> np.ndarray:
    """Return ranks with mean 0, so that their cosine is Spearman's correlation."""
    from scipy.stats import rankdata

    if not np.ptp(distances):
        raise ValueError(f"All distances in {name} are equal, so they cannot be ranked. Pass more cells.")
    return rankdata(distances) - (len(distances) + 1) / 2


def sample_cells(n_cells: int, most: int, seed: int) -> np.ndarray:
    """Return all rows, or `most` random ones."""
    return np.arange(n_cells) if n_cells <= most else np.random.default_rng(seed).choice(n_cells, most, replace=False)


def nearest_others(matrix: Matrix, queries: np.ndarray, k: int) -> np.ndarray:
    """Return the exact `k` nearest other rows of each query row."""
    from scipy.spatial import cKDTree
    from sklearn.neighbors import NearestNeighbors

    if not sparse.issparse(matrix) and matrix.shape[1] <= _MOST_TREE_DIMENSIONS:
        found = cKDTree(matrix, balanced_tree=False).query(matrix[queries], k + 1)[1]
    else:
        matrix = matrix if matrix.dtype == np.float32 else matrix.astype(np.float64, copy=False)
        search = NearestNeighbors(n_neighbors=k + 1, algorithm="brute").fit(matrix)
        found = search.kneighbors(matrix[queries], return_distance=False)
    # Among duplicates a cell need not come first in its own list, or be in it at all.
    is_self = found == queries[:, None]
    is_self[~is_self.any(axis=1), -1] = True
    return found[~is_self].reshape(len(queries), k)


def shared_fraction(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of entries that two tables of neighbours have in common, row by row."""
    merged = np.sort(np.hstack([first, second]), axis=1)
    return float((merged[:, 1:] == merged[:, :-1]).sum() / first.size)


def _distance_pair(X: ArrayLike, Y: ArrayLike, max_pairs: int, random_state: Seed) -> tuple[np.ndarray, np.ndarray]:
    X, Y = as_matrix_pair(X, Y)
    whole_number("max_pairs", max_pairs)
    seed = as_seed(random_state)
    before = pair_distances(X, "`X`", seed=seed, max_pairs=max_pairs)
    return before, pair_distances(Y, "`Y`", seed=seed, max_pairs=max_pairs)


def _as_mask(landmarks: ArrayLike, n_cells: int) -> np.ndarray:
    chosen = np.asarray(landmarks)
    if chosen.dtype == bool and chosen.shape == (n_cells,):
        return chosen
    if chosen.dtype.kind not in "iu" or chosen.ndim != 1 or np.any((chosen < 0) | (chosen >= n_cells)):
        raise ValueError(f"`landmarks` must be {n_cells} booleans, one per cell, or row numbers below {n_cells}.")
    mask = np.zeros(n_cells, bool)
    mask[chosen] = True
    if mask.sum() < len(chosen):
        raise ValueError("`landmarks` repeats a row number. If it holds flags of 0 and 1, convert it to booleans.")
    return mask


def _centroids(matrix: Matrix, labels: pd.Categorical, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(labels.categories), matrix.shape[1]))
    step = max(_BLOCK_ENTRIES // matrix.shape[1], 1)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        entries = np.ones(len(block)), (labels.codes[block], np.arange(len(block)))
        part = sparse.csr_matrix(entries, shape=(len(sums), len(block))) @ matrix[block]
        sums += part.toarray() if sparse.issparse(part) else part
    return sums / np.bincount(labels.codes[rows])[:, None]
