"""Step 2: each cell's list of nearest neighbours, for an embedding or for `pp.neighbors`."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..pca import fit_projection
from ..runtime import Context, Matrix, Workers, kernel
from .graph import N_NEIGHBORS, cell_graph
from .index import Neighbors
from .neighbors import Search
from .spaces import DenseSpace, MetricSpace, Space, make_space, reduce_if_wide, wide_projection
from .stored import NeighborResult, StoredGraph, neighbors_from_graph
from .working_copy import RowMapping, Scaling, distinct_cells

#: The recall that an approximate search aims for in an embedding.
CELL_RECALL = 0.925
_MAX_K1_STORED = 64  # for a larger k1, the neighbours of all cells are not kept in memory
# Beyond this many cells and features, the paper searches in the PCs that explain this fraction of the variance.
_PAPER_CELLS, _PAPER_FEATURES, _PAPER_VARIANCE = 5_000, 50, 0.8
_MAX_PAPER_COMPONENTS = 500
# Other tools cluster on the graph of `pp.neighbors`, so it needs a higher recall than an embedding.
_GRAPH_RECALL = 0.97
_ENTRIES_PER_CHUNK = 2**18
_CANDIDATES_PER_NEIGHBOR = 4  # found in the PCs of a wide input, and then ranked in all features


class Data(NamedTuple):
    """Where the neighbours come from: a matrix and the options of its search, or a stored graph."""

    matrix: Matrix | None
    metric: str
    knn_method: str
    minmax: bool = False
    graph: StoredGraph | None = None


def find_neighbors(data: Data, k1: int, n_neighbors: int, context: Context) -> NeighborResult:
    """Return the distinct cells and their neighbours. A plus marks what the paper does not do."""
    (matrix, metric, knn_method, minmax, graph), workers = data, context.workers
    if graph is not None:
        return neighbors_from_graph(graph, matrix, metric, context)

    context.begin("preparing")
    scaling = Scaling.fit(matrix, minmax=minmax, metric=metric)
    points, row_mapping = distinct_cells(matrix, scaling, workers)
    cells = make_space(reduce_if_wide(points, knn_method, workers), metric, knn_method)  # + PCA of a wide input
    del points

    context.begin("neighbours")
    search = list_search(cells, k1, n_neighbors, context)
    if (order := search.reorder()) is not None:  # + neighbours are close in memory, which speeds up later stages
        cells, row_mapping = cells.take(order, workers), row_mapping.take(order)
    neighbors = search.around(cells.points)
    return NeighborResult(cells, row_mapping, neighbors, partial(cell_graph, neighbors, n_neighbors, workers))


def list_search(cells: Space, k1: int, n_neighbors: int | None, context: Context) -> Search:
    """Return a search for as many neighbours as landmark sampling and `cell_graph` need for every cell."""
    k1 = min(k1, len(cells) - 1)
    for_graph = max(n_neighbors, N_NEIGHBORS) if n_neighbors else 1
    width = min(max(k1 + 1 if k1 <= _MAX_K1_STORED else 1, for_graph), len(cells))
    return cells.search(width, CELL_RECALL, context.rng("neighbours"), context.workers) if width > 1 else _NoSearch()


def leading_components(cells: Space, min_components: int, workers: Workers) -> Space:
    """Return the space in which the paper searches: for many cells and features, their first principal components."""
    n_cells, n_features = cells.points.shape
    if isinstance(cells, MetricSpace) or n_cells <= _PAPER_CELLS or n_features <= _PAPER_FEATURES:
        return cells
    projection = fit_projection(cells.points, _MAX_PAPER_COMPONENTS, workers)
    n_components = int(np.searchsorted(np.cumsum(projection.variance_ratio), _PAPER_VARIANCE, "right")) + 1
    components = projection.leading(max(n_components, min_components)).apply(cells.points, workers)
    return DenseSpace(components, cells.knn_method)


class _NoSearch(Search):
    """The search for k = 1, where each point is its own only neighbour."""

    k = 1

    def __call__(self, queries: Matrix) -> Neighbors:
        return Neighbors(np.arange(queries.shape[0], dtype=np.int32)[:, None], np.zeros((queries.shape[0], 1), "f4"))


def nearest_rows(matrix: Matrix, n_neighbors: int, metric: str, knn_method: str, context: Context) -> Neighbors:
    """Return the `n_neighbors` nearest of each row, itself first, in the input's order and units, with duplicates."""
    context.begin("preparing")
    scaling = Scaling.fit(matrix, minmax=False, metric=metric)
    points, row_mapping = distinct_cells(matrix, scaling, context.workers)
    cells = make_space(_without_empty_rows(points) if metric == "cosine" else points, metric, knn_method)
    del points

    context.begin("neighbours")
    indices, distances = _search_rows(cells, min(n_neighbors, len(cells)), context)
    if metric == "cosine":
        distances = np.square(distances) / 2
    else:
        distances /= scaling.factor[0]
    found = Neighbors(indices, distances)
    return found if len(cells) == matrix.shape[0] else _add_duplicates(found, row_mapping, n_neighbors, context.workers)


def _without_empty_rows(points: Matrix) -> Matrix:
    """Give a row of zeros a direction of its own, so that its cosine distance to all others is 1."""
    empty = (abs(points).sum(axis=1) == 0).astype(np.float32)[:, None]
    if not empty.any():
        return points
    return sparse.hstack([points, sparse.csr_array(empty)], "csr") if sparse.issparse(points) else np.c_[points, empty]


def _search_rows(cells: Space, k: int, context: Context) -> Neighbors:
    projection = wide_projection(cells.points, cells.knn_method, context.workers)
    if projection is None:
        return _self_query(cells, k, context)
    components = make_space(projection.apply(cells.points, context.workers), "euclidean", cells.knn_method)
    candidates = _self_query(components, min(_CANDIDATES_PER_NEIGHBOR * k, len(cells)), context).indices
    distances = cells.distances(candidates[:, :1], candidates, context.workers)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return Neighbors(*(np.take_along_axis(table, nearest, axis=1) for table in (candidates, distances)))


def _self_query(cells: Space, k: int, context: Context) -> Neighbors:
    search = cells.search(k, _GRAPH_RECALL, context.rng("neighbours"), context.workers)
    order = search.reorder()
    if order is None:
        return search.around(cells.points)
    indices, distances = search.around(context.workers.take(cells.points, order))
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=order.dtype)
    take = context.workers.take
    return Neighbors(take(take(order, indices.ravel()).reshape(indices.shape), position), take(distances, position))


def _add_duplicates(neighbors: Neighbors, row_mapping: RowMapping, n_neighbors: int, workers: Workers) -> Neighbors:
    """Turn the neighbours of the distinct cells into neighbours of all rows."""
    cell_of_row = row_mapping.cells()
    ends = np.concatenate([[0], np.cumsum(np.bincount(cell_of_row))])
    shape = len(cell_of_row), n_neighbors
    expanded = Neighbors(np.empty(shape, np.int32), np.zeros(shape, np.float32))
    expand = partial(_expand, neighbors, np.argsort(cell_of_row, kind="stable"), ends, expanded)
    workers.map(expand, len(ends) - 1, _ENTRIES_PER_CHUNK / n_neighbors)
    return expanded


@kernel
def _expand(
    of_cells: Neighbors, members: np.ndarray, ends: np.ndarray, of_rows: Neighbors, start: int, stop: int
) -> None:
    """List a row's duplicates first, but leave room for one other row, so that many duplicates stay connected.

    Duplicates take turns as neighbours of other rows, so that none of them becomes a hub.
    """
    (cell_indices, cell_distances), (indices, distances) = of_cells, of_rows
    width = indices.shape[1]
    for cell in range(start, stop):
        for member in range(ends[cell + 1] - ends[cell]):
            row, filled = members[ends[cell] + member], 0
            for rank in range(cell_indices.shape[1]):
                other = cell_indices[cell, rank]
                size = ends[other + 1] - ends[other]
                for duplicate in range(min(size, width - filled if rank else width - 1)):
                    indices[row, filled] = members[ends[other] + (duplicate + (row if rank else member)) % size]
                    distances[row, filled] = cell_distances[cell, rank]
                    filled += 1
