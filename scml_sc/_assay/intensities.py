"""The arcsinh transform of cytometry intensities, and what `pp.arcsinh` records of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._core.counts import as_csr
from .._select import written_by

if TYPE_CHECKING:
    from anndata import AnnData

ARCSINH_KEY = "arcsinh"
ARCSINH_TOOL = "scml_sc.pp.arcsinh"
#: Where `pp.prepare` keeps the values that it transformed.
INTENSITIES_LAYER = "intensities"


def arcsinh_columns(matrix: Any, cofactors: np.ndarray) -> Any:
    """Return a new matrix of the same kind, transformed in the columns that have a cofactor."""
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


def applied_cofactors(adata: AnnData, layer: str | None) -> np.ndarray:
    """Return the cofactor that each variable of `X` or a layer was transformed with, or NaN."""
    layer = layer or "X"
    # The column follows renamed variables and can outlive `uns` in a concatenation, so it goes first.
    if cofactor_column(layer) in adata.var:
        return adata.var[cofactor_column(layer)].to_numpy(dtype=float, copy=True)
    record = arcsinh_records(adata).get(layer, {"markers": [], "cofactors": []})
    known = dict(zip(record["markers"], record["cofactors"], strict=True))
    return np.array([known.get(name, np.nan) for name in adata.var_names], dtype=float)


def cofactor_column(layer: str) -> str:
    """Name the column of `var` that holds the cofactors of ``"X"`` or a layer."""
    return "arcsinh_cofactor" if layer == "X" else f"arcsinh_cofactor_{layer}"


def arcsinh_records(adata: AnnData) -> Mapping[str, Any]:
    """Return the record of each transformed layer, and of ``"X"``."""
    return adata.uns[ARCSINH_KEY]["layers"] if written_by(adata, ARCSINH_KEY, ARCSINH_TOOL) else {}
