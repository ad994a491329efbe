"""Sums, normalisation and subsetting of a sparse matrix, block by block. Sums are taken in float64."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Arrays, kernel
from .blocks import Block, BlockRunner, row_blocks, row_ranges

_N_CACHED_COUNTS = 64


def row_sums(matrix: sparse.csr_array, columns: np.ndarray, runner: BlockRunner) -> np.ndarray:
    """Sum each row over a mask of columns. The result is exactly that of dropping the other columns first."""
    weights, sums = columns.astype(np.float64), np.empty(matrix.shape[0])

    def add(block: Block) -> None:
        sums[block.rows] = block.to_csr() @ weights

    runner.over(matrix, add)
    return sums


def count_nonzero(matrix: sparse.csr_array, runner: BlockRunner) -> np.ndarray:
    """Count the non-zero values in each row."""
    counts = np.diff(matrix.indptr).astype(np.int32)

    def subtract_stored_zeros(block: Block) -> None:
        zeros = np.flatnonzero(matrix.data[block.stored] == 0)
        counts[block.rows] -= np.diff(np.searchsorted(zeros, block.pointers().astype(np.intp)))

    runner.over(matrix, subtract_stored_zeros)
    return counts


def column_sums(matrix: sparse.csr_array, factors: np.ndarray, runner: BlockRunner) -> np.ndarray:
    """Multiply each row by its factor, and return the columns' number of non-zeros, sum, and sum of squares."""
    return np.asarray(sum(runner.map(lambda block: _block_sums(block, factors[block.rows]), row_blocks(matrix)))).T


def column_moments(
    matrix: sparse.csr_array, runner: BlockRunner, *, rows: np.ndarray | None = None, factors: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and unbiased variance over a mask of `rows`, each scaled by its factor."""
    factors = np.ones(matrix.shape[0]) if factors is None else factors
    if rows is None:
        n_rows, (_, sums, squares) = matrix.shape[0], column_sums(matrix, factors, runner)
    else:
        n_rows, (_, sums, squares) = rows.sum(), _sums_of_rows(matrix, np.flatnonzero(rows), factors, runner)
    mean = sums / n_rows
    variance = (squares - n_rows * mean**2) / (n_rows - 1)
    variance[variance <= 1e-12 * mean**2] = 0  # a constant column, up to rounding
    return mean, variance


def _sums_of_rows(matrix: sparse.csr_array, rows: np.ndarray, factors: np.ndarray, runner: BlockRunner) -> np.ndarray:
    """Return `column_sums` of the given rows. Only those are read, so all batches together cost one pass."""

    def add(span: slice) -> np.ndarray:
        selected = rows[span]
        return _block_sums(Block(matrix[selected], slice(0, len(selected))), factors[selected])

    pointers = np.append(0, np.cumsum(matrix.indptr[rows + 1] - matrix.indptr[rows], dtype=np.int64))
    return np.asarray(sum(runner.quiet().map(add, row_ranges(pointers)))).T


def _block_sums(block: Block, factors: np.ndarray) -> np.ndarray:
    sums = np.zeros((block.matrix.shape[1], 3))
    _add_to_columns(block.arrays(), factors, sums)
    return sums


@kernel
def _add_to_columns(block: Arrays, factors: np.ndarray, sums: np.ndarray) -> None:
    values, columns, pointers = block
    for row in range(len(factors)):
        factor = factors[row]
        for entry in range(pointers[row], pointers[row + 1]):
            column, value = columns[entry], values[entry] * factor
            sums[column, 0] += value != 0
            sums[column, 1] += value
            sums[column, 2] += value * value


def size_factors(totals: np.ndarray, target_sum: float) -> np.ndarray:
    """Return the factor that scales each cell's total to `target_sum`."""
    return target_sum / np.where(totals > 0, totals, 1)


def log_normalize(counts: sparse.csr_array, factors: np.ndarray, runner: BlockRunner) -> sparse.csr_array:
    """Return log1p(counts * factors) in float32. It shares its index arrays with `counts`."""
    data = np.empty(counts.nnz, np.float32)

    def fill(block: Block) -> None:
        cached = np.empty(_N_CACHED_COUNTS, np.float32)
        _log_rows(block.values(), block.pointers(), factors[block.rows], cached, data[block.stored])

    runner.over(counts, fill)
    return sparse.csr_array((data, counts.indices, counts.indptr), shape=counts.shape)


@kernel
def _log_rows(
    values: np.ndarray, pointers: np.ndarray, factors: np.ndarray, cached: np.ndarray, logged: np.ndarray
) -> None:
    """Write log1p(value * factor). Most counts are small integers, so their results are cached for each cell."""
    for row in range(len(factors)):
        for count in range(len(cached)):
            cached[count] = -1
        for entry in range(pointers[row], pointers[row + 1]):
            value = values[entry]
            slot = np.uint32(min(value, _N_CACHED_COUNTS - 1))
            is_small_count = slot == value
            if is_small_count and cached[slot] >= 0:
                logged[entry] = cached[slot]
            else:
                logged[entry] = np.log1p(np.float32(value * factors[row]))
                if is_small_count:
                    cached[slot] = logged[entry]


def submatrix(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, runner: BlockRunner) -> sparse.csr_array:
    """Copy the rows and columns that two masks select. A first pass finds the size, so the second writes in place."""
    rows, columns = np.array(rows), np.array(columns)  # a read-only mask from pandas would compile the kernel again
    lengths = np.zeros(matrix.shape[0], np.int64)

    def mark(block: Block) -> np.ndarray:
        kept = np.zeros(block.stored.stop - block.stored.start, bool)
        _mark_kept((block.columns(), block.pointers()), rows[block.rows], columns, kept, lengths[block.rows])
        return kept

    def measure(block: Block) -> None:
        mark(block)

    runner.quiet().over(matrix, measure)
    starts = np.append(0, np.cumsum(lengths))
    data, indices = np.empty(starts[-1], matrix.dtype), np.empty(starts[-1], matrix.indices.dtype)
    renumbered = (np.cumsum(columns) - 1).astype(indices.dtype)

    def copy(block: Block) -> None:
        entries, target = np.flatnonzero(mark(block)), slice(starts[block.rows.start], starts[block.rows.stop])
        # The default mode would write through a buffer. No index is out of range.
        matrix.data[block.stored].take(entries, out=data[target], mode="clip")
        renumbered.take(matrix.indices[block.stored].take(entries), out=indices[target], mode="clip")

    runner.over(matrix, copy)
    pointers = starts[np.append(True, rows)].astype(matrix.indptr.dtype)
    return sparse.csr_array((data, indices, pointers), shape=(int(rows.sum()), int(columns.sum())))


@kernel
def _mark_kept(
    pattern: Arrays, keep_row: np.ndarray, keep_column: np.ndarray, kept: np.ndarray, lengths: np.ndarray
) -> None:
    """Mark the stored values to keep, and count them in each row."""
    columns, pointers = pattern
    for row in range(len(keep_row)):
        if keep_row[row]:
            length = 0
            for entry in range(pointers[row], pointers[row + 1]):
                kept[entry] = is_kept = keep_column[columns[entry]]
                length += is_kept
            lengths[row] = length
