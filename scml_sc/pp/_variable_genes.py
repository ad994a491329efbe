"""Highly variable genes, chosen as `scanpy.pp.highly_variable_genes` chooses them."""

from __future__ import annotations

import importlib.util
import inspect

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.counts import BlockRunner, column_moments

_MEAN_BINS = 20
# scikit-misc's loess fits a parabola to 30% of the genes, and can crash the interpreter when those are too few.
_MIN_GENES_FOR_VST = 30


def check_flavor(flavor: str) -> None:
    """Raise an error if the dependency of a flavor is missing."""
    if flavor != "seurat" and importlib.util.find_spec("skmisc") is None:
        raise ImportError(f"`hvg_flavor={flavor!r}` needs scikit-misc. Install it with `pip install 'scml-sc[vst]'`.")


def by_vst(counts: sparse.csr_array, n_top_genes: int, batches: np.ndarray | None, runner: BlockRunner) -> pd.DataFrame:
    """Rank genes by Seurat's variance-stabilising transformation. `batches` holds a code per cell."""
    if n_top_genes >= counts.shape[1]:
        return pd.DataFrame({"highly_variable": np.ones(counts.shape[1], bool)})
    remedy = "Use `hvg_flavor='seurat'`."
    for rows in [None] if batches is None else (batches == code for code in np.unique(batches)):
        if (column_moments(counts, runner.quiet(), rows=rows)[1] > 0).sum() < _MIN_GENES_FOR_VST:
            raise ValueError(f"vst needs at least {_MIN_GENES_FOR_VST} genes that vary. {remedy}")
    import scanpy as sc

    data = AnnData(sparse.csr_matrix(counts))  # scanpy 1.11 does not take sparse arrays
    by_batch = {}
    if batches is not None:
        data.obs["batch"] = pd.Categorical(batches)
        by_batch = _batch_argument("batch")
    try:
        sc.pp.highly_variable_genes(data, flavor="seurat_v3", n_top_genes=n_top_genes, check_values=False, **by_batch)
    except ValueError as error:
        raise ValueError(f"vst could not fit the genes' variance to their mean ({error}). {remedy}") from error
    return data.var.reset_index(drop=True)


def _batch_argument(column: str) -> dict[str, object]:
    """Return the batch argument for the installed scanpy, since 1.13 deprecates `batch_key`."""
    import scanpy as sc

    if "batch" not in inspect.signature(sc.pp.highly_variable_genes).parameters:
        return {"batch_key": column}
    from anndata.acc import A

    return {"batch": A.obs[column]}


def by_dispersion(
    counts: sparse.csr_array,
    factors: np.ndarray,
    n_top_genes: int,
    batches: np.ndarray | None,
    runner: BlockRunner,
    *,
    names: pd.Index,
) -> pd.DataFrame:
    """Rank genes by their dispersion relative to genes of similar mean: scanpy's ``"seurat"`` flavor.

    The dispersions are those of the normalised counts, as in scanpy. Scanpy's own function is not called, because it
    holds two more copies of the matrix and its sums depend on the number of threads.
    """
    if batches is None:
        table = _dispersions(*column_moments(counts, runner, factors=factors), n_top_genes)
    else:
        table = _dispersions_by_batch(counts, factors, n_top_genes, batches, runner, names)
    if n_top_genes >= len(table):
        table["highly_variable"] = True
    return table


def _dispersions(mean: np.ndarray, variance: np.ndarray, n_top_genes: int) -> pd.DataFrame:
    dispersion = np.log(np.divide(variance, mean, out=np.full(len(mean), np.nan), where=variance > 0))
    table = pd.DataFrame({"means": np.log1p(mean), "dispersions": dispersion})
    bins = table["dispersions"].groupby(pd.cut(table["means"], _MEAN_BINS), observed=True)
    bin_mean, bin_std = bins.transform("mean"), bins.transform("std")
    score = ((table["dispersions"] - bin_mean) / bin_std).mask(bin_std.isna() & (variance > 0), 1.0)  # alone in its bin
    return table.assign(dispersions_norm=score, highly_variable=score >= score.nlargest(n_top_genes).min())


def _dispersions_by_batch(
    counts: sparse.csr_array,
    factors: np.ndarray,
    n_top_genes: int,
    batches: np.ndarray,
    runner: BlockRunner,
    names: pd.Index,
) -> pd.DataFrame:
    """Prefer the genes that are variable in most batches, and among those the most dispersed."""
    tables = []
    codes = np.unique(batches)
    for step, code in enumerate(codes):
        runner.observer.advance(step / len(codes))
        mean, variance = column_moments(counts, runner, rows=batches == code, factors=factors)
        if (expressed := np.flatnonzero(mean > 0)).size:
            table = _dispersions(mean[expressed], variance[expressed], n_top_genes).astype(float).set_index(expressed)
            tables.append(table.reindex(range(len(names)), fill_value=0.0))
    genes = pd.concat(tables).groupby(level=0)
    table = genes[["means", "dispersions", "dispersions_norm"]].mean()
    table["highly_variable_nbatches"] = genes["highly_variable"].sum().astype(int)
    ranked = table.assign(name=names.to_numpy()).sort_values(
        ["highly_variable_nbatches", "dispersions_norm", "name"], ascending=[False, False, True]
    )
    return table.assign(highly_variable=table.index.isin(ranked.index[:n_top_genes]))
