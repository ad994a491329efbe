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
from ..search import (
    OWN_METRICS,
    DenseSpace,
    Neighbors,
    PivotSearch,
    Scaling,
    Search,
    first_twins,
    make_space,
    wide_projection,
)
from .checksums import row_checksums

T = TypeVar("T")

_N_NEIGHBORS = 15
_NOVELTY_NEIGHBORS = 10
_REACH_NEIGHBORS = 5  # a new point stays as near to its home as that many reference points are, in the picture
_RECALL = 0.95
# Neighbours that lie within this share of the picture's radius support each other. In a picture of few points, or of
# many dimensions, the range is this many usual gaps between adjacent points instead.
_SUPPORT_RADII, _SUPPORT_GAPS = 0.15, 4
_GAPS_SAMPLED = 256
_QUERIES_PER_CHUNK = 8_192
_TINY = 1e-30


class _Borrowed(Workers):
    """Threads on loan while a search is built. Without them it runs on whichever thread asks, and it pickles."""

    def __init__(self, lender: Workers | None = None) -> None:
        self.lender, self.n_threads = lender, 1

    def run(self, tasks: list[Callable[[], T]]) -> list[T]:
        return self.lender.run(tasks) if self.lender else [task() for task in tasks]


_INLINE = _Borrowed()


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
    ) -> None:
        order = np.lexsort((row_checksums(matrix), layout[:, 0]))
        ordered = matrix[order]
        self._scaling = _fit_scaling(ordered, metric, bounds)
        points = self._scaling.apply(ordered, workers)
        del ordered
        distinct, point_of = np.unique(first_twins(points, workers), return_inverse=True)
        self._point_of_row = point_of[np.argsort(order)]
        points = points[distinct] if len(distinct) < len(order) else points

        # pynndescent's answers depend on the batch, so it is never asked.
        own_metric = metric in OWN_METRICS
        method = "approximate" if own_metric and knn_method == "pynndescent" else knn_method
        self._projection = wide_projection(points, method, workers)
        if self._projection:
            points = self._projection.apply(points, workers)
        self._space = make_space(points, metric, method)
        layout = np.ascontiguousarray(layout[order[distinct]], np.float32)
        self._picture = DenseSpace(layout, "exact" if layout.shape[1] <= 3 else "approximate")

        rng, loan, k = np.random.default_rng(0), _Borrowed(workers), min(_N_NEIGHBORS, len(layout))
        self._search: Search = (
            self._space.search(k, _RECALL, rng, loan) if own_metric else PivotSearch(points, k, metric, rng, workers)
        )
        self._picture_search = self._picture.search(min(_REACH_NEIGHBORS + 1, k), _RECALL, rng, loan)
        self._support_range = _support_range(layout, self._picture_search)
        loan.lender = None
        # Each point's mean distance to its nearest others; NaN until a query comes near it.
        self._spacing = np.full(len(self._space), np.nan)

    def place(self, matrix: Matrix, workers: Workers) -> np.ndarray:
        """Return the coordinates of the rows."""
        return np.concatenate(self._by_chunk(self._place, matrix, workers))

    def annotate(self, matrix: Matrix, ballots: Sequence[sparse.csr_array], workers: Workers) -> list[np.ndarray]:
        """Return the rows' coordinates, their novelty, and then a label and its confidence for each of `ballots`."""

        def describe(neighbors: Neighbors) -> list[np.ndarray]:
            votes = [column for ballot in ballots for column in _vote(neighbors, ballot)]
            return [self._place(neighbors), self._novelty(neighbors), *votes]

        return [np.concatenate(parts) for parts in zip(*self._by_chunk(describe, matrix, workers), strict=True)]

    def ballots(self, codes: np.ndarray) -> sparse.csr_array:
        """Turn a label code for each reference row, -1 for none, into each point's vote. Equal rows share one."""
        rows = np.flatnonzero(codes >= 0)
        points = self._point_of_row[rows]
        shares = 1 / np.bincount(self._point_of_row)[points]
        return sparse.csr_array((shares, (points, codes[rows])), shape=(len(self._space), int(codes.max()) + 1))

    def _by_chunk(self, describe: Callable[[Neighbors], T], matrix: Matrix, workers: Workers) -> list[T]:
        def run(start: int, stop: int) -> T:
            points = self._scaling.apply(matrix[start:stop], _INLINE)
            return describe(self._search(self._projection.apply(points, _INLINE) if self._projection else points))

        return workers.map(run, matrix.shape[0], even_chunk(matrix.shape[0], _QUERIES_PER_CHUNK))

    def _place(self, neighbors: Neighbors) -> np.ndarray:
        """Place by CLLE, as the pipeline does around landmarks, but from anchors that lie together in the picture."""
        anchors, layout = self._anchors(neighbors), self._picture.points
        radii = optimal_scales(self._space, self._picture, anchors.indices, _INLINE) * anchors.distances[:, 0]
        reach = self._picture_search(layout[anchors.indices[:, 0]]).distances[:, -1]
        radii = np.minimum(radii, np.minimum(reach, self._support_range / 2))
        return place(self._space, layout, anchors, radii, _INLINE)

    def _anchors(self, neighbors: Neighbors) -> Neighbors:
        """Return first the home, which is the neighbour with the most weight around it, then its best supporters."""
        indices, weights = neighbors.indices, _weights(neighbors)
        gaps = self._picture.distances(indices[:, :, None], indices[:, None, :])
        support = np.maximum(1 - gaps / np.float32(self._support_range), 0) * weights[:, None, :].astype(np.float32)
        queries, home = np.arange(len(indices)), support.sum(axis=2).argmax(axis=1)
        support = support[queries, home]
        support[queries, home] = np.inf
        best = np.argsort(-support, axis=1, kind="stable")[:, : self._picture.points.shape[1] + 1]
        best = np.where(np.take_along_axis(support, best, axis=1) > 0, best, home[:, None])
        return Neighbors(*(np.take_along_axis(table, best, axis=1) for table in neighbors))

    def _novelty(self, neighbors: Neighbors) -> np.ndarray:
        """Return the distance to the nearest points, in units of those points' distance to their own."""
        indices, distances = (table[:, :_NOVELTY_NEIGHBORS] for table in neighbors)
        missing = np.unique(indices[np.isnan(self._spacing[indices])])
        if len(missing):  # two threads may both fill an entry, with the same value
            others = self._search(self._space.points[missing]).distances[:, 1 : _NOVELTY_NEIGHBORS + 1]
            self._spacing[missing] = others.sum(axis=1, dtype=np.float64) / max(others.shape[1], 1)
        usual = np.maximum(self._spacing[indices].mean(axis=1), _TINY)
        return np.minimum(distances.mean(axis=1, dtype=np.float64) / usual, 1 / _TINY).astype(np.float32)


def _fit_scaling(matrix: Matrix, metric: str, bounds: np.ndarray | None) -> Scaling:
    if bounds is None:
        return Scaling.fit(matrix, minmax=False, metric=metric)
    bounds = sparse.csr_array(bounds) if sparse.issparse(matrix) else bounds
    return Scaling.fit(bounds, minmax=True, metric=metric)


def _support_range(layout: np.ndarray, search: Search) -> float:
    radius = np.median(np.linalg.norm(layout - np.median(layout, axis=0), axis=1))
    gap = np.median(search(layout[:: len(layout) // _GAPS_SAMPLED + 1]).distances[:, :2].max(axis=1))
    return float(max(_SUPPORT_RADII * radius, _SUPPORT_GAPS * gap)) or 1.0


def _weights(neighbors: Neighbors) -> np.ndarray:
    """Weigh by inverse squared distance, so that a neighbour that coincides with the query decides alone."""
    inverse = np.maximum(neighbors.distances, _TINY, dtype=np.float64) ** -2
    return inverse / inverse.sum(axis=1, keepdims=True)


def _vote(neighbors: Neighbors, ballots: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the label with the most weight, or -1 if no neighbour has one, and its share of all the weight."""
    n_queries, k = neighbors.indices.shape
    voters = (_weights(neighbors).ravel(), neighbors.indices.ravel(), np.arange(n_queries + 1) * k)
    votes = (sparse.csr_array(voters, shape=(n_queries, ballots.shape[0])) @ ballots).tocoo()
    order = np.lexsort((votes.col, -votes.data, votes.row))
    queries, first = np.unique(votes.row[order], return_index=True)
    codes, confidence = np.full(n_queries, -1, np.int32), np.zeros(n_queries, np.float32)
    codes[queries], confidence[queries] = votes.col[order[first]], votes.data[order[first]]
    return codes, confidence
