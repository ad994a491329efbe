"""From counts to principal components, on plain arrays.

Scaling makes a matrix dense only because it moves the zeros. Measured from the scaled value of zero, the scaled and
capped matrix is as sparse as the counts, and centring removes that shift again: its PCA is the same.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scanpy as sc
from scipy import sparse
from threadpoolctl import threadpool_limits

from .sparse_rows import as_csr, column_moments, row_blocks, row_sums
from .values import inspect_values


def log_normalize(counts: sparse.csr_array, totals: np.ndarray, target_sum: float) -> sparse.csr_array:
    """Return log1p(counts * target_sum / totals) in float32. It shares its index arrays with `counts`."""
    factors = target_sum / np.where(totals > 0, totals, 1)
    data = np.empty(counts.nnz, np.float32)
    for rows, block in row_blocks(counts):
        part = data[counts.indptr[rows.start] : counts.indptr[rows.stop]]
        part[:] = block.data * np.repeat(factors[rows], np.diff(block.indptr))
        np.log1p(part, out=part)
    return sparse.csr_array((data, counts.indices, counts.indptr), shape=counts.shape)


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

    def scaled(self, logged: sparse.csr_array) -> sparse.csr_array:
        """Return the capped z-scores less the capped z-score of zero, sharing the index arrays of `logged`."""
        zero = np.maximum(-self.mean / self.std, -self.max_value)
        data = np.empty(logged.nnz, np.float32)
        for rows, block in row_blocks(logged):
            genes = block.indices
            scores = np.clip((block.data - self.mean[genes]) / self.std[genes], -self.max_value, self.max_value)
            data[logged.indptr[rows.start] : logged.indptr[rows.stop]] = scores - zero[genes]
        return sparse.csr_array((data, logged.indices, logged.indptr), shape=logged.shape)

    def __call__(self, logged: sparse.csr_array) -> np.ndarray:
        """Return the PCs. No BLAS is involved, so a cell's bits depend neither on threads nor on other cells."""
        loadings = np.ascontiguousarray(self.loadings, dtype=np.float64)
        origin = (self.center[:, None] * loadings).sum(axis=0)
        scores = np.empty((logged.shape[0], loadings.shape[1]), np.float32)
        for rows, block in row_blocks(logged):
            scores[rows] = self.scaled(block) @ loadings - origin
        return scores

    def of_genes(self, genes: np.ndarray) -> GeneProjection:
        """Keep some genes. The others then count as if every cell had their mean."""
        return GeneProjection(
            self.mean[genes], self.std[genes], self.center[genes], self.loadings[genes], self.max_value
        )


def fit_gene_projection(
    logged: sparse.csr_array, n_pcs: int, max_value: float
) -> tuple[GeneProjection, dict[str, np.ndarray]]:
    """Fit scaling and PCA to genes that all vary. Also return the components' variance and its ratio."""
    mean, variance = column_moments(logged)
    scaling = GeneProjection(mean, np.sqrt(variance), np.zeros_like(mean), np.empty((len(mean), 0)), max_value)
    scaled = scaling.scaled(logged)
    # BLAS sums in an order that depends on its threads, and has little to do here.
    with threadpool_limits(limits=1):
        _, components, ratio, explained = sc.pp.pca(scaled, n_comps=n_pcs, svd_solver="arpack", return_info=True)
    loadings = np.array(components.T, dtype=np.float32, order="C")
    projection = replace(scaling, center=column_moments(scaled)[0], loadings=loadings)
    return projection, {"variance": explained, "variance_ratio": ratio}


@dataclass(frozen=True)
class CountsToPCs:
    """Takes any rows of a count matrix to a reference's PCs. It holds only arrays and numbers, so it pickles.

    Attributes
    ----------
    counted
        Mask of the matrix's columns that add to a cell's total.
    columns
        The matrix's column for each gene of `projection`, or -1 for a gene that has no counts.
    """

    counted: np.ndarray
    columns: np.ndarray
    target_sum: float
    projection: GeneProjection

    def __call__(self, block: Any) -> np.ndarray:
        """Return float32 PCs for dense or sparse rows."""
        counts = as_csr(block)
        if inspect_values(counts, "The query").lowest < 0:
            raise ValueError("The query has negative values, so it does not hold raw counts.")
        genes = np.flatnonzero(self.columns >= 0)
        variable = counts[:, self.columns[genes]]
        variable.sort_indices()  # the order of summation must not follow the query's order of genes
        shape = (counts.shape[0], len(self.columns))
        variable = sparse.csr_array((variable.data, genes[variable.indices], variable.indptr), shape=shape)
        return self.projection(log_normalize(variable, row_sums(counts, self.counted), self.target_sum))
