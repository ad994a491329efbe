"""From a graph that another tool made to what the pipeline needs: lists of equal length, and a space that agrees.

The landmarks and the global map measure far more pairs than a graph holds. If they did so in features that the graph
overrules, as a batch-balanced one does, they would pull apart what it joins. So such features are smoothed over the
graph, and features that have nothing to do with it are replaced by its own distances.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np
from scipy import sparse

from ..runtime import Context, Matrix, Workers, kernel
from .cells import NeighborResult, RowMapping
from .graph import EdgeWeighting, as_graph, cell_graph, given_graph
from .index import Neighbors, keep_nearest
from .neighbors import near_order
from .projection import fit_projection
from .spaces import DenseSpace, Space, make_space, wide_projection
from .working_copy import Scaling, first_twins

_WEAKEST_EDGE = 1 / 500  # of a cell's strongest; UMAP never samples a weaker one either
_MOST_EDGES_PER_NEIGHBOR = 8
# Sampling and the global map need lists of about scanpy's usual length, so shorter ones are filled up.
_SHORTEST_LIST, LONGEST_LIST = 15, 200
_CELLS_CHECKED = 256
# A graph was built from a space if it lists this share of cells' very nearest there, and by plain search if it lists
# this share of all their neighbours. An approximate search finds 0.9 or more, and chance about 0.1.
_RELATED_SHARE, _PLAIN_SHARE = 0.6, 0.87
_LENGTH_TOLERANCE = 1e-2
_SMOOTHING_STEPS = 4
# The edges that correct a graph are its long and weak ones, and the last stage would sort by what they correct.
_WEIGHT_POWER = 0.2
_PIVOTS, _PIVOT_NOISE = 64, 3.0  # the noise, once smoothed, tells cells apart that are equally many steps away
_EDGES_PER_CHUNK = 2**16


class Origin(Enum):
    """How a graph stands to a matrix of features."""

    #: It lists each cell's nearest there.
    SEARCHED = auto()
    #: It was built from them, but chooses its neighbours by another rule.
    CORRECTED = auto()
    UNRELATED = auto()


@dataclass(frozen=True)
class StoredGraph:
    """The edges of a graph that count, in both directions."""

    edges: sparse.csr_array
    #: The length of a cell's own list, itself included.
    n_neighbors: int
    origin: Origin = Origin.UNRELATED

    @classmethod
    def from_weights(cls, weights: Matrix, n_neighbors: int | None) -> Self:
        """Keep the strong edges. Without a recorded `n_neighbors`, the usual row decides it."""
        graph = sparse.csr_array(weights, dtype=np.float32)
        rows = np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))
        data = np.where(graph.indices == rows, 0, graph.data)
        strongest = np.zeros(graph.shape[0], np.float32)
        np.maximum.at(strongest, rows, data)
        kept = data > _WEAKEST_EDGE * strongest[rows]
        usual = int(np.median(np.bincount(rows[kept], minlength=graph.shape[0])))
        n_neighbors = int(np.clip(min(n_neighbors or usual + 1, usual + 1), 2, LONGEST_LIST))
        if usual > _MOST_EDGES_PER_NEIGHBOR * n_neighbors:  # a kernel over all pairs, in which only the weights tell
            kept[np.lexsort((-data, rows))[np.arange(len(rows)) - graph.indptr[rows] >= n_neighbors]] = False
        ends = np.concatenate([[0], np.cumsum(kept)])[graph.indptr].astype(graph.indptr.dtype)
        edges = sparse.csr_array((data[kept], graph.indices[kept], ends), shape=graph.shape)
        return cls(edges.maximum(edges.T), n_neighbors)

    @property
    def width(self) -> int:
        """The length of the lists that `stored_lists` returns."""
        return min(max(self.n_neighbors, _SHORTEST_LIST), self.edges.shape[0])

    def compared_with(self, matrix: Matrix, metric: str) -> Self:
        """Find the `origin`. A few cells' neighbours compete with those two steps away, so nothing is searched."""
        some = np.random.default_rng(0).permutation(matrix.shape[0])[:_CELLS_CHECKED]
        own = self.edges[some]
        rivals = own + own @ self.edges
        involved = np.union1d(some, rivals.indices)
        with Workers(1) as workers:
            points = Scaling.fit(matrix, minmax=False, metric=metric).apply(matrix[involved], workers)
            cells, owners = make_space(points, metric, "exact"), np.searchsorted(involved, some)
            listed, best = (
                _nearest_in_rows(rows[:, involved], owners, cells, self.n_neighbors - 1, workers, twins=False).distances
                for rows in (own, rivals)
            )
        present = np.isfinite(listed)  # subsetting and equal cells leave some lists short
        if not present.any() or (listed <= best)[present[:, 0], 0].mean() < _RELATED_SHARE:
            return replace(self, origin=Origin.UNRELATED)
        reaches = np.where(present, best, 0).max(axis=1, keepdims=True)
        is_plain = (listed <= reaches)[present].mean() >= _PLAIN_SHARE
        return replace(self, origin=Origin.SEARCHED if is_plain else Origin.CORRECTED)


def lengths_agree(lengths: sparse.csr_array, matrix: Matrix, metric: str) -> bool | None:
    """Whether the lengths that a graph stores for a few cells' edges rank as those in a matrix, if they are enough."""
    some = np.random.default_rng(0).permutation(matrix.shape[0])[:_CELLS_CHECKED]
    edges = lengths[some].tocoo()
    involved, ends = np.unique([some[edges.row], edges.col], return_inverse=True)
    if edges.nnz < _CELLS_CHECKED:
        return None
    with Workers(1) as workers:
        points = Scaling.fit(matrix, minmax=False, metric=metric).apply(matrix[involved], workers)
    measured = make_space(points, metric, "exact").distances(*ends.reshape(2, -1))
    # Sorted by the stored lengths, the measured ones rise, whatever function of them a tool stores.
    rising = measured[np.argsort(edges.data, kind="stable")]
    return bool(np.abs(rising - np.sort(measured)).mean() <= _LENGTH_TOLERANCE * measured.mean())


def stored_lists(graph: StoredGraph, matrix: Matrix | None, metric: str, context: Context) -> NeighborResult:
    """Return the graph's lists, in a space that agrees with them, and with near cells near in memory."""
    context.begin("preparing")
    workers = context.workers
    if graph.origin is Origin.UNRELATED:
        points, twins = _steps_from_pivots(graph.edges, context), np.arange(graph.edges.shape[0])
    else:
        points = Scaling.fit(matrix, minmax=False, metric=metric).apply(matrix, workers)
        twins = first_twins(points, workers)  # all keep their edges, and end at the first one's place
        if projection := wide_projection(points, "approximate", workers):
            points = projection.apply(points, workers)
    if graph.origin is Origin.SEARCHED:
        cells = make_space(points, metric, "approximate")
    else:
        cells = DenseSpace(_smoothed(points, graph.edges, workers))
    del points

    context.begin("neighbours")
    indices, distances = _lists(graph.edges, cells, graph.width, workers)
    order = near_order(cells.points, context.rng("neighbours"), workers)
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    neighbors = Neighbors(place[workers.take(indices, order)], workers.take(distances, order))

    def weigh(weighting: EdgeWeighting) -> sparse.csr_array:
        if graph.origin is Origin.SEARCHED:
            return cell_graph(neighbors, graph.n_neighbors, workers, weighting)
        edges = graph.edges[order]
        edges = sparse.csr_array((edges.data**_WEIGHT_POWER, place[edges.indices], edges.indptr), shape=edges.shape)
        return given_graph(edges, weighting)

    return NeighborResult(cells.take(order, workers), RowMapping(order, twins), neighbors, weigh)


def _smoothed(points: np.ndarray, edges: sparse.csr_array, workers: Workers) -> np.ndarray:
    """Move each cell, a few times over, to the mean of itself and its neighbours."""
    shares = 1 / (np.diff(edges.indptr).astype(np.float32)[:, None] + 1)
    pattern = sparse.csr_array((np.ones(edges.nnz, np.float32), edges.indices, edges.indptr), shape=edges.shape)

    def average(start: int, stop: int) -> np.ndarray:
        return (pattern[start:stop] @ points + points[start:stop]) * shares[start:stop]

    for _ in range(_SMOOTHING_STEPS):
        points = np.concatenate(workers.map(average, len(points), _rows_per_chunk(edges)))
    return points


def _steps_from_pivots(edges: sparse.csr_array, context: Context) -> np.ndarray:
    """Return features for a graph that has none: principal components of the numbers of steps from random cells."""
    rng, n_cells = context.rng("pivots"), edges.shape[0]
    pivots = rng.integers(n_cells, size=_PIVOTS)
    steps = np.full((_PIVOTS, n_cells), -1, np.int32)
    graph = edges.indptr.astype(np.int64), edges.indices.astype(np.int32, copy=False)
    context.workers.map(lambda i, _: _count_steps(*graph, pivots[i], np.empty(n_cells, np.int32), steps[i]), _PIVOTS, 1)
    steps[steps < 0] = steps.max() + 1
    noise = rng.standard_normal((n_cells, _PIVOTS), np.float32)
    points = np.add(steps.T, _PIVOT_NOISE * noise, out=noise, casting="unsafe")
    points = fit_projection(points, _PIVOTS, context.workers).apply(points, context.workers)
    # The picture is turned toward the features, so their signs must not depend on the pivots.
    points *= np.where(np.einsum("ij,ij,ij->j", points, points, points) < 0, np.float32(-1), np.float32(1))
    return points


def _lists(edges: sparse.csr_array, cells: Space, width: int, workers: Workers) -> Neighbors:
    """Return lists of `width` entries: a cell, its nearest along `edges`, and if those run out, their neighbours."""
    everyone = np.arange(len(cells), dtype=np.int32)
    indices, distances = _nearest_in_rows(edges, everyone, cells, width - 1, workers)
    short = np.flatnonzero(np.isinf(distances[:, -1]))
    if len(short):
        listed = as_graph(indices, np.isfinite(distances), len(cells))
        farther = _nearest_in_rows((listed[short] @ listed) > listed[short], short, cells, width - 1, workers)
        both = np.hstack([indices[short], farther.indices]), np.hstack([distances[short], farther.distances])
        found = np.isfinite(both[1])
        # In a component of few cells, the last one is repeated.
        places = np.minimum(np.arange(width - 1), found.sum(axis=1, keepdims=True) - 1)
        chosen = np.take_along_axis(np.argsort(~found, axis=1, kind="stable"), places, axis=1)
        indices[short], distances[short] = (np.take_along_axis(table, chosen, axis=1) for table in both)
    return Neighbors(np.c_[everyone, indices], np.c_[np.zeros(len(cells), np.float32), distances])


def _nearest_in_rows(
    candidates: sparse.csr_array, owners: np.ndarray, cells: Space, k: int, workers: Workers, *, twins: bool = True
) -> Neighbors:
    """Return each owner's k nearest among the other cells in its row. Places that stay empty are infinitely far."""
    nearest = Neighbors(np.zeros((len(owners), k), np.int32), np.full((len(owners), k), np.inf, np.float32))

    def choose(start: int, stop: int) -> None:
        ends = candidates.indptr[start : stop + 1]
        rows = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(ends))
        others = candidates.indices[ends[0] : ends[-1]].astype(np.int32)
        lengths = cells.distances(owners[rows], others)
        lengths[owners[rows] == others if twins else lengths == 0] = np.inf
        keep_nearest(rows, others, lengths, *nearest)

    workers.map(choose, len(owners), _rows_per_chunk(candidates))
    return nearest


def _rows_per_chunk(graph: sparse.csr_array) -> float:
    return _EDGES_PER_CHUNK * graph.shape[0] / max(graph.nnz, 1)


@kernel
def _count_steps(indptr: np.ndarray, indices: np.ndarray, source: int, queue: np.ndarray, steps: np.ndarray) -> None:
    """Search breadth first. Cells that cannot be reached keep their -1."""
    queue[0], steps[source], done, queued = source, 0, 0, 1
    while done < queued:
        cell = np.uint32(queue[done])
        done += 1
        for edge in range(indptr[cell], indptr[cell + 1]):
            other = np.uint32(indices[edge])
            if steps[other] < 0:
                queue[queued], steps[other] = other, steps[cell] + 1
                queued += 1
