"""Putting new cells through a reference's preprocessing.

A plan pairs the query's matrix, still unread, with a transform that takes any of its rows to the reference's space.
The transform holds only arrays and numbers and treats each cell alone, so it can go to other processes.
Neither AnnData is changed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from .._annotated.assays import (
    LARGEST_ARCSINH,
    Values,
    applied_cofactors,
    arcsinh_columns,
    find_counts,
    inspect_values,
    rare_genes,
    recipe_preparation,
)
from .._annotated.lookup import first_rows, get_matrix, listing
from .._core.runtime import warn

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_OVERLAP = 0.5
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
    transform: Callable[[Any], np.ndarray]


def plan_counts(query: AnnData, reference: AnnData, *, layer: str | None = None, force: bool = False) -> Plan:
    """Plan the way from the query's raw counts to the reference's PCs.

    Genes are matched by name, and those that the reference did not keep are ignored. A missing gene counts as if it
    had the reference's mean, in the PCs and in a cell's total, but as zero if the query's own recipe dropped it as
    rare. `layer` and `force` are as in `pp.recipe_scrna`.
    """
    preparation = recipe_preparation(reference)
    check_gene_overlap(query.var, preparation.variable_genes, preparation.genes, rare_genes(query))
    layer, guess = find_counts(query, layer, force=force)
    if guess:
        warn(guess)
    return Plan(get_matrix(query, layer), preparation.for_counts(query.var_names, rare_genes(query)))


def check_gene_overlap(var: pd.DataFrame, variable: pd.Index, genes: pd.Index, zeros: Sequence[str] = ()) -> None:
    """Refuse too few of the `variable` genes in `var`, and report any of `genes` that are neither there nor `zeros`."""
    names = pd.Index([*make_index_unique(var.index), *zeros])
    missing, missing_variable = genes[~genes.isin(names)], variable[~variable.isin(names)]
    if len(missing_variable) > (1 - _LEAST_OVERLAP) * len(variable):
        raise ValueError(
            f"The query has only {len(variable) - len(missing_variable):,} of the reference's {len(variable):,} "
            f"highly variable genes, and at least {_LEAST_OVERLAP:.0%} are needed. The reference's genes are named "
            f"like {listing(variable[:3])}, the query's like {listing(names[:3])}. {_naming_remedy(var, variable)}"
        )
    if len(missing):
        warn(
            f"The query lacks {len(missing):,} of the reference's {len(genes):,} genes, which count as having the "
            f"reference's mean. {len(missing_variable):,} of them are highly variable: {listing(missing_variable)}."
        )
    repeated = var.index[var.index.duplicated()].unique()
    if len(repeated := repeated[repeated.isin(genes)]):
        warn(f"Repeated gene names in the query are matched in their order: {listing(repeated)}.")


def _naming_remedy(var: pd.DataFrame, variable: pd.Index) -> str:
    for column in var:
        if variable.isin(var[column].astype(str)).mean() >= _LEAST_OVERLAP:
            return f"The query's `var[{column!r}]` has the reference's names: make it the `var_names`."
    if variable.str.upper().isin(var.index.str.upper()).mean() >= _LEAST_OVERLAP:
        return "The names differ in case, as those of mouse and human do. Rename the query's genes if they are alike."
    if "highly_variable" in var and var["highly_variable"].all():
        return "The query was cut down to variable genes of its own: map it with all of its genes."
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
