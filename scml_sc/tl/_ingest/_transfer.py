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

from ..._assay import (
    LARGEST_ARCSINH,
    Values,
    applied_cofactors,
    arcsinh_columns,
    find_counts,
    has_raw_counts,
    inspect_values,
    rare_genes,
)
from ..._core.runtime import warn, worded
from ..._embedding import named_columns
from ..._select import computed, described, first_rows, get_matrix, is_lazy, listing
from ..._utils import log
from ._naming import as_named_in, marker_columns
from .expression import spread_rows
from .preparation import Preparation, recipe_preparation

if TYPE_CHECKING:
    from anndata import AnnData

_LEAST_OVERLAP = 0.5
_OUTLYING_SHARE = 0.01
_FEWEST_GENES, _LEAST_DETECTED = 50, 0.01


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


def plan_counts(
    query: AnnData,
    reference: AnnData,
    *,
    layer: str | None = None,
    force: bool = False,
    gene_symbols: str | None = None,
) -> Plan:
    """Plan the way from the query's raw counts to the reference's PCs.

    Genes that the reference did not keep are ignored. A missing gene counts as if it had the reference's mean, in the
    PCs and in a cell's total, but as zero if the query's own recipe dropped it as rare. `layer` and `force` are as in
    `pp.recipe_scrna`.
    """
    preparation = recipe_preparation(reference)
    in_raw = layer is None and not force and has_raw_counts(query)
    var = described(query.raw.var_names, query.raw.var, query.var) if in_raw else query.var
    var, zeros = as_named_in(var, reference, preparation.genes, gene_symbols), zeros_of(query, reference, preparation)
    check_gene_overlap(var, preparation.variable_genes, preparation.genes, zeros)
    if in_raw:
        log.say("The query's counts are taken from `raw`.")
        matrix = query.raw.X
    else:
        layer, guess = find_counts(query, layer, force=force)
        matrix = get_matrix(query, layer)
        if guess:
            warn(guess)
    warn_of_empty_droplets(matrix)
    return Plan(matrix, preparation.for_counts(var.index, zeros))


def zeros_of(query: AnnData, reference: AnnData, preparation: Preparation) -> list[str]:
    """Return the genes that the query's own recipe dropped as rare, by the reference's names."""
    rare = pd.DataFrame(index=rare_genes(query))
    return list(as_named_in(rare, reference, preparation.genes, quiet=True).index) if len(rare) else []


def warn_of_empty_droplets(counts: Any) -> None:
    """Warn, since mapping has no quality control and gives each empty droplet a place and a label."""
    rows = computed(counts[spread_rows(counts.shape[0])]) if not is_lazy(counts) else first_rows(counts)
    n_genes = np.median(np.asarray((rows != 0).sum(axis=1)))
    if n_genes < min(_FEWEST_GENES, _LEAST_DETECTED * counts.shape[1]):
        warn(
            f"The query's usual cell has {n_genes:g} of {counts.shape[1]:,} genes, as an empty droplet does, and all "
            "are mapped. If the matrix is unfiltered, map the filtered one, or what "
            + worded("`scml_sc.pp.prepare(adata, min_genes=200)` keeps.", "`scml-sc embed --min-genes 200` writes.")
        )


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
            return f"The query's `var[{column!r}]` has the reference's names: pass `gene_symbols={column!r}`."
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
    columns: np.ndarray | None = None,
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
        The reference's variables to return.
    columns
        Their places in the query, if those have been found already.
    layer, reference_layer
        Where the values are in each; `X` by default.
    force
        Take a query with no record of `pp.arcsinh` for raw, instead of judging from its values. A query with a record
        is converted if its cofactors differ.
    """
    names = list(markers)
    for role, adata in (("reference", reference), ("query", query)):
        if repeated := [name for name in adata.var_names[adata.var_names.duplicated()].unique() if name in names]:
            raise ValueError(f"The {role} has several variables named {listing(repeated)}. Give them distinct names.")
    in_reference = named_columns(reference, names)
    columns = marker_columns(query, reference, names, None) if columns is None else columns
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
                "cofactors. "
                + worded(
                    "Run `scml_sc.pp.arcsinh` on the query with the cofactor that the reference had.",
                    "Map what `scml-sc embed --cofactor` makes of the query, with the reference's cofactor.",
                )
            )
        return as_it_is
    if not is_recorded and not force and values.look_arcsinh and not np.isnan(want).all():
        warn(
            f"The query looks transformed already (fractions of at most {values.highest:.3g}), so it is taken to have "
            "the reference's cofactors. If it is raw, pass `force=True`."
        )
        return as_it_is
    same = have == want
    return Plan(matrix, IntensitiesToMarkers(columns, np.where(same, np.nan, have), np.where(same, np.nan, want)))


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
