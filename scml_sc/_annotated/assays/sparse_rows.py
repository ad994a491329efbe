"""Passes over a sparse matrix, a block of rows at a time, so that no temporary is the size of the matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

_VALUES_PER_BLOCK = 1 << 19


def as_csr(matrix: Any) -> sparse.csr_array:
    """Return sorted CSR without repeated entries. It may share memory with `matrix`, which is never changed."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
        matrix = matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix
    result = sparse.csr_array(matrix)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def row_blocks(matrix: sparse.csr_array) -> Iterator[tuple[slice, sparse.csr_array]]:
    """Yield consecutive rows, and their part of the matrix for reading."""
    n_rows, n_columns = matrix.shape
    step = max(1, _VALUES_PER_BLOCK * n_rows // max(matrix.nnz, 1))
    for start in range(0, n_rows, step):
        rows = slice(start, min(start + step, n_rows))
        pointers = matrix.indptr[rows.start : rows.stop + 1]
        stored = slice(pointers[0], pointers[-1])
        parts = (matrix.data[stored], matrix.indices[stored], pointers - pointers[0])
        yield rows, sparse.csr_array(parts, shape=(rows.stop - rows.start, n_columns))


def row_sums(matrix: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """Sum each row over a mask of columns, in double precision."""
    weights = columns.astype(np.float64)
    sums = np.zeros(matrix.shape[0])
    for rows, block in row_blocks(matrix):
        sums[rows] = block @ weights
    return sums


def submatrix(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """Copy the rows and columns of two masks, without the intermediate copy that indexing twice would make."""
    # The unused tail of these buffers is given back below.
    room = int(np.diff(matrix.indptr)[rows].sum())
    data, indices = np.empty(room, matrix.dtype), np.empty(room, matrix.indices.dtype)
    lengths, filled = [np.zeros(1, int)], 0
    for span, block in row_blocks(matrix):
        kept = block[np.flatnonzero(rows[span])][:, np.flatnonzero(columns)]
        data[filled : filled + kept.nnz], indices[filled : filled + kept.nnz] = kept.data, kept.indices
        lengths.append(np.diff(kept.indptr))
        filled += kept.nnz
    data.resize(filled, refcheck=False)
    indices.resize(filled, refcheck=False)
    pointers = np.cumsum(np.concatenate(lengths)).astype(matrix.indptr.dtype)
    return sparse.csr_array((data, indices, pointers), shape=(int(rows.sum()), int(columns.sum())))


def column_moments(
    matrix: sparse.csr_array, *, rows: np.ndarray | None = None, unlog: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and unbiased variance over a mask of rows; with `unlog`, those of its expm1."""
    chosen = np.arange(matrix.shape[0]) if rows is None else np.flatnonzero(rows)
    n_rows = len(chosen)
    sums, squares = np.zeros((2, matrix.shape[1]))
    for part in np.array_split(chosen, np.diff(matrix.indptr)[chosen].sum() // _VALUES_PER_BLOCK + 1):
        block = matrix[part]
        values = (np.expm1(block.data) if unlog else block.data).astype(np.float64)
        columns = block.indices.astype(np.intp)
        sums += np.bincount(columns, values, len(sums))
        squares += np.bincount(columns, values * values, len(sums))
    mean = sums / n_rows
    variance = (squares - n_rows * mean**2) / (n_rows - 1)
    variance[variance <= 1e-12 * mean**2] = 0  # what rounding leaves of a constant
    return mean, variance
