"""Finding the way from a query's values to the matrix that a reference was embedded from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ..._assay import Values, applied_cofactors, inspect_values
from ..._core.runtime import warn, worded
from ..._embedding import Columns, Rows, StoredReference, check_shape
from ..._select import MOST_PANEL_VARIABLES, first_rows, get_matrix, layer_names, listing, slot_name
from ._naming import marker_columns
from ._pcs import Query, as_scored, project, uncorrected
from ._provenance import find_pca, follows, has_own_pca, is_recipes_pca, share_a_record
from ._transfer import plan_markers
from .preparation import pca_loadings

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_RAW_INTENSITY = 100  # raw intensities reach far beyond this, and transformed ones stay far below
_VALUES_JUDGED = 2**21
_NEARLY_STANDARD = 0.1  # capping and sampling move the mean and spread of z-scores by less


def find_query(
    adata: AnnData,
    reference: StoredReference,
    *,
    use_rep: str | None,
    layer: str | None,
    force: bool,
    gene_symbols: str | None,
) -> Query:
    """Decide which of the query's values are read, and what is done to them."""
    if use_rep is not None and layer is not None:
        raise ValueError("`use_rep` and `layer` both name the query's values. Pass only one of them.")
    if use_rep is not None:
        return as_scored(
            _as_it_is(adata, reference, use_rep, gene_symbols), reference, str(reference.params["use_rep"])
        )
    if reference.features is not None:
        return Query(_from_variables(adata, reference, layer, force=force, gene_symbols=gene_symbols), reference)
    key, pca = str(reference.params["use_rep"]), find_pca(reference)
    if pca is None:
        if key not in adata.obsm or layer is not None:
            problem = "`layer` cannot stand in for it" if key in adata.obsm else "the query has no such entry"
            raise ValueError(
                f"The reference was embedded from `obsm[{key!r}]`, and {problem}. Put the query into the same space, "
                "with the model that made the reference's, and name it with `use_rep`. Genes can be mapped only onto "
                "a reference's PCs, or onto a batch correction of PCs that it still has, such as Harmony's."
            )
        return Query(_as_it_is(adata, reference, key), reference)
    return _onto_pcs(adata, reference, pca, layer, force=force, gene_symbols=gene_symbols)


def _onto_pcs(
    adata: AnnData, reference: StoredReference, pca: str, layer: str | None, *, force: bool, gene_symbols: str | None
) -> Query:
    """Choose between the query's genes and what it has in `obsm`, which may lie on other axes."""
    key, known = str(reference.params["use_rep"]), reference.adata
    has_genes = adata.n_vars > 0 and (adata.X is not None or bool(layer_names(adata)))
    names = [name for name in (key, pca) if name in adata.obsm and name in known.obsm and layer is None]
    if key in names and key != pca and "harmony" not in key.lower():  # a shared space, whatever it resembles
        return Query(_as_it_is(adata, reference, key), reference)
    if has_own_pca(adata, known, pca):
        names = []
    if has_genes and is_recipes_pca(known, pca):
        names = [name for name in names if name != pca]
    if not names and not has_genes:
        problem = "comes from a PCA of its own" if key in adata.obsm else "is missing"
        raise ValueError(
            f"The query's `obsm[{key!r}]` {problem}, and it has no genes to put into the reference's PCs. Map it with "
            "its counts, or run one PCA on both data sets. If it is on the same axes, name it with `use_rep`."
        )
    if not names:
        return project(adata, reference, pca, layer=layer, force=force, gene_symbols=gene_symbols)

    name = names[0]
    if has_genes and not share_a_record(adata, known, pca) and pca_loadings(known, pca) is not None:
        try:
            projected = project(adata, reference, pca, layer=None, force=force, gene_symbols=gene_symbols)
        except ValueError as error:
            warn(f"The query's `obsm[{name!r}]` is taken to be on the reference's axes, unchecked. {error}")
        else:
            if not follows(adata.obsm[name], projected.rows):
                return projected
    searched = reference if name == key else uncorrected(reference, pca)
    return as_scored(_as_it_is(adata, reference, name), searched, name)


def _as_it_is(adata: AnnData, reference: StoredReference, use_rep: str, gene_symbols: str | None = None) -> Rows:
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
        return Rows(matrix, Columns(name, marker_columns(adata, reference.adata, reference.features, gene_symbols)))
    n_features = reference.n_features
    if matrix.shape[1] < n_features or (matrix.shape[1] > n_features and "n_pcs" not in reference.params):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the reference was embedded from {n_features}. "
            "Put both into the same space."
        )
    return Rows(matrix, Columns(name, slice(n_features)))


def _from_variables(
    adata: AnnData, reference: StoredReference, layer: str | None, *, force: bool, gene_symbols: str | None
) -> Rows:
    features, reference_layer = reference.features, reference.params.get("layer")
    assert features is not None
    if layer is None and reference_layer in layer_names(adata):
        layer = reference_layer
    matrix, columns = get_matrix(adata, layer), marker_columns(adata, reference.adata, features, gene_symbols)
    unchanged = Rows(matrix, Columns(slot_name(layer), columns))
    _check_read_alike(adata, reference.adata)
    has_cofactors = not np.isnan(applied_cofactors(adata, layer)).all()
    wants_cofactors = not np.isnan(applied_cofactors(reference.adata, reference_layer)).all()
    if (has_cofactors or wants_cofactors) and _is_scaled(reference.adata, reference.rows()):
        if force or not ("std" in adata.var or _is_scaled(adata, unchanged)):
            raise ValueError(
                "The reference's markers were scaled to z-scores, and only arcsinh can be repeated on new "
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
    plan = plan_markers(
        adata, reference.adata, features, columns=columns, layer=layer, reference_layer=reference_layer, force=force
    )
    changes = not (np.isnan(plan.transform.undo) & np.isnan(plan.transform.apply)).all()  # type: ignore[attr-defined]
    return Rows(plan.matrix, plan.transform) if changes else unchanged


def _check_read_alike(adata: AnnData, reference: AnnData) -> None:
    ours, theirs = (data.uns.get("fcs") for data in (adata, reference))
    if not (isinstance(ours, Mapping) and isinstance(theirs, Mapping)):
        return
    # A file that has no spillover to undo is the same either way.
    has_choice = all(
        {"applied", "already", "ignored"} & set(each.get("spillover", ["ignored"])) for each in (ours, theirs)
    )
    for key, option in (("raw", "raw"), ("compensated", "compensate")):
        if key not in ours or key not in theirs or bool(ours[key]) == bool(theirs[key]):
            continue
        if key == "compensated" and not has_choice:
            if {"none", "unusable"} & {*ours.get("spillover", ()), *theirs.get("spillover", ())}:
                warn("Only one of the reference and the query is compensated, since the other has no spillover matrix.")
            continue
        if key == "compensated" and "already" in {*ours.get("spillover", ()), *theirs.get("spillover", ())}:
            done, other = ("query", "reference") if ours[key] else ("reference", "query")
            raise ValueError(
                f"The {done}'s files are compensated already, and the {other} is not compensated. "
                f"Read the {other} again with `compensate=True`{', and embed it' * bool(ours[key])}."
            )
        raise ValueError(
            f"The reference was read with `{option}={bool(theirs[key])}` and the query with "
            f"`{option}={bool(ours[key])}`, so their values differ in meaning. Read both alike."
            + worded(
                f" If the query was made alike in another way, set its `uns['fcs'][{key!r}]` to {bool(theirs[key])}.",
                "",
            )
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
