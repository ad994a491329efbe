"""A number for each row, by which a change in its values shows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Matrix

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def row_checksums(matrix: Matrix) -> np.ndarray:
    """Return a weighted sum of each row. References store it, so the weights must never change."""
    weights = 1 + np.arange(1, matrix.shape[1] + 1) * _GOLDEN_RATIO % 1
    sums = matrix @ weights if sparse.issparse(matrix) else np.einsum("ij,j->i", matrix, weights, casting="same_kind")
    largest = np.finfo(np.float32).max
    return np.clip(sums, -largest, largest).astype(np.float32)
