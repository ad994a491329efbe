"""The preprocessing recipe for single-cell RNA counts."""

from __future__ import annotations

import importlib.util
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .. import _assay
from .._assay import MIN_GENES_PER_CELL, RECIPE_FORMAT, RECIPE_KEY, RECIPE_TOOL, Detection, GeneProjection
from .._core.counts import BlockRunner, as_csr, column_moments, log_normalize, size_factors, submatrix, two_copies
from .._core.pca import principal_axes
from .._core.runtime import Matrix, Workers, check_integer, check_real, warn
from .._select import MAX_PANEL_VARIABLES, check_loaded, find_batches, get_matrix, layer_names, slot_name
from .._utils import ProgressBar, given_options, log, public_function, resolve_n_jobs
from ._filters import Quality, add_variable_genes, control_quality, kept_annotations

_MIN_PANEL_GENES, _MAX_PCT_MITO, _TARGET_SUM = 5, 25, 1e4
_STAGES = ("quality control", "filtering", "variable genes", "scaling", "PCA", "normalising")


@public_function
def recipe_scrna(
    adata: AnnData,
    *,
    n_top_genes: int = 2000,
    n_pcs: int = 50,
    layer: str | None = None,
    targeted: bool | None = None,
    qc: bool = True,
    min_genes: int | Literal["auto"] | None = "auto",
    min_cells: int | None = 3,
    max_pct_mito: float | Literal["auto"] | None = "auto",
    target_sum: float | Literal["auto"] = "auto",
    hvg_flavor: Literal["seurat", "seurat_v3", "vst"] = "seurat",
    batch_key: str | None = None,
    max_value: float | None = 10,
    force: bool = False,
    n_jobs: int | None = -1,
    copy: bool = False,
) -> AnnData | None:
    """Take raw counts to principal components.

    The steps are quality control, normalisation, log1p, choice of highly variable genes, scaling and PCA. They give
    what the scanpy functions of those names give, but a large matrix is never made dense, and the result has the same
    bits for any number of threads.

    A targeted panel, as from MERSCOPE, Xenium or CosMx, has few molecules a cell. Normalising those to 10,000 would
    show mostly which genes are zero, and scaling would give one molecule of a rare gene an island of its own. So a
    panel is normalised to its median total, and is not scaled.

    Parameters
    ----------
    adata
        The cells by genes, in memory. Cells and genes that fail quality control are removed from it. Antibodies,
        hashtags and other features that are not genes move to `obsm`, for example to ``obsm["antibody_capture"]``.
    n_top_genes
        The number of highly variable genes. If fewer vary, all of those are used. Default: 2000.
    n_pcs
        The number of principal components. A smaller matrix gets as many as it allows. Default: 50.
    layer
        The layer that holds the counts, or ``"X"``. Default: `X`, or with a warning ``layers["counts"]`` if `X` holds
        something else, as it does after this function.
    targeted
        Whether the genes are a targeted panel. Default: None, which takes them for one if there are control probes or,
        with a warning, if there are at most 1,200 genes and the median cell has under 200 of them.
    qc
        Whether to filter cells and genes. If False, the next three options are ignored. Default: True.
    min_genes
        Cells with fewer detected genes are dropped. A number may drop most cells, as it must for unfiltered droplets,
        and None turns the filter off. Default: ``"auto"``, which is 200. For a panel it is 5, or a quarter of the genes
        if that is fewer.
    min_cells
        Genes that are detected in fewer of the kept cells are dropped. None turns the filter off. Default: 3.
    max_pct_mito
        Cells with a higher percentage of mitochondrial counts are dropped. These genes are flagged in ``var["mt"]``, or
        else their symbols start with ``MT-`` or ``mt-``. None turns the filter off. Default: ``"auto"``, which is 25,
        and off for a panel.
    target_sum
        The total count of each cell after normalisation. Default: ``"auto"``, which is 10,000, or a panel's median.
    hvg_flavor
        How genes are ranked. ``"vst"``, which scanpy calls ``"seurat_v3"``, is what the authors of scML used, and needs
        the extra ``scml-sc[vst]``. Default: ``"seurat"``, by normalised dispersion.
    batch_key
        A column of `obs`. Genes are ranked within each batch, and those that are variable in many batches are
        preferred. :func:`integrate` removes batch effects. Default: all cells are one batch.
    max_value
        The z-scores are clipped to this size before the PCA, unless it is None. A targeted panel is not scaled.
        Default: 10.
    force
        Whether to treat fractional values as counts even if they look log-transformed. Default: False.
    n_jobs
        The number of threads, on which the result does not depend. None follows ``scanpy.settings.n_jobs``.
        Default: -1, all cores.
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. These fields are set:

        - `X`: log-normalised values of all kept genes, as float32 CSR; ``layers["counts"]``: their counts.
        - ``var["highly_variable"]`` and the statistics behind it.
        - ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]``, as by :func:`scanpy.pp.pca`.
        - ``obs["n_genes_by_counts"]``, ``obs["total_counts"]``, ``obs["pct_counts_mt"]`` and ``var["mt"]``,
          unless they exist.
        - ``uns["recipe_scrna"]``: the options used, the numbers dropped, and the transform for new cells.

    Raises
    ------
    ValueError
        If the values are not raw counts, or if quality control would drop most cells by default.
        `adata` is then unchanged.

    Notes
    -----
    On Linux, `X` and ``layers["counts"]`` share large column indices until either changes them. This keeps two file
    descriptors open, and a memory monitor may count those pages twice. Ctrl-C is not heard while the input is converted
    to CSR, or during vst. If `n_top_genes` covers all genes, vst is skipped and `var` has no statistics to plot.

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(1.0, (300, 1000)))
    >>> scml_sc.pp.recipe_scrna(adata, n_top_genes=500, n_pcs=20)
    >>> adata.obsm["X_pca"].shape, int(adata.var["highly_variable"].sum())
    ((300, 20), 500)
    """
    likely_layer = "counts" if layer is None and "counts" in layer_names(adata) else layer
    check_loaded(adata, likely_layer)
    if layer is None and adata.X is not None:
        check_loaded(adata, "X")
    if RECIPE_KEY in adata.uns and not _assay.has_recipe(adata):
        raise ValueError(f"`adata.uns[{RECIPE_KEY!r}]` would be overwritten. Delete or rename it.")
    _assay.check_not_peaks(adata)
    found = _assay.detect(adata, likely_layer, assay="genes")
    is_targeted, is_min_genes_given = found.is_targeted if targeted is None else bool(targeted), min_genes != "auto"
    if min_genes == "auto":
        min_genes = int(np.clip(adata.n_vars // 4, 1, _MIN_PANEL_GENES)) if is_targeted else MIN_GENES_PER_CELL
    if max_pct_mito == "auto":
        max_pct_mito = None if is_targeted else _MAX_PCT_MITO
    # A filter that is off has a limit that every cell or gene passes. A `target_sum` of None is the median total.
    params: dict[str, Any] = {
        "n_top_genes": n_top_genes,
        "n_pcs": n_pcs,
        "min_genes": min_genes if qc and min_genes is not None else 0,
        "min_cells": min_cells if qc and min_cells is not None else 0,
        "max_pct_mito": max_pct_mito if qc and max_pct_mito is not None else 100,
        "target_sum": (None if is_targeted else _TARGET_SUM) if target_sum == "auto" else target_sum,
        "hvg_flavor": hvg_flavor,
        "max_value": np.inf if max_value is None or is_targeted else max_value,
        "targeted": is_targeted,
    }
    _check_params(params)
    n_jobs = resolve_n_jobs(n_jobs)
    genes = _assay.only_genes(adata, likely_layer)
    original, adata = adata, adata if genes is None else genes
    with ProgressBar("Preprocessing", _STAGES) as progress, Workers(n_jobs, progress.heartbeat) as workers:
        runner = BlockRunner(workers, progress)
        progress.begin("quality control")
        layer = _assay.find_counts(adata, layer, force=force, workers=workers)
        batches = None if batch_key is None else _batch_codes(adata, batch_key)
        given = get_matrix(adata, layer)
        counts = as_csr(given)
        _check_counts_layer(adata, counts, layer, runner.quiet())
        if is_targeted and targeted is None:
            _announce_panel(adata, found)
        _assay.warn_if_left_behind(adata)
        start = log.info(f"preprocessing the counts in {slot_name(layer)}")
        quality = control_quality(counts, adata.var, params, runner, is_min_genes_given=is_min_genes_given)

        progress.begin("filtering")
        if copy or not quality.keeps_all or _is_shared(adata, counts):
            counts = submatrix(counts, quality.cells, quality.genes, runner)
        result = kept_annotations(adata, quality, copy=copy)

        progress.begin("variable genes")
        batches = None if batches is None else batches[quality.cells]
        if batches is not None and np.bincount(batches)[batches].min() == 1:
            raise ValueError("Quality control leaves one cell of a batch, too few to rank genes. Drop or merge it.")
        totals = quality.cell_totals(counts, runner)
        params["target_sum"] = params["target_sum"] or float(np.median(totals[totals > 0]))
        factors = size_factors(totals, params["target_sum"])
        wanted = add_variable_genes(result, counts, factors, batches, params, runner)
        projection = _add_pcs(result, counts, factors, wanted, params, runner)
        progress.begin("normalising")  # last, so that X and the PCA's arrays are never in memory together
        _add_matrices(result, counts, factors, given, runner)
    params |= given_options(n_pcs=projection.loadings.shape[1], layer=layer, batch_key=batch_key)
    rare = [*_assay.rare_genes(adata), *make_index_unique(adata.var_names)[~quality.genes]]
    _add_record(result, params, quality, projection, rare)
    log.finished(start, "`X`, `layers['counts']`, `var['highly_variable']`, `obsm['X_pca']`")
    if copy:
        return result
    AnnData.__init__(original, result)  # the public way to change the shape in place
    return None


def _check_params(params: dict[str, Any]) -> None:
    for name, least in {"n_top_genes": 2, "n_pcs": 1, "min_genes": 0, "min_cells": 0}.items():
        check_integer(name, params[name], least)
    check_real("max_pct_mito", params["max_pct_mito"], 0, 100)
    if not (params["targeted"] and params["target_sum"] is None):
        check_real("target_sum", params["target_sum"], 1, 10**12)
    if params["max_value"] != np.inf:
        check_real("max_value", params["max_value"], 0.1)
    if (flavor := params["hvg_flavor"]) != "seurat" and importlib.util.find_spec("skmisc") is None:
        raise ImportError(f"`hvg_flavor={flavor!r}` needs scikit-misc. Install it with `pip install 'scml-sc[vst]'`.")


def _announce_panel(adata: AnnData, found: Detection) -> None:
    """Say that the genes are taken for a targeted panel, in a warning unless control probes show it."""
    effect = "They are normalised to the median total, and not scaled."
    if found.has_control_probes:
        log.notify(
            f"The control probes show that the {adata.n_vars:,} genes are a targeted panel. {effect} "
            "If they are not, pass `targeted=False`."
        )
        return
    other = " If they are a cytometer's, use `scml_sc.pp.prepare(adata, preprocess='arcsinh')`."
    warn(
        f"The {adata.n_vars:,} variables are taken for counts of a targeted panel of genes, since the median cell has "
        f"under {MIN_GENES_PER_CELL} of them. {effect} Pass `targeted=True` to confirm this, or `targeted=False`."
        + (other if adata.n_vars <= MAX_PANEL_VARIABLES else "")
    )


def _check_counts_layer(adata: AnnData, counts: sparse.csr_array, layer: str, runner: BlockRunner) -> None:
    """Raise an error rather than replace the layer "counts" with other values."""
    if layer == "counts" or "counts" not in layer_names(adata):
        return
    check_loaded(adata, "counts")
    existing = as_csr(get_matrix(adata, "counts"))
    if any(runner.over(counts, lambda block: (block.to_csr() != existing[block.rows]).nnz)):
        raise ValueError(
            f"`adata.layers['counts']` differs from {slot_name(layer)} and would be overwritten. "
            "Pass `layer='counts'` to start from it."
        )


def _is_shared(adata: AnnData, counts: sparse.csr_array) -> bool:
    """Return True if a matrix that the recipe keeps shares memory with `counts`, as after ``adata.raw = adata``."""
    if adata.is_view:
        return False
    others = [adata.layers[name] for name in layer_names(adata) if name != "counts"]
    others += [*adata.obsm.values(), None if adata.raw is None else adata.raw.X]
    return any(
        np.may_share_memory(getattr(other, part), getattr(counts, part))
        for other in others
        if sparse.issparse(other) and other.format in ("csr", "csc")
        for part in ("data", "indices", "indptr")
    )


def _batch_codes(adata: AnnData, batch_key: str) -> np.ndarray:
    batches = find_batches(adata, batch_key, 2, "Genes cannot be ranked in one cell. Merge those batches with others.")
    if len(batches.categories) == 1:
        warn(f"`adata.obs[{batch_key!r}]` names only one batch, so `batch_key` has no effect.")
    return batches.codes


def _add_matrices(
    result: AnnData, counts: sparse.csr_array, factors: np.ndarray, given: Matrix, runner: BlockRunner
) -> None:
    """Write `X` and the counts, each with its own indices, so that `eliminate_zeros` on one spares the other."""
    indices, counts.indices = two_copies(counts.indices)
    result.layers["counts"] = sparse.csr_matrix(counts)  # scanpy 1.11 does not take sparse arrays
    if sparse.issparse(given) and np.may_share_memory(given.data, counts.data):
        # This frees the input's equal indices. And if it shared only the values, `eliminate_zeros` would scramble it.
        given.indices, given.indptr = result.layers["counts"].indices, result.layers["counts"].indptr
    logged = sparse.csr_matrix(log_normalize(counts, factors, runner))
    logged.indices, logged.indptr = indices, counts.indptr.copy()
    result.X = logged


def _add_pcs(
    result: AnnData, counts: Matrix, factors: np.ndarray, wanted: np.ndarray, params: dict, runner: BlockRunner
) -> GeneProjection:
    """Write the PCA of those `wanted` genes that vary, and return their scaling and loadings."""
    runner.observer.begin("scaling")
    all_cells, quiet = np.ones(result.n_obs, bool), runner.quiet()
    variable = log_normalize(submatrix(counts, all_cells, wanted, runner), factors, quiet)
    varies = column_moments(variable, quiet)[1] > 0
    chosen = np.flatnonzero(wanted)[varies]
    if len(chosen) < 2:
        raise ValueError("Fewer than 2 genes vary between the cells after normalisation, so there is nothing to embed.")
    if not varies.all():
        variable = submatrix(variable, all_cells, varies, quiet)
    n_pcs = min(params["n_pcs"], min(variable.shape) - 1)
    log.info(f"    using {len(chosen):,} highly variable genes and {n_pcs} PCs")

    runner.observer.begin("PCA")
    mean, variance = column_moments(variable, quiet)
    std = np.ones_like(mean) if params["targeted"] else np.sqrt(variance)
    scaling = GeneProjection(mean, std, np.zeros_like(mean), np.empty((len(mean), 0)), params["max_value"])
    scaled = scaling.scaled(variable, quiet)
    center, variance = column_moments(scaled, quiet)
    explained, axes = principal_axes(scaled, center, n_pcs, runner)
    projection = replace(scaling, center=center, loadings=np.array(axes, dtype=np.float32, order="C"))
    result.obsm["X_pca"] = projection.project(scaled, quiet)
    result.var["highly_variable"] = np.isin(np.arange(result.n_vars), chosen)
    result.varm["PCs"] = np.zeros((result.n_vars, n_pcs), np.float32)
    result.varm["PCs"][chosen] = projection.loadings
    result.uns["pca"] = {
        "params": {"zero_center": True, "use_highly_variable": True, "mask_var": "highly_variable"},
        "variance": explained.astype(np.float32),
        "variance_ratio": (explained / variance.sum()).astype(np.float32),
    }
    return projection


def _add_record(
    result: AnnData, params: dict[str, Any], quality: Quality, projection: GeneProjection, rare: list[str]
) -> None:
    """Write `uns`. The transform is stored by gene name, so that subsetting the genes cannot change it."""
    genes, totals = np.array(result.var_names.tolist(), dtype=object), quality.gene_totals
    variable = genes[result.var["highly_variable"].to_numpy()]
    arrays = {name: getattr(projection, name) for name in ("mean", "std", "center", "loadings")}
    result.uns["log1p"] = {}  # as in scanpy, but without `base=None`, which older anndata cannot read
    result.uns[RECIPE_KEY] = {
        "tool": RECIPE_TOOL,
        "format": RECIPE_FORMAT,
        "params": params,
        "layers": {"X": "log1p", "counts": "counts"},
        "transform": {"genes": genes, "count_share": totals / totals.sum(), "variable_genes": variable, **arrays},
        "first_pc": np.unique(result.obsm["X_pca"][:, 0]),
        "dropped": quality.dropped,
    }
    if rare:
        result.uns[RECIPE_KEY]["rare_genes"] = np.array(rare, dtype=object)
