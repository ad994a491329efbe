"""The neighbour index of a reference in the input space, with the neighbours' weights and the novelty of a query."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import sparse

from ..landmark import neighbor_means
from ..runtime import Matrix, Workers
from ..search import OWN_METRICS, Neighbors, PivotSearch, Scaling, Search, first_duplicates, make_space, wide_projection

if TYPE_CHECKING:
    from .mapper import Reference

T = TypeVar("T")
RECALL = 0.95
TINY = 1e-30
_N_NEIGHBORS = 15
_N_LOCAL = 10  # the nearest of those, which define novelty and residuals
_N_BASELINE = 3  # the nearest of those, whose own residuals are subtracted from a query's
_HUB_SCALE = 0.7  # a larger value draws mapped populations too small
# The hub correction fades out over this range of: squared distance to the neighbours / squared distance between them.
_HUB_FADE = (1.3, 2)


class DetachableWorkers(Workers):
    """Uses `pool` while an index is built. Once that is set to None, it runs tasks serially and can be pickled."""

    def __init__(self, pool: Workers | None = None) -> None:
        self.pool, self.n_threads = pool, 1

    def run(self, tasks: list[Callable[[], T]]) -> list[T]:
        """Call every task, and return the results in order."""
        return self.pool.run(tasks) if self.pool else [task() for task in tasks]


SERIAL = DetachableWorkers()


class ReferenceIndex:
    """The distinct rows of a reference (its *points*), scaled and indexed in the given `order`. It is thread-safe."""

    def __init__(self, reference: Reference, order: np.ndarray, workers: Workers) -> None:
        ordered, metric, bounds = reference.matrix[order], reference.metric, reference.bounds
        if bounds is not None and sparse.issparse(ordered):
            bounds = sparse.csr_array(bounds)
        self._scaling = Scaling.fit(ordered if bounds is None else bounds, minmax=bounds is not None, metric=metric)
        points = self._scaling.apply(ordered, workers)
        del ordered
        distinct, point_of = np.unique(first_duplicates(points, workers), return_inverse=True)
        self.point_of_row, self.row_of_point = point_of[np.argsort(order)], order[distinct]
        points = points[distinct] if len(distinct) < len(order) else points

        # pynndescent is never used, because its result for one query depends on the other queries.
        is_builtin = metric in OWN_METRICS
        method = "approximate" if is_builtin and reference.knn_method == "pynndescent" else reference.knn_method
        self._projection = wide_projection(points, method, workers)
        if self._projection:
            points = self._projection.apply(points, workers)
        self.metric, self.space = metric, make_space(points, metric, method)

        rng, threads, k = np.random.default_rng(0), DetachableWorkers(workers), min(_N_NEIGHBORS, len(distinct))
        self.search: Search = (
            self.space.search(k, RECALL, rng, threads) if is_builtin else PivotSearch(points, k, metric, rng, workers)
        )
        threads.pool = None
        self._discounts_hubs = reference.discounts_hubs
        # The mean distance from each point to its own neighbours. It is NaN until a query needs it.
        self._spacing = np.full(len(distinct), np.nan)

    def transform(self, matrix: Matrix) -> Matrix:
        """Scale and project query rows as the reference's rows were."""
        points = self._scaling.apply(matrix, SERIAL)
        return self._projection.apply(points, SERIAL) if self._projection else points

    def weights(self, neighbors: Neighbors) -> np.ndarray:
        """Return the weights ``exp(-excess) / distance²`` of each query's neighbours, normalised to sum to 1.

        The first factor discounts hubs: in many dimensions, the central points of a population are near to all its
        cells, and would draw every query to the centre. A neighbour's excess is its squared distance to the query minus
        its mean squared distance to the other neighbours, rescaled. The factor fades out for a query far outside its
        neighbours, where it would only favour outliers.
        """
        indices, squares = neighbors.indices, np.maximum(neighbors.distances, TINY, dtype=np.float64) ** 2
        k = indices.shape[1]
        left, right = np.triu_indices(k, 1)
        between = self.space.distances(indices[:, left], indices[:, right]) ** 2
        ends = sparse.csr_array(np.eye(k)[:, left] + np.eye(k)[:, right])  # unlike BLAS, rounds all queries alike
        to_others = np.ascontiguousarray((ends @ between.T).T) / max(k - 1, 1)
        excess = squares - to_others
        excess -= excess.min(axis=1, keepdims=True)
        excess /= np.maximum(_HUB_SCALE * excess.mean(axis=1, keepdims=True), TINY)
        inside = np.interp(squares.sum(axis=1) / np.maximum(to_others.sum(axis=1), TINY), _HUB_FADE, [1, 0])
        weights = np.exp(-(self._discounts_hubs * inside)[:, None] * excess) / squares
        return weights / weights.sum(axis=1, keepdims=True)

    def novelty(self, neighbors: Neighbors) -> np.ndarray:
        """Return each query's mean distance to its neighbours, divided by their mean distance to their own."""
        indices, distances = (table[:, :_N_LOCAL] for table in neighbors)
        missing = np.unique(indices[np.isnan(self._spacing[indices])])
        if len(missing):  # two threads may both fill an entry, with the same value
            others = self._own_neighbors(missing).distances
            self._spacing[missing] = others.sum(axis=1, dtype=np.float64) / max(others.shape[1], 1)
        expected = np.maximum(self._spacing[indices].mean(axis=1), TINY)
        return np.minimum(distances.mean(axis=1, dtype=np.float64) / expected, 1 / TINY).astype(np.float32)

    def residuals(self, points: np.ndarray, neighbors: Neighbors) -> np.ndarray:
        """Return each dense query minus the mean of its neighbours, less the same offset of its nearest points.

        Without the last term, cells at the edge of a population, or in a rare one, would look shifted.
        """
        reference, nearest = self.space.points, neighbors.indices[:, :_N_BASELINE]
        distinct, inverse = np.unique(nearest, return_inverse=True)
        baseline = reference[distinct] - neighbor_means(reference, self._own_neighbors(distinct).indices)
        offsets = points - neighbor_means(reference, neighbors.indices[:, :_N_LOCAL])
        return offsets - neighbor_means(baseline, inverse.reshape(nearest.shape))

    def _own_neighbors(self, points: np.ndarray) -> Neighbors:
        return Neighbors(*(table[:, 1 : _N_LOCAL + 1] for table in self.search(self.space.points[points])))
