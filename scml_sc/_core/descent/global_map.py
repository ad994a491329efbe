"""The global map: a rough place for each landmark, from distances in space and along the landmarks' graph.

The landmarks are pooled into a few hundred groups, each weighted by its cells, so that the map hardly depends on which
cells were sampled. It fits the ranks of the distances, which outliers cannot stretch.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, squareform

from ..landmark import classical_scaling
from ..runtime import Context, Workers
from ..search import N_NEIGHBORS, Neighbors, Space, as_graph
from .tuning import Tuning

_CELLS_PER_CHUNK = 16_384
# Before a least-squares fit, a value is cut down to this multiple of this quantile, which only outliers exceed.
_OUTLIER_FACTOR, _OUTLIER_QUANTILE = 3, 0.9


def map_landmarks(
    cells: Space,
    neighbors: Neighbors,
    landmarks: np.ndarray,
    nearest: Neighbors,
    affinities: sparse.csr_array,
    n_components: int,
    tuning: Tuning,
    context: Context,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Return the places of the cells whose rows are `landmarks`. `nearest` holds each cell's nearest of those.

    The map is turned toward the data's principal axes, or toward a `start` of the landmarks if there is one.
    """
    rng, homes = context.rng("global map"), nearest.indices[:, 0].copy()
    homes[landmarks] = np.arange(len(landmarks))
    groups, centers = _pool(cells, cells.take(landmarks), homes, tuning, rng, context.workers)
    if len(centers) == 1:  # as when a stored graph comes with equal cells
        return np.zeros((len(landmarks), n_components), np.float32)
    weights = np.bincount(groups[homes]) / len(homes)
    straight = _all_distances(centers, context.workers)
    paths = _path_lengths(straight, groups[homes], neighbors.indices, context.workers)
    wanted = (1 - tuning.along_graph) * _ranks(straight, weights) + tuning.along_graph * _ranks(paths, weights)
    wanted **= tuning.rank_power

    if start is None:
        axes = _standardized(_principal_components(centers, weights, n_components, tuning, context.workers), weights)
        unrolled = classical_scaling(_without_outliers(paths), n_components + tuning.spare_dimensions, weights)
        unrolled = _standardized(_turned(unrolled, axes, weights), weights)
        # The axes are steadier than the paths, but mislead where they disagree, as on a curled sheet.
        share = tuning.pca_share * (weights @ (axes * unrolled).sum(axis=1)) ** 2
        layout = share * axes + (1 - share) * unrolled
    else:
        axes = layout = _membership(groups) @ start.astype(np.float64)
    layout = _standardized(layout, weights) * np.sqrt(weights @ wanted**2 @ weights / 2)
    layout = _minimize_stress(layout + rng.normal(scale=1e-6, size=layout.shape), wanted, weights, tuning)

    places = _turned(_standardized(layout, weights), axes, weights).astype(np.float32)[groups]
    n_steps = int(np.ceil(tuning.smoothing * np.sqrt(len(landmarks))))
    return np.column_stack(
        context.workers.run([partial(_smoothed, column, affinities, n_steps) for column in places.T])
    )


def cell_places(places: np.ndarray, nearest: Neighbors) -> np.ndarray:
    """Give each cell the mean place of its nearest landmarks."""
    shares = np.full(nearest.indices.shape, 1 / nearest.indices.shape[1], np.float32)
    return as_graph(nearest.indices, shares, len(places)) @ places


def _smoothed(values: np.ndarray, graph: sparse.csr_array, n_steps: int) -> np.ndarray:
    totals = graph.sum(axis=1) + 1 / 2
    for _ in range(n_steps):
        values = (graph @ values + values / 2) / totals
    return values


def _pool(
    cells: Space, landmarks: Space, homes: np.ndarray, tuning: Tuning, rng: np.random.Generator, workers: Workers
) -> tuple[np.ndarray, Space]:
    """Return each landmark's group, by a few rounds of K-means, and the centre of each group's cells."""
    seeds = rng.permutation(len(landmarks))[: round((1 - tuning.far_seeds) * tuning.n_groups)]
    # The other seeds favour landmarks that lie far from those, so that a rare population gets a group of its own.
    gaps = landmarks.take(seeds).search(1, 1.0, rng, workers)(landmarks.points).distances[:, 0]
    draws = gaps / rng.exponential(size=len(gaps)) ** (1 / tuning.far_power)
    seeds = np.union1d(seeds, np.argsort(-draws)[: tuning.n_groups - len(seeds)])
    centers = landmarks.take(seeds)
    for _ in range(tuning.kmeans_rounds):
        nearest = centers.search(1, 1.0, rng, workers)(landmarks.points).indices[:, 0]
        groups = np.unique(nearest, return_inverse=True)[1]
        centers = cells.centers(_membership(groups[homes]))
    return groups, centers


def _membership(groups: np.ndarray) -> sparse.csc_array:
    """Return the matrix that averages the rows of each group."""
    shares = (1 / np.bincount(groups)).astype(np.float32)
    return sparse.csc_array((shares[groups], groups, np.arange(len(groups) + 1)))


def _all_distances(space: Space, workers: Workers) -> np.ndarray:
    return squareform(space.distances(*np.triu_indices(len(space), 1), workers).astype(np.float64))


def _path_lengths(straight: np.ndarray, groups: np.ndarray, lists: np.ndarray, workers: Workers) -> np.ndarray:
    """Return the shortest paths between groups, of which two are linked if a cell of one lists a cell of the other."""
    linked = np.zeros(straight.shape, np.bool_)

    def link(start: int, stop: int) -> None:
        linked[groups[start:stop, None], groups[lists[start:stop, 1:N_NEIGHBORS]]] = True

    workers.map(link, len(lists), _CELLS_PER_CHUNK)
    ends = np.nonzero(linked | linked.T)
    paths = shortest_path(sparse.csr_matrix((straight[ends], ends), shape=straight.shape))
    joined = np.isfinite(paths)
    return np.where(joined, paths, _without_outliers(paths[joined]).max() + straight)


def _without_outliers(values: np.ndarray) -> np.ndarray:
    limit = _OUTLIER_FACTOR * np.quantile(np.abs(values), _OUTLIER_QUANTILE) or np.inf
    return np.clip(values, -limit, limit)


def _ranks(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Replace each distance between groups by the share of the pairs of cells that are nearer."""
    first, second = np.triu_indices(len(weights), 1)
    levels = np.unique(distances[first, second], return_inverse=True)[1]
    shares = np.bincount(levels, weights[first] * weights[second])
    return squareform(((np.cumsum(shares) - shares / 2) / shares.sum())[levels])


def _principal_components(
    centers: Space, weights: np.ndarray, n_components: int, tuning: Tuning, workers: Workers
) -> np.ndarray:
    """Return the groups' scores, each rising with the features. Earlier features count more, which breaks ties."""
    numbers = np.arange(1, centers.points.shape[1] + 1, dtype=np.float32)
    points = centers.points @ sparse.diags_array(numbers**tuning.feature_power, format="csr")
    scaled = replace(centers, points=points if sparse.issparse(points) else np.ascontiguousarray(points))
    scores = classical_scaling(_without_outliers(_all_distances(scaled, workers)), n_components, weights)
    trend = scaled.points @ (1 / numbers)
    return np.where(weights * _without_outliers(trend - np.median(trend)) @ scores < 0, -scores, scores)


def _standardized(layout: np.ndarray, weights: np.ndarray) -> np.ndarray:
    layout = layout - weights @ layout
    return layout / (np.sqrt(weights @ np.square(layout).sum(axis=1)) or 1)


def _turned(layout: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rotate and mirror a centred layout to fit `target` (Procrustes), dropping the dimensions that it lacks."""
    left, _, right = linalg.svd(layout.T * weights @ target, full_matrices=False)
    return layout @ left @ right


def _minimize_stress(layout: np.ndarray, wanted: np.ndarray, weights: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Move each group, again and again, to the mean of the places where the others would have it (SMACOF)."""
    shares = weights / np.square(wanted + tuning.stress_offset)
    np.fill_diagonal(shares, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    lengths = shares * wanted
    for _ in range(tuning.stress_iterations):
        ratios = lengths / np.sqrt(cdist(layout, layout, "sqeuclidean") + 1e-18)
        layout = (shares - ratios) @ layout + ratios.sum(axis=1, keepdims=True) * layout
    return layout
