"""Principal components in an AnnData: storing those that had to be computed, and comparing stored ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.linalg import norm

from .._core.pca import Projection, fit_projection
from .._core.runtime import Matrix, Workers, warn
from .matrices import Source, to_dense

_N_CELLS_SAMPLED = 400
# PCs count as centred if |mean| ≤ 1e-4 std, which does not happen by chance in at least 10 cells.
_MAX_CENTRED_MEAN = 1e-4
# A typical PC and its corrected version have a correlation above 0.5, and spreads within a factor of 1.5.
_MIN_CORRELATION, _MAX_SPREAD_RATIO = 0.5, 1.5


@dataclass(frozen=True)
class NewPCs:
    """A PCA that was run because the AnnData had none."""

    source: Source
    projection: Projection
    scores: np.ndarray

    def announce(self) -> None:
        """Warn that the PCs had to be computed, and will be stored."""
        source = self.source
        excluded = "".join(f"Features of the type {kind!r} were left out. " for kind in source.excluded_types)
        warn(
            f"Found no principal components, so {source.missing_pcs} were computed from {source.n_columns:,} variables "
            f"and stored in `adata.obsm['X_pca']`. {excluded}Later calls will embed these too, unless you pass "
            "`use_rep='X'`."
        )

    def store(self, adata: AnnData) -> None:
        """Write the keys of `sc.pp.pca`, so that new cells can be projected."""
        adata.obsm["X_pca"] = self.scores  # first: this turns a view into an AnnData of its own
        loadings = np.zeros((adata.n_vars, self.scores.shape[1]), np.float32)
        loadings[self.source.columns] = self.projection.axes
        adata.varm["PCs"] = loadings
        adata.uns["pca"] = {
            "params": {"zero_center": True, "use_highly_variable": "highly_variable" in adata.var},
            "variance": self.scores.var(axis=0, dtype=np.float64, ddof=1),
            "variance_ratio": self.projection.variance_ratio,
        }


def load_with_pcs(source: Source, n_jobs: int) -> tuple[Matrix, NewPCs | None]:
    """Load a source, and compute its principal components if it needs them. In that case, also return their PCA."""
    matrix = source.load()
    if source.missing_pcs is None:
        return matrix, None
    with Workers(n_jobs) as workers:
        projection = fit_projection(matrix, source.missing_pcs, workers)
        scores = projection.apply(matrix, workers)
    return scores, NewPCs(source, projection, scores)


def load_representation(source: Source, n_jobs: int) -> Matrix:
    """Load a source, or its principal components if it needs them."""
    return load_with_pcs(source, n_jobs)[0]


def sample_rows(matrix: Any) -> np.ndarray:
    """Return a few hundred evenly spaced rows of any matrix, as a dense array."""
    rows = np.arange(0, matrix.shape[0], -(-matrix.shape[0] // _N_CELLS_SAMPLED))
    return to_dense(matrix.iloc[rows] if isinstance(matrix, pd.DataFrame) else matrix[rows])


def is_centred(scores: Any) -> bool:
    """Return True if the first columns of an array have means of 0, as the PCs of all cells of a PCA do."""
    if not isinstance(scores, np.ndarray):
        return False
    first = scores[:, :10].astype(np.float64)
    return bool((np.abs(first.mean(axis=0)) <= _MAX_CENTRED_MEAN * first.std(axis=0)).all())


def resemble(wider: np.ndarray, other: np.ndarray) -> bool:
    """Return True if a typical column of `other` correlates with the same column of `wider`, and has a like spread."""
    if wider.shape[1] < other.shape[1]:
        return False
    first, second = (x - x.mean(axis=0, dtype=np.float64) for x in (wider[:, : other.shape[1]], other))
    spreads = norm(first, axis=0), norm(second, axis=0)
    correlate = np.median((first * second).sum(axis=0) - _MIN_CORRELATION * spreads[0] * spreads[1]) > 0
    return bool(correlate and np.median(np.maximum(*spreads) - _MAX_SPREAD_RATIO * np.minimum(*spreads)) < 0)
