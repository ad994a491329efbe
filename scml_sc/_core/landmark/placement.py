"""Steps 8 and 9: fit a scale at each landmark, and place the other cells by constrained locally linear embedding.

In that method (CLLE), the *anchors* of a point are the d + 1 embedded points from which it is placed.
"""

from __future__ import annotations

import numpy as np

from ..runtime import Context, Workers, kernel
from ..search import DenseSpace, Neighbors, Search, Space, as_graph, keep_nearest
from .graph import LANDMARK_RECALL, Landmarks

_RIDGE = 0.1**2  # the paper's delta squared
# A pivot below this fraction of the trace is float32 rounding error, whatever the units of the data.
_SINGULAR_PIVOT = 1e-6
_PAIRS_PER_CHUNK = 2**16


def nearest_landmarks(
    cells: Space, landmarks: Landmarks, search: Search, knn: Neighbors, n_components: int, workers: Workers
) -> Neighbors:
    """Return the d + 1 nearest landmarks of each cell. `knn` is the result of `search` for the landmarks themselves."""
    if len(landmarks.rows) == len(cells):
        return Neighbors(landmarks.rows[:, None], np.zeros((len(cells), 1), np.float32))
    if cells.knn_method == "exact":
        return search.narrowed(n_components + 1)(cells.points)
    return _approximate_nearest(cells, landmarks, knn.indices, n_components + 1, workers)


def place_cells(
    space: Space,
    landmarks: Landmarks,
    layout: np.ndarray,
    nearest: Neighbors,
    context: Context,
    *,
    group_size: int,
    exact: bool = True,
    confined: bool = False,
) -> np.ndarray:
    """Return the layout of all cells, from that of the landmarks.

    The scale at a landmark is fitted to its `group_size` nearest landmarks in the layout, found by an `exact` or an
    approximate search. If `confined`, no cell lands farther from its landmark than the farthest of that group.
    """
    if len(space) == len(nearest.indices):
        return layout
    embedded, closest = DenseSpace(layout, "exact" if exact else "approximate"), nearest.indices[:, 0]
    k = min(group_size + 1, len(space))
    groups = embedded.search(k, LANDMARK_RECALL, context.rng("placement"), context.workers).around(layout)
    radii = optimal_scales(space, embedded, groups.indices, context.workers)[closest] * nearest.distances[:, 0]
    if confined:
        radii = np.minimum(radii, groups.distances[closest, -1])
    placed = place_by_clle(space, layout, nearest, radii, context.workers)
    placed[landmarks.rows] = layout
    return placed


def _approximate_nearest(cells: Space, landmarks: Landmarks, knn: np.ndarray, k: int, workers: Workers) -> Neighbors:
    """Return the k nearest landmarks of each cell, looking only at the `knn` of a landmark that covers the cell."""
    covering = np.empty(len(cells), np.int32)
    for rank in range(landmarks.k1, -1, -1):  # the landmark for which the cell has the lowest rank wins
        covering[landmarks.neighbors[:, rank]] = np.arange(len(landmarks.rows))
    shape = len(cells), min(k, knn.shape[1])
    nearest = Neighbors(np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32))

    def choose(start: int, stop: int) -> None:
        rows = np.repeat(np.arange(start, stop, dtype=np.int32), knn.shape[1])
        candidates = knn[covering[start:stop]].ravel()
        keep_nearest(rows, candidates, cells.distances(rows, landmarks.rows[candidates]), *nearest)

    workers.map(choose, len(cells), _PAIRS_PER_CHUNK / knn.shape[1])
    return nearest


def neighbor_means(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return ``values[indices].mean(axis=1)`` without building ``values[indices]``."""
    return as_graph(indices, np.full(indices.shape, 1 / indices.shape[1], np.float32), len(values)) @ values


def optimal_scales(space: Space, layout: Space, groups: np.ndarray, workers: Workers) -> np.ndarray:
    """Return, for each row of `groups`, the least-squares factor from input to layout distances (eq. 16)."""
    first, second = np.triu_indices(groups.shape[1], 1)
    scales = np.zeros(len(groups))

    def fit(start: int, stop: int) -> None:
        left, right = groups[start:stop, first], groups[start:stop, second]
        high, low = space.distances(left, right).astype(np.float64), layout.distances(left, right)
        squares = np.square(high).sum(axis=1)
        np.divide((high * low).sum(axis=1), squares, out=scales[start:stop], where=squares > 0)

    workers.map(fit, len(groups), _PAIRS_PER_CHUNK / max(len(first), 1))
    return scales


def place_by_clle(
    space: Space, layout: np.ndarray, nearest: Neighbors, radii: np.ndarray, workers: Workers
) -> np.ndarray:
    """Put each point at its radius from its first anchor, in the direction of its reconstruction from all anchors."""
    first, second = np.triu_indices(nearest.indices.shape[1], 1)
    placed = np.empty((len(radii), layout.shape[1]), np.float32)

    def place_chunk(start: int, stop: int) -> None:
        anchors = nearest.indices[start:stop]
        between = space.distances(anchors[:, first], anchors[:, second])
        weights = reconstruction_weights(nearest.distances[start:stop], between)
        origin = layout[anchors[:, 0]]
        toward = np.einsum("pa,pad->pd", weights, layout[anchors] - origin[:, None])
        length = np.linalg.norm(toward, axis=1)
        stretch = np.divide(radii[start:stop], length, out=np.zeros_like(length), where=length > 0)
        placed[start:stop] = origin + stretch[:, None] * toward

    workers.map(place_chunk, len(radii), _PAIRS_PER_CHUNK / (len(first) + 8))
    return placed


def reconstruction_weights(to_anchors: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Return the weights, summing to 1, with which each point's anchors best reconstruct it (eq. 13).

    The Gram matrix follows from the distances alone, so this works for sparse rows and any metric. `between` has the
    distances between the anchors in the order of `numpy.triu_indices`.
    """
    weights = np.empty(to_anchors.shape)
    _solve_weights(np.ascontiguousarray(to_anchors), between, np.empty((to_anchors.shape[1],) * 2), weights)
    return weights


@kernel
def _solve_weights(to_anchors: np.ndarray, between: np.ndarray, gram: np.ndarray, weights: np.ndarray) -> None:
    size = to_anchors.shape[1]
    for point in range(len(weights)):
        trace = 0.0
        for a in range(size):
            trace += np.float64(to_anchors[point, a]) ** 2
        invertible = False
        for ridge in (0.0, _RIDGE / size * trace):
            pair = 0
            for a in range(size):
                square = np.float64(to_anchors[point, a]) ** 2
                gram[a, a], weights[point, a] = square + ridge, 1
                for b in range(a + 1, size):
                    other, side = np.float64(to_anchors[point, b]), np.float64(between[point, pair])
                    gram[a, b] = (square + other**2 - side**2) / 2
                    pair += 1
            for a in range(size):  # Gaussian elimination on the upper triangle
                invertible = gram[a, a] > _SINGULAR_PIVOT * trace
                if not invertible:
                    break
                for b in range(a + 1, size):
                    factor = gram[a, b] / gram[a, a]
                    weights[point, b] -= factor * weights[point, a]
                    for c in range(b, size):
                        gram[b, c] -= factor * gram[a, c]
            if invertible:
                break
        total = 0.0
        for a in range(size - 1, -1, -1):
            if invertible:
                for b in range(a + 1, size):
                    weights[point, a] -= gram[a, b] * weights[point, b]
                weights[point, a] /= gram[a, a]
            else:  # all anchors coincide with the point, or the metric is far from Euclidean
                weights[point, a] = 1
            total += weights[point, a]
        for a in range(size):
            weights[point, a] /= total
