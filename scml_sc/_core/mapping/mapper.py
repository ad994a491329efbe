"""Placing new points on a finished embedding, each from its nearest reference points alone.

Nothing here lets one query affect another, and the reference is put into an order of its own first. So a point lands
on the same spot in any batch, on any number of threads, and however the reference's rows were shuffled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..landmark import optimal_scales, place
from ..runtime import Matrix, Workers, even_chunk
from ..search import DenseSpace, Neighbors, Search
from .alignment import Alignment
from .checksums import row_checksums
from .known import INLINE, RECALL, Borrowed, KnownPoints

T = TypeVar("T")

_REACH_NEIGHBORS = 5  # a new point stays as near to its home as that many reference points are, in the picture
# Neighbours that lie within this share of the picture's radius support each other. In a picture of few points, or of
# many dimensions, the range is this many usual gaps between adjacent points instead.
_SUPPORT_RADII, _SUPPORT_GAPS = 0.15, 4
_GAPS_SAMPLED = 256
_QUERIES_PER_CHUNK = 8_192


class Mapper:
    """A reference's distinct points, indexed both in the input and in the picture. Threads may share it."""

    def __init__(
        self,
        matrix: Matrix,
        layout: np.ndarray,
        metric: str,
        knn_method: str,
        bounds: np.ndarray | None,
        workers: Workers,
        *,
        discounts_hubs: bool,
    ) -> None:
        self._discounts_hubs = discounts_hubs
        order = np.lexsort((row_checksums(matrix), layout[:, 0]))
        self.known = KnownPoints(matrix, order, metric, knn_method, bounds, workers)
        layout = np.ascontiguousarray(layout[self.known.row_of_point], np.float32)
        self._picture = DenseSpace(layout, "exact" if layout.shape[1] <= 3 else "approximate")
        loan, k = Borrowed(workers), min(_REACH_NEIGHBORS + 1, len(layout))
        self._picture_search = self._picture.search(k, RECALL, np.random.default_rng(0), loan)
        self._support_range = _support_range(layout, self._picture_search)
        loan.lender = None

    def place(self, matrix: Matrix, workers: Workers) -> np.ndarray:
        """Return the coordinates of the rows."""

        def place_rows(rows: slice) -> np.ndarray:
            neighbors = self.known.search(self.known.prepare(matrix[rows]))
            return self._place(neighbors, self.known.weights(neighbors, discounts_hubs=self._discounts_hubs))

        return np.concatenate(_by_chunk(place_rows, matrix.shape[0], workers))

    def annotate(
        self,
        matrix: Matrix,
        batches: np.ndarray | None,
        alignment: Alignment,
        ballots: Sequence[sparse.csr_array],
        workers: Workers,
    ) -> list[np.ndarray]:
        """Return the rows' coordinates, their novelty, and then a label and its confidence for each of `ballots`."""

        def describe(rows: slice) -> list[np.ndarray]:
            points, judged = alignment(matrix[rows], None if batches is None else batches[rows])
            neighbors = self.known.search(points)
            novelty = self.known.novelty(neighbors if judged is points else self.known.search(judged))
            weights = self.known.weights(neighbors, discounts_hubs=self._discounts_hubs)
            votes = [column for ballot in ballots for column in _vote(neighbors.indices, weights, ballot)]
            return [self._place(neighbors, weights), novelty, *votes]

        return [np.concatenate(parts) for parts in zip(*_by_chunk(describe, matrix.shape[0], workers), strict=True)]

    def ballots(self, codes: np.ndarray) -> sparse.csr_array:
        """Turn a label code for each reference row, -1 for none, into each point's vote. Equal rows share one."""
        rows = np.flatnonzero(codes >= 0)
        points = self.known.point_of_row[rows]
        shares = 1 / np.bincount(self.known.point_of_row)[points]
        return sparse.csr_array((shares, (points, codes[rows])), shape=(len(self.known.space), int(codes.max()) + 1))

    def _place(self, neighbors: Neighbors, weights: np.ndarray) -> np.ndarray:
        """Place by CLLE, as the pipeline does around landmarks, but from anchors that lie together in the picture."""
        anchors, layout = self._anchors(neighbors, weights), self._picture.points
        radii = optimal_scales(self.known.space, self._picture, anchors.indices, INLINE) * anchors.distances[:, 0]
        reach = self._picture_search(layout[anchors.indices[:, 0]]).distances[:, -1]
        radii = np.minimum(radii, np.minimum(reach, self._support_range / 2))
        return place(self.known.space, layout, anchors, radii, INLINE)

    def _anchors(self, neighbors: Neighbors, weights: np.ndarray) -> Neighbors:
        """Return first the home, which is the neighbour with the most weight around it, then its best supporters."""
        indices = neighbors.indices
        gaps = self._picture.distances(indices[:, :, None], indices[:, None, :])
        support = np.maximum(1 - gaps / np.float32(self._support_range), 0) * weights[:, None, :].astype(np.float32)
        queries, home = np.arange(len(indices)), support.sum(axis=2).argmax(axis=1)
        support = support[queries, home]
        support[queries, home] = np.inf
        best = np.argsort(-support, axis=1, kind="stable")[:, : self._picture.points.shape[1] + 1]
        best = np.where(np.take_along_axis(support, best, axis=1) > 0, best, home[:, None])
        return Neighbors(*(np.take_along_axis(table, best, axis=1) for table in neighbors))


def _by_chunk(describe: Callable[[slice], T], n_rows: int, workers: Workers) -> list[T]:
    return workers.map(lambda *ends: describe(slice(*ends)), n_rows, even_chunk(n_rows, _QUERIES_PER_CHUNK))


def _support_range(layout: np.ndarray, search: Search) -> float:
    radius = np.median(np.linalg.norm(layout - np.median(layout, axis=0), axis=1))
    gap = np.median(search(layout[:: len(layout) // _GAPS_SAMPLED + 1]).distances[:, :2].max(axis=1))
    return float(max(_SUPPORT_RADII * radius, _SUPPORT_GAPS * gap)) or 1.0


def _vote(indices: np.ndarray, weights: np.ndarray, ballots: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the label with the most weight, or -1 if no neighbour has one, and its share of all the weight."""
    n_queries, k = indices.shape
    voters = (weights.ravel(), indices.ravel(), np.arange(n_queries + 1) * k)
    votes = (sparse.csr_array(voters, shape=(n_queries, ballots.shape[0])) @ ballots).tocoo()
    order = np.lexsort((votes.col, -votes.data, votes.row))
    queries, first = np.unique(votes.row[order], return_index=True)
    codes, confidence = np.full(n_queries, -1, np.int32), np.zeros(n_queries, np.float32)
    codes[queries], confidence[queries] = votes.col[order[first]], votes.data[order[first]]
    return codes, confidence
