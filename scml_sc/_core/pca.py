"""PCA of dense and sparse matrices, without a centred or dense copy of a large matrix.

There are three solvers, as in scikit-learn. In all of them, the largest entry of each axis is positive.

- `fit_projection` is the general one: exact for up to 1,000 features, and randomised beyond that.
- `quick_projection` is the randomised one on a subsample in float32, to embed a wide dense matrix quickly.
- `principal_axes` runs ARPACK to convergence on a sparse matrix, so that the recipe's PCs match scanpy's.

Mapping calls `fit_projection` again on a stored reference, so a change to it moves the cells that are mapped.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .counts import BlockRunner, row_blocks
from .runtime import Arrays, Matrix, Workers, chunked, inline_kernel, kernel

# Up to this many features the covariance matrix is decomposed exactly, in well under a second.
_MAX_FEATURES_EXACT = 1_000
_POWER_ITERATIONS = 5
_N_OVERSAMPLES = 20
_VALUES_PER_BLOCK = 2_000_000
_BLOCKS_PER_ROUND = 16  # bounds the partial products that are held at once
# Up to this many features, computing the whole scatter matrix is faster than one pass per iteration.
_MAX_FEATURES_ONE_PASS = 2_048
# Below this fraction of the first component's variance, float32 rounding would show in a component.
_MIN_FLOAT32_VARIANCE = 1e-5
# A subsample of this size still resolves an axis with 1.25 times the variance of the noise.
_ROWS_PER_FEATURE, _MIN_ROWS = 16, 12_000
_Product = Callable[[np.ndarray], np.ndarray]
_MAX_SIZE_DIRECT = 256  # with no more rows or columns than this, a full decomposition is used
_MAX_GRAM_COLUMNS = 5000  # 200 MB
# The relative residual of each eigenvector: the precision of float32, in which the axes are stored.
_ARPACK_TOLERANCE = 1e-7
_VALUES_PER_GRAM_BLOCK = 1 << 19
_SPARSE_STRIPE, _DENSE_STRIPE = 64, 128
_DENSITY_FOR_BLAS = 0.25


@dataclass(frozen=True)
class Projection:
    """A fitted PCA."""

    mean: np.ndarray
    axes: np.ndarray  # features by components
    variance_ratio: np.ndarray

    def leading(self, n_components: int) -> Projection:
        return Projection(self.mean, self.axes[:, :n_components], self.variance_ratio[:n_components])

    def apply(self, matrix: Matrix, workers: Workers) -> np.ndarray:
        """Return the principal components of the rows, in float32."""
        scores = np.empty((matrix.shape[0], self.axes.shape[1]), np.float32)

        def project(start: int, stop: int) -> None:
            scores[start:stop] = _centered_product(matrix[start:stop], self.mean, self.axes)

        workers.map(project, matrix.shape[0], _rows_per_block(matrix))
        return scores


def quick_projection(points: Matrix, n_components: int, workers: Workers) -> Projection:
    """Fit a PCA to a subsample of a float32 matrix. Fall back on `fit_projection` if that is slower or too inexact."""
    n_rows, n_features = points.shape
    if not sparse.issparse(points) and n_features <= min(n_rows, _MAX_FEATURES_ONE_PASS):
        size = min(max(_ROWS_PER_FEATURE * n_features, _MIN_ROWS), n_rows)
        rows = np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))
        mean, scatter = _float32_mean_and_scatter(points, rows, workers)
        basis = _leading_subspace(scatter.__matmul__, points.shape, n_components)
        found = _axes_within(basis, scatter @ basis, mean, np.trace(scatter), n_components)
        if found.variance_ratio[-1] >= _MIN_FLOAT32_VARIANCE * found.variance_ratio[0]:
            return replace(found, axes=found.axes.astype(np.float32))
    return fit_projection(points, n_components, workers)


def fit_projection(matrix: Matrix, n_components: int, workers: Workers) -> Projection:
    """Fit a PCA: exactly for few features, and otherwise by randomised subspace iteration."""
    mean, total = _mean_and_sum_of_squares(matrix, workers)
    if matrix.shape[1] <= _MAX_FEATURES_EXACT:
        basis = np.eye(matrix.shape[1])
    else:
        basis = _leading_subspace(lambda b: _scatter_product(matrix, mean, b, workers), matrix.shape, n_components)
    return _axes_within(basis, _scatter_product(matrix, mean, basis, workers), mean, total, n_components)


def _leading_subspace(times_scatter: _Product, shape: tuple[int, int], n_components: int) -> np.ndarray:
    basis = np.random.default_rng(0).standard_normal((shape[1], min(n_components + _N_OVERSAMPLES, *shape)))
    for _ in range(_POWER_ITERATIONS):
        basis = linalg.qr(times_scatter(basis), mode="economic")[0]
    return basis


def _axes_within(
    basis: np.ndarray, scattered: np.ndarray, mean: np.ndarray, total: float, n_components: int
) -> Projection:
    """Return the leading axes in the span of `basis`. For the scatter matrix S, pass ``S @ basis`` and ``trace(S)``."""
    variances, rotation = linalg.eigh(basis.T @ scattered)
    axes = _flip_signs(basis @ rotation[:, ::-1][:, :n_components])
    return Projection(mean, axes, variances[::-1][:n_components] / (total or 1))


def _flip_signs(axes: np.ndarray) -> np.ndarray:
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])


def _rows_per_block(matrix: Matrix) -> int:
    per_row = matrix.nnz / max(matrix.shape[0], 1) if sparse.issparse(matrix) else matrix.shape[1]
    return int(np.clip(_VALUES_PER_BLOCK / max(per_row, 1), 1, 4_096))


def _mean_and_sum_of_squares(matrix: Matrix, workers: Workers) -> tuple[np.ndarray, float]:
    n_rows, chunk = matrix.shape[0], _rows_per_block(matrix)

    def column_sums(start: int, stop: int) -> np.ndarray:
        return np.asarray(matrix[start:stop].astype(np.float64).sum(axis=0)).ravel()

    mean = np.sum(workers.map(column_sums, n_rows, chunk), axis=0) / n_rows

    def sum_of_squares(start: int, stop: int) -> float:
        block = matrix[start:stop].astype(np.float64)
        if sparse.issparse(block):
            return block.multiply(block).sum() - (stop - start) * mean @ mean
        return np.square(block - mean).sum()

    return mean, float(sum(workers.map(sum_of_squares, n_rows, chunk)))


def _centered_product(block: Matrix, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return block @ basis - mean @ basis if sparse.issparse(block) else (block - mean) @ basis


def _scatter_product(matrix: Matrix, mean: np.ndarray, basis: np.ndarray, workers: Workers) -> np.ndarray:
    """Return ``C.T @ C @ basis`` for the centred matrix C."""
    basis = np.ascontiguousarray(basis)

    def product(start: int, stop: int) -> np.ndarray:
        block = matrix[start:stop]
        scores = _centered_product(block, mean, basis)
        return block.T @ scores - np.outer(mean, scores.sum(axis=0))

    return _add_up(chunked(product, matrix.shape[0], _rows_per_block(matrix)), np.zeros_like(basis), workers)


def _float32_mean_and_scatter(points: np.ndarray, rows: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some rows, and ``C.T @ C`` for those rows centred."""
    chunk = _rows_per_block(points)
    sums = workers.map(lambda start, stop: points[rows[start:stop]].sum(axis=0), len(rows), chunk)
    mean = np.asarray(np.sum(sums, axis=0, dtype=np.float64) / len(rows), np.float32)

    def product(start: int, stop: int) -> np.ndarray:
        block = points[rows[start:stop]]
        block -= mean
        return block.T @ block  # BLAS computes only half of a matrix's product with itself

    return mean, _add_up(chunked(product, len(rows), chunk), np.zeros((len(mean), len(mean))), workers)


def _add_up(tasks: list[Callable[[], np.ndarray]], total: np.ndarray, workers: Workers) -> np.ndarray:
    for first in range(0, len(tasks), _BLOCKS_PER_ROUND):
        total += sum(workers.run(tasks[first : first + _BLOCKS_PER_ROUND]))
    return total


def principal_axes(
    matrix: sparse.csr_array, center: np.ndarray, n_axes: int, runner: BlockRunner
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance along each axis, largest first, and the axes as columns. `center` is the mean of the rows."""
    n_rows, n_columns = matrix.shape
    # ARPACK is faster only if it looks for a small fraction of the axes.
    is_small = min(matrix.shape) <= max(_MAX_SIZE_DIRECT, 4 * n_axes)
    if is_small and n_rows < n_columns:
        _, singular, rows = linalg.svd(matrix.toarray() - center, full_matrices=False)
        squares, axes = singular**2, rows.T
    elif is_small:
        squares, axes = linalg.eigh(_upper_gram(matrix, runner) - n_rows * np.outer(center, center), lower=False)
    else:
        gram_is_cheaper = n_columns <= _MAX_GRAM_COLUMNS and n_columns**2 <= 8 * matrix.nnz
        product = _gram_product(matrix, runner) if gram_is_cheaper else _blockwise_product(matrix, runner)
        squares, axes = _leading_eigenpairs(lambda v: product(v) - n_rows * (center @ v) * center, n_columns, n_axes)
    order = np.argsort(-squares, kind="stable")[:n_axes]
    return np.maximum(squares[order], 0) / (n_rows - 1), _flip_signs(axes[:, order])


def _gram_product(matrix: sparse.csr_array, runner: BlockRunner) -> _Product:
    lower = _upper_gram(matrix, runner).T  # in the order that BLAS reads without a copy

    def product(vector: np.ndarray) -> np.ndarray:
        runner.observer.heartbeat()
        return linalg.blas.dsymv(1.0, lower, vector, lower=True)

    return product


def _blockwise_product(matrix: sparse.csr_array, runner: BlockRunner) -> _Product:
    parts = [(part, part.T) for part in (block.to_csr() for block in row_blocks(matrix))]
    return lambda vector: np.asarray(sum(runner.quiet().map(lambda pair: pair[1] @ (pair[0] @ vector), parts)))


def _leading_eigenpairs(product: _Product, size: int, n_pairs: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    # Newer versions of scipy draw a restart vector from `rng` if the matrix has low rank.
    seeded = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
    operator = LinearOperator((size, size), matvec=product, dtype=np.float64)
    return eigsh(operator, n_pairs, which="LA", v0=rng.uniform(-1, 1, size), tol=_ARPACK_TOLERANCE, **seeded)


def _upper_gram(matrix: sparse.csr_array, runner: BlockRunner) -> np.ndarray:
    """Return an array whose upper triangle is that of ``matrix.T @ matrix``, in float64.

    Each task owns a stripe of the result's rows, which stays in the CPU cache, and adds the cells to it in order.
    """
    n_columns = matrix.shape[1]
    gram = np.zeros((n_columns, n_columns))
    for block in row_blocks(matrix, _VALUES_PER_GRAM_BLOCK):
        size = (block.rows.stop - block.rows.start) * n_columns
        if block.stored.stop - block.stored.start > _DENSITY_FOR_BLAS * size:
            runner.workers.map(partial(_add_dense, block.to_csr().toarray(), gram), n_columns, _DENSE_STRIPE)
        else:
            runner.workers.map(partial(_add_sparse, block.arrays(), gram), n_columns, _SPARSE_STRIPE)
        runner.observer.advance(block.rows.stop / matrix.shape[0])
    return gram


def _add_dense(rows: np.ndarray, gram: np.ndarray, start: int, stop: int) -> None:
    gram[start:stop, start:] += rows[:, start:stop].T @ rows[:, start:]


@kernel
def _add_sparse(block: Arrays, gram: np.ndarray, start: int, stop: int) -> None:
    values, columns, pointers = block
    for row in range(len(pointers) - 1):
        first, end = pointers[row], pointers[row + 1]
        # Counting needs no branches, so it is faster than a binary search in such short rows.
        n_before = n_until = np.uint64(0)
        for entry in range(first, end):
            n_before += np.uint64(columns[entry] < start)
            n_until += np.uint64(columns[entry] < stop)
        for entry in range(first + n_before, first + n_until):
            _add_multiple(gram[columns[entry]], values[entry], values, columns, np.uint64(entry), end)


@inline_kernel
def _add_multiple(
    sums: np.ndarray, factor: float, values: np.ndarray, columns: np.ndarray, entry: np.uint64, end: np.uint64
) -> None:
    """Add `factor` times part of a row. Its columns differ, so four sums are updated at once, in half the time."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while entry + four <= end:
        a, b, c, d = columns[entry], columns[entry + one], columns[entry + two], columns[entry + three]
        sums[a], sums[b], sums[c], sums[d] = (
            sums[a] + factor * values[entry],
            sums[b] + factor * values[entry + one],
            sums[c] + factor * values[entry + two],
            sums[d] + factor * values[entry + three],
        )
        entry += four
    for rest in range(entry, end):
        sums[columns[rest]] += factor * values[rest]
