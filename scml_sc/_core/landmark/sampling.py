"""Step 3: choose the landmarks by plum pudding sampling (PPS)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime import Context, Matrix, kernel
from ..search import CELL_RECALL, Neighbors, Search, Space

_ENTRIES_PER_BLOCK = 2**22  # bounds the memory of neighbour lists that are searched on demand
_MIN_BATCH, _MAX_BATCH = 64, 2**16  # candidates whose neighbours are fetched at once


@dataclass(frozen=True)
class Landmarks:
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
