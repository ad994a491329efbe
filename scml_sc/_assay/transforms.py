"""Our two transforms, arcsinh and the recipe's scaling and PCA, and the records of them in an AnnData.

`pp` applies and records them, and `tl.ingest` repeats them on new cells.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.counts import Block, BlockRunner, as_csr
from .._select import is_written_by, own_record, to_dense

ARCSINH_KEY = "arcsinh"
ARCSINH_TOOL = "scml_sc.pp.arcsinh"
#: The layer in which `pp.prepare` keeps the untransformed values.
INTENSITIES_LAYER = "intensities"

RECIPE_KEY = "recipe_scrna"
RECIPE_TOOL = "scml_sc.pp.recipe_scrna"
RECIPE_FORMAT = 1
HVG_FLAVORS = ("seurat", "seurat_v3", "vst")


def arcsinh_columns(matrix: Any, cofactors: np.ndarray) -> Any:
    """Return arcsinh(x / cofactor) as a new matrix of the same type. Columns whose cofactor is NaN stay as they are."""
    dtype = np.result_type(matrix.dtype, np.float32)
    chosen = ~np.isnan(cofactors)
    divisors = np.where(chosen, cofactors, 1).astype(dtype)
    if not sparse.issparse(matrix):
        result = np.asarray(matrix) / divisors
        return np.arcsinh(result, out=result, where=chosen)
    result = as_csr(matrix).astype(dtype)
    result.data /= divisors[result.indices]
    np.arcsinh(result.data, out=result.data, where=chosen[result.indices])
    return (result if isinstance(matrix, sparse.sparray) else sparse.csr_matrix(result)).asformat(matrix.format)


def undo_arcsinh(matrix: Any, cofactors: np.ndarray) -> np.ndarray:
    """Return sinh(x) * cofactor as a new dense array. Columns whose cofactor is NaN stay as they are."""
    values, done = to_dense(matrix), ~np.isnan(cofactors)
    values = values.astype(np.result_type(values.dtype, np.float32))
    values[:, done] = np.sinh(values[:, done].astype(np.float64)) * cofactors[done]
    return values


def applied_cofactors(adata: AnnData, layer: str | None) -> np.ndarray:
    """Return the cofactor that each variable of `X` or a layer was transformed with, or NaN."""
    layer = layer or "X"
    # The column of `var` is preferred to `uns`, because it survives renaming and concatenation.
    if cofactor_column(layer) in adata.var:
        return adata.var[cofactor_column(layer)].to_numpy(dtype=float, copy=True)
    record = arcsinh_records(adata).get(layer, {})
    known = dict(zip(record.get("markers", ()), record.get("cofactors", ()), strict=False))  # `concat` may drop either
    return np.array([known.get(name, np.nan) for name in adata.var_names], dtype=float)


def record_cofactors(adata: AnnData, cofactors: np.ndarray, *, source: str, target: str) -> None:
    """Store what `applied_cofactors` reads. `source` and `target` are ``"X"`` or layers."""
    adata.var[cofactor_column(target)] = cofactors
    done = ~np.isnan(cofactors)
    names = np.array(adata.var_names[done].tolist(), dtype=object)
    record = {"source": source, "markers": names, "cofactors": cofactors[done]}
    adata.uns[ARCSINH_KEY] = {"tool": ARCSINH_TOOL, "layers": {**arcsinh_records(adata), target: record}}


def cofactor_column(layer: str) -> str:
    """Return the name of the column of `var` that holds the cofactors of ``"X"`` or a layer."""
    return "arcsinh_cofactor" if layer == "X" else f"arcsinh_cofactor_{layer}"


def arcsinh_records(adata: AnnData) -> Mapping[str, Any]:
    """Return the record of `pp.arcsinh` for each transformed layer, and for ``"X"``."""
    return own_record(adata, ARCSINH_KEY, ARCSINH_TOOL).get("layers", {})


def has_recipe(adata: AnnData) -> bool:
    return is_written_by(adata, RECIPE_KEY, RECIPE_TOOL)


def rare_genes(adata: AnnData) -> list[str]:
    """Return the genes that the recipe dropped from `adata` because too few cells express them."""
    return list(own_record(adata, RECIPE_KEY, RECIPE_TOOL).get("rare_genes", ()))


@dataclass(frozen=True)
class GeneProjection:
    """Scaling and PCA of log-normalised genes. Each array has a row per gene.

    z-scores are dense only because scaling moves the zeros. So `scaled` subtracts each gene's z-score of zero, which
    keeps the matrix sparse and does not change its PCA. `center` is the mean of what `scaled` returns.
    """

    mean: np.ndarray
    std: np.ndarray
    center: np.ndarray
    loadings: np.ndarray
    max_value: float

    def scaled(self, logged: sparse.csr_array, runner: BlockRunner) -> sparse.csr_array:
        """Return clip(z(x)) - clip(z(0)) for each value x. The result shares the index arrays of `logged`."""
        zero = np.maximum(-self.mean / self.std, -self.max_value)
        data = np.empty(logged.nnz, np.float32)

        def fill(block: Block) -> None:
            scores, genes = block.values(), block.columns().astype(np.intp)
            scores -= self.mean[genes]
            scores /= self.std[genes]
            np.clip(scores, -self.max_value, self.max_value, out=scores)
            scores -= zero[genes]
            data[block.stored] = scores

        runner.over(logged, fill)
        return sparse.csr_array((data, logged.indices, logged.indptr), shape=logged.shape)

    def project(self, scaled: sparse.csr_array, runner: BlockRunner) -> np.ndarray:
        """Return the PCs. This avoids BLAS, so a cell's result depends neither on the threads nor on other cells."""
        loadings = np.ascontiguousarray(self.loadings, dtype=np.float64)
        origin = (self.center[:, None] * loadings).sum(axis=0)
        scores = np.empty((scaled.shape[0], loadings.shape[1]), np.float32)

        def fill(block: Block) -> None:
            scores[block.rows] = block.to_csr() @ loadings - origin

        runner.over(scaled, fill)
        return scores

    def of_genes(self, genes: np.ndarray) -> GeneProjection:
        """Return the projection of a subset of the genes. The others are treated as equal to their mean."""
        arrays = {name: values[genes] for name, values in vars(self).items() if name != "max_value"}
        return replace(self, **arrays)
