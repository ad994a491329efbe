"""The preprocessing recipe for single-cell RNA counts."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._assay import (
    RECIPE_FORMAT,
    RECIPE_KEY,
    RECIPE_TOOL,
    GeneProjection,
    describe_dropped,
    find_counts,
    fit_gene_projection,
    genes_alone,
    has_recipe,
    rare_genes,
)
from .._core.counts import Block, Passes, as_csr, column_moments, log_normalize, row_sums, size_factors, submatrix
from .._core.runtime import Workers, real_number, warn, whole_number, worded
from .._select import check_loaded, get_matrix, layer_names, listing, obs_column, slot_name
from .._utils import ProgressBar, log, resolve_n_jobs, with_loaded_tables
from ._annotations import is_held_elsewhere, kept_annotations
from ._quality import Quality, control_quality, mitochondrial_genes
from ._twin_arrays import twin_arrays
from ._variable_genes import by_dispersion, by_vst, check_flavor

_USUAL_MIN_GENES = 200
_STAGES = ("quality control", "filtering", "variable genes", "scaling", "PCA", "normalising")


@with_loaded_tables
def recipe_scrna(
    adata: AnnData,
    *,
    n_top_genes: int = 2000,
    n_pcs: int = 50,
    layer: str | None = None,
    qc: bool = True,
    min_genes: int | Literal["auto"] | None = "auto",
    min_cells: int | None = 3,
    max_pct_mito: float | None = 25,
    target_sum: float = 1e4,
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

    Parameters
    ----------
    adata
        Cells by genes, in memory. Cells and genes that fail quality control are removed from it. Antibodies,
        hashtags and other features that are no genes move to `obsm`, as ``obsm["antibody_capture"]``.
    n_top_genes
        Number of highly variable genes, or all that vary if there are fewer.
    n_pcs
        Number of principal components, or as many as a smaller matrix allows.
    layer
        Where the counts are: a layer, or ``"X"``. By default `X`, or with a warning ``layers["counts"]`` if `X` holds
        something else, as it does after this function.
    qc
        False keeps every cell and gene, whatever the next three options say.
    min_genes
        Drop cells with fewer detected genes. ``"auto"`` is 200; if the matrix itself has no more genes than that, it
        drops only empty cells, with a warning. None switches this filter off, as it does the next two. A number
        may drop most cells, as it must for unfiltered droplets.
    min_cells
        Drop genes that are detected in fewer of the kept cells.
    max_pct_mito
        Drop cells with a higher percentage of mitochondrial counts. The genes are those flagged in ``var["mt"]``, or
        else those whose symbols start with ``MT-`` or ``mt-``.
    target_sum
        Counts per cell after normalisation.
    hvg_flavor
        ``"seurat"`` ranks genes by normalised dispersion. ``"vst"``, which scanpy calls ``"seurat_v3"``, is what the
        authors of scML used; it needs the extra ``scml-sc[vst]``.
    batch_key
        Column of `obs`. Genes are ranked within each batch, and those variable in many batches are preferred.
        This does not correct batch effects.
    max_value
        Cap on the size of the z-scores that enter the PCA, or None.
    force
        Take fractional values for counts, even if they look log-transformed.
    n_jobs
        Threads; -1 is all cores and `None` follows ``scanpy.settings.n_jobs``. The result does not depend on it.
    copy
        Return a processed copy and leave `adata` as it is.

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
        If the values are not raw counts, or if quality control would drop most cells unasked. Nothing is changed then.

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(1.0, (300, 1000)))
    >>> scml_sc.pp.recipe_scrna(adata, n_top_genes=500, n_pcs=20)
    >>> adata.obsm["X_pca"].shape, int(adata.var["highly_variable"].sum())
    ((300, 20), 500)
    """
    is_limit_chosen = min_genes != "auto"
    if min_genes == "auto":
        min_genes = _default_min_genes(adata.n_vars) if qc else 0
    options = _Options(
        n_top_genes=n_top_genes,
        n_pcs=n_pcs,
        min_genes=min_genes if qc and min_genes is not None else 0,
        min_cells=min_cells if qc and min_cells is not None else 0,
        max_pct_mito=max_pct_mito if qc and max_pct_mito is not None else 100,
        target_sum=target_sum,
        hvg_flavor=hvg_flavor,
        max_value=np.inf if max_value is None else max_value,
    )
    n_jobs = resolve_n_jobs(n_jobs)
    _check_destination(adata, layer)
    whole, genes = adata, genes_alone(adata, "counts" if layer is None and "counts" in layer_names(adata) else layer)
    adata = adata if genes is None else genes
    with ProgressBar("Preprocessing", _STAGES) as progress, Workers(n_jobs, progress.heartbeat) as workers:
        passes = Passes(workers, progress)
        progress.begin("quality control")
        layer, guess = find_counts(adata, layer, force=force, workers=workers)
        batches = None if batch_key is None else _batch_codes(adata, batch_key)
        given = get_matrix(adata, layer)
        counts = as_csr(given)
        _check_counts_layer(adata, counts, layer, passes.quiet())
        if guess:
            warn(guess)
        start = log.info(f"preprocessing the counts in {slot_name(layer)}")
        quality = _run_quality_control(counts, adata.var, options, passes, is_limit_chosen=is_limit_chosen)

        progress.begin("filtering")
        if copy or not quality.keeps_all or is_held_elsewhere(adata, counts):
            counts = submatrix(counts, quality.cells, quality.genes, passes)
        result = kept_annotations(adata, quality, copy=copy)
        _process(result, counts, quality, None if batches is None else batches[quality.cells], options, passes)
    record = result.uns[RECIPE_KEY]
    record["dropped"] = quality.dropped
    if rare := [*rare_genes(adata), *make_index_unique(adata.var_names)[~quality.genes]]:
        record["rare_genes"] = np.array(rare, dtype=object)
    record["params"] |= {"layer": layer} | ({} if batch_key is None else {"batch_key": batch_key})
    log.finished(start, "`X`, `layers['counts']`, `var['highly_variable']`, `obsm['X_pca']`")
    if copy:
        return result
    whole._init_as_actual(result)  # how scanpy's filters, too, change the shape in place
    if sparse.issparse(given) and np.may_share_memory(given.data, counts.data):
        # The caller may still hold the input. Sharing only its values, it would be scrambled if the layer were pruned.
        given.indices, given.indptr = result.layers["counts"].indices, result.layers["counts"].indptr
    return None


@dataclass(frozen=True)
class _Options:
    """The recipe's checked options. A filter that is off has a limit that nothing crosses."""

    n_top_genes: int
    n_pcs: int
    min_genes: int
    min_cells: int
    max_pct_mito: float
    target_sum: float
    hvg_flavor: str
    max_value: float

    def __post_init__(self) -> None:
        whole_number("n_top_genes", self.n_top_genes, 2)
        whole_number("n_pcs", self.n_pcs, 1)
        whole_number("min_genes", self.min_genes, 0)
        whole_number("min_cells", self.min_cells, 0)
        real_number("max_pct_mito", self.max_pct_mito, 0, 100)
        real_number("target_sum", self.target_sum, 1, 10**12)
        if self.max_value != np.inf:
            real_number("max_value", self.max_value, 0.1)
        check_flavor(self.hvg_flavor)


def _default_min_genes(n_genes: int) -> int:
    if n_genes > _USUAL_MIN_GENES:
        return _USUAL_MIN_GENES
    warn(
        f"With {n_genes} genes in all, the usual minimum of {_USUAL_MIN_GENES} genes a cell cannot apply, so only "
        "empty cells are dropped for having too few. Pass `min_genes` to set a minimum that suits the panel."
    )
    return 1


def _check_destination(adata: AnnData, layer: str | None) -> None:
    check_loaded(adata, "counts" if layer is None and "counts" in layer_names(adata) else layer)
    if layer is None and adata.X is not None:
        check_loaded(adata, "X")
    if RECIPE_KEY in adata.uns and not has_recipe(adata):
        raise ValueError(f"`adata.uns[{RECIPE_KEY!r}]` would be overwritten. Delete or rename it.")


def _check_counts_layer(adata: AnnData, counts: sparse.csr_array, layer: str, passes: Passes) -> None:
    """Refuse to replace a layer "counts" with other values."""
    if layer == "counts" or "counts" not in layer_names(adata):
        return
    check_loaded(adata, "counts")
    existing = as_csr(get_matrix(adata, "counts"))
    if any(passes.over(counts, lambda block: (block.to_csr() != Block(existing, block.rows).to_csr()).nnz)):
        raise ValueError(
            f"`adata.layers['counts']` differs from {slot_name(layer)} and would be overwritten. "
            "Pass `layer='counts'` to start from it" + worded(", or rename it.", ".")
        )


def _batch_codes(adata: AnnData, batch_key: str) -> np.ndarray:
    codes, names = pd.factorize(obs_column(adata, batch_key))
    if n_missing := int((codes < 0).sum()):
        raise ValueError(f"`adata.obs[{batch_key!r}]` is missing for {n_missing} cell(s). Give them a batch.")
    if (single := np.bincount(codes) == 1).any():
        raise ValueError(
            f"Genes cannot be ranked in a batch of one cell: {listing(names[single])} in `adata.obs[{batch_key!r}]`. "
            "Merge or drop those batches, or name another `batch_key`."
        )
    return codes


def _run_quality_control(
    counts: sparse.csr_array, var: pd.DataFrame, options: _Options, passes: Passes, *, is_limit_chosen: bool
) -> Quality:
    quality = control_quality(
        counts,
        mitochondrial_genes(var),
        passes,
        min_genes=options.min_genes,
        min_cells=options.min_cells,
        max_pct_mito=options.max_pct_mito,
        is_limit_chosen=is_limit_chosen,
    )
    log.info(f"    {describe_dropped(quality.dropped, asdict(options))}")
    log.info(f"    found {quality.mitochondrial.sum()} mitochondrial genes")
    return quality


def _process(
    result: AnnData,
    counts: sparse.csr_array,
    quality: Quality,
    batches: np.ndarray | None,
    options: _Options,
    passes: Passes,
) -> None:
    """Run the steps after quality control, and write them into `result`."""
    passes.observer.begin("variable genes")
    abundance = quality.gene_totals[quality.genes]
    if batches is not None and np.bincount(batches)[batches].min() == 1:
        raise ValueError("Quality control leaves one cell of a batch, too few to rank genes. Drop or merge that batch.")
    if not abundance.any():
        raise ValueError("Every count is zero, so there is nothing to embed.")
    if quality.genes.all():
        totals = quality.measures["total_counts"][quality.cells]
    else:
        totals = row_sums(counts, np.ones(result.n_vars, bool), passes.quiet())
    factors = size_factors(totals, options.target_sum)
    if options.hvg_flavor == "seurat":
        table = by_dispersion(counts, factors, options.n_top_genes, batches, passes, names=result.var_names)
    else:
        table = by_vst(counts, options.n_top_genes, batches, passes)
    for column in table.columns.drop("highly_variable"):
        result.var[column] = table[column].to_numpy()
    result.uns["hvg"] = {"flavor": "seurat" if options.hvg_flavor == "seurat" else "seurat_v3"}

    # Each matrix gets indices of its own, so that pruning one cannot corrupt the other.
    twins = passes.workers.start(partial(twin_arrays, counts.indices))
    chosen, projection = _add_pcs(result, counts, factors, table["highly_variable"].to_numpy(), options, passes)

    passes.observer.begin("normalising")  # last, so that X is never held beside the PCA's temporaries
    indices, counts.indices = twins()
    result.layers["counts"] = sparse.csr_matrix(counts)  # scanpy 1.11 does not take sparse arrays
    logged = sparse.csr_matrix(log_normalize(counts, factors, passes))
    logged.indices, logged.indptr = indices, counts.indptr.copy()
    result.X = logged
    result.uns["log1p"] = {}  # scanpy's mark of a natural logarithm, without the None that older anndata cannot read
    result.uns[RECIPE_KEY] = {
        "tool": RECIPE_TOOL,
        "format": RECIPE_FORMAT,
        "params": asdict(options) | {"n_pcs": projection.loadings.shape[1]},
        "layers": {"X": "log1p", "counts": "counts"},
        "transform": _stored_transform(result.var_names, abundance, chosen, projection),
        "first_pc": np.unique(result.obsm["X_pca"][:, 0]),
    }


def _add_pcs(
    result: AnnData,
    counts: sparse.csr_array,
    factors: np.ndarray,
    wanted: np.ndarray,
    options: _Options,
    passes: Passes,
) -> tuple[np.ndarray, GeneProjection]:
    """Write the PCA of those `wanted` genes that vary, and return their positions and their projection."""
    passes.observer.begin("scaling")
    all_cells, quiet = np.ones(result.n_obs, bool), passes.quiet()
    variable = log_normalize(submatrix(counts, all_cells, wanted, passes), factors, quiet)
    varies = column_moments(variable, quiet)[1] > 0
    chosen = np.flatnonzero(wanted)[varies]
    if len(chosen) < 2:
        raise ValueError("Fewer than 2 genes vary between the cells after normalisation, so there is nothing to embed.")
    if not varies.all():
        variable = submatrix(variable, all_cells, varies, quiet)
    n_pcs = min(options.n_pcs, min(variable.shape) - 1)
    log.info(f"    using {len(chosen):,} highly variable genes and {n_pcs} PCs")

    passes.observer.begin("PCA")
    projection, result.obsm["X_pca"], explained = fit_gene_projection(variable, n_pcs, options.max_value, passes)
    result.var["highly_variable"] = np.isin(np.arange(result.n_vars), chosen)
    result.varm["PCs"] = np.zeros((result.n_vars, n_pcs), np.float32)
    result.varm["PCs"][chosen] = projection.loadings
    params = {"zero_center": True, "use_highly_variable": True, "mask_var": "highly_variable"}
    result.uns["pca"] = {"params": params, **explained}
    return chosen, projection


def _stored_transform(
    names: pd.Index, abundance: np.ndarray, chosen: np.ndarray, projection: GeneProjection
) -> dict[str, np.ndarray]:
    """Describe the transform by gene name, apart from `var`, so that it outlives any subsetting of the genes."""
    genes = np.array(names.tolist(), dtype=object)
    return {
        "genes": genes,
        "count_share": abundance / abundance.sum(),
        "variable_genes": genes[chosen],
        "mean": projection.mean,
        "std": projection.std,
        "center": projection.center,
        "loadings": projection.loadings,
    }
