"""Removing batch effects within one data set."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from .. import _select
from .._assay import check_not_peaks, load_input
from .._core.mapping import MIN_BATCH_SIZE, integrate_batches
from .._core.runtime import Context, Seed, Workers, as_seed, warn
from .._core.search import MAX_NARROW_FEATURES
from .._select import INTEGRATE_TOOL, quote_names
from .._utils import ProgressBar, copy_in_memory, log, public_tool, resolve_n_jobs


@public_tool()
def integrate(
    adata: AnnData,
    batch_key: str,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
    key_added: str = "X_integrated",
    copy: bool = False,
) -> AnnData | None:
    """Remove batch effects from the principal components, or from the markers of a panel.

    Pass the result as `use_rep` to :func:`neighbors` or :func:`scml_sc.tl.scml`. The measured values stay as they are.
    The batches must share most of their populations, but one that only some have keeps its place. If the batches are
    the conditions, their differences are removed too: look for those in the measured values.

    Parameters
    ----------
    adata
        The cells, after :func:`prepare`. The input is chosen as by :func:`scml_sc.tl.scml`.
    batch_key
        The column of `obs` that names each cell's batch. A batch needs at least 20 cells.
    {representation}
    random_state
        The seed for the cells that the correction is fitted to, at most 5,000 of each batch. Default: 0.
    {n_jobs}
    key_added
        The key of the result. Default: ``"X_integrated"``.
    {copy}

    Returns
    -------
    AnnData or None
        A copy of `adata` if `copy` is set, else None. Writes ``obsm["X_integrated"]``, and the options in
        ``uns["X_integrated"]``. An embedding of it can be a reference for :func:`scml_sc.tl.ingest`.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> adata.obs["day"] = ["Monday", "Tuesday"] * 350
    >>> scml_sc.pp.integrate(adata, "day")
    >>> scml_sc.tl.scml(adata, use_rep="X_integrated")
    """
    _select.check_not_overwriting(adata, key_added, INTEGRATE_TOOL)
    batches = _select.find_batches(adata, batch_key, MIN_BATCH_SIZE, "Drop them, or merge them with other batches.")
    if len(batches.categories) < 2:
        raise ValueError(f"`adata.obs[{batch_key!r}]` names only one batch. Pass the column that tells them apart.")
    source = _select.find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    params = source.params | ({"use_rep": "X_pca"} if source.missing_pcs else {})
    is_taken = key_added in adata.obsm and not _select.integration_record(adata, key_added)
    if is_taken or key_added == params.get("use_rep"):
        raise ValueError(f"`adata.obsm[{key_added!r}]` would be overwritten. Pass another `key_added`.")
    if source.missing_pcs:
        check_not_peaks(adata)
    elif source.n_columns > MAX_NARROW_FEATURES:
        raise ValueError(f"{source.slot} has {source.n_columns:,} columns. Correct its principal components instead.")
    seed, n_jobs = as_seed(random_state), resolve_n_jobs(n_jobs)

    began = log.info(f"correcting {source.slot} for {len(batches.categories):,} batches")
    matrix, new_pcs = load_input(source, n_jobs)
    with ProgressBar("Batches", ("matching", "correcting")) as progress, Workers(n_jobs, progress.heartbeat) as workers:
        context = Context(seed, workers, progress)
        corrected, is_far, is_left = integrate_batches(_select.to_dense(matrix), batches.codes, context)
    if is_left.any():
        warn(
            f"{quote_names(batches.categories[is_left])} in {batch_key!r} were not corrected: they lie far from the "
            "other batches and have few populations, so they may hold other cell types."
        )
    if (is_moved_far := is_far & ~is_left).any():
        warn(
            f"{quote_names(batches.categories[is_moved_far])} in {batch_key!r} were moved very far. Check the markers: "
            "if these batches hold other cell types than the rest, as sorted cells do, those are now merged."
        )

    adata = copy_in_memory(adata) if copy else adata
    adata.obsm[key_added] = corrected
    record = {"tool": INTEGRATE_TOOL, "params": params | {"batch_key": batch_key, "random_state": seed}}
    if new_pcs:
        new_pcs.store(adata)
    elif source.names is not None:
        record["features"] = np.array(source.names.tolist(), dtype=object)
    adata.uns[key_added] = record
    log.finished(began, f"{key_added!r} (adata.obsm)")
    return adata if copy else None
