"""The interface that brings a query into a reference's space, and the matching of their variables by name.

Each module ``onto_*.py`` implements `ReferenceSpace` for one kind of reference, and `_SPACES` in ``__init__.py`` lists
them. They change neither AnnData, and read only enough of the query to decide what to do with it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._core.runtime import warn
from ..._embedding import Columns, Rows, StoredReference, check_shape
from ..._select import (
    FeatureNames,
    get_matrix,
    layer_names,
    match_features,
    other_features,
    quote_names,
    var_for_names,
)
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
        return self.adata.n_vars > 0 and (self.adata.X is not None or bool(layer_names(self.adata)))


@dataclass(frozen=True)
class ConvertedQuery:
    """A query in a reference's space."""

    #: The query's matrix, still unread, and the function that converts a block of its rows. That function must pickle
    #: and treat each cell alone, because Dask may run it on any block in any process.
    rows: Rows
    #: The reference, which says in which of its matrices the neighbours are searched.
    reference: StoredReference
    #: The factor by which each PC is too small, if the query was projected on axes that were fitted without it.
    shrinkage: np.ndarray | None = None


@dataclass(frozen=True)
class ReferenceSpace(ABC):
    """The space that a reference was embedded from."""

    reference: StoredReference

    @classmethod
    @abstractmethod
    def find(cls, reference: StoredReference) -> Self | None:
        """Return the reference's space if it is of this kind, and otherwise None."""

    @abstractmethod
    def convert(self, query: Query) -> ConvertedQuery:
        """Bring the query into this space, or raise a `ValueError` that says why that is impossible."""


def unconverted_rows(query: Query, reference: StoredReference, use_rep: str) -> Rows:
    """Return the query's ``"X"`` or an entry of its `obsm`, which is in the reference's space already."""
    adata, n_features = query.adata, reference.n_features
    if use_rep == "X":
        name, matrix = "`adata.X`", get_matrix(adata, None)
    elif use_rep in adata.obsm:
        name, matrix = f"`adata.obsm[{use_rep!r}]`", adata.obsm[use_rep]
    else:
        raise ValueError(
            f"`use_rep={use_rep!r}` is neither 'X' nor in `adata.obsm`, which holds: {quote_names(adata.obsm)}."
        )
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    check_shape(matrix, name)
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
    matching = match_features(_feature_names(reference, markers), features, is_panel=True)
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
        log.notify(
            f"Matched the query's markers to the reference's, {matching.describe()}: {quote_names(renamed, 100)}."
        )
    return matching.positions


def match_genes(
    var: pd.DataFrame, reference: AnnData, genes: pd.Index, gene_symbols: str | None = None, *, quiet: bool = False
) -> pd.DataFrame:
    """Return a query's `var`, indexed by the reference's name for each of the reference's `genes` that it has."""
    excluded = non_gene_mask(var, reference.var)
    matching = match_features(
        _feature_names(reference, genes), FeatureNames(var[~excluded], gene_symbols), is_panel=False
    )
    if not (matching.counts or matching.ambiguous.any() or excluded.any()):
        return var
    names, found = make_index_unique(var.index).to_numpy(dtype=object, copy=True), matching.positions >= 0
    names[pd.Index(names).isin(genes)] += " (unmatched)"  # an antibody or another gene may have the name of one
    names[np.flatnonzero(~excluded)[matching.positions[found]]] = genes[found]
    if not quiet and matching.counts:
        log.notify(f"Matched the query's genes to the reference's under other names: {matching.describe()}.")
    if not quiet and matching.ambiguous.any():
        warn(
            f"These genes of the reference have no clear match in the query: {quote_names(genes[matching.ambiguous])}."
        )
    return var.set_axis(names)


def non_gene_mask(var: pd.DataFrame, reference_var: pd.DataFrame) -> np.ndarray:
    """Flag a query's features that are not genes, such as antibodies, unless the reference has such features too."""
    masks = [] if other_features(reference_var) else other_features(var).values()
    return np.any([np.zeros(len(var), bool), *masks], axis=0)


def _feature_names(reference: AnnData, names: Sequence[str]) -> FeatureNames:
    tables = [reference.var] if reference.raw is None else [reference.var, reference.raw.var]
    return FeatureNames(var_for_names(names, *tables))
