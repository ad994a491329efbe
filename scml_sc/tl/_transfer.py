"""Putting new cells through a reference's preprocessing.

A plan pairs the query's matrix, still unread, with a transform that takes any of its rows to the reference's space.
The transform holds only arrays and numbers and treats each cell alone, so it can go to other processes.
Neither AnnData is changed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from .._annotated.assays import (
    LARGEST_ARCSINH,
    RECIPE_FORMAT,
    RECIPE_KEY,
    CountsToPCs,
    GeneProjection,
    Values,
    applied_cofactors,
    arcsinh_columns,
    find_counts,
    has_recipe,
    inspect_values,
    rare_genes,
)
from .._annotated.lookup import computed, first_rows, get_matrix, layer_names, listing
from .._core.runtime import warn

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_OVERLAP = 0.5
_CELLS_CHECKED = 32
_OUTLYING_SHARE = 0.01


@dataclass(frozen=True)
class IntensitiesToMarkers:
    """Takes any rows of a cytometry matrix to a reference's markers and scale.

    Attributes
    ----------
    columns
        The matrix's column for each marker.
    undo, apply
        For each marker, the cofactor of an arcsinh to undo, and of one to apply after that; NaN for none.
    """

    columns: np.ndarray
    undo: np.ndarray
    apply: np.ndarray

    def __call__(self, block: Any) -> np.ndarray:
        """Return float32 marker values for dense or sparse rows."""
        values = _dense_columns(block, self.columns)
        inspect_values(values, "The query")
        undo = ~np.isnan(self.undo)
        values[:, undo] = np.sinh(values[:, undo]) * self.undo[undo].astype(values.dtype)
        return arcsinh_columns(values, self.apply).astype(np.float32, copy=False)


@dataclass(frozen=True)
class Plan:
    """The query's matrix as it is stored (in memory, on disk or lazy), and the transform for its rows."""

    matrix: Any
    transform: CountsToPCs | IntensitiesToMarkers


def plan_counts(query: AnnData, reference: AnnData, *, layer: str | None = None, force: bool = False) -> Plan:
    """Plan the way from the query's raw counts to the reference's PCs.

    Genes are matched by name, and those that the reference did not keep are ignored. A missing gene counts as if it
    had the reference's mean, in the PCs and in a cell's total, but as zero if the query's own recipe dropped it as
    rare. `layer` and `force` are as in `pp.recipe_scrna`.
    """
    record = _recipe_record(reference)
    _check_pcs_are_the_recipes(reference, record)
    _check_gene_overlap(query, record["transform"])
    layer, guess = find_counts(query, layer, force=force)
    if guess:
        warn(guess)
    return Plan(get_matrix(query, layer), _align_genes(query.var_names, record, zeros=rare_genes(query)))


def _recipe_record(reference: AnnData) -> Mapping[str, Any]:
    if not has_recipe(reference):
        raise ValueError(
            "The reference did not go through `scml_sc.pp.recipe_scrna`, so counts cannot be put into its PCs. "
            "Prepare it with that function, or give both data sets a shared representation in `obsm`."
        )
    record = reference.uns[RECIPE_KEY]
    if record["format"] > RECIPE_FORMAT:
        raise ValueError(
            f"The reference's recipe has format {record['format']}, and this version of scml_sc reads up to "
            f"format {RECIPE_FORMAT}. Upgrade scml_sc."
        )
    return record


def _align_genes(names: pd.Index, record: Mapping[str, Any], *, zeros: Sequence[str] = ()) -> CountsToPCs:
    stored, params = record["transform"], record["params"]
    names = make_index_unique(names)
    genes = pd.Index(list(stored["genes"]))
    columns = names.get_indexer(list(stored["variable_genes"]))
    present = (columns >= 0) | pd.Index(list(stored["variable_genes"])).isin(zeros)
    missing_share = float(stored["count_share"][~(genes.isin(names) | genes.isin(zeros))].sum())
    projection = GeneProjection(
        stored["mean"], stored["std"], stored["center"], stored["loadings"], params["max_value"]
    )
    return CountsToPCs(
        counted=np.asarray(names.isin(genes)),
        columns=columns[present],
        target_sum=float(params["target_sum"]) * (1 - missing_share),
        projection=projection.of_genes(present),
    )


def _check_pcs_are_the_recipes(reference: AnnData, record: Mapping[str, Any]) -> None:
    """Refuse a reference whose X_pca a later PCA or batch correction has replaced."""
    if "X_pca" in reference.obsm and reference.n_obs and not _has_recipes_pcs(reference, record):
        raise ValueError(
            "The reference's `obsm['X_pca']` is no longer what `scml_sc.pp.recipe_scrna` made of its counts, as after "
            "another PCA or a batch correction, so new counts would land in a different space. Run the recipe and the "
            "embedding again, or give both data sets a shared representation in `obsm`."
        )


def _has_recipes_pcs(reference: AnnData, record: Mapping[str, Any]) -> bool:
    """Replay a few cells or, if their counts are gone, look their scores up among those that the recipe gave."""
    stored = np.asarray(reference.obsm["X_pca"][:_CELLS_CHECKED])
    has_genes = pd.Index(list(record["transform"]["genes"])).isin(reference.var_names).all()
    if not (has_genes and "counts" in layer_names(reference)):
        return "first_pc" not in record or bool(np.isin(stored[:, 0].astype(np.float32), record["first_pc"]).all())
    replayed = _align_genes(reference.var_names, record)(computed(reference.layers["counts"][: len(stored)]))
    leading = replayed[:, : stored.shape[1]]
    return leading.shape == stored.shape and np.allclose(leading, stored, atol=1e-3 * np.abs(replayed).max())


def _check_gene_overlap(query: AnnData, stored: Mapping[str, Any]) -> None:
    names = pd.Index([*make_index_unique(query.var_names), *rare_genes(query)])
    genes, variable = pd.Index(list(stored["genes"])), pd.Index(list(stored["variable_genes"]))
    missing, missing_variable = genes[~genes.isin(names)], variable[~variable.isin(names)]
    if len(missing_variable) > (1 - _LEAST_OVERLAP) * len(variable):
        raise ValueError(
            f"The query has only {len(variable) - len(missing_variable):,} of the reference's {len(variable):,} "
            f"highly variable genes, and at least {_LEAST_OVERLAP:.0%} are needed. The reference's genes are named "
            f"like {listing(variable[:3])}, the query's like {listing(names[:3])}. {_naming_remedy(query, variable)}"
        )
    if len(missing):
        warn(
            f"The query lacks {len(missing):,} of the reference's {len(genes):,} genes, which count as having the "
            f"reference's mean. {len(missing_variable):,} of them are highly variable: {listing(missing_variable)}."
        )
    repeated = query.var_names[query.var_names.duplicated()].unique()
    if len(repeated := repeated[repeated.isin(genes)]):
        warn(f"Repeated gene names in the query are matched in their order: {listing(repeated)}.")


def _naming_remedy(query: AnnData, variable: pd.Index) -> str:
    for column in query.var:
        if variable.isin(query.var[column].astype(str)).mean() >= _LEAST_OVERLAP:
            return f"The query's `var[{column!r}]` has the reference's names: make it the `var_names`."
    if variable.str.upper().isin(query.var_names.str.upper()).mean() >= _LEAST_OVERLAP:
        return "The names differ in case, as those of mouse and human do. Rename the query's genes if they are alike."
    return "Give both the same kind of `var_names`, symbols or Ensembl ids, from the same species."


def plan_markers(
    query: AnnData,
    reference: AnnData,
    markers: Sequence[str],
    *,
    layer: str | None = None,
    reference_layer: str | None = None,
    force: bool = False,
) -> Plan:
    """Plan the way from the query's intensities to the reference's markers, on the reference's scale.

    Parameters
    ----------
    query, reference
        Cytometry data. The query must have every marker, in any order.
    markers
        The columns to return.
    layer, reference_layer
        Where the values are in each; `X` by default.
    force
        Take a query with no record of `pp.arcsinh` for raw, instead of judging from its values. A query with a record
        is converted if its cofactors differ.
    """
    names = pd.Index(list(markers))
    in_reference = _marker_columns(reference, names, "reference")
    columns = _marker_columns(query, names, "query")
    matrix = get_matrix(query, layer)
    have = applied_cofactors(query, layer)[columns]
    want = applied_cofactors(reference, reference_layer)[in_reference]
    nothing = np.full(len(names), np.nan)
    as_it_is = Plan(matrix, IntensitiesToMarkers(columns, nothing, nothing))
    is_recorded = not np.isnan(have).all()
    values = _inspect_markers(matrix, columns, "The query")

    if np.isnan(want).all() and _looks_transformed(reference, reference_layer, in_reference, outliers=is_recorded):
        if not is_recorded and (force or not values.fit_arcsinh):
            raise ValueError(
                "The query holds raw intensities, while the reference looks transformed but has no record of its "
                "cofactors. Run `scml_sc.pp.arcsinh` on the query with the cofactor that the reference had."
            )
        return as_it_is
    if not is_recorded and not force and values.look_arcsinh and not np.isnan(want).all():
        warn(
            f"The query looks transformed already (fractions of at most {values.highest:.3g}), so it is taken to have "
            "the reference's cofactors. If it is raw, run `scml_sc.pp.arcsinh(..., force=True)` on it first."
        )
        return as_it_is
    same = have == want
    return Plan(matrix, IntensitiesToMarkers(columns, np.where(same, np.nan, have), np.where(same, np.nan, want)))


def _marker_columns(adata: AnnData, names: pd.Index, role: str) -> np.ndarray:
    repeated = adata.var_names[adata.var_names.duplicated()].unique()
    if len(repeated := repeated[repeated.isin(names)]):
        raise ValueError(f"The {role} has several variables named {listing(repeated)}. Give them distinct names.")
    positions = {name: position for position, name in enumerate(adata.var_names)}
    if missing := [name for name in names if name not in positions]:
        others = adata.var_names[~adata.var_names.isin(names)]
        raise ValueError(
            f"The {role} lacks {len(missing)} of the {len(names)} markers: {listing(missing)}. Its other variables "
            f"are: {listing(others)}. Rename those that match, or embed the reference on the shared markers."
        )
    return np.array([positions[name] for name in names], dtype=np.intp)


def _dense_columns(block: Any, columns: np.ndarray) -> np.ndarray:
    """Copy columns into a floating-point array."""
    values = block.tocsr()[:, columns].toarray() if sparse.issparse(block) else np.asarray(block)[:, columns]
    return np.ascontiguousarray(values, dtype=np.result_type(values.dtype, np.float32))


def _inspect_markers(matrix: Any, columns: np.ndarray, name: str) -> Values:
    return inspect_values(first_rows(matrix)[:, columns], name)


def _looks_transformed(reference: AnnData, layer: str | None, columns: np.ndarray, *, outliers: bool) -> bool:
    """Whether the markers are in the range of arcsinh; with `outliers`, all but a few, as z-scores are."""
    matrix = first_rows(get_matrix(reference, layer))[:, columns]
    values = inspect_values(matrix, "The reference")
    if values.whole or values.fit_arcsinh or not outliers:
        return values.look_arcsinh
    return bool((abs(matrix) > LARGEST_ARCSINH).sum() <= _OUTLYING_SHARE * (matrix != 0).sum())
