"""Lists for the rows of an input as they are: in its order and units, and with its equal rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Context, Matrix, kernel
from .cells import RowMapping, distinct_cells
from .index import Neighbors
from .spaces import Space, make_space, wide_projection
from .working_copy import Scaling

# Others cluster on these lists, so the search aims higher than it does for a picture.
_RECALL = 0.97
_CANDIDATES_PER_NEIGHBOR = 4  # in the principal components that stand in for a wide input


def nearest_rows(matrix: Matrix, n_neighbors: int, metric: str, knn_method: str, context: Context) -> Neighbors:
    """Return each row's `n_neighbors` nearest, itself first."""
    context.begin("preparing")
    scaling = Scaling.fit(matrix, minmax=False, metric=metric)
    points, origins = distinct_cells(matrix, scaling, context.workers)
    cells = make_space(_without_empty_rows(points) if metric == "cosine" else points, metric, knn_method)
    del points

    context.begin("neighbours")
    indices, distances = _search(cells, min(n_neighbors, len(cells)), context)
    distances = np.square(distances) / 2 if metric == "cosine" else (distances / scaling.factor[0]).astype(np.float32)
    neighbors = Neighbors(indices, distances)
    return neighbors if len(cells) == matrix.shape[0] else _with_twins(neighbors, origins, n_neighbors)


def _without_empty_rows(points: Matrix) -> Matrix:
    """Give a row of zeros a direction of its own, so that its cosine distance to all others is 1."""
    empty = (abs(points).sum(axis=1) == 0).astype(np.float32)[:, None]
    if not empty.any():
        return points
    return sparse.hstack([points, sparse.csr_array(empty)], "csr") if sparse.issparse(points) else np.c_[points, empty]


def _search(cells: Space, k: int, context: Context) -> Neighbors:
    projection = wide_projection(cells.points, cells.knn_method, context.workers)
    if projection is None:
        return _lists(cells, k, context)
    components = make_space(projection.apply(cells.points, context.workers), "euclidean", cells.knn_method)
    candidates = _lists(components, min(_CANDIDATES_PER_NEIGHBOR * k, len(cells)), context).indices
    distances = cells.distances(candidates[:, :1], candidates, context.workers)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return Neighbors(*(np.take_along_axis(table, nearest, axis=1) for table in (candidates, distances)))


def _lists(cells: Space, k: int, context: Context) -> Neighbors:
    search = cells.search(k, _RECALL, context.rng("neighbours"), context.workers)
    order = search.arrange()
    if order is None:
        return search.around(cells.points)
    indices, distances = search.around(cells.points[order])
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=order.dtype)
    return Neighbors(order[indices[place]], distances[place])


def _with_twins(neighbors: Neighbors, origins: RowMapping, n_neighbors: int) -> Neighbors:
    """Turn the lists of the distinct cells into lists of all rows."""
    cell_of_row = origins.coordinates(np.arange(len(origins.rows)))
    ends = np.concatenate([[0], np.cumsum(np.bincount(cell_of_row))])
    shape = len(cell_of_row), n_neighbors
    expanded = Neighbors(np.empty(shape, np.int32), np.zeros(shape, np.float32))
    _expand(*neighbors, np.argsort(cell_of_row, kind="stable"), ends, *expanded)
    return expanded


@kernel
def _expand(
    lists: np.ndarray,
    lengths: np.ndarray,
    members: np.ndarray,
    ends: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
) -> None:
    """List a row's twins first, but leave a place for an unequal row, or a crowd of twins would be cut off.

    Twins take turns in others' lists, so that none becomes a hub.
    """
    width = indices.shape[1]
    for cell in range(len(lists)):
        for turn in range(ends[cell + 1] - ends[cell]):
            row, filled = members[ends[cell] + turn], 0
            for place in range(lists.shape[1]):
                other = lists[cell, place]
                size = ends[other + 1] - ends[other]
                for twin in range(min(size, width - filled if place else width - 1)):
                    indices[row, filled] = members[ends[other] + (twin + (row if place else turn)) % size]
                    distances[row, filled] = lengths[cell, place]
                    filled += 1
