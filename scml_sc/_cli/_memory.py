"""Estimate the memory that a streamed job needs, and choose how many workers or threads fit.

The constants are fitted to the peaks that ``benchmarks/streaming_memory.py`` measures. All sizes are in bytes.
"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._assay import has_recipe
from .._core.runtime import warn
from .._embedding import choose_sample_size, open_reference, rows_per_range
from .._select import find_source, first_rows, is_dask, is_lazy, layer_names

_MB = 10**6
_SHARED_LIBRARIES = 150 * _MB  # counts towards each process's resident memory, but all share one copy
_WORKER_START = 250 * _MB  # imports, and compiling the kernels
_CLIENT_KERNELS = 130 * _MB
# A step needs n_cells * (a + b * 4 * n_features) bytes. These are the pairs (a, b).
_EMBEDDING, _INDEX, _SEARCH = (650, 4), (100, 1.2), (400, 1)
_RESULT_PER_CELL = 32
_BLOCK_COPIES = 3
# The index is pickled on its way to a worker, and the scheduler runs in the client's process.
_INDEX_COPIES_IN_WORKER, _INDEX_COPIES_IN_CLIENT = 2, 4
#: The share of the memory that is used by default. The rest is for other programs and for errors of the estimate.
_DEFAULT_SHARE = 0.8
#: A job is tried in one process unless the estimate exceeds the memory by this factor.
_MAX_OVERESTIMATE = 1.3


@dataclass(frozen=True)
class Estimate:
    """The peak memory of the parts of a job."""

    #: The work on one block.
    task: int
    #: The sample or the reference, with its neighbour index.
    index: int
    #: Embedding the sample.
    embedding: int
    #: The results of all tasks together.
    results: int
    #: This process, before any work.
    baseline: int = field(default_factory=lambda: _memory_in_use())

    @property
    def worker(self) -> int:
        """The memory of one worker, without the shared libraries and its results."""
        return _WORKER_START + _INDEX_COPIES_IN_WORKER * self.index + self.task

    @property
    def client(self) -> int:
        """The memory of this process, if workers do the tasks."""
        mapping = _INDEX_COPIES_IN_CLIENT * self.index + 2 * self.results
        return self.baseline + _CLIENT_KERNELS + max(self.embedding, mapping, self.task)

    def with_workers(self, n_workers: int) -> int:
        """Return the memory of all processes together."""
        return self.client + self.results + n_workers * self.worker

    def with_threads(self, n_threads: int) -> int:
        """Return the memory of this process, if its own threads do the tasks."""
        mapping = 3 * self.index + self.results + n_threads * self.task
        return self.baseline + _CLIENT_KERNELS + max(self.embedding, mapping)


@dataclass(frozen=True)
class Plan:
    """Either worker processes, each with a memory limit, or else threads in this process."""

    n_workers: int = 0
    worker_limit: int = 0
    n_threads: int = 0
    #: Why there are fewer workers than were wanted, if there are.
    reason: str = ""


def estimate_embed(adata: AnnData, representation: dict[str, Any], sample_size: int | None) -> Estimate:
    """Estimate the memory of `tl.scml`."""
    source = find_source(adata, **representation)
    matrix, n_features = source.values, source.n_columns
    n_sampled = choose_sample_size(sample_size, adata.n_obs, lazy=is_lazy(matrix))
    embedding = _step_size(_EMBEDDING, n_sampled, n_features)
    if n_sampled == adata.n_obs:  # the workers only read
        return Estimate(_BLOCK_COPIES * _block_size(matrix), 0, embedding, 4 * adata.n_obs * n_features)
    return estimate_mapping(matrix, n_features, n_sampled, embedding)


def estimate_ingest(adata: AnnData, reference: AnnData, args: Namespace) -> Estimate:
    """Estimate the memory of `tl.ingest`, from the matrix that it is likely to read."""
    stored = open_reference(reference, args.basis, adata.obsm, args.use_rep)
    key = args.use_rep or stored.params.get("use_rep")
    values = adata.layers[args.layer] if args.layer in layer_names(adata) else adata.X
    from_counts = args.use_rep is None and key == "X_pca" and has_recipe(reference) and values is not None
    matrix = adata.obsm[key] if key in adata.obsm and not from_counts else values
    if not is_dask(matrix):  # it is in memory already, or it is missing, which `tl.ingest` reports
        matrix = np.broadcast_to(0, (adata.n_obs, stored.n_features))
    return estimate_mapping(matrix, stored.n_features, int(stored.cells().sum()))


def estimate_mapping(matrix: Any, n_features: int, n_reference: int, embedding: int = 0) -> Estimate:
    """Estimate the memory of mapping the rows of a matrix onto `n_reference` cells."""
    n_rows = min(rows_per_range(matrix.shape[1]), matrix.shape[0])
    task = _BLOCK_COPIES * _block_size(matrix) + _step_size(_SEARCH, n_rows, n_features)
    return Estimate(task, _step_size(_INDEX, n_reference, n_features), embedding, _RESULT_PER_CELL * matrix.shape[0])


def plan(estimate: Estimate, workers: int | None, cores: int) -> Plan:
    """Plan the `workers` that the user asked for, or else as many as the cores and the memory allow."""
    limit, minimum, wanted = _memory_limit(), estimate.with_threads(1), workers or cores
    shortage = f"This job needs an estimated {_gb(minimum)} of memory even in one process, and has {_gb(limit)}."
    if minimum > _MAX_OVERESTIMATE * limit:
        raise ValueError(f"{shortage} {_remedy(estimate)}")
    usable = limit if workers else int(_DEFAULT_SHARE * limit)
    n_workers = min(wanted, (usable - estimate.with_workers(0)) // estimate.worker)
    reason = ""
    if n_workers < wanted:
        reason = (
            f"memory is limited to {_gb(limit)}, of which each worker needs an estimated {_gb(estimate.worker)} "
            f"and this process {_gb(estimate.client)}"
        )
        if workers and workers > 1:  # this process can stand in for a single worker
            raise ValueError(f"--workers {workers} is too many: {reason}. Pass --workers {max(n_workers, 1)}.")
    if n_workers == wanted or n_workers > 1:
        return Plan(n_workers, (limit - estimate.client) // n_workers + _SHARED_LIBRARIES, reason=reason)
    if minimum > limit:
        warn(f"{shortage} It may not fit. {_remedy(estimate)}")
    fitting = [n for n in range(1, wanted + 1) if estimate.with_threads(n) <= _DEFAULT_SHARE * limit]
    return Plan(n_threads=max(fitting, default=1), reason=reason)


def copying_threads(adata: AnnData, cores: int) -> int:
    """Return how many threads may copy blocks to the output. Sparse blocks are copied one at a time anyway."""
    matrices = [adata.X, getattr(adata.raw, "X", None), *adata.layers.values(), *adata.obsm.values()]
    blocks = [_block_size(matrix) for matrix in matrices if is_dask(matrix) and not _has_sparse_blocks(matrix)]
    free = int(_DEFAULT_SHARE * _memory_limit() - _memory_in_use())
    return max(min(free // (_BLOCK_COPIES * max(blocks)), cores), 1) if blocks else cores


def _remedy(estimate: Estimate) -> str:
    if estimate.task > max(estimate.embedding, 3 * estimate.index, estimate.baseline):
        return "Store the input in chunks of fewer rows (as CSR, if it is sparse)."
    return "Lower --sample-size." if estimate.embedding else "Embed the reference with a lower --sample-size."


def _memory_limit() -> int:
    from distributed.system import memory_limit

    return memory_limit()


def _memory_in_use() -> int:
    import psutil  # `distributed` depends on it

    return psutil.Process().memory_info().rss


def _step_size(cost: tuple[float, float], n_cells: int, n_features: int) -> int:
    return int(n_cells * (cost[0] + cost[1] * 4 * n_features))


def _block_size(matrix: Any) -> int:
    """Return the size of the largest block of whole rows. That of a sparse one is estimated from the first rows."""
    if not is_dask(matrix):
        return 0
    row_size = matrix.shape[1] * matrix.dtype.itemsize
    if _has_sparse_blocks(matrix):
        head = first_rows(matrix)
        row_size = head.nnz * (head.dtype.itemsize + 4) / head.shape[0]
    return int(max(matrix.chunks[0]) * row_size)


def _has_sparse_blocks(matrix: Any) -> bool:
    from dask.array.utils import meta_from_array

    return sparse.issparse(meta_from_array(matrix))


def _gb(n_bytes: int) -> str:
    return f"{n_bytes / 10**9:.2f} GB"
