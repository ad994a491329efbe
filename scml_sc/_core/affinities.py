"""Steps 4 and 5: early aggregation, and the landmarks' Gaussian affinities."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .index import Neighbors
from .landmarks import Landmarks
from .spaces import Space
from .threads import Workers

_ENTRIES_PER_BLOCK = 2**17


def default_k2(n_landmarks: int) -> int:
    """Return the paper's number of neighbours among landmarks (eq. 18)."""
    if n_landmarks >= 1_000:
        return int(np.ceil(np.log2(n_landmarks))) + 18
    if n_landmarks >= 50:
        return -(-n_landmarks // 50) + 8
    return min(n_landmarks, 9)


def aggregate(space: Space, plain: Neighbors, landmarks: Landmarks, gamma: float, workers: Workers) -> Neighbors:
    """Shorten the distances between landmarks whose lists overlap, and return each one's nearest (eqs. 1 and 2).

    Distances only shrink, so the new nearest are among the `plain` nearest and the landmarks with an overlap.
    """
    n_landmarks, k2 = plain.indices.shape
    shape = (n_landmarks, len(landmarks.popularity))
    weighted = as_graph(landmarks.lists, landmarks.popularity[landmarks.lists].astype(np.float64), shape[1])
    holders = as_graph(landmarks.lists, np.ones(landmarks.lists.shape), shape[1]).T.tocsr()
    totals = weighted.sum(axis=1)
    indices, distances = np.empty_like(plain.indices), np.empty_like(plain.distances)

    def shorten(start: int, stop: int) -> None:
        shared = weighted[start:stop] @ holders
        # A half marks the plain neighbours without changing the whole part, which is the shared popularity.
        shared = shared + as_graph(plain.indices[start:stop], np.full((stop - start, k2), 0.5), n_landmarks)
        rows = np.repeat(np.arange(start, stop), np.diff(shared.indptr))
        factors = (1 - np.floor(shared.data) / totals[rows]).clip(0) ** gamma
        shortened = (factors * space.distances(rows, shared.indices)).astype(np.float32)
        shortened[rows == shared.indices] = -1  # the landmark itself stays first among zeros
        nearest = _smallest_in_rows(shortened, rows - start, shared.indptr, k2)
        indices[start:stop], distances[start:stop] = shared.indices[nearest], shortened[nearest].clip(0)

    workers.map(shorten, n_landmarks, _ENTRIES_PER_BLOCK // (k2 + landmarks.lists.shape[1]))
    return Neighbors(indices, distances)


def _smallest_in_rows(values: np.ndarray, rows: np.ndarray, indptr: np.ndarray, k: int) -> np.ndarray:
    """Return the positions of each row's k smallest float32 values, of which at most one is negative."""
    order = np.argsort(rows.astype(np.int64) << 32 | np.where(values < 0, 0, values.view(np.int32) + 1))
    return order[np.minimum(indptr[:-1, None] + np.arange(k), indptr[1:, None] - 1)]


def gaussian_affinities(neighbors: Neighbors) -> sparse.csr_array:
    """Return the symmetric affinities, diagonal included (eqs. 3 to 5)."""
    widths = neighbors.distances.mean(axis=1, keepdims=True)
    ratios = np.divide(neighbors.distances, widths, out=np.zeros_like(neighbors.distances), where=widths > 0)
    directed = as_graph(neighbors.indices, np.exp(-(ratios**2) / 2) / 2, len(ratios))
    return directed + directed.T


def without_diagonal(graph: sparse.csr_array) -> sparse.csr_array:
    """Return a graph without its loops."""
    return graph - sparse.diags_array(graph.diagonal(), format="csr")


def as_graph(indices: np.ndarray, weights: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return lists of equal length as the rows of a sparse matrix."""
    indptr = np.arange(0, indices.size + 1, indices.shape[1], dtype=np.int32 if indices.size < 2**30 else np.int64)
    return sparse.csr_array((weights.ravel(), indices.flatten(), indptr), shape=(len(indices), n_columns))
