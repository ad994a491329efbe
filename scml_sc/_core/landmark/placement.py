"""Steps 8 and 9: the landmarks' scales, and constrained locally linear embedding (CLLE) of the other points."""

from __future__ import annotations

import numpy as np

from ..runtime import Context, Workers, kernel
from ..search import DenseSpace, Neighbors, Search, Space, keep_nearest
from .affinities import LANDMARK_RECALL
from .sampling import Landmarks

_RIDGE = 0.1**2  # the paper's delta squared
# A pivot under this share of the trace is rounding error in float32 distances, whatever the units of the data.
_SINGULAR_PIVOT = 1e-6
_PAIRS_PER_CHUNK = 2**16


def nearest_landmarks(
    cells: Space, landmarks: Landmarks, search: Search, among: Neighbors, n_components: int, workers: Workers
) -> Neighbors:
    """Return the d + 1 landmarks that each cell is placed from. `search` found each landmark's own, `among`."""
    if len(landmarks.rows) == len(cells):
        return Neighbors(landmarks.rows[:, None], np.zeros((len(cells), 1), np.float32))
    if cells.knn_method == "exact":
        return search.narrowed(n_components + 1)(cells.points)
    return nearby_landmarks(cells, landmarks, among.indices, n_components + 1, workers)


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

    A landmark's scale is fitted to its `group_size` nearest in the picture, which need not be `exact`. If `confined`,
    an outlier stays within that group's reach.
    """
    if len(space) == len(nearest.indices):
        return layout
    picture, homes = DenseSpace(layout, "exact" if exact else "approximate"), nearest.indices[:, 0]
    search = picture.search(min(group_size + 1, len(space)), LANDMARK_RECALL, context.rng("placement"), context.workers)
    groups = search.around(layout)
    radii = optimal_scales(space, picture, groups.indices, context.workers)[homes] * nearest.distances[:, 0]
    if confined:
        radii = np.minimum(radii, groups.distances[homes, -1])
    placed = place(space, layout, nearest, radii, context.workers)
    placed[landmarks.rows] = layout
    return placed


def nearby_landmarks(cells: Space, landmarks: Landmarks, among: np.ndarray, k: int, workers: Workers) -> Neighbors:
    """Return each cell's k nearest of the landmarks that are listed, in `among`, for a landmark that covers it.

    That spares a search, but may miss the true nearest. Every cell must be in some landmark's list.
    """
    covering = np.empty(len(cells), np.int32)
    for place in range(landmarks.lists.shape[1] - 1, -1, -1):  # the landmark that lists a cell earliest wins
        covering[landmarks.lists[:, place]] = np.arange(len(landmarks.rows))
    shape = len(cells), min(k, among.shape[1])
    nearest = Neighbors(np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32))

    def choose(start: int, stop: int) -> None:
        rows = np.repeat(np.arange(start, stop, dtype=np.int32), among.shape[1])
        candidates = among[covering[start:stop]].ravel()
        keep_nearest(rows, candidates, cells.distances(rows, landmarks.rows[candidates]), *nearest)

    workers.map(choose, len(cells), _PAIRS_PER_CHUNK / among.shape[1])
    return nearest


def optimal_scales(space: Space, layout: Space, groups: np.ndarray, workers: Workers) -> np.ndarray:
    """Return, for each group of landmarks, the factor that best maps their distances onto the layout's (eq. 16)."""
    first, second = np.triu_indices(groups.shape[1], 1)
    scales = np.zeros(len(groups))

    def fit(start: int, stop: int) -> None:
        left, right = groups[start:stop, first], groups[start:stop, second]
        high, low = space.distances(left, right).astype(np.float64), layout.distances(left, right)
        squares = np.square(high).sum(axis=1)
        np.divide((high * low).sum(axis=1), squares, out=scales[start:stop], where=squares > 0)

    workers.map(fit, len(groups), _PAIRS_PER_CHUNK / max(len(first), 1))
    return scales


def place(space: Space, layout: np.ndarray, nearest: Neighbors, radii: np.ndarray, workers: Workers) -> np.ndarray:
    """Put each point at its radius from its first landmark, toward where its landmarks reconstruct it."""
    first, second = np.triu_indices(nearest.indices.shape[1], 1)
    placed = np.empty((len(radii), layout.shape[1]), np.float32)

    def place_chunk(start: int, stop: int) -> None:
        anchors = nearest.indices[start:stop]
        between = space.distances(anchors[:, first], anchors[:, second])
        weights = reconstruction_weights(nearest.distances[start:stop], between)
        home = layout[anchors[:, 0]]
        toward = np.einsum("pa,pad->pd", weights, layout[anchors] - home[:, None])
        length = np.linalg.norm(toward, axis=1)
        stretch = np.divide(radii[start:stop], length, out=np.zeros_like(length), where=length > 0)
        placed[start:stop] = home + stretch[:, None] * toward

    workers.map(place_chunk, len(radii), _PAIRS_PER_CHUNK / (len(first) + 8))
    return placed


def reconstruction_weights(to_anchors: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Return the weights, summing to 1, with which each point's anchors best reconstruct it (eq. 13).

    The Gram matrix follows from the distances alone, so this serves sparse rows and any metric. `between` lists the
    distances among the anchors in the order of `numpy.triu_indices`.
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
        regular = False
        for ridge in (0.0, _RIDGE / size * trace):
            pair = 0
            for a in range(size):
                square = np.float64(to_anchors[point, a]) ** 2
                gram[a, a], weights[point, a] = square + ridge, 1
                for b in range(a + 1, size):
                    gram[a, b] = (
                        square + np.float64(to_anchors[point, b]) ** 2 - np.float64(between[point, pair]) ** 2
                    ) / 2
                    pair += 1
            for a in range(size):  # Gaussian elimination on the upper triangle
                regular = gram[a, a] > _SINGULAR_PIVOT * trace
                if not regular:
                    break
                for b in range(a + 1, size):
                    factor = gram[a, b] / gram[a, a]
                    weights[point, b] -= factor * weights[point, a]
                    for c in range(b, size):
                        gram[b, c] -= factor * gram[a, c]
            if regular:
                break
        total = 0.0
        for a in range(size - 1, -1, -1):
            if regular:
                for b in range(a + 1, size):
                    weights[point, a] -= gram[a, b] * weights[point, b]
                weights[point, a] /= gram[a, a]
            else:  # all anchors coincide with the point, or the metric is far from Euclidean
                weights[point, a] = 1
            total += weights[point, a]
        for a in range(size):
            weights[point, a] /= total
