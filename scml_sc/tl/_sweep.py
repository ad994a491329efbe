"""Cost and quality of the embedding over a range of k1."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numba.core import event

from .._assay import warn_if_input_ignored, warn_if_unprepared
from .._core import resolve_settings
from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, check_cdc_options
from .._core.runtime import Matrix, Seed, as_seed, check_integer, resolve_seed, warn
from .._estimator import SCML
from .._select import find_source, load_representation, obs_categories
from .._utils import log, public_function, resolve_n_jobs
from ..metrics._labels import check_classes, clustering_scores
from ..metrics._structure import cosine, pair_distances


@public_function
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
    """Embed the cells once for each `k1`, and report the time and the quality (the paper's Fig. 5g and h).

    By default, the representation to embed is the one that :func:`scml_sc.tl.scml` would choose.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed, and need not hold an embedding.
    k1
        Values of `k1` to try. A larger value gives fewer landmarks.
    {optional_label_column}
    {representation}
    {cdc_options}
    random_state
        Seed for every embedding and score. Default: 0.
    {n_jobs}
    **options
        Further options of :class:`scml_sc.SCML`. ``flavor="paper"`` gives the paper's experiment.

    Returns
    -------
    pandas.DataFrame
        One row per `k1`, which is the index, with ``n_landmarks``, ``seconds`` and ``congruence``. With `labels` there
        are also ``kmeans_accuracy``, ``cdc_accuracy`` and ``n_unlabelled``, as in :func:`scml_sc.metrics.compare`.
        The time is that of the embedding alone, without compilation. :func:`scml_sc.pl.sweep_k1` plots the table.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> X, kind = make_blobs(600, n_features=5, cluster_std=0.5, random_state=0)
    >>> table = scml_sc.tl.sweep_k1(anndata.AnnData(X, obs={"kind": kind}), [5, 20], labels="kind")
    >>> table["kmeans_accuracy"].to_dict()
    {5: 1.0, 20: 1.0}
    """
    values = _check_k1(k1, adata.n_obs)
    check_cdc_options(cdc_k, cdc_ratio, prefix="cdc_")
    types = None if labels is None else obs_categories(adata, labels)
    if types is not None:
        check_classes(types, f"`adata.obs[{labels!r}]`", n_training=0)
    random_state, n_jobs = resolve_seed(random_state), resolve_n_jobs(n_jobs)
    models = {value: SCML(k1=value, random_state=random_state, n_jobs=n_jobs, **options) for value in values}
    source = find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    for model in models.values():  # check every option before the first fit
        resolve_settings((adata.n_obs, source.missing_pcs or source.n_columns), **model.get_params())
    if use_rep is None and layer is None:
        warn_if_input_ignored(adata, source, takes_graph=False)
    matrix = load_representation(source, n_jobs)
    warn_if_unprepared(source)

    start = log.info(f"embedding {source.slot} with {len(values)} value(s) of k1")
    seed = as_seed(random_state)
    distances = pair_distances(matrix, source.slot, seed=seed)
    rows = {}
    for value in values:
        model, name = models.pop(value), f"the embedding with k1={value}"
        seconds = _timed_fit(model, matrix)
        if (used := model.params_["k1"]) != value:
            warn(f"`k1={value}` is too large for these cells, so its row shows k1={used}. Try smaller values.")
        congruence = cosine(distances, pair_distances(model.embedding_, name, seed=seed))
        rows[value] = {"n_landmarks": len(model.landmarks_), "seconds": seconds, "congruence": congruence}
        if types is not None:
            scores = clustering_scores(
                model.embedding_, types, name=name, cdc_k=cdc_k, cdc_ratio=cdc_ratio, seed=seed, n_jobs=n_jobs
            )
            rows[value] |= {column: scores[column] for column in ("kmeans_accuracy", "cdc_accuracy")}
            rows[value]["n_unlabelled"] = int(types.isna().sum())
        log.info(f"    k1={value}: {len(model.landmarks_):,} landmarks, {seconds:.2f} s")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("k1")
    table.attrs = {"input": dict(source.params), "flavor": model.flavor}
    log.finished(start)
    return table


def _check_k1(k1: Any, n_cells: int) -> list[int]:
    values = list(k1) if np.iterable(k1) else [k1]
    if not values:
        raise ValueError("`k1` is empty. Pass the values to try, such as [10, 20, 50].")
    for value in values:
        check_integer("k1", value, 0)
        if value >= n_cells:
            raise ValueError(f"`k1={value}` must be less than the number of cells, {n_cells}. Pass smaller values.")
    return list(dict.fromkeys(map(int, values)))


def _timed_fit(model: SCML, matrix: Matrix) -> float:
    """Return the seconds that a fit takes. The fit is repeated if it compiled or loaded a Numba kernel.

    Which kernels run depends on the data's size and on k1, so a small warm-up run might miss some.
    """
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as compilations:
            start = time.perf_counter()
            model.fit(matrix)
            seconds = time.perf_counter() - start
        if not compilations.buffer:
            break
    return seconds
