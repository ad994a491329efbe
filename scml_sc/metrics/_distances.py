"""Pairwise distances, sampled alike for an input and its embeddings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix

MAX_PAIRS = 5_000_000
_GROUP_SIZE = 50
_BLOCK_ENTRIES = 1 << 22


def check_spread(matrix: Matrix, name: str) -> None:
    """Refuse a matrix whose rows are all the same."""
    if matrix.shape[0] < 2:
        raise ValueError(f"Distances need at least two cells, but {name} has {matrix.shape[0]}.")
    if not (matrix.max(axis=0) != matrix.min(axis=0)).sum():
        raise ValueError(
            f"All cells are identical in {name}, so it has no structure to compare. Check how it was made."
        )


def pair_distances(matrix: Matrix, name: str, *, seed: int, max_pairs: int = MAX_PAIRS) -> np.ndarray:
    """Return the distances of all pairs of rows, or of a sample that depends only on their number and the seed."""
    check_spread(matrix, name)
    n_cells = matrix.shape[0]
    if n_cells * (n_cells - 1) // 2 <= max_pairs:
        return _all_distances(matrix)
    # All pairs within many small random groups: each pair is uniformly drawn, and a fetched row serves many.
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


def _all_distances(matrix: Matrix) -> np.ndarray:
    from scipy.spatial.distance import pdist

    if not sparse.issparse(matrix):
        return pdist(matrix.astype(np.float64, copy=False))
    step = max(_BLOCK_ENTRIES // matrix.shape[0], 1)
    squared = np.zeros(matrix.shape[0] * (matrix.shape[0] - 1) // 2)
    for start in range(0, matrix.shape[1], step):
        squared += pdist(matrix[:, start : start + step].toarray().astype(np.float64, copy=False), "sqeuclidean")
    return np.sqrt(squared)
