"""Choosing the matrix of an AnnData that is embedded, scored or mapped."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.runtime import as_matrix, warn, whole_number, worded
from .._core.search import principal_components
from .feature_types import other_features
from .matrices import check_layer, is_dask, is_lazy
from .names import listing

if TYPE_CHECKING:
    from anndata import AnnData

#: Up to this many variables, `X` is taken for a cytometry panel and embedded as it is.
MOST_PANEL_VARIABLES = 100
DEFAULT_N_PCS = 50
PCA_KEYS = ("X_pca", "pca")
_PCA_SPELLINGS = ("x_pca", "pca", "x_pcs", "pcs", "xpca")
# Logarithms and arcsinh values stay under about 15, and scaled expression is usually capped at 10.
_LARGEST_TRANSFORMED_VALUE = 100
_DOMINANT_VARIANCE_SHARE = 0.95
_CELLS_INSPECTED = 2_000


@dataclass(frozen=True)
class Source:
    """Where in an AnnData a representation lies. Nothing is read until `load`."""

    #: The slot as the user would type it, for messages.
    slot: str
    #: The arguments (`use_rep` or `layer`, and `n_pcs`) that choose it again.
    params: dict[str, Any]
    #: The whole slot, which may be lazy or backed.
    values: Any
    #: The columns of `values` that count.
    columns: slice | np.ndarray
    #: Their names, if they are variables.
    names: pd.Index | None = None
    #: The number of principal components to compute first, if there are none and the variables are too many.
    missing_pcs: int | None = None
    #: The types of features, beside the genes, that those leave out.
    left_out: tuple[str, ...] = ()

    @property
    def n_columns(self) -> int:
        """The number of columns that count."""
        return len(np.arange(self.values.shape[1])[self.columns])

    def load(self) -> Any:
        """Return the columns that count as a finite array or CSR matrix in memory."""
        values = self.values
        if is_lazy(values) and self.names is not None and self.n_columns > MOST_PANEL_VARIABLES:
            raise ValueError(
                f"{self.slot} has {self.n_columns:,} variables and is not in memory. Compute principal components "
                "first (`sc.pp.pca`), or load it with `adata = adata.to_memory()`."
            )
        if is_lazy(values) and not is_dask(values):
            values = values.to_memory() if hasattr(values, "to_memory") else values[...]
        if sparse.issparse(values):
            values = values.tocsr()
        if not np.array_equal(np.arange(values.shape[1])[self.columns], np.arange(values.shape[1])):
            values = values[:, self.columns]
        return as_matrix(values.compute() if is_dask(values) else values, self.slot)


@dataclass(frozen=True)
class Representation:
    """A representation in memory."""

    matrix: Any
    #: The arguments (`use_rep` or `layer`, and `n_pcs`) that choose it again.
    params: dict[str, Any]
    source: Source


def choose_representation(
    adata: AnnData, *, n_pcs: int | None = None, use_rep: str | None = None, layer: str | None = None, n_jobs: int = -1
) -> Representation:
    """Pick and load the input as `tl.scml` documents it, leaving `adata` as it is."""
    return load_representation(find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer), n_jobs)


def load_representation(source: Source, n_jobs: int) -> Representation:
    """Load a source, computing the principal components that it lacks."""
    matrix = source.load()
    if source.missing_pcs is None:
        return Representation(matrix, source.params, source)

    return Representation(principal_components(matrix, source.missing_pcs, n_jobs), source.params, source)


def input_options(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a run's recorded options that name its input."""
    return {option: params[option] for option in ("use_rep", "layer", "n_pcs") if params.get(option) is not None}


def find_source(
    adata: AnnData, *, n_pcs: int | None = None, use_rep: str | None = None, layer: str | None = None
) -> Source:
    """Decide which slot and columns the arguments mean."""
    if n_pcs is not None:
        whole_number("n_pcs", n_pcs, 0)
    if use_rep is not None and layer is not None:
        raise ValueError("`use_rep` and `layer` both name the input. Pass only one of them.")
    if use_rep == "X" or layer is not None or (n_pcs == 0 and use_rep is None):  # as in scanpy, 0 means X
        if n_pcs:
            raise ValueError(
                f"`n_pcs={n_pcs}` picks principal components, but `X` or a layer was named as the input. "
                "Drop `n_pcs`, or else `use_rep` and `layer`."
            )
        return _variables(adata, layer)
    if use_rep is not None:
        return _components(adata, use_rep, n_pcs)
    if key := pca_key(adata):
        return _components(adata, key, n_pcs)
    source = _variables(adata, None)
    if n_pcs is None and source.n_columns <= MOST_PANEL_VARIABLES:
        return source
    return _missing_components(adata, source, n_pcs)


def with_recorded(named: dict[str, Any], recorded: dict[str, Any]) -> dict[str, Any]:
    """Complete the options that the user `named`: `n_pcs` alone cuts the recorded components, if there are any."""
    if named.keys() == {"n_pcs"} and named["n_pcs"] and recorded.get("use_rep", "X") != "X":
        return {"use_rep": recorded["use_rep"]} | named
    return named or recorded


def pca_key(adata: AnnData) -> str | None:
    """Return the key of the stored principal components: scanpy's, or else the only other spelling of it."""
    spelt = [key for key in adata.obsm if key.lower() in _PCA_SPELLINGS]
    return next((key for key in PCA_KEYS if key in adata.obsm), spelt[0] if len(spelt) == 1 else None)


def _components(adata: AnnData, key: str, n_pcs: int | None) -> Source:
    if not isinstance(key, str) or key not in adata.obsm:
        raise ValueError(f"`use_rep={key!r}` is neither 'X' nor in `adata.obsm`, which holds: {listing(adata.obsm)}.")
    values, slot = adata.obsm[key], f"`adata.obsm[{key!r}]`"
    if isinstance(values, pd.DataFrame):
        values = as_matrix(values.iloc[:, :n_pcs], slot)
    if len(values.shape) != 2:
        raise ValueError(f"{slot} must be a matrix of cells by features, but has the shape {values.shape}.")
    if n_pcs is not None and not 0 < n_pcs <= values.shape[1]:
        raise ValueError(
            f"`n_pcs={n_pcs}`, but {slot} has {values.shape[1]} columns. Ask for 1 to {values.shape[1]}, "
            + worded("or compute more with `sc.pp.pca(adata, n_comps=...)`.", "or pass `--preprocess scrna`.")
        )
    params = {"use_rep": key} | ({} if n_pcs is None else {"n_pcs": int(n_pcs)})
    return Source(slot, params, values, slice(n_pcs))


def _variables(adata: AnnData, layer: str | None) -> Source:
    check_layer(adata, layer)
    values = adata.X if layer is None else adata.layers[layer]
    if values is None or not adata.n_vars:
        raise ValueError(f"`adata.X` is empty. Pass `use_rep`; `adata.obsm` holds: {listing(adata.obsm)}.")
    columns = flagged(adata, "is_marker")
    if not len(columns):
        remedy = worded("Set it to True for those to embed.", "Name those to embed with `--markers`.")
        raise ValueError(f"`adata.var['is_marker']` is False for every variable. {remedy}")
    if layer is None:
        return Source("`adata.X`", {"use_rep": "X"}, values, columns, adata.var_names[columns])
    return Source(f"`adata.layers[{layer!r}]`", {"layer": layer}, values, columns, adata.var_names[columns])


def flagged(adata: AnnData, column: str) -> np.ndarray:
    """Return the variables that a boolean column of `var` flags, or all if there is no such column."""
    if column not in adata.var:
        return np.arange(adata.n_vars)
    flags = adata.var[column]
    if flags.isna().any() or not flags.isin([True, False]).all():
        raise ValueError(f"`adata.var[{column!r}]` must be True or False for every variable. Mend or delete it.")
    return np.flatnonzero(flags.to_numpy(dtype=bool))


def _missing_components(adata: AnnData, source: Source, n_pcs: int | None) -> Source:
    columns = np.intersect1d(np.arange(adata.n_vars)[source.columns], flagged(adata, "highly_variable"))
    others = other_features(adata.var)
    for mask in others.values():
        columns = columns[~mask[columns]]
    if not len(columns):
        raise ValueError("`adata.var['highly_variable']` leaves no variable for PCA. Mend or delete it.")
    most = max(min(adata.n_obs - 1, len(columns)), 1)
    if n_pcs is not None and n_pcs > most:
        raise ValueError(f"`n_pcs={n_pcs}`, but these cells and variables have at most {most} principal components.")
    n_pcs = int(n_pcs or min(DEFAULT_N_PCS, most))
    return Source(source.slot, {"n_pcs": n_pcs}, source.values, columns, adata.var_names[columns], n_pcs, tuple(others))


def warn_if_components_are_new(source: Source) -> None:
    """Say that principal components, which the caller will store, had to be computed."""
    if source.missing_pcs:
        warn(
            f"Found no principal components, so {source.missing_pcs} were computed from {source.n_columns:,} variables "
            "and stored in `adata.obsm['X_pca']`. "
            + "".join(f"Features of the type {kind!r} were left out. " for kind in source.left_out)
            + worded(
                "Later calls will embed these too, unless you delete them or pass `use_rep='X'`. To choose how they "
                "are made, run `scml_sc.pp.recipe_scrna` or `sc.pp.pca` first.",
                "Set their number with `--n-pcs`.",
            )
        )


def warn_if_unprepared(source: Source) -> None:
    """Warn about variables that look untransformed, or of which one would decide the whole picture."""
    if source.names is None or not source.values.shape[0]:
        return
    sample = source.values[:: max(source.values.shape[0] // _CELLS_INSPECTED, 1)][:, source.columns]
    sample = (sample.compute() if is_dask(sample) else sample).astype(np.float64)
    squares = sample.power(2) if sparse.issparse(sample) else np.square(sample)
    variances = np.asarray(squares.mean(axis=0)).ravel() - np.asarray(sample.mean(axis=0)).ravel() ** 2
    top = int(variances.argmax())
    faults = []
    if sample.max() > _LARGEST_TRANSFORMED_VALUE and np.sum(variances > _LARGEST_TRANSFORMED_VALUE) > 1:
        faults.append(
            f"{source.slot} reaches {sample.max():,.0f} and looks untransformed. "
            + worded(
                "Run `scml_sc.pp.prepare` first, which applies `scml_sc.pp.arcsinh` or `scml_sc.pp.recipe_scrna`.",
                "Pass `--preprocess arcsinh` for cytometry values, or `--preprocess scrna` for counts.",
            )
        )
    if len(variances) > 2 and variances[top] > _DOMINANT_VARIANCE_SHARE * variances.sum() > 0:
        faults.append(
            f"{source.names[top]!r} holds {variances[top] / variances.sum():.0%} of the variance of {source.slot} and "
            "will decide the picture. If it is not a marker, "
            + worded("set `adata.var['is_marker']` to False for it.", "name the markers with `--markers`.")
        )
    if faults:
        warn(" ".join(faults))
