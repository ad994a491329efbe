"""Equal totals for all cells, and the logarithm."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import kernel
from .blocks import Block, Passes

_REMEMBERED_COUNTS = 64


def size_factors(totals: np.ndarray, target_sum: float) -> np.ndarray:
    """Return what each cell's counts are multiplied by."""
    return target_sum / np.where(totals > 0, totals, 1)


def log_normalize(counts: sparse.csr_array, factors: np.ndarray, passes: Passes) -> sparse.csr_array:
    """Return log1p(counts * factors) in float32. It shares its index arrays with `counts`."""
    data = np.empty(counts.nnz, np.float32)

    def fill(block: Block) -> None:
        known = np.empty(_REMEMBERED_COUNTS, np.float32)
        _log_rows(block.values(), block.pointers(), factors[block.rows], known, data[block.stored])

    passes.over(counts, fill)
    return sparse.csr_array((data, counts.indices, counts.indptr), shape=counts.shape)


@kernel
def _log_rows(
    values: np.ndarray, pointers: np.ndarray, factors: np.ndarray, known: np.ndarray, logged: np.ndarray
) -> None:
    """Take the logarithm of each small count once for a cell, as most of its counts are the same few numbers."""
    for row in range(len(factors)):
        for count in range(len(known)):
            known[count] = -1
        for place in range(pointers[row], pointers[row + 1]):
            value = values[place]
            slot = np.uint32(min(value, _REMEMBERED_COUNTS - 1))
            is_small_count = slot == value
            if is_small_count and known[slot] >= 0:
                logged[place] = known[slot]
            else:
                logged[place] = np.log1p(np.float32(value * factors[row]))
                if is_small_count:
                    known[slot] = logged[place]
