"""Steps 4 and 5: early aggregation, and the landmarks' Gaussian affinities."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Context, Workers, kernel
from ..search import Neighbors, Search, Space, as_graph, keep_nearest
from .sampling import Landmarks

#: The share of true neighbours that an approximate search among landmarks aims for. They only sketch the picture.
LANDMARK_RECALL = 0.6
_CANDIDATES_PER_CHUNK = 2**18


def landmark_search(space: Space, k2: int | None, context: Context) -> Search:
    """Return the search for each landmark's k2 nearest; without `k2`, for the paper's number."""
    return space.search(
        min(k2 or default_k2(len(space)), len(space)), LANDMARK_RECALL, context.rng("affinities"), context.workers
    )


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
    if not landmarks.k1:
        return plain
    n_landmarks, k2 = plain.indices.shape
    lists, popularity = landmarks.lists, landmarks.popularity
    holders = as_graph(lists, np.ones(lists.shape, np.bool_), len(popularity)).T.tocsr()
    holder_ends, holder_rows = holders.indptr.astype(np.int64), holders.indices.astype(np.int32, copy=False)
    most_candidates = np.minimum(np.diff(holder_ends)[lists].sum(axis=1) + k2, n_landmarks)
    totals = popularity[lists].sum(axis=1, dtype=np.int64)
    indices, distances = np.empty_like(plain.indices), np.full_like(plain.distances, np.inf)

    def shorten(start: int, stop: int) -> None:
        rows, others, shared = np.zeros((3, most_candidates[start:stop].sum()), np.int32)
        slots = np.zeros(n_landmarks, np.int32)
        found = _overlaps(
            lists, popularity, holder_ends, holder_rows, plain.indices, start, stop, slots, rows, others, shared
        )
        rows, others, shared = rows[:found], others[:found], shared[:found]
        factors = (1 - shared / totals[rows]).astype(np.float32).clip(0) ** np.float32(gamma)  # lists may repeat cells
        keep_nearest(rows, others, factors * space.distances(rows, others), indices, distances)

    workers.map(shorten, n_landmarks, _CANDIDATES_PER_CHUNK / most_candidates.mean())
    # Only a search that repeats a neighbour, for want of enough, leaves a list short.
    short = np.isinf(distances)
    indices[short], distances[short] = plain.indices[short], plain.distances[short]
    return Neighbors(indices, distances)


@kernel
def _overlaps(
    lists: np.ndarray,
    popularity: np.ndarray,
    holder_ends: np.ndarray,
    holder_rows: np.ndarray,
    plain: np.ndarray,
    start: int,
    stop: int,
    slots: np.ndarray,
    rows: np.ndarray,
    others: np.ndarray,
    shared: np.ndarray,
) -> int:
    """List each landmark's candidates once, with the popularity that their lists share (SNN), and return the count."""
    found = 0
    for row in range(start, stop):
        first = found  # `slots` holds one more than a candidate's place, so older rows' entries are at most this
        for place in range(plain.shape[1]):
            other = np.uint32(plain[row, place])
            if slots[other] <= first:
                rows[found], others[found], slots[other] = row, other, found + 1
                found += 1
        for place in range(lists.shape[1]):
            point = np.uint32(lists[row, place])
            for holder in range(holder_ends[point], holder_ends[point + 1]):
                other = np.uint32(holder_rows[holder])
                if slots[other] <= first:
                    rows[found], others[found], slots[other] = row, other, found + 1
                    found += 1
                shared[slots[other] - 1] += popularity[point]
    return found


def gaussian_affinities(neighbors: Neighbors) -> sparse.csr_array:
    """Return the symmetric affinities, diagonal included (eqs. 3 to 5)."""
    widths = neighbors.distances.mean(axis=1, keepdims=True)
    ratios = np.divide(neighbors.distances, widths, out=np.zeros_like(neighbors.distances), where=widths > 0)
    directed = as_graph(neighbors.indices, np.exp(-(ratios**2) / 2) / 2, len(ratios))
    return directed + directed.T


def without_diagonal(graph: sparse.csr_array) -> sparse.csr_array:
    """Return a graph without its loops."""
    return graph - sparse.diags_array(graph.diagonal(), format="csr")
