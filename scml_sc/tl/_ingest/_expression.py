"""Putting a query's genes into the PCs of a reference that was prepared with scanpy's own functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..._assay import GeneProjection, inspect_values
from ..._core.counts import Passes, as_csr
from ..._core.runtime import warn, worded
from ..._select import described, layer_names, other_features
from ._naming import as_named_in
from ._transfer import Plan, check_gene_overlap, warn_of_empty_droplets, zeros_of
from .expression import ROUNDING, Expression
from .preparation import Preparation

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

_SAME_DEPTH = 0.05  # the target sums are estimates, and differences this small are their error


@dataclass(frozen=True)
class ValuesToPCs:
    """Takes any rows of processed genes to a reference's PCs.

    Attributes
    ----------
    columns
        The matrix's column for each gene of `projection`.
    factor, offset
        For each of those, what undoes the query's own scaling.
    depth
        The reference's target sum over the query's.
    """

    columns: np.ndarray
    factor: np.ndarray
    offset: np.ndarray
    depth: float
    projection: GeneProjection

    def __call__(self, block: Any) -> np.ndarray:
        """Return float32 PCs for dense or sparse rows."""
        values: Any = (block.tocsr() if sparse.issparse(block) else np.asarray(block))[:, self.columns]
        inspect_values(values, "The query")
        if self.offset.any():
            values = (values.toarray() if sparse.issparse(values) else values) * self.factor + self.offset
            values[np.abs(values) < ROUNDING] = 0
            logged = as_csr(values.astype(np.float32, copy=False))
        else:
            logged = as_csr(values).astype(np.float32)
            logged.sort_indices()  # the order of summation must not follow the query's order of genes
            logged.data *= self.factor[logged.indices]
        if self.depth != 1:
            logged.data = np.log1p(np.expm1(np.maximum(logged.data, 0)) * np.float32(self.depth))
        passes = Passes()
        return self.projection.project(self.projection.scaled(logged, passes), passes)


def plan_expression(
    query: AnnData,
    source: Expression,
    preparation: Preparation,
    *,
    layer: str | None,
    force: bool,
    gene_symbols: str | None,
) -> Plan:
    """Plan the way from counts, logarithms or z-scores to the PCs that `preparation` made of the reference's `source`.

    A query's own scaling is undone, since it depends on which cells the query holds.
    """
    rename = partial(as_named_in, reference=source.adata, genes=preparation.genes, gene_symbols=gene_symbols)
    values = _choose_values(query, preparation, layer, partial(rename, quiet=True), may_use_raw=source.is_logged)
    values = replace(values, var=rename(values.var))
    if (force or values.values.are_counts) and not source.values.are_counts:
        _check_can_normalise(values, source, preparation)
        zeros = zeros_of(query, source.adata, preparation)
        check_gene_overlap(values.var, preparation.variable_genes, preparation.genes, zeros)
        warn_of_empty_droplets(values.matrix)
        transform = preparation.for_counts(values.var.index, zeros)
        others = () if other_features(source.var) else other_features(values.var).values()
        return Plan(
            values.matrix, replace(transform, counted=np.all([transform.counted, *map(np.invert, others)], axis=0))
        )

    check_gene_overlap(values.var, preparation.variable_genes, preparation.variable_genes)
    return plan_values(values, source, preparation)


def plan_values(values: Expression, source: Expression, preparation: Preparation) -> Plan:
    """Plan the way for values that are not counts, which may be the reference's own."""
    columns, projection = preparation.match(values.var.index)
    factor, offset = np.full(len(columns), values.log_factor), np.zeros(len(columns))
    is_unrecorded = source.scaling is None and source.values.lowest < 0
    if is_unrecorded and values.values.lowest < 0:
        factor[:] = source.log_factor  # z-scores or residuals on both sides, with no record to improve them by
    elif values.scaling is None and values.values.lowest < 0 and source.scaling is not None:
        warn(
            f"{values.name} has negative values but no `var['mean']` and `var['std']`, so it is taken to be scaled "
            "with the reference's. If it was scaled on its own, map its log-normalised values instead."
        )
        factor, offset = projection.std, projection.mean
    elif values.is_logged != source.is_logged:
        theirs, ours = (_kind(each) for each in (source, values))
        raise ValueError(
            f"The reference's PCs were computed from {theirs}, but the query's {values.name} holds {ours}. "
            "Prepare both in the same way, or name other values of the query with `layer`."
        )
    elif values.scaling is not None:
        offset, factor = (each[columns] * values.log_factor for each in values.scaling)
    depth = 1 if values is source else _relative_depth(values, preparation)
    return Plan(
        values.matrix, ValuesToPCs(columns, factor.astype(np.float32), offset.astype(np.float32), depth, projection)
    )


def _choose_values(
    query: AnnData,
    preparation: Preparation,
    layer: str | None,
    rename: Callable[..., pd.DataFrame],
    *,
    may_use_raw: bool,
) -> Expression:
    """Prefer `raw` if the query's `X` was cut down to variable genes of its own."""
    if layer is None and query.X is None and "counts" in layer_names(query):
        layer = "counts"
    values, raw = Expression.of(query, layer), Expression.of_raw(query)
    if layer is None and may_use_raw and raw is not None:
        names = described(raw.var.index, raw.var, query.var)
        raw = replace(raw, var=raw.var.assign(**{name: names[name].array for name in names if name not in raw.var}))
        in_x, in_raw = (preparation.variable_genes.isin(rename(each.var).index).sum() for each in (values, raw))
        if in_raw > in_x and (raw.is_logged or raw.values.are_counts):
            warn(
                f"`adata.X` has only {in_x:,} of the reference's {len(preparation.variable_genes):,} highly variable "
                f"genes, so `adata.raw` is used, which has {in_raw:,}. To use `X` all the same, pass `layer='X'`."
            )
            return raw
    return values


def _check_can_normalise(counts: Expression, source: Expression, preparation: Preparation) -> None:
    if not source.is_logged:
        raise ValueError(
            f"The query holds raw counts, but the reference's PCs were computed from {_kind(source)}, which cannot be "
            "repeated on new cells. Prepare the query in the same way, or the reference with `scml_sc.pp.recipe_scrna`."
        )
    if preparation.target_sum is None:
        raise ValueError(
            "The query holds raw counts, but the total that the reference was normalised to cannot be told: that takes "
            "all of its log-normalised genes, in `X` or `raw`, or `obs['total_counts']`. "
            + worded(
                "Run `sc.pp.normalize_total`, with the reference's `target_sum`, and `sc.pp.log1p` on the query.",
                "Map a query that is normalised as the reference is, or embed the reference from its counts.",
            )
        )
    if preparation.count_share is None and counts.genes.isin(source.genes).all():
        raise ValueError(
            "The query's counts are cut down to the reference's genes, but the reference was normalised over more. "
            "Map the counts of all genes, or normalise and log-transform the query before you subset its genes."
        )


def _relative_depth(values: Expression, preparation: Preparation) -> float:
    """Compare the target sums, which differ if each data set was normalised to its own median."""
    if preparation.target_sum is None or values.target_sum is None:
        return 1
    ratio = preparation.target_sum / values.target_sum
    return ratio if abs(np.log(ratio)) > _SAME_DEPTH else 1


def _kind(values: Expression) -> str:
    if values.is_logged:
        return "log-normalised values"
    if values.unscaled.min() < 0:
        return "residuals, as from scanpy's `regress_out`, or z-scores without `var['mean']` and `var['std']`"
    return "values that were never log-transformed"
