"""Steps 3 to 5: choose the landmarks by plum pudding sampling (PPS), and build the graph of their affinities."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime import Arrays, Context, Matrix, Workers, kernel
from ..search import CELL_RECALL, Neighbors, Search, Space, as_graph, keep_nearest

#: The target recall of an approximate search among landmarks. It is low because their layout is only a first draft.
LANDMARK_RECALL = 0.6
_CANDIDATES_PER_CHUNK = 2**18
_ENTRIES_PER_BLOCK = 2**22  # bounds the memory of neighbour lists that are searched on demand
_MIN_BATCH, _MAX_BATCH = 64, 2**16  # candidates whose neighbours are fetched at once


class Landmarks(NamedTuple):
    """The sampled landmarks and their neighbourhoods."""

    #: The row of each landmark among the cells, in ascending order.
    rows: np.ndarray
    #: The k1 + 1 nearest cells of each landmark, starting with itself.
    neighbors: np.ndarray
    #: For every cell, the number of neighbour lists that contain it (its reverse nearest neighbours, RNN).
    rnn_counts: np.ndarray

    @property
    def k1(self) -> int:
        """The number of other cells that each landmark covers."""
        return self.neighbors.shape[1] - 1


def sample_landmarks(cells: Space, neighbors: Neighbors, k1: int, n_components: int, context: Context) -> Landmarks:
    """Sample the landmarks, halving `k1` until there are the ``n_components + 2`` that a layout needs."""
    k1 = min(k1, len(cells) - 1)
    while True:
        if k1 < neighbors.indices.shape[1]:
            landmarks = _sample_from_lists(neighbors.indices[:, : k1 + 1])
        else:
            search = cells.search(k1 + 1, CELL_RECALL, context.rng("landmarks"), context.workers)
            landmarks = _sample_by_searching(cells.points, search)
        if len(landmarks.rows) >= min(n_components + 2, len(cells)):
            return landmarks
        k1 //= 2


def _sample_from_lists(lists: np.ndarray) -> Landmarks:
    rnn_counts = np.zeros(len(lists), np.int32)
    _count_rnn(np.ascontiguousarray(lists), rnn_counts)
    return _sample(rnn_counts, lists.__getitem__, _MAX_BATCH)


def _sample_by_searching(points: Matrix, search: Search) -> Landmarks:
    """Search once to count and again to sample, because with a large k1 the lists of all cells do not fit in memory."""
    rnn_counts = np.zeros(points.shape[0], np.int32)
    block = _ENTRIES_PER_BLOCK // search.k + 1
    for start in range(0, points.shape[0], block):
        _count_rnn(search.around(points, slice(start, start + block)).indices, rnn_counts)
    # A search is wasted if another candidate of the batch covers the cell, so few landmarks call for small batches.
    batch = int(np.clip(points.shape[0] / search.k / 8, _MIN_BATCH, max(block, _MIN_BATCH)))
    return _sample(rnn_counts, lambda rows: search.around(points, rows).indices, batch)


def _sample(rnn_counts: np.ndarray, lists_of: Callable[[np.ndarray], np.ndarray], batch: int) -> Landmarks:
    """Visit the cells by descending RNN count. An uncovered cell becomes a landmark and covers its neighbours."""
    waiting = np.argsort(-rnn_counts, kind="stable")
    covered = np.zeros(len(rnn_counts), np.bool_)
    kept = []
    while len(waiting):
        lists = np.ascontiguousarray(lists_of(waiting[:batch]))
        chosen = np.zeros(len(lists), np.bool_)
        _cover(lists, covered, chosen)
        kept.append(lists[chosen])
        waiting = waiting[batch:][~covered[waiting[batch:]]]
    lists = np.concatenate(kept)
    lists = lists[np.argsort(lists[:, 0])]
    return Landmarks(lists[:, 0].copy(), lists, rnn_counts)


@kernel
def _count_rnn(lists: np.ndarray, rnn_counts: np.ndarray) -> None:
    for row in range(len(lists)):
        for column in range(lists.shape[1]):
            rnn_counts[lists[row, column]] += 1


@kernel
def _cover(lists: np.ndarray, covered: np.ndarray, chosen: np.ndarray) -> None:
    for row in range(len(lists)):
        if not covered[lists[row, 0]]:
            chosen[row] = True
            for column in range(lists.shape[1]):
                covered[lists[row, column]] = True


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
    _, lists, rnn_counts = landmarks
    covering = as_graph(lists, np.ones(lists.shape, np.bool_), len(rnn_counts)).T.tocsr()  # cells by landmarks
    by_cell = covering.indptr.astype(np.int64), covering.indices.astype(np.int32, copy=False)
    max_candidates = np.minimum(np.diff(covering.indptr).take(lists).sum(axis=1) + k2, n_landmarks)
    totals = rnn_counts.take(lists).sum(axis=1, dtype=np.int64)
    indices, distances = np.empty_like(knn.indices), np.full_like(knn.distances, np.inf)

    def shorten(start: int, stop: int) -> None:
        pairs = np.empty((3, max_candidates[start:stop].sum()), np.int32)
        slots = np.zeros(n_landmarks, np.int32)
        found = _find_candidates(landmarks, by_cell, knn.indices, start, stop, slots, tuple(pairs))
        rows, others, shared = pairs[:, :found]
        unshared = (1 - shared / totals.take(rows)).astype(np.float32).clip(0)  # lists may repeat cells
        keep_nearest(rows, others, unshared ** np.float32(gamma) * space.distances(rows, others), indices, distances)

    workers.map(shorten, n_landmarks, _CANDIDATES_PER_CHUNK / max_candidates.mean())
    # A search that finds too few neighbours repeats one, which leaves fewer than k2 distinct candidates.
    unfilled = np.isinf(distances)
    indices[unfilled], distances[unfilled] = knn.indices[unfilled], knn.distances[unfilled]
    return Neighbors(indices, distances)


@kernel
def _find_candidates(
    landmarks: Landmarks, by_cell: Arrays, knn: np.ndarray, start: int, stop: int, slots: np.ndarray, pairs: Arrays
) -> int:
    """Write each candidate pair once, with the summed RNN count of the cells it shares. Return the number of pairs."""
    (_, lists, rnn_counts), (indptr, covered_by), (rows, others, shared) = landmarks, by_cell, pairs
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
