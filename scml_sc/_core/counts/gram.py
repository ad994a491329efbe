"""The products of all pairs of columns of a sparse matrix.

Each task owns a stripe of the result's rows, which stays in its core's cache, and adds the cells to it in their order.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..runtime import kernel, subroutine
from .blocks import Passes, row_blocks

_VALUES_PER_BLOCK = 1 << 19
_SPARSE_STRIPE, _DENSE_STRIPE = 64, 128
_DENSITY_FOR_BLAS = 0.25


def upper_gram(matrix: sparse.csr_array, passes: Passes) -> np.ndarray:
    """Return an array whose upper triangle is that of ``matrix.T @ matrix``, in double precision."""
    n_columns = matrix.shape[1]
    gram = np.zeros((n_columns, n_columns))
    for block in row_blocks(matrix, _VALUES_PER_BLOCK):
        size = (block.rows.stop - block.rows.start) * n_columns
        if block.stored.stop - block.stored.start > _DENSITY_FOR_BLAS * size:
            passes.workers.map(partial(_add_dense, block.to_csr().toarray(), gram), n_columns, _DENSE_STRIPE)
        else:
            passes.workers.map(partial(_add_sparse, *block.arrays(), gram), n_columns, _SPARSE_STRIPE)
        passes.observer.advance(block.rows.stop / matrix.shape[0])
    return gram


def _add_dense(rows: np.ndarray, gram: np.ndarray, start: int, stop: int) -> None:
    gram[start:stop, start:] += rows[:, start:stop].T @ rows[:, start:]


@kernel
def _add_sparse(
    values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, gram: np.ndarray, start: int, stop: int
) -> None:
    for row in range(len(pointers) - 1):
        first, end = pointers[row], pointers[row + 1]
        # Counting has no branches, and so beats a binary search in rows this short.
        n_before = n_until = np.uint64(0)
        for place in range(first, end):
            n_before += np.uint64(columns[place] < start)
            n_until += np.uint64(columns[place] < stop)
        for place in range(first + n_before, first + n_until):
            _add_multiple(gram[columns[place]], values[place], values, columns, np.uint64(place), end)


@subroutine
def _add_multiple(
    sums: np.ndarray, factor: float, values: np.ndarray, columns: np.ndarray, place: np.uint64, end: np.uint64
) -> None:
    """Add part of a row. Its columns differ, so four sums can be read before any is written, which halves the time."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while place + four <= end:
        a, b, c, d = columns[place], columns[place + one], columns[place + two], columns[place + three]
        sums[a], sums[b], sums[c], sums[d] = (
            sums[a] + factor * values[place],
            sums[b] + factor * values[place + one],
            sums[c] + factor * values[place + two],
            sums[d] + factor * values[place + three],
        )
        place += four
    for rest in range(place, end):
        sums[columns[rest]] += factor * values[rest]
