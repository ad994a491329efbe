"""Detect and correct the shift of a query batch against the reference, or of the batches within one data set.

Both steps summarise the reference as a few dozen soft clusters, as Symphony does (Kang et al., Nature Communications
12:5890, 2021). A correction is fitted to a sample of the batch, and is then applied to each cell independently.
"""

from __future__ import annotations

from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..runtime import Context
from .index import TINY, ReferenceIndex

#: A smaller batch is neither tested for a shift nor corrected.
MIN_BATCH_SIZE = 20
#: The number of a batch's cells that are used to test for a shift.
MAX_CELLS_SCORED = 500
#: The number of a batch's cells that are used to fit its correction.
MAX_CELLS_FITTED = 5_000

_MAX_CLUSTERS, _MIN_CELLS_PER_CLUSTER, _MAX_CELLS_CLUSTERED = 50, 20, 5_000
_KMEANS_ITERATIONS = 6
_WIDTHS = np.geomspace(1, 0.15, 7)  # of the soft clusters' kernels, in squared cluster radii

# Cells that were selected by type look slightly shifted even within one batch. These are the largest mean cosines that
# were observed there, for a single population and for a sample of all populations.
_NULL_COSINES = (0.13, 0.02)
_MIN_MEAN_SCORE, _MIN_MEDIAN_SCORE = 0.015, 0.03
_SAME_CELL = 0.1  # a query whose nearest / second nearest distance is below this is itself a reference cell

_PRIOR_CELLS = 3  # the shift of a cluster with n query cells is shrunk by n / (n + _PRIOR_CELLS)
_GAIN_PRIOR = 0.3  # in within-cluster variances
_MIN_GAIN_R2 = 0.6  # a gain is used only if it explains this fraction of the variance of the clusters' shifts
_MIN_VARIANCE_RATIO = 0.5  # along an axis where query / reference variance is lower, the query lacks populations
_MIN_BREADTH, _MIN_COVERAGE = 0.3, 0.4
_UNIFORMITY_FADE = (0.1, 0.2)  # uniformity falls from 1 to 0 over this range of per-cluster shift / total shift

_VALUES_PER_CHUNK = 2**17
# In radii of the widest batch. Cells that were sorted by type lie farther from it than most batch effects take them.
_MAX_OFFSET = 0.8
_CELLS_TO_COMPARE = 1_000  # a smaller batch is less likely to be taken as the widest
_CELLS_PER_BATCH, _MAX_CELLS_MIXED, _MIXING_NEIGHBORS = 200, 20_000, 15


class Clusters:
    """K-means clusters of a sample of the reference's points, which must be dense."""

    def __init__(self, points: np.ndarray) -> None:
        """Cluster distinct points, with the same result on any number of threads, unlike scikit-learn's `KMeans`."""
        rng = np.random.default_rng(0)
        self.points = points = points[rng.permutation(len(points))[:_MAX_CELLS_CLUSTERED]]
        n_clusters = int(np.clip(len(points) // _MIN_CELLS_PER_CLUSTER, 1, _MAX_CLUSTERS))
        self.centers = _kmeans_plus_plus(points, n_clusters, rng)
        for _ in range(_KMEANS_ITERATIONS):
            one_hot = np.eye(len(self.centers), dtype=np.float32)[self.nearest(points)]
            sizes = one_hot.sum(axis=0)
            self.centers = (one_hot.T @ points)[sizes > 0] / sizes[sizes > 0, None]
        self.labels = self.nearest(points)
        offsets = points - self.centers[self.labels]
        #: Each feature's variance within the clusters, and the median squared distance of a point from its centre.
        self.within_variance = offsets.var(axis=0)
        self.squared_radius = float(np.median(np.square(offsets).sum(axis=1))) or 1.0

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the cluster of each point."""
        return _closeness(points @ self.centers.T, self.centers).argmax(axis=1)

    def coverage(self, labels: np.ndarray) -> float:
        """Return the overlap, from 0 to 1, of the cluster proportions in a query's `labels` and in the reference."""
        proportions = [np.bincount(each, minlength=len(self.centers)) / len(each) for each in (labels, self.labels)]
        return float(np.minimum(*proportions).sum())

    @cached_property
    def covariance(self) -> np.ndarray:
        return _covariance(self.points)

    @cached_property
    def between_covariance(self) -> np.ndarray:
        """The part of the covariance that lies between the clusters."""
        return _covariance(self.centers[self.labels])

    @cached_property
    def soft_means(self) -> list[np.ndarray]:
        """The means of the soft clusters, for each of `_WIDTHS`."""
        near = _closeness(self.points @ self.centers.T, self.centers)
        return [_weighted_means(_memberships(near, width * self.squared_radius), self.points)[0] for width in _WIDTHS]


class Shift(NamedTuple):
    """The verdict on a batch."""

    #: There is any shift to correct.
    needs_correction: bool = False
    #: Most cells are shifted. One new population among familiar ones does not cause that.
    is_plain: bool = False


def score_shift(index: ReferenceIndex, clusters: Clusters, points: np.ndarray) -> Shift:
    """Test whether query `points`, in random order, are shifted, as opposed to having other proportions of cell types.

    Unshifted cells scatter around their reference neighbours in all directions, and shifted cells all lie to one side.
    So the score is the cosine between a cell's residual and those of the other query cells in its cluster.
    """
    points = points[:MAX_CELLS_SCORED]
    neighbors = index.search(points)
    directions = index.residuals(points, neighbors).astype(np.float64)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
    directions[neighbors.distances[:, 0] <= _SAME_CELL * neighbors.distances[:, 1]] = 0
    labels = clusters.nearest(index.space.points[neighbors.indices[:, 0]])
    one_hot, n_others = np.eye(len(clusters.centers))[labels], np.bincount(labels)[labels] - 1
    if not n_others.any():
        return Shift()
    others = one_hot @ (one_hot.T @ directions) - directions
    cosines = (directions * others).sum(axis=1)[n_others > 0] / n_others[n_others > 0]

    null = np.interp(clusters.coverage(labels), [0.3, 0.7], _NULL_COSINES)
    # Cells with the same neighbours share those neighbours' noise, and few cells in few dimensions agree by accident.
    null += 1 / len(np.unique(neighbors.indices)) + 3 * cosines.std() / np.sqrt(len(cosines))
    return Shift(bool(cosines.mean() - null > _MIN_MEAN_SCORE), bool(np.median(cosines) - null > _MIN_MEDIAN_SCORE))


class Correction(NamedTuple):
    """The correction of one batch: ``points * gain - offset - memberships @ shifts``."""

    gain: np.ndarray
    offset: np.ndarray
    #: The clusters' centres in the batch, after the gain and the offset.
    centers: np.ndarray
    shifts: np.ndarray
    width: float
    #: From 1, if gain and offset explain the whole batch effect, to 0, if each population has its own shift.
    uniformity: float
    #: True if the batch covers so little of the reference that a shift is hard to tell from another cell type.
    is_narrow: bool

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Return the corrected points. This avoids BLAS, whose rounding of one row depends on the other rows."""
        points = points * self.gain - self.offset
        shares = _memberships(_closeness(np.einsum("ij,kj->ik", points, self.centers), self.centers), self.width)
        return points - np.einsum("ik,jk->ij", shares, np.ascontiguousarray(self.shifts.T))

    def apply_uniform_part(self, points: np.ndarray) -> np.ndarray:
        """Apply only gain and offset. The per-cluster shifts would make a new cell type look like a known one."""
        return points + np.float32(self.uniformity) * (points * self.gain - self.offset - points)


def fit_correction(clusters: Clusters, points: np.ndarray) -> Correction:
    """Match the soft clusters of a batch to those of the reference, narrowing the kernel at each step."""
    query_covariance = _covariance(points)
    # The breadth is query variance / reference variance, along the directions that separate the clusters.
    between = clusters.between_covariance
    breadth = (query_covariance * between).sum() / max((clusters.covariance * between).sum(), TINY)
    gain, offset = np.ones(points.shape[1], np.float32), _initial_offset(clusters, points, query_covariance)
    local = np.zeros_like(points)  # memberships @ shifts
    # A wide kernel recovers from a wrong first match, but would spread a single population over related clusters.
    widest = min(int((breadth < _WIDTHS).sum()), len(_WIDTHS) - 1)
    for step in range(len(_WIDTHS)):
        level = max(step, widest)
        width, targets = _WIDTHS[level] * clusters.squared_radius, clusters.soft_means[level]
        corrected = points * gain - offset - local
        shares = _memberships(_closeness(corrected @ clusters.centers.T, clusters.centers), width)
        means, sizes = _weighted_means(shares, points)
        confidence = sizes / (sizes + _PRIOR_CELLS)
        if step:
            gain = _fit_gain(means, targets, confidence / confidence.sum(), clusters.within_variance)
        differences = means * gain - targets
        offset = sizes @ differences / sizes.sum()
        if step:  # the first step only moves the batch as a whole
            shifts = (differences - offset) * confidence[:, None]
            local = shares @ shifts

    total = points * (1 - gain) + offset + local
    local_size, total_size = (np.median(np.linalg.norm(shift, axis=1)) for shift in (local, total))
    uniformity = float(np.interp(local_size / max(total_size, TINY), _UNIFORMITY_FADE, [1, 0]))
    is_narrow = breadth < _MIN_BREADTH or clusters.coverage(shares.argmax(axis=1)) < _MIN_COVERAGE
    return Correction(gain, offset, clusters.centers + shifts, shifts, width, uniformity, bool(is_narrow))


def _initial_offset(clusters: Clusters, points: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the difference of the means, reduced along the axes on which the batch lacks populations."""
    axes = np.linalg.eigh(clusters.covariance - covariance)[1]
    query, reference = ((axes * (matrix @ axes)).sum(axis=0) for matrix in (covariance, clusters.covariance))
    threshold = _MIN_VARIANCE_RATIO * reference
    factors = np.where(query < threshold, query / np.maximum(threshold, TINY), 1)
    return (axes @ (factors * ((points.mean(axis=0) - clusters.points.mean(axis=0)) @ axes))).astype(np.float32)


def _fit_gain(means: np.ndarray, targets: np.ndarray, weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the per-feature factors that give the cluster means the reference's variance, or 1 if they fit badly."""
    query, reference, prior = means - weights @ means, targets - weights @ targets, _GAIN_PRIOR * noise
    reference_variance, query_variance = (weights @ np.square(values) + prior for values in (reference, query))
    gain = np.sqrt(np.divide(reference_variance, query_variance, out=np.ones_like(noise), where=noise > 0))
    before, after = ((weights @ np.square(values - reference)).sum() for values in (query, query * gain))
    return gain if after < (1 - _MIN_GAIN_R2) * before else np.ones_like(gain)


def _kmeans_plus_plus(points: np.ndarray, n_seeds: int, rng: np.random.Generator) -> np.ndarray:
    """Draw seeds by k-means++, which gives distant populations a cluster of their own."""
    norms, chosen, squares = np.square(points).sum(axis=1), [0], np.full(len(points), np.inf)
    for draw in rng.random(n_seeds - 1):
        squares = np.clip(norms + norms[chosen[-1]] - 2 * (points @ points[chosen[-1]]), 0, squares)
        cumulative = np.cumsum(squares)
        chosen.append(int(np.searchsorted(cumulative, draw * cumulative[-1])))
    return points[chosen]


def _closeness(products: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Turn the products of points and centres into negative squared distances, up to a constant for each point."""
    return 2 * products - np.square(centers).sum(axis=1)


def _memberships(near: np.ndarray, width: float) -> np.ndarray:
    """Return the soft assignment of points to clusters, ``softmax(near / width)``, from their `_closeness`."""
    shares = near - near.max(axis=1, keepdims=True)
    shares /= np.float32(width)
    np.exp(np.maximum(shares, -40, out=shares), out=shares)  # subnormal numbers would be slow
    shares /= shares.sum(axis=1, keepdims=True)
    return shares


def _weighted_means(shares: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's mean and size."""
    sizes = shares.sum(axis=0)
    return shares.T @ points / np.maximum(sizes, TINY)[:, None], sizes


def _covariance(points: np.ndarray) -> np.ndarray:
    """Return the covariance of the columns, as a matrix even if there is only one."""
    centered = points - points.mean(axis=0, dtype=np.float64)
    return centered.T @ centered / len(points)


class Integration(NamedTuple):
    """The corrected points, and masks of the batches whose correction is in doubt."""

    points: np.ndarray
    is_far: np.ndarray
    #: Far, and with few populations. These may be other cell types, and are left as they are.
    is_left: np.ndarray


def integrate_batches(points: np.ndarray, batches: np.ndarray, context: Context) -> Integration:
    """Correct the points for their batches, which are numbered from 0.

    The batches are first scaled and shifted onto the widest, and pooled. Each is then corrected toward that pool. A
    population that only one batch has is in the pool too, and so it is not drawn onto another.
    """
    workers, order = context.workers, context.rng("batches").permutation(len(points))
    center, sizes = points.mean(axis=0, dtype=np.float64), np.bincount(batches)
    members = np.split(order[np.argsort(batches[order], kind="stable")], np.cumsum(sizes)[:-1])
    samples = [(points[rows[:MAX_CELLS_FITTED]] - center).astype(np.float32) for rows in members]

    def fit_to(reference: np.ndarray) -> list[Correction]:
        clusters = Clusters(reference)
        return workers.run([partial(fit_correction, clusters, sample) for sample in samples])

    context.begin("matching")
    variances = np.array([sample.var(axis=0).sum() for sample in samples])
    widest = np.argmax(variances * np.minimum(sizes, _CELLS_TO_COMPARE))
    fits = fit_to(samples[widest])
    moved = [sample * fit.gain - fit.offset for sample, fit in zip(samples, fits, strict=True)]
    offsets = [np.linalg.norm((after - before).mean(axis=0)) for before, after in zip(samples, moved, strict=True)]
    is_far = np.array(offsets) > _MAX_OFFSET * np.sqrt(variances[widest])
    is_left = is_far & [fit.is_narrow for fit in fits]
    fits = fit_to(np.concatenate(list(compress(moved, ~is_left))))

    context.begin("correcting")
    corrected, chunk = points.astype(np.float32), max(_VALUES_PER_CHUNK // points.shape[1], 1)

    def correct(fit: Correction, rows: np.ndarray) -> None:
        corrected[rows] = fit.apply((points[rows] - center).astype(np.float32)) + center

    blocks = [np.split(np.sort(rows), np.arange(chunk, len(rows), chunk)) for rows in members]
    workers.run(
        [partial(correct, fit, rows) for fit, own in compress(zip(fits, blocks, strict=True), ~is_left) for rows in own]
    )
    return Integration(corrected, is_far, is_left)


def split_by_mixing(points: np.ndarray, batches: np.ndarray) -> tuple[float, np.ndarray]:
    """Find the two sets of batches that mix least. Return how well they do, from 0 to about 1, and a mask of one set.

    A walk from a cell's batch to that of a neighbour forgets where it began at once if the batches are mixed. How much
    it remembers is the second eigenvalue of its matrix, whose eigenvector has another sign on each side.
    """
    order, n_batches = np.random.default_rng(0).permutation(len(points)), int(batches.max()) + 1
    rows = order[: max(_MAX_CELLS_MIXED, _CELLS_PER_BATCH * n_batches)]
    neighbors = cKDTree(points[rows]).query(points[rows], min(_MIXING_NEIGHBORS + 1, len(rows)))[1][:, 1:]
    links = np.zeros((n_batches, n_batches))
    np.add.at(links, (batches[rows, None], batches[rows][neighbors]), 1)
    links += links.T
    roots = np.sqrt(links.sum(axis=1) / links.sum())
    scaled = links / links.sum() / np.maximum(np.outer(roots, roots), 1e-30) - np.outer(roots, roots)
    values, vectors = np.linalg.eigh(scaled)
    return float(1 - values[-1]), (vectors[:, -1] > 0) == (vectors[0, -1] > 0)
