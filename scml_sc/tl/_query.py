"""Finding the way from a query's values to the matrix that a reference was embedded from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._blocks import Columns, Rows, check_shape
from .._format import StoredReference, named_columns
from .._representation import MOST_PANEL_VARIABLES
from .._slots import listing
from ..pp._arcsinh import applied_cofactors
from ..pp._transfer import has_recipe, plan_counts, plan_markers
from ..pp._values import get_matrix, inspect, layer_names, sample, slot_name

if TYPE_CHECKING:
    from anndata import AnnData

_PCA_KEYS = ("X_pca", "pca")
_LEAST_RAW_INTENSITY = 100  # raw intensities reach far beyond this, and transformed ones stay far below
_CENTERED = 1e-4  # a mean of under this many standard deviations is no accident
_FEWEST_CELLS_JUDGED = 10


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
    if key in _PCA_KEYS and _has_own_pca(adata, reference.adata, key):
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
    if np.isnan(applied_cofactors(reference.adata, reference_layer)).all():
        # With no cofactors to apply, all that can be done is to refuse values that are plainly on another scale.
        has_cofactors = not np.isnan(applied_cofactors(adata, layer)).all()
        values = inspect(Columns(slot_name(layer), columns)(sample(matrix)), slot_name(layer))
        if not (has_cofactors or force) and not values.whole and values.highest < _LEAST_RAW_INTENSITY:
            return unchanged
        if len(features) > MOST_PANEL_VARIABLES and not has_cofactors:
            _check_not_counts(reference, are_counts=values.are_counts)
            return unchanged
    plan = plan_markers(
        adata,
        reference.adata,
        layer=layer,
        reference_layer=reference_layer,
        markers=features,
        transformed=False if force else None,
    )
    changes = not (np.isnan(plan.transform.undo) & np.isnan(plan.transform.apply)).all()  # type: ignore[union-attr]
    return Rows(plan.matrix, plan.transform) if changes else unchanged


def _check_not_counts(reference: StoredReference, *, are_counts: bool) -> None:
    rows = reference.rows()
    if are_counts and not inspect(rows.prepare(sample(rows.matrix)), "The reference").whole:
        raise ValueError(
            "The query holds raw counts, but the reference was embedded from processed values of its genes. Process "
            "the query in the same way, or embed the reference from the PCs of `scml_sc.pp.recipe_scrna`. To take the "
            "query's values as they are, pass `use_rep='X'`."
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
