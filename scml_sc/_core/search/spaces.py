"""Points with a distance. Every later stage sees the input only through a `Space`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numba
import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers, import_pynndescent, kernel
from .neighbors import DescentSearch, Search, SparseSearch, dense_search
from .projection import Projection, fit_projection, quick_projection
from .working_copy import MOST_NARROW_FEATURES

_VALUES_PER_CHUNK = 2**23
_WIDE_COMPONENTS = 100
# A picture goes without the last of those, which hold this share of their variance but cost as much to search.
_NEGLIGIBLE_VARIANCE, _FEWEST_COMPONENTS = 0.05, 50
#: The metrics that need no pynndescent.
OWN_METRICS = ("euclidean", "cosine")


@dataclass(frozen=True)
class Space(ABC):
    """Rows of float32 features, and the way to measure and search among them."""

    points: Matrix
    #: ``"exact"``, ``"approximate"`` or ``"pynndescent"``: what the user allows a search to be.
    knn_method: str = "approximate"

    def __len__(self) -> int:
        return self.points.shape[0]

    def take(self, rows: np.ndarray, workers: Workers | None = None) -> Self:
        """Return the space of some rows."""
        if workers is None or sparse.issparse(self.points):
            return replace(self, points=self.points[rows])
        return replace(self, points=workers.take(self.points, rows))

    def centers(self, shares: sparse.csc_array) -> Self:
        """Return the space of the centres of groups, of which each row of `shares` averages one."""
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
        """Prepare to find `k` nearest rows, of which about the share `recall` must be right."""


@dataclass(frozen=True)
class DenseSpace(Space):
    """Dense rows under the Euclidean distance."""

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        _dense_distances(self.points, left, right, out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        """Scan buckets, or all rows, or descend a KD-tree."""
        return dense_search(self.points, k, recall, self.knn_method, rng, workers)


@dataclass(frozen=True)
class SparseSpace(Space):
    """CSR rows under the Euclidean distance."""

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        points = self.points
        _sparse_distances(points.indptr, points.indices, points.data, np.zeros(points.shape[1]), left, right, out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        """Search exactly, by sparse products."""
        return SparseSearch(self.points, k, workers)


@dataclass(frozen=True)
class MetricSpace(Space):
    """Rows under one of pynndescent's metrics."""

    knn_method: str = "pynndescent"
    metric: str = "euclidean"

    def centers(self, shares: sparse.csc_array) -> Self:
        """Let a member stand for each group, since a mean makes no sense under many metrics."""
        return self.take(np.ravel(shares.argmax(axis=1)))

    def _measure(self, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
        step = _VALUES_PER_CHUNK // self.points.shape[1] + 1
        for start in range(0, len(out), step):
            blocks = (self.points[rows[start : start + step]] for rows in (left, right))
            first, second = (block.toarray() if sparse.issparse(block) else block for block in blocks)
            _row_by_row(self.metric)(first, second, out[start : start + step])
        if not np.isfinite(out).all():
            raise ValueError(f"`metric={self.metric!r}` is not finite between some cells. Choose another metric.")
        np.maximum(out, 0, out=out)

    def search(self, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Search:
        """Search by nearest-neighbour descent."""
        return DescentSearch(self.points, k, self.metric, int(rng.integers(2**31)), workers.n_threads)


def wide_projection(points: Matrix, knn_method: str, workers: Workers) -> Projection | None:
    """Return the principal axes that stand in for a wide input under approximate search, if it is wide."""
    return fit_projection(points, _WIDE_COMPONENTS, workers) if _is_wide(points, knn_method) else None


def narrowed(points: Matrix, knn_method: str, workers: Workers) -> Matrix:
    """Return a working copy, or its components if it is wide. Quicker than `wide_projection`, but keeps no axes."""
    if not _is_wide(points, knn_method):
        return points
    projection = quick_projection(points, _WIDE_COMPONENTS, workers)
    held = np.cumsum(projection.variance_shares)
    needed = int(np.searchsorted(held, (1 - _NEGLIGIBLE_VARIANCE) * held[-1])) + 1
    return projection.leading(max(needed, _FEWEST_COMPONENTS)).apply(points, workers)


def _is_wide(points: Matrix, knn_method: str) -> bool:
    return knn_method == "approximate" and points.shape[1] > MOST_NARROW_FEATURES


def make_space(points: Matrix, metric: str, knn_method: str) -> Space:
    """Wrap a working copy. For the cosine metric its rows have unit length, so Euclidean neighbours are the same."""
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
def _sparse_distances(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    row: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """Callers list the pairs of one left row together, so it is spread into the zeros of `row` once for them all."""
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
def _row_by_row(metric: str) -> Any:
    distance = import_pynndescent().distances.named_distances[metric]

    @numba.njit(nogil=True)
    def measure(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
        for pair in range(len(out)):
            out[pair] = distance(first[pair], second[pair])

    return measure
