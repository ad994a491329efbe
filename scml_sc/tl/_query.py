"""Finding the way from a query's values to the matrix that a reference was embedded from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._annotated.assays import Values, applied_cofactors, has_recipe, inspect_values
from .._annotated.embedding import Columns, Rows, StoredReference, check_shape, named_columns
from .._annotated.lookup import MOST_PANEL_VARIABLES, PCA_KEYS, first_rows, get_matrix, layer_names, listing, slot_name
from ._transfer import plan_counts, plan_markers

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_RAW_INTENSITY = 100  # raw intensities reach far beyond this, and transformed ones stay far below
_CENTERED = 1e-4  # a mean of under this many standard deviations is no accident
_FEWEST_CELLS_JUDGED = 10
_VALUES_JUDGED = 2**21
_NEARLY_STANDARD = 0.1  # capping and sampling move the mean and spread of z-scores by less


def find_query(
    adata: AnnData, reference: StoredReference, *, use_rep: str | None, layer: str | None, force: bool
) -> Rows:
    """Return the query's matrix, unread, with what takes its rows to the reference's space."""
    if use_rep is not None and layer is not None:
        raise ValueError("`use_rep` and `layer` both name the query's values. Pass only one of them.")
    if use_rep is not None:
        return _as_it_is(adata, reference, use_rep)
    if reference.features is not None:
        return _from_variables(adata, reference, layer, force=force)
    key = str(reference.params["use_rep"])
    has_values = adata.n_vars and (adata.X is not None or layer_names(adata))
    if key == "X_pca" and has_recipe(reference.adata) and (has_values or key not in adata.obsm):
        return _from_counts(adata, reference, layer, force=force)
    if key not in adata.obsm or layer is not None:
        problem = "`layer` cannot stand in for it" if key in adata.obsm else "the query has no such entry"
        raise ValueError(
            f"The reference was embedded from `obsm[{key!r}]`, and {problem}. Put the query into the same space, with "
            "the model that made the reference's, and name it with `use_rep`. Raw counts can be mapped only onto the "
            "PCs of a reference that went through `scml_sc.pp.recipe_scrna`."
        )
    rows = _as_it_is(adata, reference, key)
    if key in PCA_KEYS and _has_own_pca(adata, reference.adata, key):
        raise ValueError(
            f"The query's `obsm[{key!r}]` comes from a PCA of its own, so its axes are not the reference's. Prepare "
            "the reference with `scml_sc.pp.recipe_scrna` and map raw counts, or run one PCA on both data sets. If "
            f"they do share their axes, pass `use_rep={key!r}`."
        )
    return rows


def _as_it_is(adata: AnnData, reference: StoredReference, use_rep: str) -> Rows:
    if use_rep == "X":
        name, matrix = "`adata.X`", get_matrix(adata, None)
    elif use_rep in adata.obsm:
        name, matrix = f"`adata.obsm[{use_rep!r}]`", adata.obsm[use_rep]
    else:
        raise ValueError(
            f"`use_rep={use_rep!r}` is neither 'X' nor in `adata.obsm`, which holds: {listing(adata.obsm)}."
        )
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    check_shape(matrix, name)
    if use_rep == "X" and reference.features is not None:
        return Rows(matrix, Columns(name, named_columns(adata, reference.features, "query")))
    n_features = reference.n_features
    if matrix.shape[1] < n_features or (matrix.shape[1] > n_features and "n_pcs" not in reference.params):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the reference was embedded from {n_features}. "
            "Put both into the same space."
        )
    return Rows(matrix, Columns(name, slice(n_features)))


@dataclass(frozen=True)
class _Leading:
    """Keeps the first columns of what a transform returns."""

    transform: Callable[[Any], np.ndarray]
    n_columns: int

    def __call__(self, block: Any) -> np.ndarray:
        return self.transform(block)[:, : self.n_columns]


def _from_counts(adata: AnnData, reference: StoredReference, layer: str | None, *, force: bool) -> Rows:
    if layer is None and has_recipe(adata) and "counts" in layer_names(adata):
        layer, force = "counts", True  # the recipe put them there, and has judged them
    plan = plan_counts(adata, reference.adata, layer=layer, force=force)
    return Rows(plan.matrix, _Leading(plan.transform, reference.n_features))


def _from_variables(adata: AnnData, reference: StoredReference, layer: str | None, *, force: bool) -> Rows:
    features, reference_layer = reference.features, reference.params.get("layer")
    assert features is not None
    if layer is None and reference_layer in layer_names(adata):
        layer = reference_layer
    matrix, columns = get_matrix(adata, layer), named_columns(adata, features, "query")
    unchanged = Rows(matrix, Columns(slot_name(layer), columns))
    _check_read_alike(adata, reference.adata)
    has_cofactors = not np.isnan(applied_cofactors(adata, layer)).all()
    wants_cofactors = not np.isnan(applied_cofactors(reference.adata, reference_layer)).all()
    if (has_cofactors or wants_cofactors) and _is_scaled(reference.adata, reference.rows()):
        if force or not ("std" in adata.var or _is_scaled(adata, unchanged)):
            raise ValueError(
                "The reference's markers were scaled, as by `sc.pp.scale`, and only arcsinh can be repeated on new "
                "cells. Embed the reference without scaling, or transform and scale the query with the reference's "
                "cofactors, means and standard deviations, and pass `use_rep='X'`."
            )
        return unchanged
    if not (has_cofactors or wants_cofactors):
        # With no cofactors to apply, all that can be done is to refuse values that are plainly on another scale.
        values = inspect_values(unchanged.prepare(first_rows(matrix)), slot_name(layer))
        if not force and not values.whole and values.highest < _LEAST_RAW_INTENSITY:
            return unchanged
        _check_not_counts(reference, values)
        if len(features) > MOST_PANEL_VARIABLES:
            return unchanged
    plan = plan_markers(adata, reference.adata, features, layer=layer, reference_layer=reference_layer, force=force)
    changes = not (np.isnan(plan.transform.undo) & np.isnan(plan.transform.apply)).all()  # type: ignore[union-attr]
    return Rows(plan.matrix, plan.transform) if changes else unchanged


def _check_read_alike(adata: AnnData, reference: AnnData) -> None:
    ours, theirs = (data.uns.get("fcs") for data in (adata, reference))
    if not (isinstance(ours, Mapping) and isinstance(theirs, Mapping)):
        return
    for key, option in (("raw", "raw"), ("compensated", "compensate")):
        if key in ours and key in theirs and bool(ours[key]) != bool(theirs[key]):
            raise ValueError(
                f"The reference was read with `{option}={bool(theirs[key])}` and the query with "
                f"`{option}={bool(ours[key])}`, so their values differ in meaning. Read both alike. If the query was "
                f"brought into line in another way, set its `uns['fcs'][{key!r}]` to {bool(theirs[key])}."
            )


def _is_scaled(adata: AnnData, rows: Rows) -> bool:
    """Whether the columns that vary have a spread of 1, and are either centred or recorded by `sc.pp.scale`."""
    matrix = first_rows(rows.matrix)
    values = rows.prepare(matrix[:: matrix.shape[0] * matrix.shape[1] // _VALUES_JUDGED + 1])
    values = values.toarray() if sparse.issparse(values) else values
    values = values[:, values.max(axis=0) > values.min(axis=0)].astype(np.float64)
    if not values.size or np.median(np.abs(values.std(axis=0) - 1)) > _NEARLY_STANDARD:
        return False
    return "std" in adata.var or bool((np.abs(values.mean(axis=0)) <= _NEARLY_STANDARD).all())


def _check_not_counts(reference: StoredReference, query: Values) -> None:
    if not query.are_counts or query.highest == 0:
        return
    rows = reference.rows()
    known = inspect_values(rows.prepare(first_rows(rows.matrix)), "The reference")
    may_be_raw = reference.n_features <= MOST_PANEL_VARIABLES and known.highest >= _LEAST_RAW_INTENSITY
    if not (known.whole or may_be_raw):
        raise ValueError(
            "The query holds raw counts, but the reference was embedded from processed values. Process the query in "
            "the same way, or prepare the reference with `scml_sc.pp.recipe_scrna` (and embed its PCs) or "
            "`scml_sc.pp.arcsinh`. To take the query's values as they are, pass `use_rep='X'`."
        )


def _has_own_pca(adata: AnnData, reference: AnnData, key: str) -> bool:
    """Tell from scanpy's records, or else from both sets of scores being centred on their own cells."""
    records = [data.uns.get("pca") for data in (adata, reference)]
    if all(isinstance(record, Mapping) and "variance" in record for record in records):
        return not _agree(*(np.asarray(record["variance"]) for record in records))
    scores = [data.obsm[key] for data in (adata, reference)]
    if not all(isinstance(values, np.ndarray) and len(values) >= _FEWEST_CELLS_JUDGED for values in scores):
        return False
    leading = [values[:, :10].astype(np.float64) for values in scores]
    centered = all((np.abs(values.mean(axis=0)) <= _CENTERED * values.std(axis=0)).all() for values in leading)
    return centered and not _agree(*(values.var(axis=0) for values in leading))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    length = min(len(first), len(second))
    return bool(np.allclose(first[:length], second[:length], rtol=1e-4, atol=0))
