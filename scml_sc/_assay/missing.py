"""Dropping the cells that lack a value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._select import basis_key, computed, get_matrix
from .._utils import log

if TYPE_CHECKING:
    from anndata import AnnData

_ROWS_PER_BLOCK = 2**16


def complete_cells(adata: AnnData, stored: str | None, layer: str | None, markers: np.ndarray | None) -> AnnData:
    """Return the cells whose values are all finite: in ``obsm[stored]``, or else in the markers or all variables."""
    matrix = get_matrix(adata, layer) if stored is None else adata.obsm[basis_key(adata, stored)]
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    columns = np.flatnonzero(markers) if stored is None and markers is not None else slice(None)
    blocks = (computed(matrix[start : start + _ROWS_PER_BLOCK]) for start in range(0, adata.n_obs, _ROWS_PER_BLOCK))
    is_complete = np.concatenate([_is_finite(block[:, columns]) for block in blocks])
    if not is_complete.any():
        raise ValueError("Every cell lacks a value. Leave out the columns that are empty, with `markers`.")
    log.say(f"Dropped {(~is_complete).sum():,} of {adata.n_obs:,} cells for missing or infinite values.")
    return adata if is_complete.all() else adata[is_complete].copy()


def _is_finite(block: Any) -> np.ndarray:
    if not sparse.issparse(block):
        return np.isfinite(block).all(axis=1)
    stored = block.tocoo()
    return ~np.isin(np.arange(block.shape[0]), stored.row[~np.isfinite(stored.data)])
