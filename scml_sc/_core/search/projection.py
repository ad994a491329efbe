"""Principal components of dense or sparse matrices, which are never centred or made dense whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ..runtime import Matrix, Workers, chunked

# Up to this many features the covariance matrix is decomposed exactly, in well under a second.
_MOST_FEATURES_EXACT = 1_000
_POWER_ITERATIONS = 5
_EXTRA_DIRECTIONS = 20
_VALUES_PER_BLOCK = 2_000_000
_BLOCKS_PER_ROUND = 16  # bounds the partial products that are held at once
# Up to this many features, one pass for the whole scatter matrix is quicker than the passes of an iteration.
_MOST_FEATURES_ONE_PASS = 2_048
# Under this share of the first component's variance, float32's rounding would begin to show in a component.
_LEAST_FLOAT32_VARIANCE = 1e-5
# A sample of this many rows still resolves an axis that has a quarter more variance than the noise.
_ROWS_PER_FEATURE, _FEWEST_ROWS = 16, 12_000


@dataclass(frozen=True)
class Projection:
    """The leading principal axes of a matrix."""

    mean: np.ndarray
    axes: np.ndarray  # features by components
    variance_shares: np.ndarray

    def leading(self, n_components: int) -> Projection:
        """Keep only the first components."""
        return Projection(self.mean, self.axes[:, :n_components], self.variance_shares[:n_components])

    def apply(self, matrix: Matrix, workers: Workers) -> np.ndarray:
        """Return the coordinates of the rows on the axes."""
        scores = np.empty((matrix.shape[0], self.axes.shape[1]), np.float32)

        def project(start: int, stop: int) -> None:
            scores[start:stop] = _centered_product(matrix[start:stop], self.mean, self.axes)

        workers.map(project, matrix.shape[0], _rows_per_block(matrix))
        return scores


def principal_components(matrix: Matrix, n_components: int, n_jobs: int) -> np.ndarray:
    """Return the coordinates of the rows on their leading principal axes."""
    with Workers(n_jobs) as workers:
        return fit_projection(matrix, n_components, workers).apply(matrix, workers)


def quick_projection(points: Matrix, n_components: int, workers: Workers) -> Projection:
    """Estimate a working copy's leading axes from a sample in float32, where that is quicker and exact enough."""
    n_rows, n_features = points.shape
    if not sparse.issparse(points) and n_features <= min(n_rows, _MOST_FEATURES_ONE_PASS):
        size = min(max(_ROWS_PER_FEATURE * n_features, _FEWEST_ROWS), n_rows)
        rows = np.sort(np.random.default_rng(0).choice(n_rows, size, replace=False))
        mean, scatter = _float32_mean_and_scatter(points, rows, workers)
        basis = _leading_subspace(scatter.__matmul__, points.shape, n_components)
        found = _axes_within(basis, scatter @ basis, mean, np.trace(scatter), n_components)
        if found.variance_shares[-1] >= _LEAST_FLOAT32_VARIANCE * found.variance_shares[0]:
            return replace(found, axes=found.axes.astype(np.float32))
    return fit_projection(points, n_components, workers)


def fit_projection(matrix: Matrix, n_components: int, workers: Workers) -> Projection:
    """Find the leading principal axes: exactly for few features, else by randomised subspace iteration."""
    mean, total = _mean_and_scatter(matrix, workers)
    if matrix.shape[1] <= _MOST_FEATURES_EXACT:
        basis = np.eye(matrix.shape[1])
    else:
        basis = _leading_subspace(lambda b: _scatter_product(matrix, mean, b, workers), matrix.shape, n_components)
    return _axes_within(basis, _scatter_product(matrix, mean, basis, workers), mean, total, n_components)


def _leading_subspace(
    times_scatter: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], n_components: int
) -> np.ndarray:
    basis = np.random.default_rng(0).standard_normal((shape[1], min(n_components + _EXTRA_DIRECTIONS, *shape)))
    for _ in range(_POWER_ITERATIONS):
        basis = linalg.qr(times_scatter(basis), mode="economic")[0]
    return basis


def _axes_within(
    basis: np.ndarray, scattered: np.ndarray, mean: np.ndarray, total: float, n_components: int
) -> Projection:
    """Return the leading axes in the span of `basis`, given the scatter matrix times it, and that matrix's trace."""
    variances, rotation = linalg.eigh(basis.T @ scattered)
    axes = basis @ rotation[:, ::-1][:, :n_components]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    return Projection(mean, axes, variances[::-1][:n_components] / (total or 1))


def _rows_per_block(matrix: Matrix) -> int:
    per_row = matrix.nnz / max(matrix.shape[0], 1) if sparse.issparse(matrix) else matrix.shape[1]
    return int(np.clip(_VALUES_PER_BLOCK / max(per_row, 1), 1, 4_096))


def _mean_and_scatter(matrix: Matrix, workers: Workers) -> tuple[np.ndarray, float]:
    n_rows, chunk = matrix.shape[0], _rows_per_block(matrix)

    def column_sums(start: int, stop: int) -> np.ndarray:
        return np.asarray(matrix[start:stop].astype(np.float64).sum(axis=0)).ravel()

    mean = np.sum(workers.map(column_sums, n_rows, chunk), axis=0) / n_rows

    def scatter(start: int, stop: int) -> float:
        block = matrix[start:stop].astype(np.float64)
        if sparse.issparse(block):
            return block.multiply(block).sum() - (stop - start) * mean @ mean
        return np.square(block - mean).sum()

    return mean, float(sum(workers.map(scatter, n_rows, chunk)))


def _centered_product(block: Matrix, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return block @ basis - mean @ basis if sparse.issparse(block) else (block - mean) @ basis


def _scatter_product(matrix: Matrix, mean: np.ndarray, basis: np.ndarray, workers: Workers) -> np.ndarray:
    """Return ``C.T @ C @ basis`` for the centred matrix C."""
    chunk = _rows_per_block(matrix)
    basis = np.ascontiguousarray(basis)

    def product(start: int, stop: int) -> np.ndarray:
        block = matrix[start:stop]
        scores = _centered_product(block, mean, basis)
        return block.T @ scores - np.outer(mean, scores.sum(axis=0))

    return _add_up(chunked(product, matrix.shape[0], chunk), np.zeros_like(basis), workers)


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
