"""The one check that every input matrix passes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

#: A dense array or a CSR matrix of cells by features.
Matrix = Any


def as_matrix(values: Any, name: str) -> Matrix:
    """Return `values` as a real, finite, two-dimensional array or CSR matrix, copying only if it must."""
    matrix = values.tocsr() if sparse.issparse(values) else np.asarray(values)
    if matrix.dtype.kind == "O":
        try:
            matrix = matrix.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} holds values that are not numbers. Keep only its numeric columns.") from None
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {matrix.dtype}. Keep only its numeric columns.")
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"{name} must be a matrix of cells by features, but has the shape {matrix.shape}.")
    if n_bad := _count_nonfinite_rows(matrix):
        raise ValueError(f"{name} has NaN or infinite values in {n_bad:,} cell(s). Drop those cells or fill them in.")
    return matrix


def _count_nonfinite_rows(matrix: Matrix) -> int:
    stored = matrix.data if sparse.issparse(matrix) else matrix
    if not stored.size or (np.isfinite(stored.min()) and np.isfinite(stored.max())):
        return 0
    if sparse.issparse(matrix):
        return len(np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(stored)), side="right")))
    return int((~np.isfinite(stored)).any(axis=1).sum())
