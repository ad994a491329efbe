"""A neighbour search under any metric that, unlike pynndescent's, answers a query the same way in any batch."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers
from .index import Neighbors
from .neighbors import MOST_POINTS_SCANNED, Search
from .spaces import MetricSpace

_PROBES = 16
_QUERIES_PER_BLOCK = 512
_NO_KEY = np.iinfo(np.int64).max


class PivotSearch(Search):
    """Each point belongs to its nearest pivot, and a query scans the points of its own nearest few."""

    def __init__(self, points: Matrix, k: int, metric: str, rng: np.random.Generator, workers: Workers) -> None:
        n_points = points.shape[0]
        self.k, self._points, self._metric = k, points, metric
        n_pivots = _PROBES if n_points <= MOST_POINTS_SCANNED else int(np.sqrt(n_points))
        pivots = points[np.sort(rng.choice(n_points, min(n_pivots, n_points), replace=False))]

        def assign(start: int, stop: int) -> np.ndarray:
            return self._between(points[start:stop], pivots).argmin(axis=1)

        homes = np.concatenate(workers.map(assign, n_points, _QUERIES_PER_BLOCK))
        used, sizes = np.unique(homes, return_counts=True)
        self._pivots = pivots[used]
        self._members = np.split(np.argsort(homes, kind="stable"), np.cumsum(sizes)[:-1])

    def __call__(self, queries: Matrix) -> Neighbors:
        """Return the neighbours of each query."""
        starts = range(0, queries.shape[0], _QUERIES_PER_BLOCK)
        keys = np.concatenate([self._nearest_keys(queries[start : start + _QUERIES_PER_BLOCK]) for start in starts])
        return Neighbors(keys.astype(np.int32), (keys >> 32).astype(np.int32).view(np.float32))

    def _nearest_keys(self, queries: Matrix) -> np.ndarray:
        """Return sorted keys, each with the bits of a distance above a row."""
        # No pivot is without a point, so k probes find k points.
        probes = np.argsort(self._between(queries, self._pivots), axis=1, kind="stable")[:, : max(_PROBES, self.k)]
        best = np.full((queries.shape[0], self.k), _NO_KEY)
        for pivot in np.unique(probes):
            visitors, members = np.flatnonzero((probes == pivot).any(axis=1)), self._members[pivot]
            distances = np.abs(self._between(queries[visitors], self._points[members]))  # no sign bit on a zero
            keys = distances.view(np.int32).astype(np.int64) << 32 | members
            best[visitors] = np.sort(np.hstack([best[visitors], keys]), axis=1)[:, : self.k]
        return best

    def _between(self, left: Matrix, right: Matrix) -> np.ndarray:
        both = sparse.vstack([left, right], format="csr") if sparse.issparse(left) else np.vstack([left, right])
        rows = np.arange(both.shape[0])
        return MetricSpace(both, metric=self._metric).distances(rows[: left.shape[0], None], rows[left.shape[0] :])
