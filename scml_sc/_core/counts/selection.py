"""Copying some rows and columns of a sparse matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import kernel
from .blocks import Block, Passes


def submatrix(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, passes: Passes) -> sparse.csr_array:
    """Copy the rows and columns of two masks. One pass measures the result, so that the other can write in place."""
    rows, columns = np.array(rows), np.array(columns)  # pandas hands out read-only masks, a new type for the kernel
    lengths = np.zeros(matrix.shape[0], np.int64)

    def mark(block: Block) -> np.ndarray:
        kept = np.zeros(block.stored.stop - block.stored.start, bool)
        _mark_kept(block.columns(), block.pointers(), rows[block.rows], columns, kept, lengths[block.rows])
        return kept

    def measure(block: Block) -> None:
        mark(block)

    passes.quiet().over(matrix, measure)
    starts = np.append(0, np.cumsum(lengths))
    data, indices = np.empty(starts[-1], matrix.dtype), np.empty(starts[-1], matrix.indices.dtype)
    renumbered = (np.cumsum(columns) - 1).astype(indices.dtype)

    def copy(block: Block) -> None:
        places, target = np.flatnonzero(mark(block)), slice(starts[block.rows.start], starts[block.rows.stop])
        # The default mode would write through a buffer. No place is out of range.
        matrix.data[block.stored].take(places, out=data[target], mode="clip")
        renumbered.take(matrix.indices[block.stored].take(places), out=indices[target], mode="clip")

    passes.over(matrix, copy)
    pointers = starts[np.append(True, rows)].astype(matrix.indptr.dtype)
    return sparse.csr_array((data, indices, pointers), shape=(int(rows.sum()), int(columns.sum())))


@kernel
def _mark_kept(
    columns: np.ndarray,
    pointers: np.ndarray,
    keep_row: np.ndarray,
    keep_column: np.ndarray,
    kept: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Mark the stored values to keep, and count them in each row."""
    for row in range(len(keep_row)):
        if keep_row[row]:
            length = 0
            for place in range(pointers[row], pointers[row + 1]):
                kept[place] = is_kept = keep_column[columns[place]]
                length += is_kept
            lengths[row] = length
