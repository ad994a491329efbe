"""Steps 4 and 5: early aggregation, and the Gaussian affinities between landmarks."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Context, Workers, kernel
from ..search import Neighbors, Search, Space, as_graph, keep_nearest
from .sampling import Landmarks

#: The target recall of an approximate search among landmarks. It is low because their layout is only a first draft.
LANDMARK_RECALL = 0.6
_CANDIDATES_PER_CHUNK = 2**18


def landmark_search(space: Space, k2: int | None, context: Context) -> Search:
    """Build the search for the `k2` nearest landmarks. If `k2` is None, use the paper's default."""
    k2 = min(k2 or default_k2(len(space)), len(space))
    return space.search(k2, LANDMARK_RECALL, context.rng("affinities"), context.workers)


def default_k2(n_landmarks: int) -> int:
    """Return the paper's number of neighbours among landmarks (eq. 18)."""
    if n_landmarks >= 1_000:
        return int(np.ceil(np.log2(n_landmarks))) + 18
    if n_landmarks >= 50:
        return -(-n_landmarks // 50) + 8
    return min(n_landmarks, 9)


def aggregate(space: Space, knn: Neighbors, landmarks: Landmarks, gamma: float, workers: Workers) -> Neighbors:
    """Return the k2 nearest landmarks of each landmark under the aggregated distance (eqs. 1 and 2).

    That distance is ``d (1 - s)^gamma``, where s is the RNN-weighted share of a landmark's neighbouring cells that the
    other has too. It never exceeds d, so the only candidates are those in `knn` and those with s > 0.
    """
    if not landmarks.k1:
        return knn
    n_landmarks, k2 = knn.indices.shape
    lists, rnn_counts = landmarks.neighbors, landmarks.rnn_counts
    covering = as_graph(lists, np.ones(lists.shape, np.bool_), len(rnn_counts)).T.tocsr()  # cells by landmarks
    indptr, covered_by = covering.indptr.astype(np.int64), covering.indices.astype(np.int32, copy=False)
    max_candidates = np.minimum(np.diff(covering.indptr).take(lists).sum(axis=1) + k2, n_landmarks)
    totals = rnn_counts.take(lists).sum(axis=1, dtype=np.int64)
    indices, distances = np.empty_like(knn.indices), np.full_like(knn.distances, np.inf)

    def shorten(start: int, stop: int) -> None:
        pairs = np.empty((3, max_candidates[start:stop].sum()), np.int32)
        slots = np.zeros(n_landmarks, np.int32)
        found = _find_candidates(lists, rnn_counts, indptr, covered_by, knn.indices, start, stop, slots, *pairs)
        rows, others, shared = pairs[:, :found]
        factors = (1 - shared / totals.take(rows)).astype(np.float32).clip(0) ** np.float32(
            gamma
        )  # lists may repeat cells
        keep_nearest(rows, others, factors * space.distances(rows, others), indices, distances)

    workers.map(shorten, n_landmarks, _CANDIDATES_PER_CHUNK / max_candidates.mean())
    # A search that finds too few neighbours repeats one, which leaves fewer than k2 distinct candidates.
    unfilled = np.isinf(distances)
    indices[unfilled], distances[unfilled] = knn.indices[unfilled], knn.distances[unfilled]
    return Neighbors(indices, distances)


@kernel
def _find_candidates(
    lists: np.ndarray,
    rnn_counts: np.ndarray,
    indptr: np.ndarray,
    covered_by: np.ndarray,
    knn: np.ndarray,
    start: int,
    stop: int,
    slots: np.ndarray,
    rows: np.ndarray,
    others: np.ndarray,
    shared: np.ndarray,
) -> int:
    """Write each candidate pair once, with the summed RNN count of the cells it shares. Return the number of pairs."""
    found = 0
    for row in range(start, stop):
        first = found  # `slots` holds 1 + a candidate's position, so a value <= first is from an earlier row
        for column in range(knn.shape[1]):
            other = np.uint32(knn[row, column])
            if slots[other] <= first:
                rows[found], others[found], shared[found], slots[other] = row, other, 0, found + 1
                found += 1
        for column in range(lists.shape[1]):
            cell = np.uint32(lists[row, column])
            for entry in range(indptr[cell], indptr[cell + 1]):
                other = np.uint32(covered_by[entry])
                if slots[other] <= first:
                    rows[found], others[found], shared[found], slots[other] = row, other, 0, found + 1
                    found += 1
                shared[slots[other] - 1] += rnn_counts[cell]
    return found


def gaussian_affinities(neighbors: Neighbors) -> sparse.csr_array:
    """Return the symmetric affinities, diagonal included (eqs. 3 to 5)."""
    widths = neighbors.distances.mean(axis=1, keepdims=True)
    ratios = np.divide(neighbors.distances, widths, out=np.zeros_like(neighbors.distances), where=widths > 0)
    directed = as_graph(neighbors.indices, np.exp(-(ratios**2) / 2) / 2, len(ratios))
    return directed + directed.T


def without_diagonal(graph: sparse.csr_array) -> sparse.csr_array:
    """Return the graph without self-loops."""
    return graph - sparse.diags_array(graph.diagonal(), format="csr")
