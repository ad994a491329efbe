"""The global map: a rough position for each landmark, which decides the overall arrangement of the embedding.

The landmarks are clustered into a few hundred groups. Each is weighted by its number of cells, so that the map hardly
depends on which cells were sampled. The groups are laid out by multidimensional scaling of the ranks of their direct
and shortest-path distances. Ranks are used because outliers cannot stretch them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, squareform

from ..landmark import classical_scaling
from ..runtime import Context, Workers
from ..search import N_NEIGHBORS, Neighbors, Space
from .forces import smooth
from .tuning import Tuning

_CELLS_PER_CHUNK = 16_384


def fit_global_map(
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
    """Return the map positions of the cells in rows `landmarks`. `nearest` holds the nearest landmarks of each cell.

    The map is rotated to match the landmarks' layout `start` or, without one, the principal axes of the data.
    """
    rng, workers, landmark_of = context.rng("global map"), context.workers, nearest.indices[:, 0].copy()
    landmark_of[landmarks] = np.arange(len(landmarks))
    groups, centers = _group_landmarks(cells, cells.take(landmarks), landmark_of, tuning, rng, workers)
    if len(centers) == 1:  # a stored graph can come with cells that are all equal
        return np.zeros((len(landmarks), n_components), np.float32)
    weights = np.bincount(groups[landmark_of]) / len(landmark_of)
    direct = _all_distances(centers, workers)
    paths = _path_lengths(direct, groups[landmark_of], neighbors.indices, workers)
    target = (1 - tuning.along_graph) * _ranks(direct, weights) + tuning.along_graph * _ranks(paths, weights)
    target **= tuning.rank_power

    if start is None:
        axes = _standardize(_principal_components(centers, weights, n_components, tuning, workers), weights)
        isomap = classical_scaling(_clip_outliers(paths), n_components + tuning.extra_dimensions, weights)
        isomap = _standardize(_procrustes(isomap, axes, weights), weights)
        # PCA varies less between seeds than Isomap, but misleads where the two disagree, as on a Swiss roll.
        share = tuning.pca_share * (weights @ (axes * isomap).sum(axis=1)) ** 2
        layout = share * axes + (1 - share) * isomap
    else:
        axes = layout = _averaging_matrix(groups) @ start.astype(np.float64)
    layout = _standardize(layout, weights) * np.sqrt(weights @ target**2 @ weights / 2)
    layout = _minimize_stress(layout + rng.normal(scale=1e-6, size=layout.shape), target, weights, tuning)

    positions = _procrustes(_standardize(layout, weights), axes, weights).astype(np.float32)[groups]
    n_steps = int(np.ceil(tuning.smoothing * np.sqrt(len(landmarks))))
    return smooth(positions, affinities, n_steps, workers)


def _group_landmarks(
    cells: Space, landmarks: Space, landmark_of: np.ndarray, tuning: Tuning, rng: np.random.Generator, workers: Workers
) -> tuple[np.ndarray, Space]:
    """Cluster the landmarks by a few rounds of K-means. Return their groups, and the centre of each group's cells."""
    seeds = rng.permutation(len(landmarks))[: round((1 - tuning.far_seeds) * tuning.n_groups)]
    # The other seeds favour landmarks that lie far from those, so that a rare population gets a group of its own.
    distances = landmarks.take(seeds).search(1, 1.0, rng, workers)(landmarks.points).distances[:, 0]
    draws = distances / rng.exponential(size=len(distances)) ** (1 / tuning.far_power)
    seeds = np.union1d(seeds, np.argsort(-draws)[: tuning.n_groups - len(seeds)])
    centers = landmarks.take(seeds)
    for _ in range(tuning.kmeans_rounds):
        nearest = centers.search(1, 1.0, rng, workers)(landmarks.points).indices[:, 0]
        groups = np.unique(nearest, return_inverse=True)[1]
        centers = cells.centers(_averaging_matrix(groups[landmark_of]))
    return groups, centers


def _averaging_matrix(groups: np.ndarray) -> sparse.csc_array:
    """Return the matrix that averages the rows of each group."""
    shares = (1 / np.bincount(groups)).astype(np.float32)
    return sparse.csc_array((shares[groups], groups, np.arange(len(groups) + 1)))


def _all_distances(space: Space, workers: Workers) -> np.ndarray:
    return squareform(space.distances(*np.triu_indices(len(space), 1), workers).astype(np.float64))


def _path_lengths(direct: np.ndarray, groups: np.ndarray, lists: np.ndarray, workers: Workers) -> np.ndarray:
    """Return the shortest paths between groups. Two are linked if a cell of one has a neighbour in the other."""
    linked = np.zeros(direct.shape, np.bool_)

    def link(start: int, stop: int) -> None:
        linked[groups[start:stop, None], groups[lists[start:stop, 1:N_NEIGHBORS]]] = True

    workers.map(link, len(lists), _CELLS_PER_CHUNK)
    ends = np.nonzero(linked | linked.T)
    paths = shortest_path(sparse.csr_matrix((direct[ends], ends), shape=direct.shape))
    connected = np.isfinite(paths)
    return np.where(connected, paths, _clip_outliers(paths[connected]).max() + direct)


def _clip_outliers(values: np.ndarray) -> np.ndarray:
    """Clip to 3 times the 90th percentile of the magnitudes, so that outliers do not dominate a least-squares fit."""
    limit = 3 * np.quantile(np.abs(values), 0.9) or np.inf
    return np.clip(values, -limit, limit)


def _ranks(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Replace each distance between groups by the fraction of all pairs of cells that are closer."""
    first, second = np.triu_indices(len(weights), 1)
    levels = np.unique(distances[first, second], return_inverse=True)[1]
    shares = np.bincount(levels, weights[first] * weights[second])
    return squareform(((np.cumsum(shares) - shares / 2) / shares.sum())[levels])


def _principal_components(
    centers: Space, weights: np.ndarray, n_components: int, tuning: Tuning, workers: Workers
) -> np.ndarray:
    """Return the groups' PCs, signed to increase with the features. Earlier features weigh more, which breaks ties."""
    numbers = np.arange(1, centers.points.shape[1] + 1, dtype=np.float32)
    points = centers.points @ sparse.diags_array(numbers**tuning.feature_power, format="csr")
    scaled = replace(centers, points=points if sparse.issparse(points) else np.ascontiguousarray(points))
    scores = classical_scaling(_clip_outliers(_all_distances(scaled, workers)), n_components, weights)
    trend = scaled.points @ (1 / numbers)
    return np.where(weights * _clip_outliers(trend - np.median(trend)) @ scores < 0, -scores, scores)


def _standardize(layout: np.ndarray, weights: np.ndarray) -> np.ndarray:
    layout = layout - weights @ layout
    return layout / (np.sqrt(weights @ np.square(layout).sum(axis=1)) or 1)


def _procrustes(layout: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rotate and mirror a centred layout to fit `target`, which may have fewer dimensions."""
    left, _, right = linalg.svd(layout.T * weights @ target, full_matrices=False)
    return layout @ left @ right


def _minimize_stress(layout: np.ndarray, target: np.ndarray, weights: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Fit the layout's distances to `target` by stress majorisation (SMACOF), with more weight on the short ones."""
    shares = weights / np.square(target + tuning.stress_offset)
    np.fill_diagonal(shares, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    lengths = shares * target
    for _ in range(tuning.stress_iterations):
        ratios = lengths / np.sqrt(cdist(layout, layout, "sqeuclidean") + 1e-18)
        layout = (shares - ratios) @ layout + ratios.sum(axis=1, keepdims=True) * layout
    return layout
