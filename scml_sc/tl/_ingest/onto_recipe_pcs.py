"""References that were embedded from the PCs of `pp.recipe_scrna`. The query's counts go through the recorded recipe.

`Recipe` also holds the steps that `onto_scanpy_pcs` reconstructs for a reference without such a record.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from ..._assay import RECIPE_FORMAT, RECIPE_KEY, GeneProjection, find_counts, has_raw_counts, has_recipe, rare_genes
from ..._core.counts import BlockRunner, as_csr, log_normalize, row_sums, size_factors
from ..._core.runtime import as_matrix, warn
from ..._embedding import Rows
from ..._select import get_matrix, has_entries, layer_names, quote_names, var_for_names
from ..._utils import log
from .pca import PCASpace, pca_loadings, warn_of_empty_droplets
from .space import Query, match_genes

_RECIPE_ENTRIES = (
    *(f"params/{name}" for name in ("max_value", "target_sum")),
    *(f"transform/{name}" for name in ("genes", "count_share", "variable_genes", "mean", "std", "center", "loadings")),
)
_MIN_OVERLAP = 0.5


@dataclass(frozen=True)
class Recipe:
    """A reference's normalisation, scaling and PCA, by gene name.

    A gene that the query lacks counts as having the reference's mean, both in the PCs and in a cell's total. The
    exception is `zeros`: the genes that the query's own recipe dropped as rare, which count as zero.
    """

    variable_genes: pd.Index
    projection: GeneProjection
    target_sum: float | None  # None if the normalisation is unknown
    count_share: pd.Series | None  # the genes that made up a cell's total and their shares of it, if they are known

    @property
    def genes(self) -> pd.Index:
        """All genes whose counts are known to affect the PCs."""
        return self.variable_genes if self.count_share is None else self.count_share.index

    def match(self, names: pd.Index, zeros: Sequence[str] = ()) -> tuple[np.ndarray, GeneProjection]:
        """Return the columns of the variable genes among `names`, -1 for those in `zeros`, and their projection."""
        columns = make_index_unique(names).get_indexer(self.variable_genes)
        present = (columns >= 0) | self.variable_genes.isin(zeros)
        return columns[present], self.projection.of_genes(present)

    def for_counts(
        self, names: pd.Index, zeros: Sequence[str] = (), counted: np.ndarray | bool = True
    ) -> Callable[[Any], np.ndarray]:
        """Return the function that converts counts of the genes `names`. Only those `counted` may add to a total."""
        assert self.target_sum is not None
        names, target_sum = make_index_unique(names), self.target_sum
        counted = np.ones(len(names), bool) & counted
        if self.count_share is not None:
            counted &= names.isin(self.genes)
            target_sum *= 1 - float(self.count_share[~(self.genes.isin(names) | self.genes.isin(zeros))].sum())
        return partial(_counts_to_pcs, *self.match(names, zeros), counted, target_sum)

    def find_zeros(self, query: AnnData, reference: AnnData) -> list[str]:
        """Return the genes that the query's own recipe dropped as rare, by the reference's names."""
        rare = pd.DataFrame(index=rare_genes(query))
        return list(match_genes(rare, reference, self.genes, quiet=True).index) if len(rare) else []

    def check_overlap(self, var: pd.DataFrame, genes: pd.Index, zeros: Sequence[str] = ()) -> None:
        """Refuse a query's `var` with too few of the variable genes, and warn if it lacks any of `genes`."""
        names, variable = pd.Index([*make_index_unique(var.index), *zeros]), self.variable_genes
        missing, missing_variable = genes[~genes.isin(names)], variable[~variable.isin(names)]
        if len(missing_variable) > (1 - _MIN_OVERLAP) * len(variable):
            raise ValueError(
                f"The query has only {len(variable) - len(missing_variable):,} of the reference's {len(variable):,} "
                f"highly variable genes, and at least {_MIN_OVERLAP:.0%} are needed. The reference's genes are named "
                f"like {quote_names(variable[:3])}, the query's like {quote_names(names[:3])}. "
                + _overlap_remedy(var, variable)
            )
        if len(missing):
            warn(
                f"The query lacks {len(missing):,} of the reference's {len(genes):,} genes, which count as having its "
                f"mean. {len(missing_variable):,} of them are highly variable: {quote_names(missing_variable)}."
            )
        repeated = var.index[var.index.duplicated()].unique()
        if len(repeated := repeated[repeated.isin(genes)]):
            warn(f"Repeated gene names in the query are matched in their order: {quote_names(repeated)}.")


def _counts_to_pcs(
    columns: np.ndarray, projection: GeneProjection, counted: np.ndarray, target_sum: float, block: Any
) -> np.ndarray:
    """Return the float32 PCs of a block of counts. `columns` and `projection` come from `Recipe.match`."""
    counts = as_matrix(as_csr(block), "The query")
    if counts.data.min(initial=0) < 0:
        raise ValueError("The query has negative values, so it does not hold raw counts.")
    genes = np.flatnonzero(columns >= 0)
    variable = counts[:, columns[genes]]
    variable.sort_indices()  # the order of summation must not follow the query's order of genes
    shape = (counts.shape[0], len(columns))
    variable = sparse.csr_array((variable.data, genes[variable.indices], variable.indptr), shape=shape)
    runner = BlockRunner()  # the caller has a thread or a process for each block
    factors = size_factors(row_sums(counts, counted, runner), target_sum)
    return projection.project(projection.scaled(log_normalize(variable, factors, runner), runner), runner)


class RecipePCs(PCASpace):
    """The PCs of `pp.recipe_scrna`."""

    @property
    def _record(self) -> Mapping[str, Any]:
        record = self.reference.adata.uns[RECIPE_KEY]
        if record.get("format", RECIPE_FORMAT) > RECIPE_FORMAT:
            raise ValueError(
                f"The reference's recipe has format {record['format']}, and this version of scml_sc reads up to "
                f"format {RECIPE_FORMAT}. Upgrade scml_sc."
            )
        return record

    @cached_property
    def recipe(self) -> Recipe:
        """The steps that `pp.recipe_scrna` recorded, for as many PCs as were embedded."""
        stored, params = self._record["transform"], self._record["params"]
        loadings = stored["loadings"][:, : self.reference.n_features]
        return Recipe(
            pd.Index(list(stored["variable_genes"])),
            GeneProjection(stored["mean"], stored["std"], stored["center"], loadings, params["max_value"]),
            float(params["target_sum"]),
            pd.Series(stored["count_share"], index=list(stored["genes"])),
        )

    def computed_the_pca(self) -> bool:
        """Return True if the axes are the recipe's, and not those of a later `sc.pp.pca`."""
        adata = self.reference.adata
        if self.pca != "X_pca" or not has_recipe(adata) or not has_entries(self._record, *_RECIPE_ENTRIES):
            return False
        if (loadings := pca_loadings(adata, self.pca)) is None:
            return True
        columns, projection = self.recipe.match(adata.var_names)
        n_pcs = min(loadings.shape[1], projection.loadings.shape[1])
        return np.allclose(loadings[columns, :n_pcs], projection.loadings[:, :n_pcs], atol=1e-6)

    def project(self, query: Query) -> Rows:
        """Find the query's counts in `X`, a layer or `raw`, and match their genes."""
        adata, layer, force, recipe = query.adata, query.layer, query.force, self.recipe
        if layer is None and has_recipe(adata) and "counts" in layer_names(adata):
            layer, force = "counts", True  # the query's own recipe checked them, and put them there
        in_raw = layer is None and not force and has_raw_counts(adata)
        var = var_for_names(adata.raw.var_names, adata.raw.var, adata.var) if in_raw else adata.var
        var = match_genes(var, self.reference.adata, recipe.genes, query.gene_symbols)
        zeros = recipe.find_zeros(adata, self.reference.adata)
        recipe.check_overlap(var, recipe.genes, zeros)
        if in_raw:
            log.notify("The query's counts are taken from `raw`.")
        counts = adata.raw.X if in_raw else get_matrix(adata, find_counts(adata, layer, force=force))
        warn_of_empty_droplets(counts)
        return Rows(counts, recipe.for_counts(var.index, zeros))

    def recompute(self) -> Rows | None:
        """Return the reference's counts, if it still has those of all genes."""
        adata = self.reference.adata
        if "counts" not in layer_names(adata) or not self.recipe.genes.isin(adata.var_names).all():
            return None
        return Rows(adata.layers["counts"], self.recipe.for_counts(adata.var_names))

    def fitted_shape(self) -> tuple[int, int]:
        """Return the recorded numbers, since the reference may have been subset."""
        return len(self._record.get("first_pc", self.reference.adata.obs)), len(self.recipe.variable_genes)

    def has_original_pcs(self) -> bool | None:
        """Return True if each cell's first PC is among those that the recipe recorded. Older records have none."""
        if (recorded := self._record.get("first_pc")) is None:
            return super().has_original_pcs() or None  # in a subset the variance differs, so that proves no change
        return bool(np.isin(self.first_pc().astype(np.float32), recorded).all())

    def choose_entry(self, query: Query) -> str | None:
        """Prefer the query's counts to its PCs, since the recipe repeats them exactly."""
        entry = super().choose_entry(query)
        return None if entry == self.pca and query.has_genes else entry


def _overlap_remedy(var: pd.DataFrame, variable: pd.Index) -> str:
    for column in var:
        if variable.isin(var[column].astype(str)).mean() >= _MIN_OVERLAP:
            return f"The query's `var[{column!r}]` has the reference's names: pass `gene_symbols={column!r}`."
    if variable.str.upper().isin(var.index.str.upper()).mean() >= _MIN_OVERLAP:
        return "The names differ in case, as those of mouse and human do. Rename the query's genes if they are alike."
    if "highly_variable" in var and var["highly_variable"].all():
        return "The query was subset to its own variable genes: map it with all of its genes."
    return "Give both the same kind of `var_names`, symbols or Ensembl ids, from the same species."
