"""Passes over a sparse matrix, a block of rows at a time, so that no temporary is the size of the matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..runtime import Observer, Workers

T = TypeVar("T")
_VALUES_PER_BLOCK = 1 << 18
_TASKS_PER_THREAD = 16  # between two reports of progress; so many results are held at once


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


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a CSR matrix.

    Its arrays have the same types for every matrix. So a kernel is compiled once, and equal values give equal bits.
    """

    matrix: sparse.csr_array
    rows: slice

    @property
    def stored(self) -> slice:
        """Where the rows lie in the matrix's `data` and `indices`."""
        return slice(self.matrix.indptr[self.rows.start], self.matrix.indptr[self.rows.stop])

    def pointers(self) -> np.ndarray:
        """Return where each row starts in the block, and where the last ends. Kernels index faster without a sign."""
        pointers = self.matrix.indptr[self.rows.start : self.rows.stop + 1]
        return (pointers - pointers[0]).astype(np.uint64)

    def columns(self) -> np.ndarray:
        """Return the column of each stored value, for reading."""
        return np.require(self.matrix.indices[self.stored], np.int32, ["C", "A", "W"]).view(np.uint32)

    def values(self) -> np.ndarray:
        """Return the stored values in double precision."""
        return self.matrix.data[self.stored].astype(np.float64)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, the columns and the pointers."""
        return self.values(), self.columns(), self.pointers()

    def to_csr(self) -> sparse.csr_array:
        """Return the rows in double precision, for reading."""
        parts = self.values(), self.columns().view(np.int32), self.pointers().astype(np.int32)
        return sparse.csr_array(parts, shape=(self.rows.stop - self.rows.start, self.matrix.shape[1]))


def row_ranges(pointers: np.ndarray, size: int = _VALUES_PER_BLOCK) -> list[slice]:
    """Cut rows into ranges of about `size` stored values."""
    cuts = np.searchsorted(pointers, np.arange(size, pointers[-1], size))
    return [slice(*ends) for ends in pairwise(np.unique([0, *cuts, len(pointers) - 1]).tolist())]


def row_blocks(matrix: sparse.csr_array, size: int = _VALUES_PER_BLOCK) -> list[Block]:
    """Cut a matrix into blocks of about `size` stored values."""
    return [Block(matrix, rows) for rows in row_ranges(matrix.indptr, size)]


@dataclass(frozen=True)
class Passes:
    """The threads that passes run on, and who hears of them. By default they run on the calling thread."""

    workers: Workers = field(default_factory=partial(Workers, 1))
    observer: Observer = field(default_factory=Observer)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Yield the result for each item, in the items' order."""
        step = _TASKS_PER_THREAD * self.workers.n_threads
        for start in range(0, len(items), step):
            yield from self.workers.run([partial(function, item) for item in items[start : start + step]])
            self.observer.advance(min((start + step) / len(items), 1))

    def over(self, matrix: sparse.csr_array, function: Callable[[Block], T]) -> list[T]:
        """Return the result for each block of rows."""
        return list(self.map(function, row_blocks(matrix)))

    def add_up(self, matrix: sparse.csr_array, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        """Add the blocks' results in their order, so that the sum does not depend on the threads."""
        return np.asarray(sum(self.map(function, row_blocks(matrix))))

    def quiet(self) -> Passes:
        """Return the same threads, for a pass that is too small a part of its stage to move the bar."""
        return Passes(self.workers)
