"""A query and its conversion to a reference's space, and the matching of their variables by name.

Each module ``onto_*.py`` converts for one kind of reference. They change neither AnnData, and read only enough of the
query to decide what to do with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ... import _select
from ..._core.runtime import warn
from ..._embedding import Columns, Rows, StoredReference
from ..._select import FeatureNames, quote_names
from ..._utils import log


@dataclass(frozen=True)
class Query:
    """The new cells, and the options of `tl.ingest` that say how to read them."""

    adata: AnnData
    layer: str | None = None
    force: bool = False
    gene_symbols: str | None = None

    @property
    def has_genes(self) -> bool:
        """Whether there are values in `X` or a layer, and not only in `obsm`."""
        return self.adata.n_vars > 0 and (self.adata.X is not None or bool(_select.layer_names(self.adata)))


@dataclass(frozen=True)
class ConvertedQuery:
    """A query in a reference's space. Dask may run `rows.prepare` on any block in any process, so it must pickle."""

    rows: Rows  # the query's matrix, still unread, and the function that converts each of its cells alone
    reference: StoredReference  # says in which of its matrices the neighbours are searched
    shrinkage: np.ndarray | None = None  # the factor by which each PC is too small, on axes fitted without the query


def unconverted_rows(query: Query, reference: StoredReference, use_rep: str) -> Rows:
    """Return the query's ``"X"`` or an entry of its `obsm`, which is in the reference's space already."""
    adata, n_features = query.adata, reference.n_features
    if use_rep == "X":
        name, matrix = "`adata.X`", _select.get_matrix(adata, None)
    elif use_rep in adata.obsm:
        name, matrix = f"`adata.obsm[{use_rep!r}]`", adata.obsm[use_rep]
    else:
        raise ValueError(
            f"`use_rep={use_rep!r}` is neither 'X' nor in `adata.obsm`, which holds: {quote_names(adata.obsm)}."
        )
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    _select.check_shape(matrix, name)
    if use_rep == "X" and reference.features is not None:
        return Rows(matrix, Columns(name, match_markers(query, reference.adata, reference.features)))
    if matrix.shape[1] < n_features or (matrix.shape[1] > n_features and "n_pcs" not in reference.params):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the reference was embedded from {n_features}. "
            "Put both into the same space."
        )
    return Rows(matrix, Columns(name, slice(n_features)))


def match_markers(query: Query, reference: AnnData, markers: Sequence[str]) -> np.ndarray:
    """Return the query's column for each of the reference's `markers`, all of which are needed."""
    var_names, wanted = query.adata.var_names, np.array(markers, dtype=object)
    features = FeatureNames(query.adata.var, query.gene_symbols)
    matching = _select.match_features(_feature_names(reference, markers), features, is_panel=True)
    found = matching.positions >= 0
    if not found.all():
        others = var_names.delete(matching.positions[found])
        cause = (
            f"The query lacks {(~found).sum():,} of the {len(markers):,} variables that were embedded: "
            f"{quote_names(wanted[~found])}. Its other variables are: {quote_names(others)}."
        )
        if matching.ambiguous.any():
            cause += f" {quote_names(wanted[matching.ambiguous])} fit several of them."
        raise ValueError(f"{cause} If a column of its `var` has the reference's names, pass that as `gene_symbols`.")
    pairs = zip(markers, var_names[matching.positions], strict=True)
    if renamed := [f"{marker} = {name}" for marker, name in pairs if marker != name]:
        listed = quote_names(renamed, 100)
        log.notify(f"Matched the query's markers to the reference's, {matching.describe()}: {listed}.")
    return matching.positions


def match_genes(
    var: pd.DataFrame, reference: AnnData, genes: pd.Index, gene_symbols: str | None = None, *, quiet: bool = False
) -> pd.DataFrame:
    """Return a query's `var`, indexed by the reference's name for each of the reference's `genes` that it has."""
    excluded = foreign_features(var, reference.var)
    offered = FeatureNames(var[~excluded], gene_symbols)
    matching = _select.match_features(_feature_names(reference, genes), offered, is_panel=False)
    if not (matching.counts or matching.ambiguous.any() or excluded.any()):
        return var
    names, found = make_index_unique(var.index).to_numpy(dtype=object, copy=True), matching.positions >= 0
    names[pd.Index(names).isin(genes)] += " (unmatched)"  # an antibody or another gene may have the name of one
    names[np.flatnonzero(~excluded)[matching.positions[found]]] = genes[found]
    if not quiet and matching.counts:
        log.notify(f"Matched the query's genes to the reference's under other names: {matching.describe()}.")
    if not quiet and matching.ambiguous.any():
        warn(f"These reference genes have no clear match in the query: {quote_names(genes[matching.ambiguous])}.")
    return var.set_axis(names)


def foreign_features(var: pd.DataFrame, reference_var: pd.DataFrame) -> np.ndarray:
    """Flag a query's features that are not genes, such as antibodies, unless the reference has such features too."""
    return np.zeros(len(var), bool) if _select.other_features(reference_var) else _select.non_gene_mask(var)


def _feature_names(reference: AnnData, names: Sequence[str]) -> FeatureNames:
    tables = [reference.var] if reference.raw is None else [reference.var, reference.raw.var]
    return FeatureNames(_select.var_for_names(names, *tables))
