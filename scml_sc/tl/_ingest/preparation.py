"""The way from genes to a reference's PCs, as the recipe recorded it or as scanpy's traces give it away."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from ..._assay import RECIPE_FORMAT, RECIPE_KEY, GeneProjection, has_recipe, inspect_values
from ..._core.counts import Passes, as_csr, log_normalize, row_sums, size_factors
from ..._select import layer_names
from .expression import Expression, read_rows, spread_rows

if TYPE_CHECKING:
    from anndata import AnnData

_USUAL_CAP = 10


@dataclass(frozen=True)
class Preparation:
    """Normalisation, scaling and PCA, by gene name."""

    variable_genes: pd.Index
    projection: GeneProjection
    #: None if the normalisation is unknown.
    target_sum: float | None
    #: The genes that made up a cell's total, with their shares of it; None if they are unknown.
    count_share: pd.Series | None

    @property
    def genes(self) -> pd.Index:
        """All genes that are known to matter to counts."""
        return self.variable_genes if self.count_share is None else self.count_share.index

    def match(self, names: pd.Index, zeros: Sequence[str] = ()) -> tuple[np.ndarray, GeneProjection]:
        """Return the columns of the variable genes among `names`, -1 for those in `zeros`, and their projection."""
        columns = make_index_unique(names).get_indexer(self.variable_genes)
        present = (columns >= 0) | self.variable_genes.isin(zeros)
        return columns[present], self.projection.of_genes(present)

    def for_counts(self, names: pd.Index, zeros: Sequence[str] = ()) -> CountsToPCs:
        """Return the transform for counts of the genes `names`, and of no counts of the genes `zeros`."""
        assert self.target_sum is not None
        names, (columns, projection) = make_index_unique(names), self.match(names, zeros)
        if self.count_share is None:
            return CountsToPCs(np.ones(len(names), bool), columns, self.target_sum, projection)
        missing_share = float(self.count_share[~(self.genes.isin(names) | self.genes.isin(zeros))].sum())
        return CountsToPCs(names.isin(self.genes), columns, self.target_sum * (1 - missing_share), projection)


def recipe_preparation(reference: AnnData) -> Preparation:
    """Read the record of `pp.recipe_scrna`."""
    if not has_recipe(reference):
        raise ValueError(
            "The reference did not go through `scml_sc.pp.recipe_scrna`, so counts cannot be put into its PCs. "
            "Prepare it in that way, or give both data sets a shared representation in `obsm`."
        )
    record = reference.uns[RECIPE_KEY]
    if record["format"] > RECIPE_FORMAT:
        raise ValueError(
            f"The reference's recipe has format {record['format']}, and this version of scml_sc reads up to "
            f"format {RECIPE_FORMAT}. Upgrade scml_sc."
        )
    stored, params = record["transform"], record["params"]
    return Preparation(
        pd.Index(list(stored["variable_genes"])),
        GeneProjection(stored["mean"], stored["std"], stored["center"], stored["loadings"], params["max_value"]),
        float(params["target_sum"]),
        pd.Series(stored["count_share"], index=list(stored["genes"])),
    )


def pca_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return what `sc.pp.pca` noted in `uns` about ``obsm[key]``, if anything."""
    record = adata.uns.get("pca" if key == "X_pca" else key)
    return record if isinstance(record, Mapping) else {}


def pca_loadings(adata: AnnData, key: str) -> np.ndarray | None:
    """Return the loadings that `sc.pp.pca` stored for ``obsm[key]``, with zeros for the genes that it left out."""
    names = {"X_pca": ["PCs"], "pca": ["pca", "PCs"]}.get(key, [key])
    return next((np.nan_to_num(np.asarray(adata.varm[name])) for name in names if name in adata.varm), None)


def pca_input(reference: AnnData, key: str) -> Expression:
    """Return the matrix that `sc.pp.pca` was run on."""
    layer = pca_record(reference, key).get("params", {}).get("layer")
    if reference.X is None if layer is None else layer not in layer_names(reference):
        raise ValueError(
            f"The reference's {'`X`' if layer is None else f'`layers[{layer!r}]`'} is gone, and scanpy keeps no other "
            "record of how its PCs were centred and capped. Use the reference with its values, or prepare it with "
            "`scml_sc.pp.recipe_scrna`, which records all that is needed."
        )
    return Expression.of(reference, layer)


def scanpy_preparation(source: Expression, loadings: np.ndarray, scores: Any) -> Preparation:
    """Find the steps that lead from the input of a PCA most nearly to its `scores`, or to what was made of them."""
    if not np.allclose(np.square(loadings, dtype=np.float64).sum(axis=0), 1, atol=1e-3):
        raise ValueError(
            "The reference has lost some of the genes that its PCs were computed from, and their loadings with them. "
            "Use the reference as it was before its genes were subset, or run the PCA and the embedding again."
        )
    used = loadings.any(axis=1)
    logged, passes = as_csr(source.unscaled[:, used].astype(np.float32)), Passes()
    scores = read_rows(scores, spread_rows(source.adata.n_obs))[:, : loadings.shape[1]]
    fits = []
    for mean, std, cap in _possible_scalings(source):
        mean, std = mean[used] * source.log_factor, std[used] * source.log_factor
        projection = GeneProjection(mean, std, np.zeros_like(mean), loadings[used], cap)
        scaled = projection.scaled(logged, passes)
        # The sample's mean stands in for missing genes. Along the axes, the scores give the exact centre.
        projection = replace(projection, center=np.asarray(scaled.mean(axis=0, dtype=np.float64)))
        gaps = projection.project(scaled, passes)[:, : scores.shape[1]] - scores
        center = projection.center + projection.loadings[:, : scores.shape[1]] @ gaps.mean(axis=0, dtype=np.float64)
        fits.append((gaps.var(axis=0).sum(), replace(projection, center=center)))
    projection = min(fits, key=lambda fit: fit[0])[1]
    return Preparation(source.genes[used], projection, *_normalisation(source))


def _possible_scalings(source: Expression) -> list[tuple[np.ndarray, np.ndarray, float]]:
    if source.scaling is not None:
        return [(*source.scaling, source.cap)]
    unscaled = [(np.zeros(len(source.genes)), np.ones(len(source.genes)), np.inf)]
    if source.recorded_scaling is None:
        return unscaled
    # The logarithms may have been put back after the PCA.
    return unscaled + [(*source.recorded_scaling, cap) for cap in (_USUAL_CAP, np.inf)]


def _normalisation(source: Expression) -> tuple[float | None, pd.Series | None]:
    """Return the target sum and the genes' shares of it, as far as the values or `raw` tell them."""
    if not source.is_logged:
        return None, None
    for each in (Expression.of_raw(source.adata), source):
        if each is not None and each.has_all_genes:
            totals = np.expm1(each.unscaled).sum(axis=0)
            return each.target_sum, pd.Series(totals / totals.sum(), index=each.genes)
    return source.target_sum, None


@dataclass(frozen=True)
class CountsToPCs:
    """Takes any rows of a count matrix to a reference's PCs. It holds only arrays and numbers, so it pickles.

    Attributes
    ----------
    counted
        Mask of the matrix's columns that add to a cell's total.
    columns
        The matrix's column for each gene of `projection`, or -1 for a gene that has no counts.
    """

    counted: np.ndarray
    columns: np.ndarray
    target_sum: float
    projection: GeneProjection

    def __call__(self, block: Any) -> np.ndarray:
        """Return float32 PCs for dense or sparse rows."""
        counts = as_csr(block)
        if inspect_values(counts, "The query").lowest < 0:
            raise ValueError("The query has negative values, so it does not hold raw counts.")
        genes = np.flatnonzero(self.columns >= 0)
        variable = counts[:, self.columns[genes]]
        variable.sort_indices()  # the order of summation must not follow the query's order of genes
        shape = (counts.shape[0], len(self.columns))
        variable = sparse.csr_array((variable.data, genes[variable.indices], variable.indptr), shape=shape)
        passes = Passes()  # the caller has a thread or a process for each block
        factors = size_factors(row_sums(counts, self.counted, passes), self.target_sum)
        return self.projection.project(self.projection.scaled(log_normalize(variable, factors, passes), passes), passes)
