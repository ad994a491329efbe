"""Neighbours from a stored graph, such as that of `sc.pp.neighbors` or BBKNN, and a space that agrees with them.

The landmark stages need distances between many more pairs than a graph holds. A batch-balanced graph joins cells that
are far apart in the features, and those distances would separate them again. So such features are smoothed over the
graph. Features that are unrelated to the graph are replaced by shortest-path distances in it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..pca import fit_projection
from ..runtime import Context, Matrix, Workers, kernel
from .graph import EdgeWeighting, as_graph, cell_graph, map_row_blocks, normalize_graph, with_transpose
from .index import Neighbors, keep_nearest
from .neighbors import locality_order
from .spaces import DenseSpace, Space, make_space, wide_projection
from .working_copy import RowMapping, Scaling, first_duplicates

_MIN_RELATIVE_WEIGHT = 1 / 500  # of a cell's strongest edge; UMAP never samples a weaker one either
_MAX_EDGES_PER_NEIGHBOR = 8
# Landmark sampling and the global map need about 15 neighbours, so a sparser graph is extended.
_MIN_STORED_NEIGHBORS, MAX_STORED_NEIGHBORS = 15, 200
_CELLS_CHECKED = 256
# A graph was built from a space if it finds the first neighbour of 60% of cells there, and is a plain kNN graph
# if its recall is 87%. An approximate search reaches 90% or more, and an unrelated graph about 10%.
_MIN_TOP_RECALL, _MIN_KNN_RECALL = 0.6, 0.87
_DISTANCE_TOLERANCE = 1e-2
_SMOOTHING_STEPS = 4
# The edges between batches are weak. Weights are raised to this power, or the refinement would split the batches.
_WEIGHT_POWER = 0.2
_PIVOTS, _PIVOT_NOISE = 64, 3.0  # after smoothing, the noise separates cells at equal path lengths
_EDGES_PER_CHUNK = 2**16


class NeighborResult(NamedTuple):
    """The cells and their nearest neighbours, found by a search or taken from a stored graph."""

    cells: Space
    origins: RowMapping
    #: Each cell is its own first neighbour.
    neighbors: Neighbors
    #: Builds the graph for the refinement stage.
    graph: Callable[[EdgeWeighting], sparse.csr_array]


class Origin(Enum):
    """How a graph relates to a matrix of features."""

    #: It is the kNN graph of these features.
    SEARCHED = auto()
    #: It was built from them, but chooses neighbours by another rule, as BBKNN does.
    CORRECTED = auto()
    UNRELATED = auto()


@dataclass(frozen=True)
class StoredGraph:
    """A stored graph, made symmetric and without its negligible edges."""

    edges: sparse.csr_array
    #: The number of neighbours of a cell, itself included.
    n_neighbors: int
    origin: Origin = Origin.UNRELATED

    @classmethod
    def from_weights(cls, weights: Matrix, n_neighbors: int | None, workers: Workers) -> Self:
        """Keep the strong edges. If no `n_neighbors` was recorded, take it from the median degree."""
        edges = map_row_blocks(sparse.csr_array(weights, dtype=np.float32), _without_weak_edges, workers)
        degree = int(np.median(np.diff(edges.indptr)))
        n_neighbors = int(np.clip(min(n_neighbors or degree + 1, degree + 1), 2, MAX_STORED_NEIGHBORS))
        if degree > _MAX_EDGES_PER_NEIGHBOR * n_neighbors:  # a dense kernel: keep the strongest edges of each cell
            rows = _row_of_edges(edges)
            edges.data[np.lexsort((-edges.data, rows))[np.arange(len(rows)) - edges.indptr[rows] >= n_neighbors]] = 0
        return cls(with_transpose(edges, sparse.csr_array.maximum, workers), n_neighbors)

    @property
    def width(self) -> int:
        """The number of neighbours that `neighbors_from_graph` returns for each cell."""
        return min(max(self.n_neighbors, _MIN_STORED_NEIGHBORS), self.edges.shape[0])

    def compared_with(self, matrix: Matrix, metric: str) -> Self:
        """Return a copy with `origin` set, by comparing a sample's neighbours with the cells two edges away."""
        sample = np.random.default_rng(0).permutation(matrix.shape[0])[:_CELLS_CHECKED]
        own = self.edges[sample]
        candidates = own + own @ self.edges
        involved = np.union1d(sample, candidates.indices)
        cells = _space_of_rows(matrix, involved, metric)
        owners, k = np.searchsorted(involved, sample), self.n_neighbors - 1
        with Workers(1) as workers:
            listed = _nearest_in_rows(own[:, involved], owners, cells, k, workers, duplicates=False).distances
            best = _nearest_in_rows(candidates[:, involved], owners, cells, k, workers, duplicates=False).distances
        present = np.isfinite(listed)  # some cells have fewer neighbours, due to subsetting or duplicates
        if not present.any() or (listed <= best)[present[:, 0], 0].mean() < _MIN_TOP_RECALL:
            return replace(self, origin=Origin.UNRELATED)
        radii = np.where(present, best, 0).max(axis=1, keepdims=True)
        is_knn = (listed <= radii)[present].mean() >= _MIN_KNN_RECALL
        return replace(self, origin=Origin.SEARCHED if is_knn else Origin.CORRECTED)


def _without_weak_edges(edges: sparse.csr_array, span: slice) -> sparse.csr_array:
    rows, strongest = _row_of_edges(edges), np.zeros(edges.shape[0], np.float32)
    edges.data[edges.indices == rows + span.start] = 0
    np.maximum.at(strongest, rows, edges.data)
    edges.data[edges.data <= _MIN_RELATIVE_WEIGHT * strongest[rows]] = 0
    edges.eliminate_zeros()
    return edges


def _row_of_edges(edges: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(edges.shape[0]), np.diff(edges.indptr))


def lengths_agree(distances: sparse.csr_array, matrix: Matrix, metric: str) -> bool | None:
    """Return True if a sample of stored distances ranks like those in `matrix`, or None if there are too few."""
    sample = np.random.default_rng(0).permutation(matrix.shape[0])[:_CELLS_CHECKED]
    edges = distances[sample].tocoo()
    involved, ends = np.unique([sample[edges.row], edges.col], return_inverse=True)
    if edges.nnz < _CELLS_CHECKED:
        return None
    measured = _space_of_rows(matrix, involved, metric).distances(*ends.reshape(2, -1))
    # Only the order is compared, since a tool may store any increasing function of the distance.
    reordered = measured[np.argsort(edges.data, kind="stable")]
    return bool(np.abs(reordered - np.sort(measured)).mean() <= _DISTANCE_TOLERANCE * measured.mean())


def _space_of_rows(matrix: Matrix, rows: np.ndarray, metric: str) -> Space:
    with Workers(1) as workers:
        points = Scaling.fit(matrix, minmax=False, metric=metric).apply(matrix[rows], workers)
    return make_space(points, metric, "exact")


def neighbors_from_graph(graph: StoredGraph, matrix: Matrix | None, metric: str, context: Context) -> NeighborResult:
    """Return the graph's neighbours and a space that agrees with them, with neighbours close in memory."""
    context.begin("preparing")
    workers = context.workers
    if graph.origin is Origin.UNRELATED:
        points, first_equal = _steps_from_pivots(graph.edges, context), np.arange(graph.edges.shape[0])
    else:
        points = Scaling.fit(matrix, minmax=False, metric=metric).apply(matrix, workers)
        first_equal = first_duplicates(points, workers)  # duplicates keep their edges, but end at the same coordinates
        if projection := wide_projection(points, "approximate", workers):
            points = projection.apply(points, workers)
    if graph.origin is Origin.SEARCHED:
        cells = make_space(points, metric, "approximate")
    else:
        cells = DenseSpace(_smoothed(points, graph.edges, workers))
    del points

    context.begin("neighbours")
    indices, distances = _graph_neighbors(graph.edges, cells, graph.width, workers)
    order = locality_order(cells.points, context.rng("neighbours"), workers)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    neighbors = Neighbors(position[workers.take(indices, order)], workers.take(distances, order))

    def weigh(weighting: EdgeWeighting) -> sparse.csr_array:
        if graph.origin is Origin.SEARCHED:
            return cell_graph(neighbors, graph.n_neighbors, workers, weighting)
        edges = graph.edges[order]
        edges = sparse.csr_array((edges.data**_WEIGHT_POWER, position[edges.indices], edges.indptr), shape=edges.shape)
        return normalize_graph(edges, weighting)

    return NeighborResult(cells.take(order, workers), RowMapping(order, first_equal), neighbors, weigh)


def _smoothed(points: np.ndarray, edges: sparse.csr_array, workers: Workers) -> np.ndarray:
    """Repeatedly replace each cell by the mean of itself and its neighbours."""
    shares = 1 / (np.diff(edges.indptr).astype(np.float32)[:, None] + 1)
    pattern = sparse.csr_array((np.ones(edges.nnz, np.float32), edges.indices, edges.indptr), shape=edges.shape)

    def average(start: int, stop: int) -> np.ndarray:
        return (pattern[start:stop] @ points + points[start:stop]) * shares[start:stop]

    for _ in range(_SMOOTHING_STEPS):
        points = np.concatenate(workers.map(average, len(points), _rows_per_chunk(edges)))
    return points


def _steps_from_pivots(edges: sparse.csr_array, context: Context) -> np.ndarray:
    """Return features for a graph that has none: the PCs of the shortest-path lengths from random cells."""
    rng, n_cells = context.rng("pivots"), edges.shape[0]
    pivots = rng.integers(n_cells, size=_PIVOTS)
    steps = np.full((_PIVOTS, n_cells), -1, np.int32)
    graph = edges.indptr.astype(np.int64), edges.indices.astype(np.int32, copy=False)
    context.workers.map(lambda i, _: _count_steps(*graph, pivots[i], np.empty(n_cells, np.int32), steps[i]), _PIVOTS, 1)
    steps[steps < 0] = steps.max() + 1
    noise = rng.standard_normal((n_cells, _PIVOTS), np.float32)
    points = np.add(steps.T, _PIVOT_NOISE * noise, out=noise, casting="unsafe")
    points = fit_projection(points, _PIVOTS, context.workers).apply(points, context.workers)
    # The embedding is rotated to match the features, so their signs must not depend on the pivots.
    points *= np.where(np.einsum("ij,ij,ij->j", points, points, points) < 0, np.float32(-1), np.float32(1))
    return points


def _graph_neighbors(edges: sparse.csr_array, cells: Space, width: int, workers: Workers) -> Neighbors:
    """Return `width` neighbours: the cell, its nearest along `edges`, and if those run out, their neighbours."""
    all_cells = np.arange(len(cells), dtype=np.int32)
    indices, distances = _nearest_in_rows(edges, all_cells, cells, width - 1, workers)
    short = np.flatnonzero(np.isinf(distances[:, -1]))
    if len(short):
        listed = as_graph(indices, np.isfinite(distances), len(cells))
        farther = _nearest_in_rows((listed[short] @ listed) > listed[short], short, cells, width - 1, workers)
        both = np.hstack([indices[short], farther.indices]), np.hstack([distances[short], farther.distances])
        found = np.isfinite(both[1])
        # In a small connected component, the last neighbour is repeated.
        ranks = np.minimum(np.arange(width - 1), found.sum(axis=1, keepdims=True) - 1)
        chosen = np.take_along_axis(np.argsort(~found, axis=1, kind="stable"), ranks, axis=1)
        indices[short], distances[short] = (np.take_along_axis(table, chosen, axis=1) for table in both)
    return Neighbors(np.c_[all_cells, indices], np.c_[np.zeros(len(cells), np.float32), distances])


def _nearest_in_rows(
    candidates: sparse.csr_array, owners: np.ndarray, cells: Space, k: int, workers: Workers, *, duplicates: bool = True
) -> Neighbors:
    """Return each owner's k nearest among the other cells in its row. Missing neighbours have infinite distance."""
    nearest = Neighbors(np.zeros((len(owners), k), np.int32), np.full((len(owners), k), np.inf, np.float32))

    def choose(start: int, stop: int) -> None:
        ends = candidates.indptr[start : stop + 1]
        rows = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(ends))
        others = candidates.indices[ends[0] : ends[-1]].astype(np.int32)
        distances = cells.distances(owners[rows], others)
        distances[owners[rows] == others if duplicates else distances == 0] = np.inf
        keep_nearest(rows, others, distances, *nearest)

    workers.map(choose, len(owners), _rows_per_chunk(candidates))
    return nearest


def _rows_per_chunk(graph: sparse.csr_array) -> float:
    return _EDGES_PER_CHUNK * graph.shape[0] / max(graph.nnz, 1)


@kernel
def _count_steps(indptr: np.ndarray, indices: np.ndarray, source: int, queue: np.ndarray, steps: np.ndarray) -> None:
    """Write the shortest-path lengths from `source`, by breadth-first search. Unreachable cells keep their -1."""
    queue[0], steps[source], done, queued = source, 0, 0, 1
    while done < queued:
        cell = np.uint32(queue[done])
        done += 1
        for edge in range(indptr[cell], indptr[cell + 1]):
            other = np.uint32(indices[edge])
            if steps[other] < 0:
                queue[queued], steps[other] = other, steps[cell] + 1
                queued += 1
