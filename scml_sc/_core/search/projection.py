"""Principal components of dense or sparse matrices, which are never centred or made dense whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..runtime import Matrix, Workers, chunked

# Up to this many features the covariance matrix is decomposed exactly, in well under a second.
_MOST_FEATURES_EXACT = 1_000
_POWER_ITERATIONS = 5
_EXTRA_DIRECTIONS = 20
_VALUES_PER_BLOCK = 2_000_000
_BLOCKS_PER_ROUND = 16  # bounds the partial products that are held at once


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


def principal_components(matrix: Matrix, n_components: int) -> np.ndarray:
    """Return the coordinates of the rows on their leading principal axes."""
    with Workers() as workers:
        return fit_projection(matrix, n_components, workers).apply(matrix, workers)


def fit_projection(matrix: Matrix, n_components: int, workers: Workers) -> Projection:
    """Find the leading principal axes: exactly for few features, else by randomised subspace iteration."""
    n_rows, n_features = matrix.shape
    mean, total = _mean_and_scatter(matrix, workers)
    if n_features <= _MOST_FEATURES_EXACT:
        basis = np.eye(n_features)
    else:
        width = min(n_components + _EXTRA_DIRECTIONS, n_features, n_rows)
        basis = np.random.default_rng(0).standard_normal((n_features, width))
        for _ in range(_POWER_ITERATIONS):
            basis = linalg.qr(_scatter_product(matrix, mean, basis, workers), mode="economic")[0]
    variances, rotation = linalg.eigh(basis.T @ _scatter_product(matrix, mean, basis, workers))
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

    tasks = chunked(product, matrix.shape[0], chunk)
    total = np.zeros_like(basis)
    for first in range(0, len(tasks), _BLOCKS_PER_ROUND):
        total += sum(workers.run(tasks[first : first + _BLOCKS_PER_ROUND]))
    return total
