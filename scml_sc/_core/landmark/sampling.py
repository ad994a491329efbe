"""Step 3: plum pudding sampling (PPS)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime import Context, Matrix, kernel
from ..search import CELL_RECALL, Neighbors, Search, Space

# Lists that are searched for as they are needed come in blocks of this many entries.
_ENTRIES_PER_BLOCK = 2**22
_FEWEST_CANDIDATES = 64
_MOST_CANDIDATES = 2**16


@dataclass(frozen=True)
class Landmarks:
    """The outcome of sampling."""

    #: The landmarks' rows, rising.
    rows: np.ndarray
    #: Each landmark's k1 + 1 nearest points, itself included.
    lists: np.ndarray
    #: For every point, the number of lists that hold it (RNN).
    popularity: np.ndarray

    @property
    def k1(self) -> int:
        """The number of other points that each landmark covers."""
        return self.lists.shape[1] - 1


def sample_landmarks(searched: Space, neighbors: Neighbors, k1: int, n_components: int, context: Context) -> Landmarks:
    """Sample from the cells' lists, searching where those are too short. Halve `k1` while it leaves too few."""
    k1 = min(k1, len(searched) - 1)
    while True:
        if k1 < neighbors.indices.shape[1]:
            landmarks = sample_from_lists(neighbors.indices[:, : k1 + 1])
        else:
            search = searched.search(k1 + 1, CELL_RECALL, context.rng("landmarks"), context.workers)
            landmarks = sample_by_searching(searched.points, search)
        if len(landmarks.rows) >= min(n_components + 2, len(searched)):  # enough to span the picture
            return landmarks
        k1 //= 2


def sample_from_lists(lists: np.ndarray) -> Landmarks:
    """Sample with every point's list at hand."""
    popularity = np.zeros(len(lists), np.int32)
    _count(np.ascontiguousarray(lists), popularity)
    return _sample(popularity, lists.__getitem__, _MOST_CANDIDATES)


def sample_by_searching(points: Matrix, search: Search) -> Landmarks:
    """Sample without holding every point's list, which a large k1 forbids: count first, then search again."""
    popularity = np.zeros(points.shape[0], np.int32)
    block = _ENTRIES_PER_BLOCK // search.k + 1
    for start in range(0, points.shape[0], block):
        _count(search.around(points, slice(start, start + block)).indices, popularity)
    # Candidates of one batch may cover each other, which wastes their searches: expect few landmarks, ask for few.
    batch = int(np.clip(points.shape[0] / search.k / 8, _FEWEST_CANDIDATES, max(block, _FEWEST_CANDIDATES)))
    return _sample(popularity, lambda rows: search.around(points, rows).indices, batch)


def _sample(popularity: np.ndarray, lists_of: Callable[[np.ndarray], np.ndarray], batch: int) -> Landmarks:
    """Visit points by falling popularity; one that is not yet covered becomes a landmark and covers its list."""
    waiting = np.argsort(-popularity, kind="stable")
    covered = np.zeros(len(popularity), np.bool_)
    kept = []
    while len(waiting):
        lists = np.ascontiguousarray(lists_of(waiting[:batch]))
        chosen = np.zeros(len(lists), np.bool_)
        _cover(lists, covered, chosen)
        kept.append(lists[chosen])
        waiting = waiting[batch:][~covered[waiting[batch:]]]
    lists = np.concatenate(kept)
    lists = lists[np.argsort(lists[:, 0])]
    return Landmarks(lists[:, 0].copy(), lists, popularity)


@kernel
def _count(lists: np.ndarray, popularity: np.ndarray) -> None:
    for row in range(len(lists)):
        for place in range(lists.shape[1]):
            popularity[lists[row, place]] += 1


@kernel
def _cover(lists: np.ndarray, covered: np.ndarray, chosen: np.ndarray) -> None:
    for row in range(len(lists)):
        if not covered[lists[row, 0]]:
            chosen[row] = True
            for place in range(lists.shape[1]):
                covered[lists[row, place]] = True
