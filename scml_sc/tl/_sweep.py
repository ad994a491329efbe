"""Cost and quality of the embedding over a range of k1."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numba.core import event

from .._core import resolve_settings
from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, check_cdc_options
from .._core.runtime import Matrix, Seed, as_seed, resolve_seed, warn, whole_number
from .._estimator import SCML
from .._select import (
    check_classes,
    find_source,
    load_representation,
    obs_categories,
    warn_if_passed_over,
    warn_if_unprepared,
)
from .._utils import log, resolve_n_jobs, with_loaded_tables
from ..metrics import cluster_accuracy
from ..metrics._clusterings import cluster_labelled_cells
from ..metrics._distances import cosine, pair_distances

if TYPE_CHECKING:
    from anndata import AnnData


@with_loaded_tables
def sweep_k1(
    adata: AnnData,
    k1: int | Iterable[int],
    *,
    labels: str | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    cdc_k: int = DEFAULT_K,
    cdc_ratio: float = DEFAULT_RATIO,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
    **options: Any,
) -> pd.DataFrame:
    """Embed once for each `k1`, and report the cost and the quality (the paper's Fig. 5g and h).

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed, and need not hold an embedding.
    k1
        The values to try. A larger one gives fewer landmarks.
    labels
        Column of `obs` with the cell types. Cells with a missing label are left out of the accuracies.
    use_rep, layer, n_pcs
        The input, as in :func:`scml_sc.tl.scml`.
    cdc_k, cdc_ratio
        `k` and `ratio` of :func:`scml_sc.tl.cdc`.
    random_state
        Seed of every embedding and score.
    n_jobs
        Number of threads, as in :func:`scml_sc.tl.scml`.
    **options
        Further options of :class:`scml_sc.SCML`. ``flavor="paper"`` gives the paper's experiment.

    Returns
    -------
    pandas.DataFrame
        A row per `k1`, which is the index, with ``n_landmarks``, ``seconds`` and ``congruence``. With `labels` there
        are also ``kmeans_accuracy``, ``cdc_accuracy`` and ``n_unlabelled``, as in :func:`scml_sc.metrics.compare`.
        The time is that of the embedding alone, without compilation. :func:`scml_sc.pl.sweep_k1` draws the table.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> X, kind = make_blobs(600, n_features=5, cluster_std=0.5, random_state=0)
    >>> table = scml_sc.tl.sweep_k1(anndata.AnnData(X, obs={"kind": kind}), [5, 20], labels="kind")
    >>> table["kmeans_accuracy"].to_dict()
    {5: 1.0, 20: 1.0}
    """
    values = _checked_values(k1, adata.n_obs)
    check_cdc_options(cdc_k, cdc_ratio, prefix="cdc_")
    types = None if labels is None else obs_categories(adata, labels)
    if types is not None:
        check_classes(types, f"`adata.obs[{labels!r}]`", n_training=0)
    random_state, n_jobs = resolve_seed(random_state), resolve_n_jobs(n_jobs)
    models = {value: SCML(k1=value, random_state=random_state, n_jobs=n_jobs, **options) for value in values}
    source = find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    for model in models.values():
        resolve_settings((adata.n_obs, source.missing_pcs or source.n_columns), **model.get_params())
    if use_rep is None and layer is None:
        warn_if_passed_over(adata, source, takes_graph=False)
    representation = load_representation(source, n_jobs)
    warn_if_unprepared(source)

    start = log.info(f"embedding {source.slot} with {len(values)} value(s) of k1")
    seed = as_seed(random_state)
    distances = pair_distances(representation.matrix, source.slot, seed=seed)
    rows = {}
    for value in values:
        model, name = models.pop(value), f"the embedding with k1={value}"
        seconds = _timed_fit(model, representation.matrix)
        if (used := model.params_["k1"]) != value:
            warn(f"`k1={value}` is too large for these cells, so its row shows k1={used}. Try smaller values.")
        congruence = cosine(distances, pair_distances(model.embedding_, name, seed=seed))
        rows[value] = {"n_landmarks": len(model.landmarks_), "seconds": seconds, "congruence": congruence}
        if types is not None:
            found = cluster_labelled_cells(
                model.embedding_, types, name=name, cdc_k=cdc_k, cdc_ratio=cdc_ratio, seed=seed, n_jobs=n_jobs
            )
            for method in ("kmeans", "cdc"):
                accuracy = cluster_accuracy(types.dropna(), found[method]) if method in found else np.nan
                rows[value][f"{method}_accuracy"] = accuracy
            rows[value]["n_unlabelled"] = int(types.isna().sum())
        log.info(f"    k1={value}: {len(model.landmarks_):,} landmarks, {seconds:.2f} s")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("k1")
    table.attrs = {"input": dict(representation.params), "flavor": model.flavor}
    log.finished(start)
    return table


def _checked_values(k1: Any, n_cells: int) -> list[int]:
    values = list(k1) if np.iterable(k1) else [k1]
    if not values:
        raise ValueError("`k1` is empty. Pass the values to try, such as [10, 20, 50].")
    for value in values:
        whole_number("k1", value, 0)
        if value >= n_cells:
            raise ValueError(f"`k1={value}` needs more than the {n_cells} cells here. Try only smaller values.")
    return list(dict.fromkeys(map(int, values)))


def _timed_fit(model: SCML, matrix: Matrix) -> float:
    """Time a fit, and do it again if it compiled or loaded a kernel.

    Which kernels run depends on the data's size and on k1, so no small warm-up could be sure to cover them.
    """
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as compilations:
            start = time.perf_counter()
            model.fit(matrix)
            seconds = time.perf_counter() - start
        if not compilations.buffer:
            break
    return seconds
