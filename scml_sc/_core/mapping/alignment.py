"""All that is done to a query's rows before the search: their shrinkage is undone, and their batch's shift removed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers
from .clusters import Clusters
from .correction import Correction, fit_correction
from .known import KnownPoints
from .shift import CELLS_JUDGED, FEWEST_CELLS, Evidence, nearest_fit, weigh_evidence
from .shrinkage import Inflation

_CELLS_COMPARED = 200
_SAME_PLACE = 0.3  # in radii of a cluster
# The other metrics compare sets or distributions, which a shift would destroy.
_GEOMETRIC_METRICS = {
    *("euclidean", "l2", "sqeuclidean", "cosine", "correlation"),
    *("manhattan", "l1", "taxicab", "chebyshev", "linf", "linfty", "linfinity", "minkowski"),
}


@dataclass(frozen=True)
class Alignment:
    """Takes rows of a query to points that can be searched."""

    known: KnownPoints
    inflation: Inflation | None = None
    #: For each batch, or None for one that is left as it is.
    corrections: Sequence[Correction | None] = ()
    #: For each batch, whether it was left because its shift cannot be told from its make-up.
    ambiguous: Sequence[bool] = ()

    @property
    def can_shift(self) -> bool:
        """Whether the reference's space is one in which points can be moved."""
        points = self.known.space.points
        return self.known.metric in _GEOMETRIC_METRICS and not sparse.issparse(points) and len(points) > 1

    def __call__(self, matrix: Matrix, batches: np.ndarray | None = None) -> tuple[Matrix, Matrix]:
        """Return the points that decide places and labels, and those that decide novelty, which may be the same.

        Inflation raises the noise along with the signal, and would hide what is new.
        """
        plain = self.known.prepare(matrix)
        points = self.known.prepare(self.inflation(matrix)) if self.inflation else plain
        if batches is None or not any(self.corrections):
            return points, plain
        corrected, judged = points.copy(), plain.copy()
        for batch in np.unique(batches):
            if correction := self.corrections[batch]:
                rows = np.flatnonzero(batches == batch)
                corrected[rows] = correction.apply(points[rows])
                if not self.inflation:
                    judged[rows] = correction.apply_uniform_part(plain[rows])
        return corrected, judged

    def evidence(self, sample: Matrix) -> Evidence:
        """Judge whether some rows, in random order, are shifted."""
        if not self.can_shift or sample.shape[0] < FEWEST_CELLS:
            return Evidence()
        return weigh_evidence(self.known, Clusters.fit(self.known.space.points), self(sample)[0])

    def corrected_for(self, samples: Sequence[Matrix], workers: Workers) -> Alignment:
        """Add a correction for each batch that needs one, from a sample of its rows in random order."""
        clusters = Clusters.fit(self.known.space.points)

        fits = workers.run([partial(self._fit, clusters, sample) for sample in samples])
        return replace(self, corrections=[fit[0] for fit in fits], ambiguous=[fit[1] for fit in fits])

    def _fit(self, clusters: Clusters, sample: Matrix) -> tuple[Correction | None, bool]:
        """Return a batch's correction if it gets one, and whether its shift is ambiguous."""
        points = self(sample)[0]
        if not weigh_evidence(self.known, clusters, points).is_present:
            return None, False
        correction = fit_correction(clusters, points)
        if correction.is_narrow:  # it might as well be a related type, unless a second method puts it in the same place
            points = points[:_CELLS_COMPARED]
            gap = (correction.apply(points) - nearest_fit(self.known, points)).mean(axis=0)
            if gap @ gap > _SAME_PLACE**2 * clusters.squared_radius:
                return None, True
        return correction, False

    def usual_novelty(self, sample: Matrix, batch: int) -> float:
        """Return the median novelty that is left in a batch's rows after the whole correction."""
        sample = sample[:CELLS_JUDGED]
        points = self(sample, np.full(sample.shape[0], batch))[0]
        return float(np.median(self.known.novelty(self.known.search(points))))
