"""Estimating the memory of a streamed job, and choosing how many processes or threads it leaves room for.

The constants are fitted to the peaks that ``benchmarks/streaming_memory.py`` measures.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scipy import sparse

from .._core.runtime import warn
from .._embedding import rows_per_range
from .._select import first_rows, is_dask

if TYPE_CHECKING:
    from anndata import AnnData

_MB = 10**6
_LIBRARIES = 150 * _MB  # their code counts towards each process's resident memory, but all share one copy
_WORKER = 250 * _MB  # imports, and compiling the kernels
_KERNELS = 130 * _MB  # loading or compiling them in the client
# Each pair is the bytes for a cell, and the copies of its float32 values.
_EMBEDDING = (650, 4)
_INDEX = (100, 1.2)
_SEARCH = (400, 1)
_RESULT_BYTES = 32
_BLOCK_COPIES = 3
_WORKER_INDEXES, _CLIENT_INDEXES = 2, 4  # it is pickled on its way, and the scheduler lives in the client
#: Unless the user chooses, this share of the memory is used. The rest is for other programs and for errors.
_SHARE = 0.8
#: A job is tried in one process until the estimate exceeds the memory by this factor.
_DOUBT = 1.3


@dataclass(frozen=True)
class Demand:
    """The bytes that the parts of a job take at their peaks."""

    #: This process, before any work.
    held: int
    #: The work on one block.
    task: int
    #: The sample or the reference with its index, which mapping needs.
    index: int
    #: Embedding the sample.
    embedding: int
    #: What the tasks return, all together.
    results: int

    @property
    def worker(self) -> int:
        """One worker, without the libraries and its results."""
        return _WORKER + _WORKER_INDEXES * self.index + self.task

    @property
    def client(self) -> int:
        """The command's own process, beside workers."""
        return self.held + _KERNELS + max(self.embedding, _CLIENT_INDEXES * self.index + 2 * self.results, self.task)

    def with_workers(self, n_workers: int) -> int:
        """Return the need of all processes together."""
        return self.client + self.results + n_workers * self.worker

    def with_threads(self, n_threads: int) -> int:
        """Return the need of this process if it does everything."""
        return self.held + _KERNELS + max(self.embedding, 3 * self.index + self.results + n_threads * self.task)


@dataclass(frozen=True)
class Plan:
    """Either worker processes, each with a limit in bytes (0 for none), or else threads in this one."""

    n_workers: int = 0
    worker_limit: int = 0
    n_threads: int = 0
    #: Why there are fewer than cores, if there are.
    reason: str = ""


def embedding_demand(matrix: Any, n_features: int, n_sampled: int) -> Demand:
    """Estimate embedding `n_sampled` rows of a matrix, of which `n_features` columns count, and mapping the others."""
    n_cells, embedding = matrix.shape[0], _bytes(_EMBEDDING, n_sampled, n_features)
    if n_sampled == n_cells:  # the workers only read
        return Demand(_held(), _BLOCK_COPIES * _block(matrix), 0, embedding, 4 * n_cells * n_features)
    index = _bytes(_INDEX, n_sampled, n_features)
    return Demand(_held(), _task(matrix, n_features), index, embedding, _RESULT_BYTES * n_cells)


def mapping_demand(matrix: Any, n_features: int, n_reference: int) -> Demand:
    """Estimate mapping the rows of a matrix onto `n_reference` cells."""
    index = _bytes(_INDEX, n_reference, n_features)
    return Demand(_held(), _task(matrix, n_features), index, 0, _RESULT_BYTES * matrix.shape[0])


def plan(demand: Demand, workers: int | None, cores: int) -> Plan:
    """Plan the `workers` that the user asked for, or else as many as the cores and the memory allow."""
    memory = _memory_limit()

    def most_workers(share: float) -> int:
        return int(share * memory - demand.with_workers(0)) // demand.worker

    def with_workers(n_workers: int, reason: str = "") -> Plan:
        return Plan(n_workers, (memory - demand.client) // n_workers + _LIBRARIES, reason=reason)

    alone = demand.with_threads(1)
    if alone > _DOUBT * memory:
        raise ValueError(
            f"This job needs an estimated {_size(alone)} of memory even in one process, and the limit here is "
            f"{_size(memory)}. {_remedy(demand)}"
        )
    wanted, most = workers or cores, most_workers(1 if workers else _SHARE)
    if wanted <= most:
        return with_workers(wanted)
    if workers and workers > 1:  # this process can stand in for a single one
        raise ValueError(
            f"--workers {workers} needs an estimated {_size(demand.with_workers(workers))} of memory "
            f"({_size(demand.worker)} for each, and the rest for this process), and the limit here is "
            f"{_size(memory)}. Pass --workers {max(most, 1)}, or allow more memory."
        )
    reason = (
        f"memory is limited to {_size(memory)}, of which a worker would need an estimated {_size(demand.worker)} "
        f"and this process {_size(demand.client)}"
    )
    if most > 1:
        return with_workers(most, reason)
    if alone > memory:
        warn(f"This job needs an estimated {_size(alone)} of memory and may not fit {_size(memory)}. {_remedy(demand)}")
    fitting = (n for n in range(wanted, 1, -1) if demand.with_threads(n) <= _SHARE * memory)
    return Plan(n_threads=next(fitting, 1), reason=reason)


def copying_threads(adata: AnnData, cores: int) -> int:
    """Return how many threads may copy blocks to the output. Sparse ones are copied one at a time anyway."""
    matrices = [adata.X, getattr(adata.raw, "X", None), *adata.layers.values(), *adata.obsm.values()]
    blocks = [_block(each) for each in matrices if is_dask(each) and not _is_sparse(each)]
    if not blocks:
        return cores
    return max(min(int(_SHARE * _memory_limit() - _held()) // (_BLOCK_COPIES * max(blocks)), cores), 1)


def _remedy(demand: Demand) -> str:
    if demand.task > max(demand.embedding, 3 * demand.index, demand.held):
        return "Store the input in chunks of fewer rows (as CSR, if it is sparse), or allow more memory."
    if demand.embedding:
        return "Lower --sample-size, or allow more memory."
    return "Embed the reference with a lower --sample-size, or allow more memory."


def _memory_limit() -> int:
    from distributed.system import memory_limit

    return memory_limit()


def _held() -> int:
    import psutil  # comes with Dask's `distributed`

    return psutil.Process().memory_info().rss


def _bytes(cost: tuple[float, float], n_cells: int, n_features: int) -> int:
    return int(n_cells * (cost[0] + cost[1] * 4 * n_features))


def _task(matrix: Any, n_features: int) -> int:
    n_rows = min(rows_per_range(matrix.shape[1]), matrix.shape[0])
    return _BLOCK_COPIES * _block(matrix) + _bytes(_SEARCH, n_rows, n_features)


def _block(matrix: Any) -> int:
    """Return the size of the largest block of whole rows. A sparse one is judged by the matrix's first rows."""
    if not is_dask(matrix):
        return 0
    row = matrix.shape[1] * matrix.dtype.itemsize
    if _is_sparse(matrix):
        head = first_rows(matrix)
        row = head.nnz * (head.dtype.itemsize + 4) / head.shape[0]
    return int(max(matrix.chunks[0]) * row)


def _is_sparse(lazy: Any) -> bool:
    return sparse.issparse(lazy._meta)


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 10**9:.{1 if n_bytes >= 10**10 else 2}f} GB"
