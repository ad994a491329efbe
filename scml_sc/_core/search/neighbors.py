"""Nearest-neighbour searches behind one interface, and the choice among them."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Self

import numba
import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..runtime import Arrays, Matrix, Workers, use_pynndescent
from .index import Index, Neighbors, bucket_index, exact_index, partition, search_in_chunks

#: Up to this many points, brute force is as fast as building buckets.
MAX_BRUTE_FORCE_POINTS = 4_000
#: For more points than that and up to this many features, a KD-tree is faster than brute force.
MAX_TREE_FEATURES = 8
_TRIAL_QUERIES = 256  # measures recall to about 0.01
_MIN_PROBES = 3
# Keeps the search linear in the number of points on data that have no structure to exploit.
_MAX_CANDIDATES = 32_768
_VALUES_PER_BLOCK = 2**21
_ALL = slice(None)


class Search(ABC):
    """Finds the `k` nearest neighbours of queries among a fixed set of points."""

    k: int

    @abstractmethod
    def __call__(self, queries: Matrix) -> Neighbors:
        """Return the neighbours of each query."""

    def narrowed(self, k: int) -> Self:
        """Return the same search for another number of neighbours."""
        search = copy(self)
        search.k = k
        return search

    def reorder(self) -> np.ndarray | None:
        """Renumber the points so that nearby ones are adjacent, and return their old numbers, or None if unchanged."""
        return None

    def around(self, points: Matrix, rows: np.ndarray | slice = _ALL) -> Neighbors:
        """Return the neighbours of the indexed `points`, or of some `rows`. Each point is its own first neighbour."""
        own = np.arange(*rows.indices(points.shape[0])) if isinstance(rows, slice) else rows
        indices, distances = self(points[rows])
        for query in np.flatnonzero(indices[:, 0] != own):  # a duplicate came first, or the search missed the point
            others = np.flatnonzero(indices[query] != own[query])[: self.k - 1]
            indices[query, 1:], distances[query, 1:] = indices[query, others], distances[query, others]
        indices[:, 0], distances[:, 0] = own, 0
        return Neighbors(indices, distances)


def dense_search(
    points: np.ndarray, k: int, recall: float, method: str, rng: np.random.Generator, workers: Workers
) -> Search:
    """Return the fastest search that `method` allows."""
    few = len(points) <= MAX_BRUTE_FORCE_POINTS
    if method == "approximate" and not few:
        return IndexSearch(_calibrated_index(points, k, recall, rng, workers), k, workers)
    if not few and points.shape[1] <= MAX_TREE_FEATURES:
        return TreeSearch(points, k, workers)
    return IndexSearch(exact_index(points, workers), k, workers)


def locality_order(points: Matrix, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Return an order in which nearby rows are adjacent. Small or sparse input keeps its order."""
    if sparse.issparse(points) or len(points) <= MAX_BRUTE_FORCE_POINTS:
        return np.arange(points.shape[0], dtype=np.int32)
    return np.argsort(partition(points, rng, workers)[0], kind="stable").astype(np.int32)


def _calibrated_index(points: np.ndarray, k: int, recall: float, rng: np.random.Generator, workers: Workers) -> Index:
    """Build an index, and choose the number of probes that reaches `recall` on a sample of queries."""
    buckets, centers = partition(points, rng, workers)
    index = bucket_index(points, buckets, centers, workers)
    trials = points[rng.choice(len(points), min(_TRIAL_QUERIES, len(points)), replace=False)]
    brute_force = Index(index.panels, index.rows, index.first_panel[[0, -1]])
    true_buckets = buckets[brute_force.search(trials, min(k + 1, len(points)), workers).indices[:, 1:]]
    max_probes = min((_MAX_CANDIDATES + 8 * k) * index.n_buckets // len(points) + 1, index.n_buckets)
    probed = centers.search(trials, max_probes, workers).indices
    probe_ranks = np.full((len(trials), index.n_buckets), max_probes, np.int32)
    np.put_along_axis(probe_ranks, probed, np.arange(1, max_probes + 1), axis=1)
    needed = np.quantile(np.take_along_axis(probe_ranks, true_buckets, axis=1), recall, method="higher")
    return index.with_probes(max(int(needed), _MIN_PROBES))


class IndexSearch(Search):
    """Search in an `Index`, which is exact if it has one bucket."""

    def __init__(self, index: Index, k: int, workers: Workers) -> None:
        self.index, self.k, self._workers = index, k, workers

    def __call__(self, queries: np.ndarray) -> Neighbors:
        return self.index.search(queries, self.k, self._workers)

    def reorder(self) -> np.ndarray | None:
        """Renumber the points bucket by bucket, and return their old numbers."""
        if self.index.n_buckets == 1:
            return None
        used = self.index.rows >= 0
        order = self.index.rows[used]
        self.index = replace(self.index, rows=np.where(used, np.cumsum(used) - 1, -1).astype(np.int32))
        return order


class TreeSearch(Search):
    """Exact search with a KD-tree, for few dimensions."""

    def __init__(self, points: np.ndarray, k: int, workers: Workers) -> None:
        self._tree = cKDTree(points, balanced_tree=False)
        self.k, self._workers, self._chunk = k, workers, _VALUES_PER_BLOCK / (64 * k)

    def __call__(self, queries: np.ndarray) -> Neighbors:
        ranks = np.arange(1, self.k + 1)
        return search_in_chunks(lambda q: self._tree.query(q, ranks)[::-1], queries, self.k, self._chunk, self._workers)


class SparseSearch(Search):
    """Exact search among sparse rows."""

    def __init__(self, points: Matrix, k: int, workers: Workers) -> None:
        points = points.astype(np.float64)
        self._squares, self._columns = points.multiply(points).sum(axis=1), points.T.tocsr()
        self.k, self._workers = k, workers
        products_per_query = np.square(np.diff(self._columns.indptr), dtype=np.float64).sum() / points.shape[0]
        self._chunk = _VALUES_PER_BLOCK / int(max(points.shape[0], products_per_query / 64))

    def __call__(self, queries: Matrix) -> Neighbors:
        return search_in_chunks(self._search_block, queries, self.k, self._chunk, self._workers)

    def _search_block(self, queries: Matrix) -> Arrays:
        queries = sparse.csr_array(queries, dtype=np.float64)
        squares = self._squares - 2 * (queries @ self._columns).toarray()
        squares += queries.multiply(queries).sum(axis=1)[:, None]
        nearest = np.argpartition(squares, self.k - 1, axis=1)[:, : self.k]
        squares = np.take_along_axis(squares, nearest, axis=1)
        order = np.lexsort((nearest, squares))
        return np.take_along_axis(nearest, order, axis=1), np.sqrt(np.take_along_axis(squares, order, axis=1).clip(0))


class NNDescentSearch(Search):
    """Approximate search under any metric that pynndescent knows."""

    _MIN_DEGREE = 15  # a sparser graph is a poor index
    _MAX_DEGREE = 60

    def __init__(self, points: Matrix, k: int, metric: str, seed: int, n_threads: int) -> None:
        self.k = k
        degree = min(int(np.clip(k, self._MIN_DEGREE, self._MAX_DEGREE)), points.shape[0])
        n_jobs = min(n_threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        with use_pynndescent() as pynndescent, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to correctly find n_neighbors")  # the gaps are filled below
            self._index = pynndescent.NNDescent(
                _as_spmatrix(points), metric, n_neighbors=degree, random_state=seed, n_jobs=n_jobs
            )

    def __call__(self, queries: Matrix) -> Neighbors:
        """Return the neighbours of each query. Where too few are found, the farthest one is repeated."""
        with use_pynndescent():
            indices, distances = self._index.query(_as_spmatrix(queries), k=self.k)
        found = (indices >= 0) & np.isfinite(distances)
        last = np.maximum.accumulate(np.where(found, np.arange(self.k), 0), axis=1)
        indices, distances = (np.take_along_axis(table, last, axis=1) for table in (indices, distances))
        return Neighbors(
            indices.clip(0).astype(np.int32), np.nan_to_num(distances, posinf=0).clip(0).astype(np.float32)
        )


def _as_spmatrix(points: Matrix) -> Matrix:
    """Older pynndescent takes sparse matrices but not sparse arrays."""
    return sparse.csr_matrix(points) if sparse.issparse(points) else points
