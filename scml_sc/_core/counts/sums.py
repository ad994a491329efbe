"""Sums over the rows and the columns of a sparse matrix, in double precision."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import kernel
from .blocks import Block, Passes, row_ranges


def row_sums(matrix: sparse.csr_array, columns: np.ndarray, passes: Passes) -> np.ndarray:
    """Sum each row over a mask of columns. Scipy adds one by one, so columns outside the mask change no bit."""
    weights, sums = columns.astype(np.float64), np.empty(matrix.shape[0])

    def add(block: Block) -> None:
        sums[block.rows] = block.to_csr() @ weights

    passes.over(matrix, add)
    return sums


def count_nonzero(matrix: sparse.csr_array, passes: Passes) -> np.ndarray:
    """Count the values in each row that are not zero."""
    counts = np.diff(matrix.indptr).astype(np.int32)

    def discount_zeros(block: Block) -> None:
        zeros = np.flatnonzero(matrix.data[block.stored] == 0)
        counts[block.rows] -= np.diff(np.searchsorted(zeros, block.pointers().astype(np.intp)))

    passes.over(matrix, discount_zeros)
    return counts


def column_sums(matrix: sparse.csr_array, factors: np.ndarray, passes: Passes) -> np.ndarray:
    """Multiply each row by its factor, and return the columns' number of non-zeros, sum, and sum of squares."""
    return passes.add_up(matrix, lambda block: _block_sums(block, factors[block.rows])).T


def column_moments(
    matrix: sparse.csr_array, passes: Passes, *, rows: np.ndarray | None = None, factors: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and unbiased variance over a mask of rows, each multiplied by its factor."""
    factors = np.ones(matrix.shape[0]) if factors is None else factors
    if rows is None:
        n_rows, (_, sums, squares) = matrix.shape[0], column_sums(matrix, factors, passes)
    else:
        n_rows, (_, sums, squares) = rows.sum(), _sums_of_rows(matrix, np.flatnonzero(rows), factors, passes)
    mean = sums / n_rows
    variance = (squares - n_rows * mean**2) / (n_rows - 1)
    variance[variance <= 1e-12 * mean**2] = 0  # what rounding leaves of a constant
    return mean, variance


def _sums_of_rows(matrix: sparse.csr_array, rows: np.ndarray, factors: np.ndarray, passes: Passes) -> np.ndarray:
    """Read only the given rows, so that many batches together cost one pass."""

    def add(span: slice) -> np.ndarray:
        some = rows[span]
        return _block_sums(Block(matrix[some], slice(0, len(some))), factors[some])

    pointers = np.append(0, np.cumsum(matrix.indptr[rows + 1] - matrix.indptr[rows], dtype=np.int64))
    return np.asarray(sum(passes.quiet().map(add, row_ranges(pointers)))).T


def _block_sums(block: Block, factors: np.ndarray) -> np.ndarray:
    sums = np.zeros((block.matrix.shape[1], 3))
    _add_to_columns(*block.arrays(), factors, sums)
    return sums


@kernel
def _add_to_columns(
    values: np.ndarray, columns: np.ndarray, pointers: np.ndarray, factors: np.ndarray, sums: np.ndarray
) -> None:
    for row in range(len(factors)):
        factor = factors[row]
        for place in range(pointers[row], pointers[row + 1]):
            column, value = columns[place], values[place] * factor
            sums[column, 0] += value != 0
            sums[column, 1] += value
            sums[column, 2] += value * value
