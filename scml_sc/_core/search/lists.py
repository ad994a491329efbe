"""Step 2: each cell's list of its nearest cells."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..runtime import Context, Matrix, Workers
from .cells import NeighborResult, distinct_cells
from .graph import N_NEIGHBORS, cell_graph
from .index import Neighbors
from .neighbors import Search
from .projection import fit_projection
from .spaces import DenseSpace, MetricSpace, Space, make_space, narrowed
from .working_copy import Scaling

#: The share of the cells' true neighbours that an approximate search aims for.
CELL_RECALL = 0.925
_MOST_K1_HELD = 64  # longer lists are not held for every cell
# Beyond this many cells and features, the paper searches in the components that hold this share of the variance.
_PAPER_CELLS, _PAPER_FEATURES, _PAPER_VARIANCE = 5_000, 50, 0.8
_MOST_PAPER_COMPONENTS = 500


def searched_lists(
    matrix: Matrix, context: Context, *, minmax: bool, metric: str, knn_method: str, k1: int, n_neighbors: int | None
) -> NeighborResult:
    """Return the distinct cells of a matrix with their lists. What the paper does not do is marked by a plus."""
    workers = context.workers

    context.begin("preparing")
    scaling = Scaling.fit(matrix, minmax=minmax, metric=metric)
    points, origins = distinct_cells(matrix, scaling, workers)
    cells = make_space(narrowed(points, knn_method, workers), metric, knn_method)  # + PCs stand in for a wide input
    del points

    context.begin("neighbours")
    search = list_search(cells, k1, n_neighbors, context)
    if (order := search.arrange()) is not None:  # + near cells are near in memory, in every later stage
        cells, origins = cells.take(order, workers), origins.take(order)
    neighbors = search.around(cells.points)
    return NeighborResult(cells, origins, neighbors, partial(cell_graph, neighbors, n_neighbors or 0, workers))


def list_search(cells: Space, k1: int, n_neighbors: int | None, context: Context) -> Search:
    """Return the search for the lists that are held for every cell: those for sampling, and for `cell_graph`."""
    k1 = min(k1, len(cells) - 1)
    for_graph = max(n_neighbors, N_NEIGHBORS) if n_neighbors else 1
    width = min(max(k1 + 1 if k1 <= _MOST_K1_HELD else 1, for_graph), len(cells))
    return cells.search(width, CELL_RECALL, context.rng("neighbours"), context.workers) if width > 1 else _NoSearch()


def leading_components(cells: Space, fewest: int, workers: Workers) -> Space:
    """Return the space in which the paper searches: for many cells and features, their first principal components."""
    n_cells, n_features = cells.points.shape
    if isinstance(cells, MetricSpace) or n_cells <= _PAPER_CELLS or n_features <= _PAPER_FEATURES:
        return cells
    projection = fit_projection(cells.points, _MOST_PAPER_COMPONENTS, workers)
    n_components = int(np.searchsorted(np.cumsum(projection.variance_shares), _PAPER_VARIANCE, "right")) + 1
    return DenseSpace(projection.leading(max(n_components, fewest)).apply(cells.points, workers), cells.knn_method)


class _NoSearch(Search):
    """For lists of one entry, which `around` fills with the point itself."""

    k = 1

    def __call__(self, queries: Matrix) -> Neighbors:
        return Neighbors(np.arange(queries.shape[0], dtype=np.int32)[:, None], np.zeros((queries.shape[0], 1), "f4"))
