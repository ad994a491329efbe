"""References that were embedded from the PCs of `sc.pp.pca`. The query may hold counts, logarithms or z-scores.

Scanpy records only a part of what `normalize_total`, `log1p` and `scale` did, so the rest is estimated from a sample of
the values. A query's own scaling is undone, since it depends on which cells the query holds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._assay import Detection, GeneProjection, detect
from ..._core.counts import BlockRunner, as_csr
from ..._core.runtime import as_matrix, warn
from ..._embedding import Columns, Rows
from ..._select import get_matrix, layer_names, nested_record, sample_rows, slot_name, to_dense, var_for_names
from .onto_recipe_pcs import Recipe
from .pca import PCASpace, pca_loadings, pca_record, warn_of_empty_droplets
from .space import Query, foreign_features, match_genes

_TOTAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
_USUAL_MAX_VALUE = 10
# Undoing a scaling in float32 turns a zero into less than this.
_ROUNDING = 1e-4
# Totals within 5% count as equal: clipping and later gene filters take a little from each.
_TOTAL_TOLERANCE = 0.05


@dataclass(frozen=True)
class Expression:
    """A stored matrix of genes, and what scanpy did to it. Only a sample of its rows is read."""

    adata: AnnData
    matrix: Any
    var: pd.DataFrame
    name: str  # the matrix as the user would type it, for messages

    @classmethod
    def of(cls, adata: AnnData, layer: str | None) -> Self:
        return cls(adata, get_matrix(adata, layer), adata.var, slot_name(layer))

    @classmethod
    def of_raw(cls, adata: AnnData) -> Self | None:
        return None if adata.raw is None else cls(adata, adata.raw.X, adata.raw.var, "`adata.raw.X`")

    @cached_property
    def genes(self) -> pd.Index:
        return make_index_unique(self.var.index)

    @cached_property
    def sample(self) -> np.ndarray:
        return as_matrix(sample_rows(self.matrix), self.name)

    @cached_property
    def detected(self) -> Detection:
        return detect(self.sample, assay="genes")

    @cached_property
    def recorded_scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The means and standard deviations that `sc.pp.scale` recorded, whichever matrix it scaled."""
        if not all(name in self.var and self.var[name].dtype.kind == "f" for name in ("mean", "std")):
            return None
        mean, std = (self.var[name].to_numpy(dtype=np.float64) for name in ("mean", "std"))
        return (mean, np.where(std > 0, std, 1)) if np.isfinite([mean, std]).all() else None

    @cached_property
    def scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """What was subtracted from this matrix and what it was divided by, if the recorded scaling applies to it."""
        if self.recorded_scaling is None or self.detected.state == "counts":
            return None
        mean, std = self.recorded_scaling
        if self.detected.state == "centred":
            return mean, std
        total = self.sample.mean(axis=0).sum()  # with `zero_center=False`, only the size of the values shows it
        return (np.zeros_like(mean), std) if abs(total - (mean / std).sum()) < abs(total - mean.sum()) else None

    @cached_property
    def max_value(self) -> float:
        """The `max_value` of the scaling, which shows as a tie between genes for the highest value."""
        highest = self.detected.values.highest
        return highest if self.scaling is not None and (self.sample.max(axis=0) == highest).sum() > 1 else np.inf

    @cached_property
    def log_factor(self) -> float:
        """The factor that turns the logarithms into natural ones."""
        base = nested_record(self.adata.uns, "log1p").get("base")
        return float(np.log(base)) if base else 1.0

    @cached_property
    def unscaled(self) -> np.ndarray:
        """The sample before any scaling, with natural logarithms."""
        values = self.sample if self.scaling is None else self.sample * self.scaling[1] + self.scaling[0]
        return np.where(np.abs(values) < _ROUNDING, 0, values * self.log_factor)

    @cached_property
    def state(self) -> str:
        """What `detect` finds once the recorded scaling is undone: "counts", "linear", "log" or "centred"."""
        return "counts" if self.detected.state == "counts" else detect(self.unscaled, assay="genes").state

    @cached_property
    def has_all_genes(self) -> bool:
        """Whether the normalised values add up to the same total in each cell."""
        is_subset = "highly_variable" in self.var and self.var["highly_variable"].all()
        if self.state != "log" or is_subset:
            return False
        return _relative_iqr(np.expm1(self.unscaled).sum(axis=1)) <= _TOTAL_TOLERANCE

    @cached_property
    def target_sum(self) -> float | None:
        """The total that cells were normalised to: their sums, or their raw totals times the value of one count."""
        if self.state != "log":
            return None
        normalised, obs = np.expm1(self.unscaled), self.adata.obs
        one_count = np.where((normalised > 0) & (self.sample < self.max_value), normalised, np.inf).min(axis=1)
        estimates = [normalised.sum(axis=1)] if self.has_all_genes else []
        for name in _TOTAL_COLUMNS:
            if name in obs and obs[name].dtype.kind in "fiu":
                estimates.append(one_count * sample_rows(obs[name].to_numpy(dtype=np.float64, na_value=np.nan)))
        best = min(estimates, key=_relative_iqr, default=np.empty(0))
        return float(np.median(best[np.isfinite(best)])) if _relative_iqr(best) <= _TOTAL_TOLERANCE else None

    def describe(self) -> str:
        """Return what the matrix holds, for a message."""
        if self.state == "centred":
            return "residuals, as from scanpy's `regress_out`, or z-scores without `var['mean']` and `var['std']`"
        return "log-normalised values" if self.state == "log" else "values that were never log-transformed"


class ScanpyPCs(PCASpace):
    """The PCs of `sc.pp.pca`, or of any other tool that stores them as scanpy does."""

    @cached_property
    def source(self) -> Expression:
        """The matrix that the PCA was run on."""
        adata = self.reference.adata
        layer = pca_record(adata, self.pca).get("params", {}).get("layer")
        if adata.X is None if layer is None else layer not in layer_names(adata):
            raise ValueError(
                f"The reference's {'`X`' if layer is None else f'`layers[{layer!r}]`'} is gone, and scanpy keeps no "
                "other record of how its PCs were centred and clipped. Use the reference with its values."
            )
        return Expression.of(adata, layer)

    @cached_property
    def recipe(self) -> Recipe:
        """The steps that best reproduce the stored PCs, or else the embedded matrix, from `source`."""
        reference, loadings = self.reference, pca_loadings(self.reference.adata, self.pca)
        if loadings is None:
            raise ValueError(
                "The reference lacks the loadings of its PCs, `varm['PCs']`, so the query's genes cannot be put into "
                "them. Compute them with `sc.pp.pca` or `scml_sc.pp.recipe_scrna`"
                + (", which leave its embedding as it is." if reference.is_foreign else ", and embed it again.")
            )
        if not np.allclose(np.square(loadings, dtype=np.float64).sum(axis=0), 1, atol=1e-3):
            raise ValueError(
                "The reference has lost some of the genes that its PCs were computed from, and their loadings with "
                "them. Use the reference as it was before its genes were subset."
            )
        used = np.asarray(loadings.any(axis=1))
        scores = sample_rows(reference.adata.obsm.get(self.pca, reference.rows().matrix))[:, : loadings.shape[1]]
        projection = _fit_projection(self.source, used, loadings[used], scores)
        projection = replace(projection, loadings=projection.loadings[:, : reference.n_features])
        return Recipe(self.source.genes[used], projection, *_find_normalisation(self.source))

    def project(self, query: Query) -> Rows:
        """Normalise the query if it holds counts, and otherwise undo its own scaling."""
        recipe, source = self.recipe, self.source
        values = self._choose_values(query)
        values = replace(values, var=match_genes(values.var, source.adata, recipe.genes, query.gene_symbols))
        if source.state == "counts" or not (query.force or values.state == "counts"):
            recipe.check_overlap(values.var, recipe.variable_genes)
            return self._project_values(values)
        self._check_can_normalise(values)
        zeros = recipe.find_zeros(query.adata, source.adata)
        recipe.check_overlap(values.var, recipe.genes, zeros)
        warn_of_empty_droplets(values.matrix)
        counted = ~foreign_features(values.var, source.var)
        return Rows(values.matrix, recipe.for_counts(values.var.index, zeros, counted))

    def recompute(self) -> Rows:
        """Return the matrix that the PCA was run on."""
        return self._project_values(self.source)

    def fitted_shape(self) -> tuple[int, int]:
        """Return the present numbers, since scanpy records none."""
        return self.reference.adata.n_obs, len(self.recipe.variable_genes)

    def _choose_values(self, query: Query) -> Expression:
        """Return `X` or a layer, or `raw` if `X` was subset to the query's own variable genes."""
        adata, layer, recipe = query.adata, query.layer, self.recipe
        if layer is None and adata.X is None and "counts" in layer_names(adata):
            layer = "counts"
        values, raw = Expression.of(adata, layer), Expression.of_raw(adata)
        if layer is not None or raw is None or self.source.state != "log":
            return values
        names = var_for_names(raw.var.index, raw.var, adata.var)
        raw = replace(raw, var=raw.var.assign(**{name: names[name].array for name in names if name not in raw.var}))
        match = partial(match_genes, reference=self.source.adata, genes=recipe.genes, gene_symbols=query.gene_symbols)
        in_x, in_raw = (recipe.variable_genes.isin(match(each.var, quiet=True).index).sum() for each in (values, raw))
        if in_raw <= in_x or raw.state not in ("counts", "log"):
            return values
        warn(
            f"`adata.X` has only {in_x:,} of the reference's {len(recipe.variable_genes):,} highly variable genes, so "
            f"`adata.raw` is used, which has {in_raw:,}. To use `X` anyway, pass `layer='X'`."
        )
        return raw

    def _project_values(self, values: Expression) -> Rows:
        recipe, source = self.recipe, self.source
        columns, projection = recipe.match(values.var.index)
        factor, offset = np.full(len(columns), values.log_factor), np.zeros(len(columns))
        is_centred = values.detected.state == "centred"
        if is_centred and source.detected.state == "centred" and source.scaling is None:
            factor[:] = source.log_factor  # both hold z-scores or residuals, and the reference has no record of them
        elif is_centred and values.scaling is None and source.scaling is not None:
            warn(
                f"{values.name} has negative values but no `var['mean']` and `var['std']`, so it is assumed to be "
                "scaled with the reference's. If it was scaled on its own, map its log-normalised values instead."
            )
            factor, offset = projection.std, projection.mean
        elif (values.state == "log") != (source.state == "log"):
            remedy = "If they are counts, pass `force=True`" if values.state == "linear" else "Prepare both alike"
            raise ValueError(
                f"The reference's PCs were computed from {source.describe()}, but the query's {values.name} holds "
                f"{values.describe()}. {remedy}."
            )
        elif values.scaling is not None:
            offset, factor = (each[columns] * values.log_factor for each in values.scaling)
        depth = 1.0
        if values is not source and recipe.target_sum is not None and values.target_sum is not None:
            ratio = recipe.target_sum / values.target_sum  # they differ if each was normalised to its own median
            depth = ratio if abs(np.log(ratio)) > _TOTAL_TOLERANCE else 1.0
        factor, offset = factor.astype(np.float32), offset.astype(np.float32)
        return Rows(values.matrix, partial(_values_to_pcs, columns, projection, factor, offset, depth))

    def _check_can_normalise(self, counts: Expression) -> None:
        if self.source.state != "log":
            raise ValueError(
                f"The query holds raw counts, but the reference's PCs were computed from {self.source.describe()}, "
                "which cannot be repeated on new cells. Prepare the query in the same way."
            )
        if self.recipe.target_sum is None:
            raise ValueError(
                "The query holds raw counts, but the reference's `target_sum` is unknown: estimating it takes all of "
                "its log-normalised genes, in `X` or `raw`, or `obs['total_counts']`. Run `sc.pp.normalize_total`, "
                "with that `target_sum`, and `sc.pp.log1p` on the query."
            )
        if self.recipe.count_share is None and counts.genes.isin(self.source.genes).all():
            raise ValueError(
                "The query's counts are subset to the reference's genes, but the reference was normalised over more. "
                "Map the counts of all genes."
            )


def _values_to_pcs(
    columns: np.ndarray, projection: GeneProjection, factor: np.ndarray, offset: np.ndarray, depth: float, block: Any
) -> np.ndarray:
    """Return the float32 PCs of a block of log-normalised or scaled genes.

    ``values * factor + offset`` undoes the block's own scaling. `depth` is the reference's target sum over the block's.
    """
    values: Any = Columns("The query", columns)(block)
    if offset.any():
        values = to_dense(values) * factor + offset
        values[np.abs(values) < _ROUNDING] = 0
        logged = as_csr(values.astype(np.float32, copy=False))
    else:
        logged = as_csr(values).astype(np.float32)
        logged.sort_indices()  # the order of summation must not follow the query's order of genes
        logged.data *= factor[logged.indices]
    if depth != 1:
        logged.data = np.log1p(np.expm1(np.maximum(logged.data, 0)) * np.float32(depth))
    runner = BlockRunner()
    return projection.project(projection.scaled(logged, runner), runner)


def _fit_projection(source: Expression, used: np.ndarray, loadings: np.ndarray, scores: np.ndarray) -> GeneProjection:
    """Return the scaling and centring with which the `used` genes and their `loadings` best reproduce `scores`."""
    if source.scaling is not None:
        scalings = [(*source.scaling, source.max_value)]
    else:
        scalings = [(np.zeros(len(used)), np.ones(len(used)), np.inf)]
        if source.recorded_scaling is not None:  # the logarithms may have been put back after the PCA
            scalings += [(*source.recorded_scaling, max_value) for max_value in (_USUAL_MAX_VALUE, np.inf)]
    logged, runner, fits = as_csr(source.unscaled[:, used].astype(np.float32)), BlockRunner(), []
    for mean, std, max_value in scalings:
        mean, std = mean[used] * source.log_factor, std[used] * source.log_factor
        projection = GeneProjection(mean, std, np.zeros_like(mean), loadings, max_value)
        scaled = projection.scaled(logged, runner)
        # The sample's mean is used for missing genes. Along the axes, the scores give the exact centre.
        projection = replace(projection, center=np.asarray(scaled.mean(axis=0, dtype=np.float64)))
        errors = projection.project(scaled, runner)[:, : scores.shape[1]] - scores
        center = projection.center + loadings[:, : scores.shape[1]] @ errors.mean(axis=0, dtype=np.float64)
        fits.append((errors.var(axis=0).sum(), replace(projection, center=center)))
    return min(fits, key=lambda fit: fit[0])[1]


def _find_normalisation(source: Expression) -> tuple[float | None, pd.Series | None]:
    """Return the target sum and the genes' shares of it, as far as they can be estimated from `source` or `raw`."""
    if source.state != "log":
        return None, None
    for each in (Expression.of_raw(source.adata), source):
        if each is not None and each.has_all_genes:
            totals = np.expm1(each.unscaled).sum(axis=0)
            return each.target_sum, pd.Series(totals / totals.sum(), index=each.genes)
    return source.target_sum, None


def _relative_iqr(totals: np.ndarray) -> float:
    """Return the interquartile range of the positive, finite `totals`, divided by their median."""
    totals = totals[np.isfinite(totals) & (totals > 0)]
    if len(totals) < 2:
        return np.inf
    low, middle, high = np.quantile(totals, [0.25, 0.5, 0.75])
    return float((high - low) / middle)
