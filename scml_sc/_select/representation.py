"""Choosing the matrix that is embedded, scored or mapped, and computing or comparing its principal components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.linalg import norm

from .._core.pca import Projection, fit_projection
from .._core.runtime import Matrix, Workers, as_matrix, check_integer
from .feature_names import other_features
from .keys import has_entries, own_record, quote_names
from .matrices import MAX_PANEL_VARIABLES, Source, check_layer, check_shape, slot_name, to_dense

DEFAULT_N_PCS = 50
INTEGRATE_TOOL = "scml_sc.pp.integrate"
PCA_KEYS = ("X_pca", "pca")
_OTHER_PCA_KEYS = ("x_pca", "pca", "x_pcs", "pcs", "xpca")  # in lower case
_N_CELLS_SAMPLED = 400
# PCs count as centred if |mean| ≤ 1e-4 std, which does not happen by chance in at least 10 cells.
_MAX_CENTRED_MEAN = 1e-4
# A typical PC and its corrected version have a correlation above 0.5, and spreads within a factor of 1.5.
_MIN_CORRELATION, _MAX_SPREAD_RATIO = 0.5, 1.5


def input_options(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the recorded parameters that select the input: `use_rep`, `layer` and `n_pcs`."""
    return {option: params[option] for option in ("use_rep", "layer", "n_pcs") if params.get(option) is not None}


def find_source(
    adata: AnnData, *, n_pcs: int | None = None, use_rep: str | None = None, layer: str | None = None
) -> Source:
    """Return the matrix and columns that the arguments select, without reading them."""
    if n_pcs is not None:
        check_integer("n_pcs", n_pcs, 0)
    if use_rep is not None and layer is not None:
        raise ValueError("`use_rep` and `layer` both name the input. Pass only one of them.")
    if use_rep == "X" or layer is not None or (n_pcs == 0 and use_rep is None):  # as in scanpy, 0 means X
        if n_pcs:
            raise ValueError(f"`n_pcs={n_pcs}` cannot be used when the input is `X` or a layer. Drop `n_pcs`.")
        return _layer_source(adata, layer)
    if use_rep is not None:
        return _obsm_source(adata, use_rep, n_pcs)
    if key := pca_key(adata):
        return _obsm_source(adata, key, n_pcs)
    source = _layer_source(adata, None)
    if n_pcs is None and source.n_columns <= MAX_PANEL_VARIABLES:
        return source
    return _source_for_pca(adata, source, n_pcs)


def with_recorded(named: dict[str, Any], recorded: dict[str, Any]) -> dict[str, Any]:
    """Return the input that the user `named`, or else the `recorded` one. `n_pcs` alone applies to the latter."""
    if named.keys() == {"n_pcs"} and named["n_pcs"] and recorded.get("use_rep", "X") != "X":
        return {"use_rep": recorded["use_rep"]} | named
    return named or recorded


def integration_record(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """Return what `pp.integrate` recorded about ``obsm[key]``, or None if that is not its result."""
    record = own_record(adata, key, INTEGRATE_TOOL)
    return record if key in adata.obsm and has_entries(record, "params/batch_key") else None


def pca_key(adata: AnnData) -> str | None:
    """Return the `obsm` key of the principal components: scanpy's, or else a variant if there is exactly one."""
    variants = [key for key in adata.obsm if key.lower() in _OTHER_PCA_KEYS]
    return next((key for key in PCA_KEYS if key in adata.obsm), variants[0] if len(variants) == 1 else None)


def _obsm_source(adata: AnnData, key: str, n_pcs: int | None) -> Source:
    if not isinstance(key, str) or key not in adata.obsm:
        raise ValueError(
            f"`use_rep={key!r}` is neither 'X' nor in `adata.obsm`, which holds: {quote_names(adata.obsm)}."
        )
    values, slot = adata.obsm[key], f"`adata.obsm[{key!r}]`"
    if isinstance(values, pd.DataFrame):
        values = as_matrix(values.iloc[:, :n_pcs], slot)
    check_shape(values, slot)
    if n_pcs is not None and not 0 < n_pcs <= values.shape[1]:
        raise ValueError(f"`n_pcs={n_pcs}`, but {slot} has {values.shape[1]} columns. Pass 1 to {values.shape[1]}.")
    return Source(slot, {"use_rep": key} | ({} if n_pcs is None else {"n_pcs": int(n_pcs)}), values, slice(n_pcs))


def _layer_source(adata: AnnData, layer: str | None) -> Source:
    check_layer(adata, layer)
    values = adata.X if layer is None else adata.layers[layer]
    if values is None or not adata.n_vars:
        raise ValueError(f"`adata.X` is empty. Pass `use_rep`; `adata.obsm` holds: {quote_names(adata.obsm)}.")
    check_shape(values, slot_name(layer))
    columns = flagged_positions(adata, "is_marker")
    if not len(columns):
        raise ValueError("`adata.var['is_marker']` is False for every variable. Set it to True for those to embed.")
    params = {"use_rep": "X"} if layer is None else {"layer": layer}
    return Source(slot_name(layer), params, values, columns, adata.var_names[columns], is_fcs="fcs" in adata.uns)


def flagged_positions(adata: AnnData, column: str) -> np.ndarray:
    """Return the positions at which a boolean column of `var` is True, or all positions if there is no such column."""
    if column not in adata.var:
        return np.arange(adata.n_vars)
    flags = adata.var[column]
    if flags.isna().any() or not flags.isin([True, False]).all():
        raise ValueError(f"`adata.var[{column!r}]` must be True or False for every variable. Correct its values.")
    return np.flatnonzero(flags.to_numpy(dtype=bool))


def _source_for_pca(adata: AnnData, source: Source, n_pcs: int | None) -> Source:
    """Narrow `source` to the highly variable genes, and set the number of principal components to compute."""
    columns = np.intersect1d(np.arange(adata.n_vars)[source.columns], flagged_positions(adata, "highly_variable"))
    others = other_features(adata.var)
    for mask in others.values():
        columns = columns[~mask[columns]]
    if not len(columns):
        raise ValueError("`adata.var['highly_variable']` selects no gene for PCA. Delete that column.")
    max_pcs = max(min(adata.n_obs - 1, len(columns)), 1)
    if n_pcs is not None and n_pcs > max_pcs:
        raise ValueError(f"`n_pcs={n_pcs}`, but these cells and variables have at most {max_pcs} principal components.")
    n_pcs = int(n_pcs or min(DEFAULT_N_PCS, max_pcs))
    return Source(source.slot, {"n_pcs": n_pcs}, source.values, columns, adata.var_names[columns], n_pcs, tuple(others))


@dataclass(frozen=True)
class NewPCs:
    """A PCA that was run because the AnnData had none."""

    columns: slice | np.ndarray
    projection: Projection
    scores: np.ndarray

    def store(self, adata: AnnData) -> None:
        """Write the keys of `sc.pp.pca`, so that new cells can be projected."""
        adata.obsm["X_pca"] = self.scores  # first: this turns a view into an AnnData of its own
        loadings = np.zeros((adata.n_vars, self.scores.shape[1]), np.float32)
        loadings[self.columns] = self.projection.axes
        adata.varm["PCs"] = loadings
        adata.uns["pca"] = {
            "params": {"zero_center": True, "use_highly_variable": "highly_variable" in adata.var},
            "variance": self.scores.var(axis=0, dtype=np.float64, ddof=1),
            "variance_ratio": self.projection.variance_ratio,
        }


def load_with_pcs(source: Source, n_jobs: int) -> tuple[Matrix, NewPCs | None]:
    """Load a source, and compute its principal components if it needs them. In that case, also return their PCA."""
    matrix = source.load()
    if source.missing_pcs is None:
        return matrix, None
    with Workers(n_jobs) as workers:
        projection = fit_projection(matrix, source.missing_pcs, workers)
        scores = projection.apply(matrix, workers)
    return scores, NewPCs(source.columns, projection, scores)


def load_representation(source: Source, n_jobs: int) -> Matrix:
    """Load a source, or its principal components if it needs them."""
    return load_with_pcs(source, n_jobs)[0]


def sample_rows(matrix: Any) -> np.ndarray:
    """Return a few hundred evenly spaced rows of any matrix, as a dense array."""
    rows = np.arange(0, matrix.shape[0], -(-matrix.shape[0] // _N_CELLS_SAMPLED))
    return to_dense(matrix.iloc[rows] if isinstance(matrix, pd.DataFrame) else matrix[rows])


def is_centred(scores: Any) -> bool:
    """Return True if the first columns of an array have means of 0, as the PCs of all cells of a PCA do."""
    if not isinstance(scores, np.ndarray):
        return False
    first = scores[:, :10].astype(np.float64)
    return bool((np.abs(first.mean(axis=0)) <= _MAX_CENTRED_MEAN * first.std(axis=0)).all())


def resemble(wider: np.ndarray, other: np.ndarray) -> bool:
    """Return True if a typical column of `other` correlates with the same column of `wider`, and has a like spread."""
    if wider.shape[1] < other.shape[1]:
        return False
    first, second = (x - x.mean(axis=0, dtype=np.float64) for x in (wider[:, : other.shape[1]], other))
    spreads = norm(first, axis=0), norm(second, axis=0)
    correlate = np.median((first * second).sum(axis=0) - _MIN_CORRELATION * spreads[0] * spreads[1]) > 0
    return bool(correlate and np.median(np.maximum(*spreads) - _MAX_SPREAD_RATIO * np.minimum(*spreads)) < 0)


def follows_pcs(values: Any, pcs: Any) -> bool:
    """Return True if the leading columns of `values` resemble these PCs of the same cells, as a correction does."""
    return resemble(sample_rows(pcs), sample_rows(values)[:, : pcs.shape[1]])
