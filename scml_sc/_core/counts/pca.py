"""The leading principal axes of a sparse matrix, which is centred only implicitly."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .blocks import Passes, row_blocks
from .gram import upper_gram

_Product = Callable[[np.ndarray], np.ndarray]
_SHORT_SIDE = 256
_MOST_GRAM_COLUMNS = 5000  # 200 MB
# The relative residual of each eigenvector: the precision of float32, in which the axes are stored.
_TOLERANCE = 1e-7


def principal_axes(
    matrix: sparse.csr_array, center: np.ndarray, n_axes: int, passes: Passes
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance along each axis, largest first, and the axes as columns. `center` is the rows' mean.

    As in scikit-learn, the largest entry of each axis is positive.
    """
    n_rows, n_columns = matrix.shape
    # Iterating gains only if it looks for a small share of the axes.
    is_short = min(matrix.shape) <= max(_SHORT_SIDE, 4 * n_axes)
    if is_short and n_rows < n_columns:
        _, singular, rows = linalg.svd(matrix.toarray() - center, full_matrices=False)
        squares, axes = singular**2, rows.T
    elif is_short:
        squares, axes = linalg.eigh(upper_gram(matrix, passes) - n_rows * np.outer(center, center), lower=False)
    else:
        gram_is_cheaper = n_columns <= _MOST_GRAM_COLUMNS and n_columns**2 <= 8 * matrix.nnz
        product = _through_gram(matrix, passes) if gram_is_cheaper else _through_rows(matrix, passes)
        squares, axes = _leading_eigenpairs(lambda v: product(v) - n_rows * (center @ v) * center, n_columns, n_axes)
    order = np.argsort(-squares, kind="stable")[:n_axes]
    squares, axes = np.maximum(squares[order], 0), axes[:, order]
    return squares / (n_rows - 1), axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_axes)])


def _through_gram(matrix: sparse.csr_array, passes: Passes) -> _Product:
    lower = upper_gram(matrix, passes).T  # in the order that BLAS reads without a copy

    def product(vector: np.ndarray) -> np.ndarray:
        passes.observer.heartbeat()
        return linalg.blas.dsymv(1.0, lower, vector, lower=True)

    return product


def _through_rows(matrix: sparse.csr_array, passes: Passes) -> _Product:
    parts = [(part, part.T) for part in (block.to_csr() for block in row_blocks(matrix))]
    return lambda vector: np.asarray(sum(passes.quiet().map(lambda pair: pair[1] @ (pair[0] @ vector), parts)))


def _leading_eigenpairs(product: _Product, size: int, n_pairs: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    # Newer scipy draws a fresh vector from this if the matrix's rank runs out.
    seeded = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
    operator = LinearOperator((size, size), matvec=product, dtype=np.float64)
    return eigsh(operator, n_pairs, which="LA", v0=rng.uniform(-1, 1, size), tol=_TOLERANCE, **seeded)
