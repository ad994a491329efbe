"""Processing the rows of a matrix block by block: in a loop, or with Dask if the matrix is a Dask array.

Dask runs the tasks on the active `dask.distributed` client, or else on its local scheduler. A task uses one thread.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix, Workers, as_matrix, warn
from .._select import MAX_PANEL_VARIABLES, Source, is_dask, is_lazy

#: ``job(block, first_row, workers)`` returns some arrays, each of which is concatenated over the blocks.
Job = Callable[[Matrix, int, Workers], Sequence[Matrix]]

_VALUES_PER_RANGE = 2**23
_MIN_ROWS, _MAX_ROWS = 2**12, 2**16
_PROCESS = uuid4().hex  # tells a worker from the process that sent it a task


@dataclass(frozen=True)
class Columns:
    """Selects columns from a block of rows, and checks that their values are finite."""

    name: str  # the matrix as the user would type it, for messages
    columns: slice | np.ndarray | None = None

    def __call__(self, block: Any) -> Matrix:
        block = block.tocsr() if sparse.issparse(block) else block
        return as_matrix(block if self.columns is None else block[:, self.columns], self.name)


@dataclass(frozen=True)
class Rows:
    """A matrix as it is stored (in memory, in a file or lazy), and the function that prepares a block of its rows."""

    matrix: Any
    prepare: Callable[[Any], Matrix]

    @classmethod
    def of(cls, source: Source) -> Rows:
        """Return the rows of an AnnData's input, with its columns selected."""
        return cls(source.values, Columns(source.slot, source.columns))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def load(self, n_jobs: int, rows: np.ndarray | None = None) -> Matrix:
        """Return the prepared rows: all of them, or those with the sorted indices `rows`."""
        return self.map(partial(keep_rows, rows), n_jobs)[0]

    def map(self, job: Job, n_jobs: int, *, fixed_ranges: bool = False) -> list[Matrix]:
        """Run `job` on all rows and concatenate its results.

        With `fixed_ranges`, the blocks depend only on the shape of the matrix, and not on its Dask chunks.
        """
        size = rows_per_range(self.matrix.shape[1])
        if not is_dask(self.matrix):
            matrix = self.matrix.tocsr() if sparse.issparse(self.matrix) else self.matrix
            with Workers(n_jobs) as workers:
                ranges = _split(0, len(self), size)
                results = [job(self.prepare(matrix[start:stop]), start, workers) for start, stop in ranges]
        else:
            edges = np.cumsum([0, *self.matrix.chunks[0]])
            spans = [(0, len(self))] if fixed_ranges else pairwise(edges)
            ranges = [part for start, stop in spans for part in _split(start, stop, size)]
            whole_rows = self.matrix.rechunk({1: -1})
            blocks = whole_rows.to_delayed()[:, 0]
            results, are_empty = _compute(self._tasks(job, blocks, ranges, edges), blocks, n_jobs)
            for number in np.flatnonzero(are_empty):
                _check_really_empty(whole_rows, int(number))
        return [_join(parts) for parts in zip(*results, strict=True)]

    def _tasks(self, job: Job, blocks: Any, ranges: list[tuple[int, int]], edges: np.ndarray) -> list[Any]:
        from dask import delayed

        # As a node of the graph, the job and its reference reach each worker once, and survive the loss of any.
        shared_job = delayed(_Opaque(job), name=f"scml-job-{uuid4().hex}", traverse=False)
        prepare = delayed(_Opaque(self.prepare), name=f"scml-prepare-{uuid4().hex}", traverse=False)
        tasks = []
        for start, stop in ranges:
            numbers = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            spans = [(number, int(edges[number]), int(edges[number + 1])) for number in numbers]
            pieces = [
                delayed(_prepare_piece)(prepare, blocks[number], number, (first, last), (start, stop))
                for number, first, last in spans
                if last > first
            ]
            tasks.append(delayed(_run_job)(shared_job, pieces, start))
        return tasks


class _Opaque:
    """A wrapper that keeps Dask from calling or traversing its content."""

    def __init__(self, content: Any) -> None:
        self.content = content


def rows_per_range(n_columns: int) -> int:
    """Return the largest number of rows that one task processes."""
    return int(np.clip(_VALUES_PER_RANGE // n_columns, _MIN_ROWS, _MAX_ROWS))


def is_streamable(source: Source) -> bool:
    """Return True if the input is not in memory, and is narrow enough to be embedded from blocks of its rows."""
    return is_lazy(source.values) and (source.names is None or source.n_columns <= MAX_PANEL_VARIABLES)


def load_source(source: Source, n_jobs: int, cells: np.ndarray | None = None) -> Source:
    """Read a streamable input, or its sorted `cells`, into memory by blocks. Return any other input unchanged."""
    if not is_streamable(source):
        return source
    return replace(source, values=Rows.of(source).load(n_jobs, cells), columns=slice(None))


def _split(start: int, stop: int, max_length: int) -> list[tuple[int, int]]:
    """Split a range into parts of nearly equal length."""
    start, length = int(start), int(stop - start)
    n_parts = -(-length // max_length)
    return [(start + length * part // n_parts, start + length * (part + 1) // n_parts) for part in range(n_parts)]


def _join(parts: Sequence[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


def keep_rows(rows: np.ndarray | None, block: Matrix, start: int, workers: Workers) -> list[Matrix]:
    """Return those of the sorted `rows` that lie in this block. With `rows` bound, this is a `Job`."""
    if rows is None:
        return [block]
    first, last = np.searchsorted(rows, [start, start + block.shape[0]])
    return [block[rows[first:last] - start]]


def _prepare_piece(prepare: _Opaque, block: Any, number: int, span: tuple[int, int], wanted: tuple[int, int]) -> Matrix:
    first, last = span
    block = block.tocsr() if sparse.issparse(block) else block
    try:
        return prepare.content(block[max(wanted[0] - first, 0) : wanted[1] - first])
    except ValueError as error:
        raise ValueError(f"In block {number} (rows {first:,} to {last - 1:,}): {error}") from None


def _run_job(job: _Opaque, pieces: list[Matrix], start: int) -> Sequence[Matrix]:
    with Workers(1) as workers:
        return job.content(_join(pieces), start, workers)


def _compute(tasks: list[Any], blocks: Any, n_jobs: int) -> tuple[list[Any], list[bool]]:
    """Return the results of the tasks, and for each block whether another process read only zeros from it."""
    import dask

    n_threads = dask.config.get("num_workers", None) or Workers(n_jobs).n_threads  # a cluster ignores this
    checks = [dask.delayed(_is_empty)(block, unless_in=_PROCESS) for block in blocks]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # the graph holds the reference on purpose
        return dask.compute(tasks, checks, num_workers=n_threads)


def _is_empty(block: Any, unless_in: str | None = None) -> bool:
    return unless_in != _PROCESS and not (block.data if sparse.issparse(block) else block).any()


def _check_really_empty(matrix: Any, number: int) -> None:
    """Read a block again in this process, since Zarr gives zeros to a worker that cannot see the store."""
    cause = f"A worker read only zeros from block {number} of the input"
    remedy = "Put its Zarr store where every worker sees it under the same path."
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Running on a single-machine scheduler")  # from older Dask
            block = matrix.blocks[number].compute(scheduler="synchronous")
    except Exception:  # noqa: BLE001  (an array that was persisted on the cluster cannot be read here)
        warn(f"{cause}, as happens if it cannot see the file. {remedy}")
    else:
        if not _is_empty(block):
            raise OSError(f"{cause}, which holds other values, so it cannot read the file. {remedy}")
