"""Scores of how well an embedding, or a set of landmarks, preserves the structure of the data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.fidelity import Pairs, count_broken_necks, find_islands, mutual_pairs
from .._core.runtime import Matrix, Seed, as_matrix, as_seed, check_integer
from .._select import as_categories, labelled_rows, quote_names, to_dense
from .._utils import with_shared_docs

RECALL_NEIGHBORS, RECALL_CELLS = 15, 5_000
_NECK_NEIGHBORS, NECK_CELLS = 15, 50_000
MAX_PAIRS = 5_000_000
_GROUP_SIZE = 50
_BLOCK_ENTRIES = 1 << 22
_MAX_TREE_DIMENSIONS = 10


@with_shared_docs
def congruence(X: ArrayLike, Y: ArrayLike, *, max_pairs: int = MAX_PAIRS, random_state: Seed = 0) -> float:
    """Score global structure by the cosine similarity of the pairwise distances (CC, the paper's eq. 21).

    The score is near 0.95 for almost any reasonable embedding, so read it together with :func:`rank_correlation`.

    Parameters
    ----------
    {X_and_Y}
    {pair_sampling}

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


@with_shared_docs
def rank_correlation(X: ArrayLike, Y: ArrayLike, *, max_pairs: int = MAX_PAIRS, random_state: Seed = 0) -> float:
    """Score global structure by Spearman's correlation between pairwise distances.

    Parameters
    ----------
    {X_and_Y}
    {pair_sampling}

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
    return cosine(centered_ranks(before, "`X`"), centered_ranks(after, "`Y`"))


@with_shared_docs
def neighbor_recall(
    X: ArrayLike, Y: ArrayLike, *, k: int = RECALL_NEIGHBORS, max_cells: int = RECALL_CELLS, random_state: Seed = 0
) -> float:
    """Score local structure by the fraction of each cell's nearest neighbours that the embedding preserves.

    Parameters
    ----------
    {X_and_Y}
    k
        Number of nearest neighbours by Euclidean distance, not counting the cell itself. Default: 15.
    max_cells
        Maximum number of cells to average over. If there are more, a random sample is used, whose exact neighbours are
        still searched among all cells. Default: 5,000.
    random_state
        Seed for sampling the cells. Default: 0.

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
    X, Y = _as_matrix_pair(X, Y)
    check_integer("k", k)
    check_integer("max_cells", max_cells)
    if k >= X.shape[0]:
        raise ValueError(f"`k={k}` neighbours need more than {k} cells, but there are {X.shape[0]}. Lower `k`.")
    queries = sample_cells(X.shape[0], max_cells, as_seed(random_state))
    return shared_fraction(exact_neighbors(X, queries, k), exact_neighbors(Y, queries, k))


@with_shared_docs
def broken_necks(X: ArrayLike, Y: ArrayLike, *, max_cells: int = NECK_CELLS, random_state: Seed = 0) -> int:
    """Count the connections between populations ("necks") that the data have and an embedding breaks.

    The first two dimensions are binned, with 64 bins across the middle 98% of the cells, and occupied bins that touch
    form an island. Two islands are connected in the data if ``pairs >= max(10, 1.5 * sqrt(n))``, where ``pairs`` counts
    the mutual 15-nearest neighbours between them and ``n`` the cells of the smaller one. The score is the number of
    islands minus the number that would remain if connected ones were merged.

    Parameters
    ----------
    {X_and_Y}
    max_cells
        Maximum number of cells in which pairs and sizes are counted. If there are more, a random sample is used.
        Default: 50,000.
    random_state
        Seed for sampling the cells. Default: 0.

    Returns
    -------
    int
        0 if every gap between islands is also a gap in the data. An embedding without any gap scores 0 too, so read
        this together with :func:`knn_accuracy` or a clustering score.

    Examples
    --------
    >>> import numpy as np, scml_sc
    >>> strip = np.random.default_rng(0).uniform(size=(10_000, 2)) * [2, 1]
    >>> torn = strip + (strip[:, :1] > 1) * [0.5, 0]
    >>> scml_sc.metrics.broken_necks(strip, strip), scml_sc.metrics.broken_necks(strip, torn)
    (0, 1)
    """
    X, Y = _as_matrix_pair(X, Y)
    check_integer("max_cells", max_cells, 2)
    cells, pairs = sample_mutual_neighbors(X, max_cells, as_seed(random_state))
    return count_broken_necks(find_islands(to_dense(Y))[cells], pairs)


@with_shared_docs
def odoc(X: ArrayLike, labels: ArrayLike, landmarks: ArrayLike) -> float:
    """Score how well landmarks represent each cell type (offset distance of centroids, the paper's eq. 20).

    Parameters
    ----------
    X
        The data, as a dense or sparse matrix of cells by features.
    {label_array}
    landmarks
        One boolean per cell, such as ``adata.obs["scml_landmark"]``, or row numbers. Every label needs a landmark.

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
    missed = categories.categories.difference(categories[is_landmark].remove_unused_categories().categories, sort=False)
    if len(missed):
        raise ValueError(f"No landmark has the label(s) {quote_names(missed)}, so ODOC is undefined. Set them to NaN.")
    rows = labelled_rows(categories)
    offsets = _centroids(matrix, categories, rows) - _centroids(matrix, categories, rows[is_landmark[rows]])
    return float(np.square(offsets).sum())


def sample_mutual_neighbors(matrix: Matrix, max_cells: int, seed: int) -> tuple[np.ndarray, Pairs]:
    """Return a sample of the cells, and the pairs of mutual nearest neighbours in it as indices into the sample."""
    cells = sample_cells(matrix.shape[0], max_cells, seed)
    indices = np.arange(len(cells))
    neighbors = exact_neighbors(matrix[cells], indices, min(_NECK_NEIGHBORS, len(cells) - 1))
    return cells, mutual_pairs(neighbors, (neighbors[neighbors] == indices[:, None, None]).any(axis=2))


def shared_fraction(first: np.ndarray, second: np.ndarray) -> float:
    """Return the fraction of entries that two tables of neighbours have in common, row by row."""
    merged = np.sort(np.hstack([first, second]), axis=1)
    return float((merged[:, 1:] == merged[:, :-1]).sum() / first.size)


def _as_matrix_pair(X: ArrayLike, Y: ArrayLike) -> tuple[Matrix, Matrix]:
    """Return the data and their embedding as finite matrices, after checking that they can be compared."""
    data, points = as_matrix(X, "`X`"), as_matrix(Y, "`Y`")
    if data.shape[0] != points.shape[0]:
        raise ValueError(f"`X` has {data.shape[0]} rows and `Y` has {points.shape[0]}. Pass the same cells in both.")
    check_spread(data, "`X`")
    check_spread(points, "`Y`")
    return data, points


def _distance_pair(X: ArrayLike, Y: ArrayLike, max_pairs: int, random_state: Seed) -> tuple[np.ndarray, np.ndarray]:
    X, Y = _as_matrix_pair(X, Y)
    check_integer("max_pairs", max_pairs)
    seed = as_seed(random_state)
    before = pair_distances(X, "`X`", seed=seed, max_pairs=max_pairs)
    return before, pair_distances(Y, "`Y`", seed=seed, max_pairs=max_pairs)


def _as_mask(landmarks: ArrayLike, n_cells: int) -> np.ndarray:
    values = np.asarray(landmarks)
    if values.dtype == bool and values.shape == (n_cells,):
        return values
    if values.dtype.kind not in "iu" or values.ndim != 1 or np.any((values < 0) | (values >= n_cells)):
        raise ValueError(f"`landmarks` must be {n_cells} booleans, one per cell, or row numbers below {n_cells}.")
    mask = np.zeros(n_cells, bool)
    mask[values] = True
    if mask.sum() < len(values):
        raise ValueError("`landmarks` repeats a row number. If it holds flags of 0 and 1, convert it to booleans.")
    return mask


def _centroids(matrix: Matrix, labels: pd.Categorical, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(labels.categories), matrix.shape[1]))
    step = max(_BLOCK_ENTRIES // matrix.shape[1], 1)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        entries = np.ones(len(block)), (labels.codes[block], np.arange(len(block)))
        sums += to_dense(sparse.csr_matrix(entries, shape=(len(sums), len(block))) @ matrix[block])
    return sums / np.bincount(labels.codes[rows])[:, None]


def check_spread(matrix: Matrix, name: str) -> None:
    """Raise an error unless the matrix has at least two different rows."""
    if matrix.shape[0] < 2:
        raise ValueError(f"Distances need at least two cells, but {name} has {matrix.shape[0]}.")
    if not (matrix.max(axis=0) != matrix.min(axis=0)).sum():
        raise ValueError(f"All cells are identical in {name}, so it has no structure. Check how it was computed.")


def pair_distances(matrix: Matrix, name: str, *, seed: int, max_pairs: int = MAX_PAIRS) -> np.ndarray:
    """Return the distances of all pairs of rows, or of a sample that depends only on their number and the seed."""
    check_spread(matrix, name)
    n_cells = matrix.shape[0]
    if n_cells * (n_cells - 1) // 2 <= max_pairs:
        return _all_distances(matrix)
    # Take all pairs within many small random groups. Every pair is equally likely, and each row read is used often.
    rng, size = np.random.default_rng(seed), min(_GROUP_SIZE, n_cells)
    distances, step = np.empty(max_pairs), size * (size - 1) // 2
    for start in range(0, max_pairs, step):
        group = rng.choice(n_cells, size, replace=False)
        distances[start : start + step] = _all_distances(matrix[group])[: max_pairs - start]
    if not distances.any():
        raise ValueError(f"Nearly all cells are identical in {name}: no sampled pair differs. Raise `max_pairs`.")
    return distances


def cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.clip(first @ second / np.linalg.norm(first) / np.linalg.norm(second), -1, 1))


def centered_ranks(distances: np.ndarray, name: str) -> np.ndarray:
    """Return ranks with mean 0, so that their cosine is Spearman's correlation."""
    from scipy.stats import rankdata

    if not np.ptp(distances):
        raise ValueError(f"All distances in {name} are equal, so they cannot be ranked. Pass more cells.")
    return rankdata(distances) - (len(distances) + 1) / 2


def sample_cells(n_cells: int, max_cells: int, seed: int) -> np.ndarray:
    """Return the indices of all cells, or of a random sample of `max_cells`."""
    if n_cells <= max_cells:
        return np.arange(n_cells)
    return np.random.default_rng(seed).choice(n_cells, max_cells, replace=False)


def exact_neighbors(matrix: Matrix, queries: np.ndarray, k: int) -> np.ndarray:
    """Return the exact `k` nearest neighbours of each query row, excluding the row itself."""
    from scipy.spatial import cKDTree
    from sklearn.neighbors import NearestNeighbors

    if not sparse.issparse(matrix) and matrix.shape[1] <= _MAX_TREE_DIMENSIONS:
        found = cKDTree(matrix, balanced_tree=False).query(matrix[queries], k + 1)[1]
    else:
        matrix = matrix if matrix.dtype == np.float32 else matrix.astype(np.float64, copy=False)
        search = NearestNeighbors(n_neighbors=k + 1, algorithm="brute").fit(matrix)
        found = search.kneighbors(matrix[queries], return_distance=False)
    # Among duplicates a cell need not come first in its own list, or be in it at all.
    is_self = found == queries[:, None]
    is_self[~is_self.any(axis=1), -1] = True
    return found[~is_self].reshape(len(queries), k)


def _all_distances(matrix: Matrix) -> np.ndarray:
    from scipy.spatial.distance import pdist

    if not sparse.issparse(matrix):
        return pdist(matrix.astype(np.float64, copy=False))
    step = max(_BLOCK_ENTRIES // matrix.shape[0], 1)
    squared = np.zeros(matrix.shape[0] * (matrix.shape[0] - 1) // 2)
    for start in range(0, matrix.shape[1], step):
        squared += pdist(matrix[:, start : start + step].toarray().astype(np.float64, copy=False), "sqeuclidean")
    return np.sqrt(squared)
