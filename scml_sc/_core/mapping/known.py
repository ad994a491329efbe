"""A reference's distinct points in the input space: which are nearest to a new point, and how usual it is there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers
from ..search import OWN_METRICS, Neighbors, PivotSearch, Scaling, Search, first_twins, make_space, wide_projection

T = TypeVar("T")

RECALL = 0.95
TINY = 1e-30
_N_NEIGHBORS = 15
_N_FELLOWS = 10
_WEIGHT_DECAY = 0.7  # in mean excesses over the nearest; a slower decay makes populations come out too small
_INSIDE, _OUTSIDE = 1.3, 2  # a query's squared distance to its neighbours, over theirs to each other
_RESIDUALS_COMPARED = 3


class Borrowed(Workers):
    """Threads on loan while a search is built. Without them it runs on whichever thread asks, and it pickles."""

    def __init__(self, lender: Workers | None = None) -> None:
        self.lender, self.n_threads = lender, 1

    def run(self, tasks: list[Callable[[], T]]) -> list[T]:
        """Call every task."""
        return self.lender.run(tasks) if self.lender else [task() for task in tasks]


INLINE = Borrowed()


class KnownPoints:
    """The searchable working copy of a reference's rows, taken in the given `order`. Threads may share it."""

    def __init__(
        self,
        matrix: Matrix,
        order: np.ndarray,
        metric: str,
        knn_method: str,
        bounds: np.ndarray | None,
        workers: Workers,
    ) -> None:
        ordered = matrix[order]
        self._scaling = _fit_scaling(ordered, metric, bounds)
        points = self._scaling.apply(ordered, workers)
        del ordered
        distinct, point_of = np.unique(first_twins(points, workers), return_inverse=True)
        self.point_of_row, self.row_of_point = point_of[np.argsort(order)], order[distinct]
        points = points[distinct] if len(distinct) < len(order) else points

        # pynndescent's answers depend on the batch, so it is never asked.
        own_metric = metric in OWN_METRICS
        method = "approximate" if own_metric and knn_method == "pynndescent" else knn_method
        self._projection = wide_projection(points, method, workers)
        if self._projection:
            points = self._projection.apply(points, workers)
        self.metric, self.space = metric, make_space(points, metric, method)

        rng, loan, k = np.random.default_rng(0), Borrowed(workers), min(_N_NEIGHBORS, len(distinct))
        self.search: Search = (
            self.space.search(k, RECALL, rng, loan) if own_metric else PivotSearch(points, k, metric, rng, workers)
        )
        loan.lender = None
        # Each point's mean distance to its fellows, the nearest others; NaN until a query comes near it.
        self._spacing = np.full(len(distinct), np.nan)

    def prepare(self, matrix: Matrix) -> Matrix:
        """Return rows of the input as points of the space."""
        points = self._scaling.apply(matrix, INLINE)
        return self._projection.apply(points, INLINE) if self._projection else points

    def weights(self, neighbors: Neighbors, *, discounts_hubs: bool) -> np.ndarray:
        """Weigh the neighbours, so that hubs count less and one that coincides with the query decides alone.

        In many dimensions, the points in the middle of a population are near to all of it. Unless each distance is
        set against that point's distance to the other neighbours, they draw every query to the middle. For a query
        far outside its neighbours, that would only favour their outliers.
        """
        indices, squares = neighbors.indices, np.maximum(neighbors.distances, TINY, dtype=np.float64) ** 2
        k = indices.shape[1]
        left, right = np.triu_indices(k, 1)
        among = self.space.distances(indices[:, left], indices[:, right]) ** 2
        ends = sparse.csr_array(np.eye(k)[:, left] + np.eye(k)[:, right])  # a sparse product treats each query alike
        usual = np.ascontiguousarray((ends @ among.T).T) / max(k - 1, 1)
        excess = squares - usual
        excess -= excess.min(axis=1, keepdims=True)
        excess /= np.maximum(_WEIGHT_DECAY * excess.mean(axis=1, keepdims=True), TINY)
        inside = np.interp(squares.sum(axis=1) / np.maximum(usual.sum(axis=1), TINY), [_INSIDE, _OUTSIDE], [1, 0])
        weights = np.exp(-(discounts_hubs * inside)[:, None] * excess) / squares
        return weights / weights.sum(axis=1, keepdims=True)

    def novelty(self, neighbors: Neighbors) -> np.ndarray:
        """Return the distance to the nearest points, in units of those points' distance to their own."""
        indices, distances = (table[:, :_N_FELLOWS] for table in neighbors)
        missing = np.unique(indices[np.isnan(self._spacing[indices])])
        if len(missing):  # two threads may both fill an entry, with the same value
            others = self._fellows(missing).distances
            self._spacing[missing] = others.sum(axis=1, dtype=np.float64) / max(others.shape[1], 1)
        usual = np.maximum(self._spacing[indices].mean(axis=1), TINY)
        return np.minimum(distances.mean(axis=1, dtype=np.float64) / usual, 1 / TINY).astype(np.float32)

    def residuals(self, points: np.ndarray, neighbors: Neighbors) -> np.ndarray:
        """Return how dense points lie off the middle of their neighbours, beyond how the nearest lie off their own.

        The second term keeps the edge of a population, or a rare one, from looking displaced.
        """
        known, nearest = self.space.points, neighbors.indices[:, :_RESIDUALS_COMPARED]
        compared, places = np.unique(nearest, return_inverse=True)
        usual = known[compared] - _means(known, self._fellows(compared).indices)
        return points - _means(known, neighbors.indices[:, :_N_FELLOWS]) - _means(usual, places.reshape(nearest.shape))

    def _fellows(self, points: np.ndarray) -> Neighbors:
        return Neighbors(*(table[:, 1 : _N_FELLOWS + 1] for table in self.search(self.space.points[points])))


def _means(rows: np.ndarray, indices: np.ndarray) -> np.ndarray:
    n_lists, k = indices.shape
    shares = (np.full(indices.size, 1 / k, np.float32), indices.ravel(), np.arange(n_lists + 1) * k)
    return sparse.csr_array(shares, shape=(n_lists, len(rows))) @ rows


def _fit_scaling(matrix: Matrix, metric: str, bounds: np.ndarray | None) -> Scaling:
    if bounds is None:
        return Scaling.fit(matrix, minmax=False, metric=metric)
    bounds = sparse.csr_array(bounds) if sparse.issparse(matrix) else bounds
    return Scaling.fit(bounds, minmax=True, metric=metric)
