"""Points together with their metric. Every later stage sees the input only through a `Space`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numba
import numpy as np
from scipy import sparse

from ..pca import Projection, fit_projection, quick_projection
from ..runtime import Arrays, Matrix, Workers, kernel, use_pynndescent
from .index import Neighbors
from .neighbors import MAX_BRUTE_FORCE_POINTS, NNDescentSearch, Search, SparseSearch, dense_search
from .working_copy import MAX_NARROW_FEATURES

_VALUES_PER_CHUNK = 2**23
_WIDE_COMPONENTS = 100
# An embedding drops the last PCs, which hold this fraction of the variance but cost as much to search.
_NEGLIGIBLE_VARIANCE, _MIN_COMPONENTS = 0.05, 50
#: The metrics that are implemented here. All others come from pynndescent.
OWN_METRICS = ("euclidean", "cosine")
_PIVOT_PROBES = 16
_QUERIES_PER_BLOCK = 512
_NO_KEY = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Space(ABC):
    """Rows of float32 features, with the methods to measure distances and find neighbours among them."""

    points: Matrix
    #: The kind of search that the user allows: ``"exact"``, ``"approximate"`` or ``"pynndescent"``.
    knn_method: str = "approximate"

    def __len__(self) -> int:
        return self.points.shape[0]

    def take(self, rows: np.ndarray, workers: Workers | None = None) -> Self:
        if workers is None or sparse.issparse(self.points):
            return replace(self, points=self.points[rows])
        return replace(self, points=workers.take(self.points, rows))

    def centers(self, shares: sparse.csc_array) -> Self:
        """Return the space of group centres. Each row of `shares` holds the weights of one group, which sum to 1."""
        centers = shares @ self.points
        return replace(self, points=centers.tocsr() if sparse.issparse(centers) else centers)

    def distances(self, left: np.ndarray, right: np.ndarray, workers: Workers | None = None) -> np.ndarray:
        """Return the distance between rows `left` and `right`, pair by pair. The two are broadcast together."""
        left, right = np.broadcast_arrays(left, right)
        out = np.empty(left.shape, np.float32)

        def measure(start: int, stop: int) -> None:
            first, second = (np.array(rows[start:stop], np.int32, order="C").ravel() for rows in (left, right))
            self._measure(first, second, out[start:stop].reshape(-1))

        if workers is None or not out.size:
            measure(0, len(out))
        else:
            workers.map(measure, len(out), _VALUES_PER_CHUNK / (out[0].size * (self.points.size / len(self) + 32)))
        return out

    @abstractmethod
    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        """Build a search for the `k` nearest rows. An approximate search aims for the given `recall`."""


class DenseSpace(Space):
    """Dense rows under the Euclidean distance."""

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        _dense_distances(self.points, left, right, out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        return dense_search(self.points, k, recall, self.knn_method, rng, workers)


class SparseSpace(Space):
    """CSR rows under the Euclidean distance."""

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        points = self.points
        _sparse_distances((points.indptr, points.indices, points.data), np.zeros(points.shape[1]), left, right, out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        return SparseSearch(self.points, k, workers)


@dataclass(frozen=True)
class MetricSpace(Space):
    """Rows under one of pynndescent's metrics."""

    knn_method: str = "pynndescent"
    metric: str = "euclidean"

    def centers(self, shares: sparse.csc_array) -> Self:
        """Represent each group by its member of most weight, since a mean makes no sense under many metrics."""
        return self.take(np.ravel(shares.argmax(axis=1)))

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        step = _VALUES_PER_CHUNK // self.points.shape[1] + 1
        for start in range(0, len(out), step):
            blocks = (self.points[rows[start : start + step]] for rows in (left, right))
            first, second = (block.toarray() if sparse.issparse(block) else block for block in blocks)
            _paired_distances(self.metric)(first, second, out[start : start + step])
        if not np.isfinite(out).all():
            raise ValueError(f"`metric={self.metric!r}` gives NaN or infinite distances. Choose another metric.")
        np.maximum(out, 0, out=out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        return NNDescentSearch(self.points, k, self.metric, int(rng.integers(2**31)), workers.n_threads)


def wide_projection(points: Matrix, knn_method: str, workers: Workers) -> Projection | None:
    """Return the PCA in which a wide input is searched approximately, or None if it is searched as it is."""
    return fit_projection(points, _WIDE_COMPONENTS, workers) if _is_wide(points, knn_method) else None


def reduce_if_wide(points: Matrix, knn_method: str, workers: Workers) -> Matrix:
    """Return the PCs of a wide input for embedding it, or else the input. This is faster than `wide_projection`."""
    if not _is_wide(points, knn_method):
        return points
    projection = quick_projection(points, _WIDE_COMPONENTS, workers)
    explained = np.cumsum(projection.variance_ratio)
    needed = int(np.searchsorted(explained, (1 - _NEGLIGIBLE_VARIANCE) * explained[-1])) + 1
    return projection.leading(max(needed, _MIN_COMPONENTS)).apply(points, workers)


def _is_wide(points: Matrix, knn_method: str) -> bool:
    return knn_method == "approximate" and points.shape[1] > MAX_NARROW_FEATURES


def make_space(points: Matrix, metric: str, knn_method: str) -> Space:
    """Wrap a scaled copy. For the cosine metric its rows have unit length, so Euclidean neighbours are the same."""
    if metric not in OWN_METRICS:
        return MetricSpace(points, metric=metric)
    if knn_method == "pynndescent":
        return MetricSpace(points)
    return (SparseSpace if sparse.issparse(points) else DenseSpace)(points, knn_method)


@kernel
def _dense_distances(points: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for pair in range(len(out)):
        first, second, total = np.uint32(left[pair]), np.uint32(right[pair]), np.float32(0)
        for feature in range(points.shape[1]):
            gap = points[first, feature] - points[second, feature]
            total += gap * gap
        out[pair] = np.sqrt(total)


@kernel
def _sparse_distances(points: Arrays, row: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write the distance of each pair. A left row is expanded into the dense `row` once for consecutive pairs."""
    indptr, indices, data = points
    current, own = -1, 0.0
    for pair in range(len(out)):
        if left[pair] != current:
            if current >= 0:
                for entry in range(indptr[current], indptr[current + 1]):
                    row[indices[entry]] = 0
            current, own = left[pair], 0.0
            for entry in range(indptr[current], indptr[current + 1]):
                row[indices[entry]] = data[entry]
                own += row[indices[entry]] ** 2
        total = own
        for entry in range(indptr[right[pair]], indptr[right[pair] + 1]):
            value = np.float64(data[entry])
            total += value * (value - 2 * row[indices[entry]])
        out[pair] = np.sqrt(total) if total > 0 and right[pair] != current else 0


@cache
def _paired_distances(metric: str) -> Any:
    @numba.njit(nogil=True)
    def measure(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
        for pair in range(len(out)):
            out[pair] = distance(first[pair], second[pair])

    with use_pynndescent() as pynndescent:
        distance = pynndescent.distances.named_distances[metric]
        no_rows = np.empty((0, 2), np.float32)
        measure(no_rows, no_rows, np.empty(0, np.float32))  # compiles inside the context
    return measure


class PivotSearch(Search):
    """Approximate search under any metric. Unlike in pynndescent, a result does not depend on the other queries.

    Each point is assigned to its nearest random pivot, and a query scans the points of its nearest few pivots.
    """

    def __init__(self, points: Matrix, k: int, metric: str, rng: np.random.Generator, workers: Workers) -> None:
        n_points = points.shape[0]
        self.k, self._points, self._metric = k, points, metric
        n_pivots = _PIVOT_PROBES if n_points <= MAX_BRUTE_FORCE_POINTS else int(np.sqrt(n_points))
        pivots = points[np.sort(rng.choice(n_points, min(n_pivots, n_points), replace=False))]

        def assign(start: int, stop: int) -> np.ndarray:
            return self._between(points[start:stop], pivots).argmin(axis=1)

        nearest_pivot = np.concatenate(workers.map(assign, n_points, _QUERIES_PER_BLOCK))
        used, sizes = np.unique(nearest_pivot, return_counts=True)
        self._pivots = pivots[used]
        self._members = np.split(np.argsort(nearest_pivot, kind="stable"), np.cumsum(sizes)[:-1])

    def __call__(self, queries: Matrix) -> Neighbors:
        starts = range(0, queries.shape[0], _QUERIES_PER_BLOCK)
        keys = np.concatenate([self._nearest_keys(queries[start : start + _QUERIES_PER_BLOCK]) for start in starts])
        return Neighbors(keys.astype(np.int32), (keys >> 32).astype(np.int32).view(np.float32))

    def _nearest_keys(self, queries: Matrix) -> np.ndarray:
        """Return sorted keys, ``bits(distance) << 32 | row``."""
        n_probes = max(_PIVOT_PROBES, self.k)  # every pivot has a point, so k probes find k points
        probes = np.argsort(self._between(queries, self._pivots), axis=1, kind="stable")[:, :n_probes]
        best = np.full((queries.shape[0], self.k), _NO_KEY)
        for pivot in np.unique(probes):
            probing, members = np.flatnonzero((probes == pivot).any(axis=1)), self._members[pivot]
            distances = np.abs(self._between(queries[probing], self._points[members]))  # -0.0 would sort first
            keys = distances.view(np.int32).astype(np.int64) << 32 | members
            best[probing] = np.sort(np.hstack([best[probing], keys]), axis=1)[:, : self.k]
        return best

    def _between(self, left: Matrix, right: Matrix) -> np.ndarray:
        both = sparse.vstack([left, right], format="csr") if sparse.issparse(left) else np.vstack([left, right])
        rows = np.arange(both.shape[0])
        return MetricSpace(both, metric=self._metric).distances(rows[: left.shape[0], None], rows[left.shape[0] :])
