"""Checks of input matrices and numeric options, and warnings to the user."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

#: A dense array or a CSR matrix of cells by features.
Matrix = Any
Seed = int | np.random.Generator | np.random.RandomState | None
_SKIPPED_PACKAGES = ("scml_sc", "sklearn", "contextlib")  # the last two wrap functions of ours


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the user's call, which is the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def as_matrix(values: Any, name: str) -> Matrix:
    """Return `values` as a real, finite, two-dimensional array or CSR matrix, copying only if necessary."""
    matrix = canonical_csr(values) if sparse.issparse(values) else np.asarray(values)
    if matrix.dtype.kind == "O":
        try:
            matrix = matrix.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} holds values that are not numbers. Keep only its numeric columns.") from None
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {matrix.dtype}. Keep only its numeric columns.")
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"{name} must be a matrix of cells by features, but has the shape {matrix.shape}.")
    stored: Matrix = matrix.data if sparse.issparse(matrix) else matrix
    if stored.size and not np.isfinite([stored.min(), stored.max()]).all():
        raise ValueError(
            f"{name} has NaN or infinite values in {(~finite_rows(matrix)).sum():,} cell(s). Drop those cells with "
            "`scml_sc.pp.prepare(adata, drop_missing=True)`."
        )
    return matrix


def canonical_csr(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as CSR with sorted, distinct indices, copying it unless it is that already.

    SciPy sorts any other in place, even to take its maximum. That changes the user's arrays, and scrambles a matrix
    that shares only some of them.
    """
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def finite_rows(matrix: Matrix) -> np.ndarray:
    """Return a mask of the rows of a dense or sparse matrix that hold neither NaN nor infinity."""
    if not sparse.issparse(matrix):
        return np.isfinite(matrix).all(axis=1)
    stored = matrix.tocoo()
    return ~np.isin(np.arange(matrix.shape[0]), stored.row[~np.isfinite(stored.data)])


def is_integer_value(value: Any) -> bool:
    """Return True if `value` is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    """Return the option `name` if it is a whole number within its range."""
    if not (is_integer_value(value) and least <= value <= most):
        raise ValueError(f"`{name}` must be a whole number {_describe_range(least, most)}, not {value!r}.")
    return int(value)


def check_real(name: str, value: Any, least: float, most: float = np.inf) -> float:
    """Return the option `name` if it is a finite number within its range."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (np.isfinite(number) and least <= number <= most):
        raise ValueError(f"`{name}` must be a number {_describe_range(least, most)}, not {value!r}.")
    return number


def check_choice(name: str, value: Any, valid: Collection[str]) -> str:
    """Return the option `name` if it is one of the `valid` strings."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, valid))}, not {value!r}.")
    return str(value)


def _describe_range(least: float, most: float) -> str:
    return f"of at least {least:,}" if most == np.inf else f"from {least:,} to {most:,}"


def resolve_seed(random_state: Any) -> int:
    """Return an integer seed that can be stored in an .h5ad file and reproduces the run."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if not is_integer_value(random_state) or random_state < 0:
        raise ValueError(
            f"`random_state` must be a whole number that is not negative, a NumPy generator or None, "
            f"not {random_state!r}."
        )
    return int(random_state) if random_state < 2**63 else resolve_seed(np.random.default_rng(random_state))


def resolve_jobs(n_jobs: Any) -> int:
    """Check `n_jobs`. None means one thread, as in scikit-learn."""
    if n_jobs is not None and (not is_integer_value(n_jobs) or n_jobs == 0):
        raise ValueError(f"`n_jobs` must be a number of threads, -1 for all cores, or None, not {n_jobs!r}.")
    return int(n_jobs or 1)


def as_seed(random_state: Seed) -> int:
    """Return an integer seed that NumPy, scikit-learn and an .h5ad all accept."""
    return resolve_seed(random_state) % 2**32
