"""From counts to principal components, on plain arrays.

Scaling makes a matrix dense only because it moves the zeros. Measured from the scaled value of zero, the scaled and
capped matrix is as sparse as the counts, and centring removes that shift again: its PCA is the same.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._core.counts import Block, Passes, column_moments, principal_axes


@dataclass(frozen=True)
class GeneProjection:
    """Scaling and PCA of log-normalised genes. Each array has a row per gene.

    `center` is the mean of what `scaled` returns.
    """

    mean: np.ndarray
    std: np.ndarray
    center: np.ndarray
    loadings: np.ndarray
    max_value: float

    def scaled(self, logged: sparse.csr_array, passes: Passes) -> sparse.csr_array:
        """Return the capped z-scores less the capped z-score of zero, sharing the index arrays of `logged`."""
        zero = np.maximum(-self.mean / self.std, -self.max_value)
        data = np.empty(logged.nnz, np.float32)

        def fill(block: Block) -> None:
            scores, genes = block.values(), block.columns().astype(np.intp)
            scores -= self.mean[genes]
            scores /= self.std[genes]
            np.clip(scores, -self.max_value, self.max_value, out=scores)
            scores -= zero[genes]
            data[block.stored] = scores

        passes.over(logged, fill)
        return sparse.csr_array((data, logged.indices, logged.indptr), shape=logged.shape)

    def project(self, scaled: sparse.csr_array, passes: Passes) -> np.ndarray:
        """Return the PCs. No BLAS is involved, so a cell's bits depend neither on threads nor on other cells."""
        loadings = np.ascontiguousarray(self.loadings, dtype=np.float64)
        origin = (self.center[:, None] * loadings).sum(axis=0)
        scores = np.empty((scaled.shape[0], loadings.shape[1]), np.float32)

        def fill(block: Block) -> None:
            scores[block.rows] = block.to_csr() @ loadings - origin

        passes.over(scaled, fill)
        return scores

    def of_genes(self, genes: np.ndarray) -> GeneProjection:
        """Keep some genes. The others then count as if every cell had their mean."""
        return GeneProjection(
            self.mean[genes], self.std[genes], self.center[genes], self.loadings[genes], self.max_value
        )


def fit_gene_projection(
    logged: sparse.csr_array, n_pcs: int, max_value: float, passes: Passes
) -> tuple[GeneProjection, np.ndarray, dict[str, np.ndarray]]:
    """Fit scaling and PCA to genes that all vary. Also return the PCs, and their variance and its ratio."""
    quiet = passes.quiet()
    mean, variance = column_moments(logged, quiet)
    scaling = GeneProjection(mean, np.sqrt(variance), np.zeros_like(mean), np.empty((len(mean), 0)), max_value)
    scaled = scaling.scaled(logged, quiet)
    center, variance = column_moments(scaled, quiet)
    along_axes, axes = principal_axes(scaled, center, n_pcs, passes)
    projection = replace(scaling, center=center, loadings=np.array(axes, dtype=np.float32, order="C"))
    explained = {"variance": along_axes, "variance_ratio": along_axes / variance.sum()}
    return projection, projection.project(scaled, quiet), {key: v.astype(np.float32) for key, v in explained.items()}
