"""Pairwise distances and exact neighbours, with the same sample of cells for the data and their embeddings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix

MAX_PAIRS = 5_000_000
_GROUP_SIZE = 50
_BLOCK_ENTRIES = 1 << 22
_MAX_TREE_DIMENSIONS = 10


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
    """Return the cosine of the angle between two vectors."""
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
