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

    def find(block: Block) -> np.ndarray:
        places = np.empty(block.stored.stop - block.stored.start, np.intp)
        n_kept = _find_kept(block.columns(), block.pointers(), rows[block.rows], columns, places, lengths[block.rows])
        return places[:n_kept]

    passes.quiet().over(matrix, lambda block: len(find(block)))
    starts = np.append(0, np.cumsum(lengths))
    data, indices = np.empty(starts[-1], matrix.dtype), np.empty(starts[-1], matrix.indices.dtype)
    renumbered = (np.cumsum(columns) - 1).astype(indices.dtype)

    def copy(block: Block) -> None:
        places, target = find(block), slice(starts[block.rows.start], starts[block.rows.stop])
        # The default mode would write through a buffer. No place is out of range.
        matrix.data[block.stored].take(places, out=data[target], mode="clip")
        renumbered.take(matrix.indices[block.stored].take(places), out=indices[target], mode="clip")

    passes.over(matrix, copy)
    pointers = starts[np.append(True, rows)].astype(matrix.indptr.dtype)
    return sparse.csr_array((data, indices, pointers), shape=(int(rows.sum()), int(columns.sum())))


@kernel
def _find_kept(
    columns: np.ndarray,
    pointers: np.ndarray,
    keep_row: np.ndarray,
    keep_column: np.ndarray,
    places: np.ndarray,
    lengths: np.ndarray,
) -> int:
    """List the places of the values to keep, and count them in each row and in all."""
    n_kept = 0
    for row in range(len(keep_row)):
        if keep_row[row]:
            before = n_kept
            for place in range(pointers[row], pointers[row + 1]):
                places[np.uint64(n_kept)] = place  # overwritten if it is not kept, which is faster than a branch
                n_kept += keep_column[columns[place]]
            lengths[row] = n_kept - before
    return n_kept
