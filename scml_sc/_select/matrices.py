"""Reading `X`, the layers and `raw`, whether they are in memory, backed by a file or Dask arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike
from scipy import sparse

from .._core.runtime import as_matrix, warn
from .feature_names import FeatureNames, var_for_names
from .keys import quote_names

#: With at most this many variables, `X` is embedded directly, without PCA.
MAX_PANEL_VARIABLES = 100
_LAZY_SAMPLE_ROWS = 1000
_LOAD_REMEDY = "Load it first with `adata = adata.to_memory()`."
_PRIVATE_VIEW_ATTRIBUTES = ("_adata_ref", "_oidx", "_vidx")


class MissingLayerError(KeyError, ValueError):
    """Raised for an unknown layer. Callers may catch it as a KeyError or as a ValueError."""

    def __str__(self) -> str:
        return str(self.args[0])


def check_layer(adata: AnnData, layer: str | None) -> None:
    if layer is not None and layer not in layer_names(adata):
        names = quote_names(layer_names(adata))
        raise MissingLayerError(f"No layer {layer!r} in `adata.layers`, which holds: {names}.")


def slot_name(layer: str | None) -> str:
    """Return the name of `X` or a layer for a message."""
    return "`adata.X`" if layer in (None, "X") else f"`adata.layers[{layer!r}]`"


def layer_names(adata: AnnData) -> list[str]:
    """Return the names of the layers, without the None under which newer anndata lists `X`."""
    return [name for name in adata.layers if name is not None]


def get_matrix(adata: AnnData, layer: str | None) -> Any:
    """Return `X` (for None or ``"X"``) or a layer, as it is stored."""
    if layer != "X":
        check_layer(adata, layer)
    matrix = adata.X if layer in (None, "X") else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"`adata.X` is empty. Name one of the layers instead: {quote_names(layer_names(adata))}.")
    if matrix.dtype.kind not in "fiub":
        raise TypeError(f"{slot_name(layer)} holds {matrix.dtype} values. Convert it to real numbers first.")
    return matrix


def is_dask(values: object) -> bool:
    """Return True if `values` is a Dask array, without importing Dask."""
    return hasattr(values, "__dask_graph__")


def is_lazy(values: object) -> bool:
    """Return True if `values` is a Dask array or is backed by a file."""
    return not (isinstance(values, np.ndarray) or sparse.issparse(values))


def compute_if_dask(matrix: Any) -> Any:
    return matrix.compute() if is_dask(matrix) else matrix


def to_dense(matrix: Any, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return a small dense, sparse or Dask matrix as an array."""
    matrix = compute_if_dask(matrix)
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=dtype)


def first_rows(matrix: Any) -> Any:
    """Return the first rows of a lazy matrix, or all of a matrix that is in memory."""
    return compute_if_dask(matrix[:_LAZY_SAMPLE_ROWS]) if is_lazy(matrix) else matrix


def check_shape(matrix: Any, name: str) -> None:
    """Raise a `ValueError` unless `matrix` has two dimensions of known size."""
    if len(matrix.shape) != 2 or not matrix.shape[1]:
        raise ValueError(f"{name} must be a matrix of cells by features, but has the shape {matrix.shape}.")
    if np.isnan(matrix.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes, as after a lazy mask. Call its `compute_chunk_sizes()`.")


def check_loaded(adata: AnnData, layer: str | None) -> None:
    """Raise if the matrix is backed, lazy or empty."""
    if adata.isbacked or is_lazy(get_matrix(adata, layer)):
        raise ValueError(f"{slot_name(layer)} must be in memory, but `adata` is backed or lazy. {_LOAD_REMEDY}")
    if 0 in adata.shape:
        raise ValueError(f"`adata` is empty: it has {adata.n_obs} cell(s) and {adata.n_vars} variable(s).")


@dataclass(frozen=True)
class Source:
    """The matrix and columns of an AnnData that a function takes as its input. Nothing is read until `load`."""

    slot: str  # the matrix as the user would type it, for messages
    params: dict[str, Any]  # the arguments (`use_rep` or `layer`, and `n_pcs`) that select this input
    values: Any  # the whole matrix, which may be lazy or backed
    columns: slice | np.ndarray  # the selected columns of `values`
    names: pd.Index | None = None  # their `var_names`, or None for a matrix in `obsm`
    missing_pcs: int | None = None  # how many PCs to compute from these columns, or None to use them directly
    excluded_types: tuple[str, ...] = ()  # the feature types, such as antibodies, that are excluded from that PCA
    is_fcs: bool = False  # whether these variables were read from FCS files

    @property
    def n_columns(self) -> int:
        return len(np.arange(self.values.shape[1])[self.columns])

    def load(self) -> Any:
        """Return the selected columns as a finite array or CSR matrix in memory."""
        values = self.values
        if is_lazy(values) and self.names is not None and self.n_columns > MAX_PANEL_VARIABLES:
            remedy = "Compute principal components first, with `sc.pp.pca`." if is_dask(values) else _LOAD_REMEDY
            raise ValueError(f"{self.slot} has {self.n_columns:,} variables and is not in memory. {remedy}")
        if is_lazy(values) and not is_dask(values):
            values = values.to_memory() if hasattr(values, "to_memory") else values[...]
        if sparse.issparse(values):
            values = values.tocsr()
        if not np.array_equal(np.arange(values.shape[1])[self.columns], np.arange(values.shape[1])):
            values = values[:, self.columns]
        return as_matrix(compute_if_dask(values), self.slot)


def read_variables(
    adata: AnnData,
    names: Sequence[str],
    *,
    layer: str | None,
    use_raw: bool | None,
    gene_symbols: str | None,
    skip_missing: bool = False,
    remedy: str = "",
) -> dict[str, tuple[str, np.ndarray]]:
    """Return, for each gene or marker in `names`, its stored name and its values. The matrix is not copied."""
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if use_raw and (layer is not None or adata.raw is None):
        raise ValueError("`use_raw=True` needs `adata.raw`, and cannot be combined with `layer`. Leave it out.")
    check_layer(adata, layer)
    # Columns may have been added to `var` after `raw` was set.
    var = var_for_names(adata.raw.var_names, adata.raw.var, adata.var) if use_raw else adata.var
    features = FeatureNames(var, gene_symbols)
    in_var, in_obsm, problems = {}, {}, []
    for name in names:
        if len(matches := features.find(name)) == 1:
            (in_var[name],) = matches.items()
        elif not matches and (column := _find_in_obsm(adata, name)):
            in_obsm[name] = column
        else:
            problems.append(features.describe_failure(name))
    if problems:
        message = f"Not found in `adata{'.raw' if use_raw else ''}.var`: {'; '.join(problems)}."
        if not (skip_missing and (in_var or in_obsm)):
            hint = " If another column of `var` holds these names, pass it as `gene_symbols`."
            hint = "" if gene_symbols or "fcs" in adata.uns else hint
            raise KeyError(f"{message}{hint} {remedy}".rstrip())
        warn(f"{message} The others are drawn.")
    if not in_var:
        return in_obsm
    positions, stored_names = zip(*in_var.values(), strict=True)
    values = _read_columns(adata, np.array(positions), layer=layer, use_raw=use_raw)
    return in_obsm | {name: (stored_names[i], values[:, i]) for i, name in enumerate(in_var)}


def _find_in_obsm(adata: AnnData, name: str) -> tuple[str, np.ndarray] | None:
    """Look for a feature in the data frames of `obsm`, where antibodies and other non-genes are kept."""
    tables = [table.select_dtypes("number") for table in adata.obsm.values() if isinstance(table, pd.DataFrame)]
    found = [
        (stored_name, table.iloc[:, position].to_numpy(dtype=np.float64))
        for table in tables
        for position, stored_name in FeatureNames(pd.DataFrame(index=table.columns)).find(name).items()
    ]
    return found[0] if len(found) == 1 else None


def _read_columns(adata: AnnData, columns: np.ndarray, *, layer: str | None, use_raw: bool) -> np.ndarray:
    rows = slice(None)
    if adata.isbacked or not use_raw:  # in memory, a view has its own copy of `raw`
        adata, rows, variables = _resolve_view(adata)
        columns = columns if use_raw else variables[columns]
    matrix = adata.raw.X if use_raw else adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError("`adata.X` is empty, so there are no values to draw. Pass `layer`.")
    ascending, inverse = np.unique(columns, return_inverse=True)  # HDF5 reads columns only in ascending order
    return to_dense(matrix[:, ascending], np.float64)[rows][:, inverse]


def _resolve_view(adata: AnnData) -> tuple[AnnData, Any, np.ndarray]:
    """Return the parent of a view, and the rows and columns of the parent that the view shows.

    This is the only use of anndata's private names. The public way to a few columns of a sparse or backed view first
    copies all of the view's rows. If the names disappear, the view itself is returned, which is slower but correct.
    """
    if not (adata.is_view and all(hasattr(adata, name) for name in _PRIVATE_VIEW_ATTRIBUTES)):
        return adata, slice(None), np.arange(adata.n_vars)
    parent, rows, columns = (getattr(adata, name) for name in _PRIVATE_VIEW_ATTRIBUTES)
    return parent, rows, np.arange(parent.n_vars)[columns]
