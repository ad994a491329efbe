"""Checks that the scores share."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import _log
from .._core.settings import resolve_seed
from .._core.validation import Matrix, as_matrix

Seed = int | np.random.Generator | np.random.RandomState | None
_SEED_LIMIT = 2**32


def as_seed(random_state: Seed) -> int:
    """Return an integer seed that NumPy, scikit-learn and an .h5ad all accept."""
    return resolve_seed(random_state) % _SEED_LIMIT


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse an option that is not an integer of at least `minimum`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, not {value!r}.")


def as_dense(values: Any, name: str) -> np.ndarray:
    """Return an embedding as a finite array."""
    matrix = as_matrix(values, name)
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def as_matrix_pair(X: Any, Y: Any) -> tuple[Matrix, Matrix]:
    """Return an input and its embedding as finite matrices of the same cells."""
    X, Y = as_matrix(X, "`X`"), as_matrix(Y, "`Y`")
    if X.shape[0] != Y.shape[0]:
        raise ValueError(f"`X` has {X.shape[0]} rows and `Y` has {Y.shape[0]}. Pass the same cells in the same order.")
    return X, Y


def as_categories(values: Any, name: str, n_cells: int | None = None) -> pd.Categorical:
    """Return a label per cell, with only the categories in use. A missing value gets the code -1."""
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must hold one label per cell, but has the shape {np.shape(values)}.")
    if n_cells is not None and len(values) != n_cells:
        raise ValueError(f"{name} has {len(values)} entries for {n_cells} cells. Pass one per cell, in the same order.")
    categories = pd.Categorical(values).remove_unused_categories()
    known = categories.categories
    if not len(known):
        raise ValueError(f"{name} has no value for any cell. Pass labels that are not all missing.")
    if known.dtype.kind == "f" and len(known) > len(categories) / 2 and np.any(known.to_numpy() % 1):
        raise ValueError(f"{name} holds measurements, not labels. Pass cell types or clusters, or bin it (`pd.cut`).")
    return categories


def labelled_rows(labels: pd.Categorical) -> np.ndarray:
    """Return the cells that have a label, and log how many have none."""
    rows = np.flatnonzero(labels.codes >= 0)
    if len(rows) < len(labels):
        _log.info(f"    leaving out {len(labels) - len(rows):,} unlabelled of {len(labels):,} cells")
    return rows
