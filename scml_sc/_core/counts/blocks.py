"""Processing of a sparse matrix in blocks of rows, so that no temporary array is as large as the matrix."""

from __future__ import annotations

import mmap
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..runtime import Arrays, Observer, Workers, canonical_csr

T = TypeVar("T")
_VALUES_PER_BLOCK = 1 << 18
_TASKS_PER_THREAD = 16  # tasks between two progress reports, whose results are held at once
_MIN_MAPPED_BYTES = 1 << 26  # each memory map holds a file descriptor, so small arrays are simply copied
_BYTES_PER_WRITE = 1 << 25


def as_csr(matrix: Any) -> sparse.csr_array:
    """Return sorted CSR without repeated entries. It may share memory with `matrix`, which is never changed."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
        matrix = matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix
    return canonical_csr(sparse.csr_array(matrix))


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a CSR matrix.

    Its methods return the same dtypes for every matrix, so each kernel is compiled once and results do not depend on
    the input's dtype.
    """

    matrix: sparse.csr_array
    rows: slice

    @property
    def stored(self) -> slice:
        """The position of these rows in the matrix's `data` and `indices`."""
        return slice(self.matrix.indptr[self.rows.start], self.matrix.indptr[self.rows.stop])

    def pointers(self) -> np.ndarray:
        """Return the block's `indptr`. It is unsigned, since Numba then skips the check for negative indices."""
        pointers = self.matrix.indptr[self.rows.start : self.rows.stop + 1]
        return (pointers - pointers[0]).astype(np.uint64)

    def columns(self) -> np.ndarray:
        """Return the column of each stored value. The result may be a view, and must not be changed."""
        return np.require(self.matrix.indices[self.stored], np.int32, ["C", "A", "W"]).view(np.uint32)

    def values(self) -> np.ndarray:
        """Return the stored values as float64."""
        return self.matrix.data[self.stored].astype(np.float64)

    def arrays(self) -> Arrays:
        """Return the values, the columns and the pointers."""
        return self.values(), self.columns(), self.pointers()

    def to_csr(self) -> sparse.csr_array:
        """Return the rows as float64. The result may share its indices, and must not be changed."""
        parts = self.values(), self.columns().view(np.int32), self.pointers().astype(np.int32)
        return sparse.csr_array(parts, shape=(self.rows.stop - self.rows.start, self.matrix.shape[1]))


def row_ranges(pointers: np.ndarray, size: int = _VALUES_PER_BLOCK) -> list[slice]:
    """Split rows into ranges of about `size` stored values."""
    cuts = np.searchsorted(pointers, np.arange(size, pointers[-1], size))
    return [slice(*ends) for ends in pairwise(np.unique([0, *cuts, len(pointers) - 1]).tolist())]


def row_blocks(matrix: sparse.csr_array, size: int = _VALUES_PER_BLOCK) -> list[Block]:
    """Split a matrix into blocks of about `size` stored values."""
    return [Block(matrix, rows) for rows in row_ranges(matrix.indptr, size)]


@dataclass(frozen=True)
class BlockRunner:
    """Runs functions over the blocks of a matrix, and reports progress. By default it uses the calling thread."""

    workers: Workers = field(default_factory=partial(Workers, 1))
    observer: Observer = field(default_factory=Observer)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """Yield the result for each item, in the items' order."""
        step = _TASKS_PER_THREAD * self.workers.n_threads
        for start in range(0, len(items), step):
            yield from self.workers.run([partial(function, item) for item in items[start : start + step]])
            self.observer.advance(min((start + step) / len(items), 1))

    def over(self, matrix: sparse.csr_array, function: Callable[[Block], T]) -> list[T]:
        """Return the result of `function` for each block of rows."""
        return list(self.map(function, row_blocks(matrix)))

    def quiet(self) -> BlockRunner:
        """Return a copy that reports no progress, for a pass that is only a small part of its stage."""
        return BlockRunner(self.workers)


def two_copies(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two independent vectors that equal `values`.

    On Linux, large ones are copy-on-write maps of one file in memory, and so take the memory of one. Otherwise they are
    a copy and `values` itself.
    """
    if sys.platform == "linux" and values.nbytes >= _MIN_MAPPED_BYTES:
        with suppress(AttributeError, OSError):  # a system without such files, or no descriptor left
            return _map_twice(values)
    return values.copy(), values


def _map_twice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert sys.platform == "linux"  # for type checkers
    content = np.ascontiguousarray(values).view(np.uint8)
    with open(os.memfd_create("scml_sc"), "wb") as file:  # noqa: PTH123  (it has no path)
        for start in range(0, len(content), _BYTES_PER_WRITE):
            file.write(content[start : start + _BYTES_PER_WRITE].data)
        file.flush()
        first, second = (mmap.mmap(file.fileno(), len(content), access=mmap.ACCESS_COPY) for _ in range(2))
    # Pages count as this process's memory only once it has read them, and memory monitors should see them.
    np.frombuffer(first, np.uint8)[:: mmap.PAGESIZE].max()
    return np.frombuffer(first, values.dtype), np.frombuffer(second, values.dtype)
