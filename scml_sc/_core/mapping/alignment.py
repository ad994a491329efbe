"""Prepare query rows for the neighbour search: undo the shrinkage of their PCs, and remove batch effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..runtime import Matrix, Workers
from .batch_effect import MAX_CELLS_SCORED, MIN_BATCH_SIZE, Clusters, Correction, Shift, fit_correction, score_shift
from .index import ReferenceIndex

# The other metrics compare sets or distributions, which a shift would destroy.
_GEOMETRIC_METRICS = {
    *("euclidean", "l2", "sqeuclidean", "cosine", "correlation"),
    *("manhattan", "l1", "taxicab", "chebyshev", "linf", "linfty", "linfinity", "minkowski"),
}
_ICP_CELLS, _ICP_STEPS = 200, 8
_ICP_TOLERANCE = 0.3  # in cluster radii
_MAX_NOISE_FACTOR = 1.5
_PCS_SEARCHED = 6
_SAME_CELL = 0.02  # times the median norm: above the error of a recomputed PCA, far below the distance between cells


@dataclass(frozen=True)
class Alignment:
    """Transforms query rows into points that can be searched in the reference's index."""

    index: ReferenceIndex
    unshrink: ShrinkageCorrection | None = None
    #: The correction of each batch, or None for a batch that is left unchanged.
    corrections: Sequence[Correction | None] = ()
    #: For each batch, True if it is left unchanged because it could be either shifted or another cell type.
    ambiguous: Sequence[bool] = ()

    @property
    def can_shift(self) -> bool:
        """True if the reference's matrix and metric allow a batch correction."""
        points = self.index.space.points
        return self.index.metric in _GEOMETRIC_METRICS and not sparse.issparse(points) and len(points) > 1

    def __call__(self, matrix: Matrix, batches: np.ndarray | None = None) -> tuple[Matrix, Matrix]:
        """Return the points to use for positions and labels, and those to use for novelty, which may be the same.

        Novelty is measured before the shrinkage is undone, since that also amplifies noise and would hide new types.
        """
        uncorrected = self.index.transform(matrix)
        points = self.index.transform(self.unshrink(matrix)) if self.unshrink else uncorrected
        if batches is None or not any(self.corrections):
            return points, uncorrected
        corrected, for_novelty = points.copy(), uncorrected.copy()
        for batch in np.unique(batches):
            if correction := self.corrections[batch]:
                rows = np.flatnonzero(batches == batch)
                corrected[rows] = correction.apply(points[rows])
                if not self.unshrink:
                    for_novelty[rows] = correction.apply_uniform_part(uncorrected[rows])
        return corrected, for_novelty

    def evidence(self, sample: Matrix) -> Shift:
        """Test whether a sample of rows, in random order, is shifted against the reference."""
        if not self.can_shift or sample.shape[0] < MIN_BATCH_SIZE:
            return Shift()
        return score_shift(self.index, Clusters(self.index.space.points), self(sample)[0])

    def corrected_for(self, samples: Sequence[Matrix], workers: Workers) -> Alignment:
        """Return a copy that corrects each shifted batch. `samples` has some rows of each batch, in random order."""
        clusters = Clusters(self.index.space.points)
        fits = workers.run([partial(self._fit, clusters, sample) for sample in samples])
        return replace(self, corrections=[fit[0] for fit in fits], ambiguous=[fit[1] for fit in fits])

    def _fit(self, clusters: Clusters, sample: Matrix) -> tuple[Correction | None, bool]:
        """Return the correction of a batch or None, and whether its shift is ambiguous."""
        points = self(sample)[0]
        if not score_shift(self.index, clusters, points).needs_correction:
            return None, False
        correction = fit_correction(clusters, points)
        if correction.is_narrow:
            # It could be a related cell type. Correct it only if iterative closest point (ICP) finds the same shift.
            moved = points = points[:_ICP_CELLS]
            for _ in range(_ICP_STEPS):
                moved = moved - self.index.residuals(moved, self.index.search(moved)).mean(axis=0)
            difference = (correction.apply(points) - moved).mean(axis=0)
            if difference @ difference > _ICP_TOLERANCE**2 * clusters.squared_radius:
                return None, True
        return correction, False

    def usual_novelty(self, sample: Matrix, batch: int) -> float:
        """Return the median novelty of a batch's rows after the full correction."""
        sample = sample[:MAX_CELLS_SCORED]
        points = self(sample, np.full(sample.shape[0], batch))[0]
        return float(np.median(self.index.novelty(self.index.search(points))))


def shrinkage_factors(variance: np.ndarray, total_variance: float, n_genes: int, n_cells: int) -> np.ndarray:
    """Return, for each PC of the given `variance`, the ratio of new cells' scores to those of the fitted cells.

    Principal axes overfit the noise of the fitted cells, so other cells score lower, most of all on the later PCs. The
    spiked covariance model gives the ratio from the eigenvalues (Lee, Zou and Wright, Ann. Statist. 38:3605, 2010).
    """
    n_other = n_genes - len(variance)
    noise = (total_variance - variance.sum()) / max(n_other, 1)
    if n_other <= 0 or not noise > 1e-6 * total_variance / n_genes:
        return np.ones(len(variance))
    median = max(variance[len(variance) // 2] / noise, 1)
    # Noise alone gives eigenvalues of up to `edge`. Variances far below it mean that PCA was fitted to more cells.
    aspect = min(n_other / n_cells, 2 * (np.sqrt(median) - 1) ** 2)
    edge = (1 + np.sqrt(aspect)) ** 2
    # Genes and cells differ in their noise, which widens its spectrum as if there were more of it.
    noise *= np.clip(median / edge, 1, _MAX_NOISE_FACTOR)
    observed = np.maximum(variance / noise, edge)
    half = (observed + 1 - aspect) / 2
    spikes = half + np.sqrt(np.maximum(half**2 - observed, 0))
    return spikes / observed


class ShrinkageCorrection:
    """Divides PC scores by their `shrinkage_factors`, except in rows that are cells of the reference itself."""

    def __init__(self, reference: np.ndarray, factors: np.ndarray) -> None:
        self._reference, self._factors = reference, factors.astype(np.float32)
        self._tree = KDTree(reference[:, :_PCS_SEARCHED], balanced_tree=False, compact_nodes=False)
        self._tolerance = _SAME_CELL * float(np.median(np.linalg.norm(reference, axis=1)))

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        nearest = self._tree.query(scores[:, :_PCS_SEARCHED], distance_upper_bound=self._tolerance)[1]
        distances = np.linalg.norm(scores - self._reference[nearest % len(self._reference)], axis=1)
        return np.where(distances[:, None] <= self._tolerance, scores, scores / self._factors)
