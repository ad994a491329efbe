"""The cells and genes that the recipe uses: quality control, and highly variable genes as scanpy chooses them."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._assay import count_dropped, record_dropped
from .._core.counts import BlockRunner, column_moments, column_sums, count_nonzero, row_sums
from .._core.runtime import Matrix, warn
from .._select import FeatureNames, layer_names, quote_names
from .._utils import log

# MT-CO1 in human, mt-Co1 in mouse, mt:CoI in fly and MT.CO1 from R. Cell Ranger may prefix a genome: GRCh38_MT-CO1.
_MITOCHONDRIAL = re.compile(r"(?:^|_)mt[-:.]", re.IGNORECASE)
_MIN_CELLS = 3
_MEAN_BINS = 20
# scikit-misc's loess fits a parabola to 30% of the genes, and can crash the interpreter when those are too few.
_MIN_GENES_FOR_VST = 30


@dataclass(frozen=True)
class Quality:
    """Masks of the cells and genes that passed, each cell's metrics, and the number dropped for each reason."""

    cells: np.ndarray
    genes: np.ndarray
    metrics: dict[str, np.ndarray]
    mitochondrial: np.ndarray
    gene_totals: np.ndarray  # of the genes that passed, in the cells that passed
    dropped: dict[str, int]
    filters: dict[str, np.ndarray]  # for each filter that is on, its description and the cells that it drops

    @property
    def keeps_all(self) -> bool:
        return bool(self.cells.all() and self.genes.all())

    def cell_totals(self, kept: sparse.csr_array, runner: BlockRunner) -> np.ndarray:
        """Return the row sums of the counts that passed."""
        if not self.gene_totals.any():
            raise ValueError("Every count is zero, so there is nothing to embed.")
        if self.genes.all():
            return self.metrics["total_counts"][self.cells]
        return row_sums(kept, np.ones(kept.shape[1], bool), runner.quiet())


def control_quality(
    counts: Matrix, var: pd.DataFrame, params: Mapping[str, Any], runner: BlockRunner, *, is_min_genes_given: bool
) -> Quality:
    """Filter the cells, and then the genes. Dropping most cells is an error, unless the user set `min_genes`."""
    (n_cells, n_genes), min_genes, max_pct_mito = counts.shape, params["min_genes"], params["max_pct_mito"]
    if "mt" in var and pd.api.types.is_bool_dtype(var["mt"]):
        mitochondrial = var["mt"].to_numpy(dtype=bool, na_value=False)
    else:
        positions = [position for position, name in FeatureNames(var).symbols if _MITOCHONDRIAL.search(name)]
        mitochondrial = np.isin(np.arange(n_genes), positions)
    quiet = runner.quiet()
    totals = row_sums(counts, np.ones(n_genes, bool), quiet)
    in_mitochondria = row_sums(counts, mitochondrial, quiet) if mitochondrial.any() else np.zeros(n_cells)
    percent = 100 * (in_mitochondria / np.where(totals > 0, totals, 1))
    detected = count_nonzero(counts, quiet)

    few_genes = detected < min_genes
    much_mito = ~few_genes & (percent > max_pct_mito)
    cells = ~(few_genes | much_mito)
    cells_per_gene, gene_totals, _ = column_sums(counts, cells.astype(np.float64), runner)
    genes = cells_per_gene >= params["min_cells"]
    n_expected = n_cells - is_min_genes_given * few_genes.sum()
    if cells.sum() < n_expected / 2 or (n_cells and not cells.any()):
        droplets = f" If these are unfiltered droplets, `min_genes={min_genes}` drops the empty ones."
        raise ValueError(
            f"Quality control would drop {n_cells - cells.sum():,} of {n_cells:,} cells: {few_genes.sum():,} with "
            f"fewer than {min_genes} genes (the median is {np.median(detected):g} of {n_genes:,}) and "
            f"{much_mito.sum():,} with over {max_pct_mito:g}% mitochondrial counts. For a targeted panel, pass "
            "`targeted=True`; for an unusual tissue, change `min_genes` or `max_pct_mito`."
            + ("" if is_min_genes_given else droplets)
        )
    if cells.sum() < _MIN_CELLS or genes.sum() < 2:
        raise ValueError(
            f"At least {_MIN_CELLS} cells and 2 genes are needed, but {cells.sum()} cell(s) and {genes.sum()} "
            "gene(s) are left after quality control. Check the matrix, `min_genes` and `min_cells`."
        )
    if cells.sum() < n_cells / 2:
        log.notify(f"Keeping {cells.sum():,} of {n_cells:,} cells, as `min_genes={min_genes}` asks.")
    masks = {"cells_min_genes": few_genes, "cells_max_pct_mito": much_mito, "genes_min_cells": ~genes}
    dropped = {reason: int(mask.sum()) for reason, mask in masks.items()}
    log.info(f"    {describe_dropped(dropped, params)}")
    log.info(f"    found {mitochondrial.sum()} mitochondrial genes")
    filters = {f"Under {min_genes} genes": few_genes} if min_genes else {}
    if max_pct_mito < 100:
        filters[f"Over {max_pct_mito:g}% mitochondrial"] = much_mito
        if not mitochondrial.any():
            warn(
                f"No mitochondrial gene was found among names such as {quote_names(var.index[:3])}, so `max_pct_mito` "
                "dropped no cell. If there are any, flag them in `adata.var['mt']`. If not, pass `max_pct_mito=100`."
            )
    metrics = {"n_genes_by_counts": detected, "total_counts": totals, "pct_counts_mt": percent}
    return Quality(cells, genes, metrics, mitochondrial, gene_totals[genes], dropped, filters)


def describe_dropped(dropped: dict[str, int], params: Mapping[str, Any]) -> str:
    """Return a clause on what quality control removed."""
    mitochondrial = f"{dropped['cells_max_pct_mito']:,} with over {params['max_pct_mito']:g}% mitochondrial counts, "
    return (
        f"dropped {dropped['cells_min_genes']:,} cell(s) with fewer than {params['min_genes']} genes, "
        f"{mitochondrial if params['max_pct_mito'] < 100 else ''}"
        f"and {dropped['genes_min_cells']:,} gene(s) seen in fewer than {params['min_cells']} cells"
    )


def kept_annotations(adata: AnnData, quality: Quality, *, copy: bool) -> AnnData:
    """Return the cells and genes that passed quality control, without `X` and the counts. `adata` is not changed.

    If everything passed and the result will replace `adata`, it reuses the arrays and copies only the tables.
    """
    reuses_arrays = quality.keeps_all and not copy and not adata.is_view
    kept = adata if reuses_arrays else adata[quality.cells, quality.genes]

    def owned(value: Any) -> Any:
        return value if reuses_arrays else value.copy()

    obs, var = kept.obs.copy(), kept.var.copy()
    if not adata.var_names.is_unique:
        warn("Repeated gene names were made unique, with -1, -2 and so on.")
        var.index = make_index_unique(adata.var_names)[quality.genes]
    for name, values in quality.metrics.items():
        if name not in obs:
            obs[name] = values[quality.cells]
    if "mt" not in var:
        var["mt"] = quality.mitochondrial[quality.genes]
    aligned = {
        slot: {key: owned(value) for key, value in getattr(kept, slot).items()}
        for slot in ("obsm", "varm", "obsp", "varp")
    }
    layers = {name: owned(kept.layers[name]) for name in layer_names(adata) if name != "counts"}
    result = AnnData(obs=obs, var=var, uns=deepcopy(dict(kept.uns)), layers=layers, **aligned)
    if not quality.cells.all():
        record_dropped(result, count_dropped(adata, quality.filters))
    if (raw := kept.raw) is not None:
        result.raw = AnnData(raw.X, var=raw.var, varm=dict(raw.varm)) if reuses_arrays else raw.to_adata()
    return result


def add_variable_genes(
    adata: AnnData, counts: Matrix, factors: np.ndarray, batches: np.ndarray | None, params: dict, runner: BlockRunner
) -> np.ndarray:
    """Write the statistics of the recipe's `hvg_flavor`, and flag the top genes. `batches` holds a code per cell."""
    if is_seurat := params["hvg_flavor"] == "seurat":
        table = _by_dispersion(counts, factors, adata.var_names, params["n_top_genes"], batches, runner)
    else:
        table = _by_vst(counts, params["n_top_genes"], batches, runner)
    for column in table.columns.drop("highly_variable"):
        adata.var[column] = table[column].to_numpy()
    adata.uns["hvg"] = {"flavor": "seurat" if is_seurat else "seurat_v3"}
    return table["highly_variable"].to_numpy()


def _by_vst(counts: Matrix, n_top_genes: int, batches: np.ndarray | None, runner: BlockRunner) -> pd.DataFrame:
    """Rank genes by Seurat's variance-stabilising transformation."""
    if n_top_genes >= counts.shape[1]:
        return pd.DataFrame({"highly_variable": np.ones(counts.shape[1], bool)})
    remedy = "Use `hvg_flavor='seurat'`."
    for rows in [None] if batches is None else (batches == code for code in np.unique(batches)):
        if (column_moments(counts, runner.quiet(), rows=rows)[1] > 0).sum() < _MIN_GENES_FOR_VST:
            raise ValueError(f"vst needs at least {_MIN_GENES_FOR_VST} genes that vary. {remedy}")
    import scanpy as sc

    data = AnnData(sparse.csr_matrix(counts))  # scanpy 1.11 does not take sparse arrays
    by_batch: dict[str, Any] = {}
    if batches is not None:
        data.obs["batch"], by_batch = pd.Categorical(batches), {"batch_key": "batch"}
        if "batch" in inspect.signature(sc.pp.highly_variable_genes).parameters:  # 1.13 deprecates `batch_key`
            from anndata.acc import A

            by_batch = {"batch": A.obs["batch"]}
    try:
        sc.pp.highly_variable_genes(data, flavor="seurat_v3", n_top_genes=n_top_genes, check_values=False, **by_batch)
    except ValueError as error:
        raise ValueError(f"vst could not fit the genes' variance to their mean ({error}). {remedy}") from error
    return data.var.reset_index(drop=True)


def _by_dispersion(
    counts: Matrix, factors: np.ndarray, names: pd.Index, n_top: int, batches: np.ndarray | None, runner: BlockRunner
) -> pd.DataFrame:
    """Rank genes by their dispersion relative to genes of similar mean: scanpy's ``"seurat"`` flavor.

    The dispersions are those of the normalised counts, as in scanpy. Scanpy's own function is not called, because it
    holds two more copies of the matrix and its sums depend on the number of threads.
    """
    if batches is None:
        table = _dispersions(*column_moments(counts, runner, factors=factors), n_top)
        return table.assign(highly_variable=True) if n_top >= len(table) else table
    tables, codes = [], np.unique(batches)
    for step, code in enumerate(codes):
        runner.observer.advance(step / len(codes))
        mean, variance = column_moments(counts, runner, rows=batches == code, factors=factors)
        if (expressed := np.flatnonzero(mean > 0)).size:
            table = _dispersions(mean[expressed], variance[expressed], n_top).astype(float).set_index(expressed)
            tables.append(table.reindex(range(len(names)), fill_value=0.0))
    genes = pd.concat(tables).groupby(level=0)
    table = genes[["means", "dispersions", "dispersions_norm"]].mean()
    table["highly_variable_nbatches"] = genes["highly_variable"].sum().astype(int)
    # Prefer the genes that are variable in most batches, and among those the most dispersed.
    order = ["highly_variable_nbatches", "dispersions_norm", "name"]
    ranked = table.assign(name=names.to_numpy()).sort_values(order, ascending=[False, False, True])
    return table.assign(highly_variable=table.index.isin(ranked.index[:n_top]))


def _dispersions(mean: np.ndarray, variance: np.ndarray, n_top_genes: int) -> pd.DataFrame:
    dispersion = np.log(np.divide(variance, mean, out=np.full(len(mean), np.nan), where=variance > 0))
    table = pd.DataFrame({"means": np.log1p(mean), "dispersions": dispersion})
    bins = table["dispersions"].groupby(pd.cut(table["means"], _MEAN_BINS), observed=True)
    bin_mean, bin_std = bins.transform("mean"), bins.transform("std")
    score = ((table["dispersions"] - bin_mean) / bin_std).mask(bin_std.isna() & (variance > 0), 1.0)  # alone in its bin
    return table.assign(dispersions_norm=score, highly_variable=score >= score.nlargest(n_top_genes).min())
