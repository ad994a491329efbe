"""Moving a batch onto the reference: a shift for each of the reference's soft clusters, and a gain for each feature.

The soft clusters are those of Symphony (Kang et al., Nature Communications 12:5890, 2021). A correction is fitted to a
sample of the batch, and then treats each cell alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .clusters import WIDTHS, Clusters, closeness, covariance, memberships, weighted_means
from .known import TINY

CELLS_FITTED = 5_000
_PRIOR_CELLS = 3  # a cluster with this many of the batch's cells gets half of its own shift
_GAIN_PRIOR = 0.3  # in variances within a cluster
_GAIN_EXPLAINS = 0.6  # of the differences between the clusters' shifts, or else no gain is used
_COLLAPSED = 0.5  # a direction with less than this share of the reference's variance lacks some populations
_LEAST_BREADTH, _LEAST_COVERAGE = 0.3, 0.4
_UNIFORM, _UNEVEN = 0.1, 0.2  # the clusters' own shifts, as a share of the whole


@dataclass(frozen=True)
class Correction:
    """Takes a batch's points to ``points * gain - offset``, and then back by the shifts of their clusters."""

    gain: np.ndarray
    offset: np.ndarray
    #: The clusters' centres in the batch, after the gain and the offset.
    centers: np.ndarray
    shifts: np.ndarray
    width: float
    #: 1 if gain and offset are about all there is to it, and 0 if the populations moved in ways of their own.
    uniformity: float
    #: Whether the batch spans so little of the reference that its shift and its make-up are hard to tell apart.
    is_narrow: bool

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Return the corrected points. No BLAS is involved, so a cell's bits do not depend on other cells."""
        points = points * self.gain - self.offset
        shares = memberships(closeness(np.einsum("ij,kj->ik", points, self.centers), self.centers), self.width)
        return points - np.einsum("ik,jk->ij", shares, np.ascontiguousarray(self.shifts.T))

    def apply_uniform_part(self, points: np.ndarray) -> np.ndarray:
        """Remove only what moves all populations alike. The rest would make an unknown one look like a known one."""
        return points + np.float32(self.uniformity) * (points * self.gain - self.offset - points)


def fit_correction(clusters: Clusters, points: np.ndarray) -> Correction:
    """Match the batch's soft clusters to the reference's, with ever narrower kernels."""
    spread = covariance(points)
    breadth = (spread * clusters.structure).sum() / max((clusters.covariance * clusters.structure).sum(), TINY)
    gain, offset = np.ones(points.shape[1], np.float32), _first_offset(clusters, points, spread)
    own = np.zeros_like(points)
    # Wide kernels free a batch from a wrong first match, but would spread a single population over its relatives.
    widest = min(int((breadth < WIDTHS).sum()), len(WIDTHS) - 1)
    for step in range(len(WIDTHS)):
        level = max(step, widest)
        width, targets = WIDTHS[level] * clusters.squared_radius, clusters.soft_means[level]
        shares = memberships(closeness((points * gain - offset - own) @ clusters.centers.T, clusters.centers), width)
        means, sizes = weighted_means(shares, points)
        trust = sizes / (sizes + _PRIOR_CELLS)
        if step:
            gain = _fit_gain(means, targets, trust / trust.sum(), clusters.noise)
        gaps = means * gain - targets
        offset = sizes @ gaps / sizes.sum()
        if step:  # the first moves the batch as a whole
            shifts = (gaps - offset) * trust[:, None]
            own = shares @ shifts

    own_size, whole_size = (np.median(np.linalg.norm(x, axis=1)) for x in (own, points * (1 - gain) + offset + own))
    uniformity = float(np.interp(own_size / max(whole_size, TINY), [_UNIFORM, _UNEVEN], [1, 0]))
    is_narrow = breadth < _LEAST_BREADTH or clusters.coverage(shares.argmax(axis=1)) < _LEAST_COVERAGE
    return Correction(gain, offset, clusters.centers + shifts, shifts, width, uniformity, bool(is_narrow))


def _first_offset(clusters: Clusters, points: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the difference of the means, except along directions in which the batch lacks populations."""
    axes = np.linalg.eigh(clusters.covariance - spread)[1]
    ours, theirs = ((axes * (matrix @ axes)).sum(axis=0) for matrix in (spread, clusters.covariance))
    kept = np.where(ours < _COLLAPSED * theirs, ours / np.maximum(_COLLAPSED * theirs, TINY), 1)
    return (axes @ (kept * ((points.mean(axis=0) - clusters.points.mean(axis=0)) @ axes))).astype(np.float32)


def _fit_gain(means: np.ndarray, targets: np.ndarray, weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the factors that spread the clusters as in the reference, if those explain how their shifts differ."""
    ours, theirs, prior = means - weights @ means, targets - weights @ targets, _GAIN_PRIOR * noise
    wanted, found = (weights @ np.square(values) + prior for values in (theirs, ours))
    gain = np.sqrt(np.divide(wanted, found, out=np.ones_like(noise), where=noise > 0))
    before, after = ((weights @ np.square(values - theirs)).sum() for values in (ours, ours * gain))
    return gain if after < (1 - _GAIN_EXPLAINS) * before else np.ones_like(gain)
