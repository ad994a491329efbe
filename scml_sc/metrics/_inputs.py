"""Checks that the scores share."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix, as_matrix


def as_dense(values: Any, name: str) -> np.ndarray:
    """Return an embedding as a finite array."""
    matrix = as_matrix(values, name)
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def as_matrix_pair(X: Any, Y: Any) -> tuple[Matrix, Matrix]:
    """Return an input and its embedding as finite matrices of the same cells."""
    X, Y = as_matrix(X, "`X`"), as_matrix(Y, "`Y`")
    if X.shape[0] != Y.shape[0]:
        raise ValueError(f"`X` has {X.shape[0]} rows and `Y` has {Y.shape[0]}. Pass the same cells in the same order.")
    return X, Y
