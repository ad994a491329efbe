"""Undoing the shrinkage of new cells' principal components.

Principal axes follow the noise of the cells that they were fitted to, so other cells score less on them, most of all on
the later ones. The spiked covariance model gives the factor from the eigenvalues alone (Lee, Zou and Wright, Annals of
Statistics 38:3605, 2010).
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

_MOST_EXCESS_NOISE = 1.5
_LEADING_COLUMNS = 6
_SAME_CELL = 0.02  # in usual lengths of a row: above the error of a replayed PCA, far below the distance between cells


def shrinkage_factors(variance: np.ndarray, total_variance: float, n_genes: int, n_cells: int) -> np.ndarray:
    """Return the ratio of new cells' scores to those of the fitted cells, on axes with the given variances."""
    n_other = n_genes - len(variance)
    noise = (total_variance - variance.sum()) / max(n_other, 1)
    if n_other <= 0 or not noise > 1e-6 * total_variance / n_genes:
        return np.ones(len(variance))
    middle = max(variance[len(variance) // 2] / noise, 1)
    # Noise alone gives eigenvalues of up to `edge`. If the axes stay far below, the cells are a subset of those fitted.
    aspect = min(n_other / n_cells, 2 * (np.sqrt(middle) - 1) ** 2)
    edge = (1 + np.sqrt(aspect)) ** 2
    # Genes and cells differ in their noise, which widens its spectrum as if there were more of it.
    noise *= np.clip(middle / edge, 1, _MOST_EXCESS_NOISE)
    observed = np.maximum(variance / noise, edge)
    half = (observed + 1 - aspect) / 2
    spikes = half + np.sqrt(np.maximum(half**2 - observed, 0))
    return spikes / observed


class Inflation:
    """Divides scores by their shrinkage, except those of the reference's own cells, which have none."""

    def __init__(self, reference: np.ndarray, factors: np.ndarray) -> None:
        self._reference, self._factors = reference, factors.astype(np.float32)
        self._tree = KDTree(reference[:, :_LEADING_COLUMNS], balanced_tree=False, compact_nodes=False)
        self._tolerance = _SAME_CELL * float(np.median(np.linalg.norm(reference, axis=1)))

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """Return new scores."""
        nearest = self._tree.query(scores[:, :_LEADING_COLUMNS], distance_upper_bound=self._tolerance)[1]
        gaps = np.linalg.norm(scores - self._reference[nearest % len(self._reference)], axis=1)
        return np.where(gaps[:, None] <= self._tolerance, scores, scores / self._factors)
